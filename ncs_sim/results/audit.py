"""The audit: did a run keep its certificate's premises, and did V keep its bound?"""

import math
from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np

from ncs_sim.certificates.certificate import Certificate
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.family import TimingProof
from ncs_sim.core.clock import to_seconds, to_ticks
from ncs_sim.core.matrices import Array
from ncs_sim.core.units import show_time
from ncs_sim.integrators.program import Program
from ncs_sim.results.lyapunov import BoundCheck, RecordedIntervals, stretches
from ncs_sim.results.record import LoopRecord

_NUMBERS_AT_ONCE = 20_000
_ROUNDING = 1e-12


Status = Literal["certified", "held", "violated", "none"]


class Guarantee(TypedDict):
    """A loop's `guarantee` in the summary."""

    status: Status
    worst_ratio: float | None
    max_delay: float | None
    reason: str


def exceeds_bound(peak: float, bound: float) -> str:
    if peak <= bound * (1 + 1e-9):
        return ""
    return f"the disturbance reaches |w| = {peak:.4g}, past its stated bound of {bound:g}"


def no_guarantee(reason: str) -> Guarantee:
    return {"status": "none", "worst_ratio": None, "max_delay": None, "reason": reason}


class Audit:
    """For the copies of one loop. `caveat` names a premise that the loop breaks by design."""

    def __init__(self, program: Program, certificate: Certificate, caveat: str) -> None:
        self._program, self._certificate, self._caveat = program, certificate, caveat
        self._allowed = 1 + max(1e-6, 100 * program.tolerance)

    def check(self, records: Sequence[LoopRecord], ended: bool) -> None:
        """Compare V with its bound over the recorded intervals."""
        batch: list[RecordedIntervals] = []
        size = 0
        for record in records:
            for stretch in stretches(record, ended):
                batch.append(stretch)
                size += len(stretch.rows)
                if size >= _NUMBERS_AT_ONCE:
                    self._compare(batch)
                    batch, size = [], 0
        if batch:
            self._compare(batch)

    def _compare(self, batch: list[RecordedIntervals]) -> None:
        found = BoundCheck(self._program, self._certificate, batch)
        with np.errstate(all="ignore"):
            excess = np.maximum(np.sqrt(found.value) - self._rounding(found, batch), 0.0) ** 2
            ratios = np.where(excess == 0, 0.0, excess / found.bound)
        columns = (np.fmin(ratios, 1e300), found.disturbance, np.isnan(found.level))
        worst = (np.maximum.reduceat(column, found.firsts).tolist() for column in columns)
        for stretch, ratio, peak, outside in zip(batch, *worst, strict=True):
            record = stretch.record
            record.worst_ratio = max(record.worst_ratio, ratio)
            record.peak_disturbance = max(record.peak_disturbance, peak)
            record.left_region |= outside

    def _rounding(self, found: BoundCheck, batch: list[RecordedIntervals]) -> Array:
        """For each point, how much of √V may be the simulation's own rounding."""
        centre = self._certificate.equilibrium
        gain, far = math.sqrt(np.linalg.eigvalsh(self._certificate.P)[-1]), math.hypot(*centre)
        distances = [math.dist(stretch.record.trajectory.x0, centre) or 1.0 for stretch in batch]
        distance = np.repeat(distances, np.diff(found.firsts, append=len(found.value)))
        # The stiff solver's error is relative to the state itself, not to that distance.
        stiff = 10 * self._program.tolerance * far * found.stiff
        return np.asarray(gain * (_ROUNDING * (distance + far) + stiff))

    def guarantee(self, record: LoopRecord, longest_delay: float | None) -> Guarantee:
        """`longest_delay` is in seconds, and None if no sample has acted."""
        proof = self._certificate.proof
        if isinstance(proof, TimingProof):
            return self._premises_only(proof, record, longest_delay)
        if record.worst_ratio < 0:
            return no_guarantee("the run ended before the loop's first interval began")
        broken = self._caveat or self._broken_premise(record, to_ticks(longest_delay or 0.0))
        status: Status
        if record.worst_ratio > self._allowed:
            status = "violated"
            broken = broken or "every premise held, so the certificate or the simulator is wrong"
        else:
            status = "held" if broken else "certified"
        return {
            "status": status,
            "worst_ratio": record.worst_ratio,
            "max_delay": self._certificate.max_delay,
            "reason": broken,
        }

    def _premises_only(
        self, proof: TimingProof, record: LoopRecord, longest_delay: float | None
    ) -> Guarantee:
        """Such a proof bounds no single interval, so a broken premise leaves nothing to hold."""
        intervals = None
        if record.samples > 1:
            intervals = Range(to_seconds(record.shortest), to_seconds(record.longest))
        delays = None if longest_delay is None else Range(longest_delay, longest_delay)
        broken = self._caveat or proof.broken_premise(intervals, delays, record.lost)
        if broken := broken or _stopped(record):
            return no_guarantee(broken)
        claim = self._certificate.proof.claim
        reason = "" if claim.sense == "sure" else f"in the {claim.sense} sense, not for each run"
        return Guarantee(
            status="certified", worst_ratio=None, max_delay=claim.max_delay, reason=reason
        )

    def _broken_premise(self, record: LoopRecord, longest_delay: int) -> str:
        certificate = self._certificate
        if record.lost:
            return f"{record.lost} packet(s) were lost"
        if record.missed:
            return f"{record.missed} deadline(s) were missed"
        waiting = record.samples - record.delays.count
        if waiting:
            longest_delay = max(longest_delay, record.trajectory.now - record.last)
        if longest_delay > to_ticks(certificate.max_delay):
            return (
                f"a delay of {show_time(to_seconds(longest_delay))} passed max_delay = "
                f"{show_time(certificate.max_delay)}"
            )
        if record.overlapped or waiting > 1:
            return "a sample was taken before the one before it had acted"
        if certificate.c_max is not None:
            if past := exceeds_bound(record.peak_disturbance, certificate.disturbance_bound or 0):
                return past
            if record.left_region:
                what = "V, with the error of the held sample," if certificate.max_delay else "V"
                return f"{what} was outside the region up to c_max = {certificate.c_max:g}"
        return _stopped(record)


def _stopped(record: LoopRecord) -> str:
    return "" if record.stop is None else f"the loop stopped: {record.stop.reason}"
