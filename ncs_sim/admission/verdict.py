"""What `certify` found, as data. Its words and figures are in report/verdict/."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from ncs_sim.admission.delays import TrafficEntry
from ncs_sim.certificates.certificate import Certificate
from ncs_sim.core.folders import Folder
from ncs_sim.core.plain import copied
from ncs_sim.scenario.source import Source

FORMAT = 1  # of the summary, which has only gained fields

Stability = Literal["proved", "proved-locally", "refuted", "unknown"]


@dataclass(frozen=True)
class Margins:
    """How far one thing may change, in seconds or as a probability, while the proof holds."""

    longest_period: float | None = None
    tolerated_delay: float | None = None
    tolerated_loss: float | None = None


@dataclass(frozen=True)
class Counterexample:
    """A repeating pattern of delays, in seconds, and the loop's growth in each period of it."""

    delays: list[float]
    growth: float
    certain: bool
    """Whether the network must produce it, or only may."""


@dataclass(frozen=True)
class Remedy:
    """Values for `--set`, with which the whole scenario was found to be certified."""

    set: dict[str, object]
    text: str


@dataclass(frozen=True)
class DelayMap:
    """For each period, the delays in seconds up to which a proof holds, and from which one fails.

    None stands for no proof, or for no refutation.
    """

    periods: list[float]
    proved: list[float | None]
    refuted: list[float | None]
    local: bool
    """Whether it is the map of a linearisation, which holds near the equilibrium only."""


class LazyMap:
    """A map takes seconds to compute, and only a report needs it."""

    def __init__(self, source: Callable[[], DelayMap] | DelayMap) -> None:
        self._source = source

    @cached_property
    def value(self) -> DelayMap:
        return self._source() if callable(self._source) else self._source

    def __reduce__(self) -> tuple[type, tuple[DelayMap]]:
        return LazyMap, (self.value,)


@dataclass(frozen=True)
class LoopVerdict:
    """One copy of a loop. Times are in seconds."""

    name: str
    stability: Stability
    reason: str = ""
    """Why it is not certified."""
    sense: str | None = None
    worst_delay: float | None = None
    period: float | None = None
    witness: Counterexample | None = None
    certificate: Certificate | None = None
    delay_free: bool = False
    """Whether its trigger runs on a certificate that ignores the delay, for want of another."""
    margins: Margins = Margins()
    local_margins: Margins | None = None
    """Of a nonlinear loop: the margins that hold near its equilibrium only."""

    @property
    def certified(self) -> bool:
        return self.stability == "proved"

    @property
    def has_local_margins(self) -> bool:
        """Whether `margins` too hold near the equilibrium only."""
        return self.local_margins is not None and not self.certified

    @property
    def margin(self) -> float | None:
        tolerated, worst = self.margins.tolerated_delay, self.worst_delay
        return None if tolerated is None or worst is None else tolerated - worst


@dataclass(frozen=True)
class EntryVerdict:
    """One [[loops]] entry."""

    name: str
    states: Sequence[str]
    loops: Sequence[LoopVerdict]
    equilibrium: Sequence[float] | None = None
    """Of the plant, if it was proved to be one."""
    choices: Sequence[str] = ()
    """Sentences on what was chosen because the scenario did not say."""
    agreement: bool = False
    """Whether what is proved stable is only the agents' distance from agreement."""
    map: LazyMap | None = None

    @property
    def worst(self) -> LoopVerdict:
        """The copy with the worst answer and, among those, the longest delay."""
        order = ("proved", "proved-locally", "unknown", "refuted")
        return max(
            reversed(self.loops),
            key=lambda x: (order.index(x.stability), x.worst_delay is None, x.worst_delay or 0.0),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `certify` found. It is true if the scenario is certified.

    Attributes:
        certified: Whether every loop is proved stable from its `x0`, and every stated deadline
            of the traffic is proved to be met.
        reason: The first cause of a no, or "".
        certificates: For each loop that has one, by name, the certificate that its answer rests
            on or that its trigger runs on.
        remedies: Changes with which the scenario is certified, the best last. Each has `set`,
            for `Scenario.with_settings`, and a `text`.

    Example:
        >>> verdict = ncs_sim.certify("robot-arm")
        >>> verdict.certified, verdict.summary()["loops"][0]["stability"]
        (True, 'proved')
    """

    source: Source
    entries: Sequence[EntryVerdict]
    traffic: Sequence[TrafficEntry]
    missed_deadlines: Sequence[str] = ()
    """A sentence for each stated deadline that is not proved."""
    late_messages: Sequence[str] = ()
    """A sentence for each source without a deadline whose messages can wait past their period."""
    remedies: Sequence[Remedy] = ()
    proposed_ids: Remedy | None = None
    """CAN ids with which the scenario is certified, and its late messages are in time."""
    warnings: Sequence[str] = field(default_factory=list)

    @cached_property
    def loops(self) -> list[LoopVerdict]:
        return [loop for entry in self.entries for loop in entry.loops]

    @property
    def certified(self) -> bool:
        return not self.missed_deadlines and all(loop.certified for loop in self.loops)

    @property
    def reason(self) -> str:
        worst = (entry.worst for entry in self.entries)
        failures = [f"{loop.name}: {loop.reason}" for loop in worst if not loop.certified]
        return next(iter([*failures, *self.missed_deadlines]), "")

    @cached_property
    def certificates(self) -> dict[str, Certificate]:
        return {loop.name: loop.certificate for loop in self.loops if loop.certificate is not None}

    def summary(self) -> dict[str, Any]:
        """What `ncs-sim certify --json` prints, as plain lists, numbers and text.

        It has `format`, `certified`, `loops`, `traffic`, `remedies`, `proposed_ids` and
        `warnings`. Times are in seconds.
        Copies with one certificate share their lists `P` and `sets`.
        """
        remedies = [asdict(remedy) for remedy in self.remedies]
        proofs = {id(loop.certificate): loop.certificate for loop in self.loops}
        fields = {key: _proof_fields(certificate) for key, certificate in proofs.items()}
        return {
            "format": FORMAT,
            "certified": self.certified,
            "loops": [
                _loop_fields(entry, loop, remedies) | fields[id(loop.certificate)]
                for entry in self.entries
                for loop in entry.loops
            ],
            "traffic": copied(list(self.traffic)),
            "remedies": remedies,
            "proposed_ids": self.proposed_ids and asdict(self.proposed_ids),
            "warnings": list(self.warnings),
        }

    def explain(self) -> str:
        """The answer, what is proved of each loop, and the remedies for a no, in words."""
        from ncs_sim.report.verdict.findings import explanation

        return explanation(self)

    def save(self, folder: Folder, figures: str | None = "png") -> Path:
        """Write the summary, report.html and the certificates, and return the folder.

        Args:
            folder: Where to write. The n-th [[loops]] entry's certificate is certificate-n.json,
                and `ncs_sim.load_result` reads everything back.
            figures: "png", "pdf", "svg", or None for no figures.
        """
        from ncs_sim.report.verdict.findings import save_verdict

        return save_verdict(self, folder, figures)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Verdict):
            return NotImplemented
        return self.summary() == other.summary()

    def __bool__(self) -> bool:
        return self.certified

    def __repr__(self) -> str:
        passed = sum(loop.certified for loop in self.loops)
        return f"<Verdict: {passed} of {len(self.loops)} loops certified>"

    def _repr_html_(self) -> str:
        from ncs_sim.report.verdict.findings import verdict_html

        return verdict_html(self)


def _loop_fields(
    entry: EntryVerdict, loop: LoopVerdict, remedies: list[dict[str, Any]]
) -> dict[str, Any]:
    return {
        "name": loop.name,
        "certified": loop.certified,
        "stability": loop.stability,
        "sense": loop.sense,
        "agreement": entry.agreement,
        "reason": loop.reason,
        "witness": loop.witness and asdict(loop.witness),
        "period": loop.period,
        "worst_delay": loop.worst_delay,
        **asdict(loop.margins),
        "margin": loop.margin,
        "local_margins": loop.local_margins and asdict(loop.local_margins),
        "remedies": None if loop.certified else remedies,
        "equilibrium": entry.equilibrium and list(entry.equilibrium),
        "choices": list(entry.choices),
        "delay_free": loop.delay_free,
    }


def _proof_fields(certificate: Certificate | None) -> dict[str, Any]:
    scalars = ("family", "method", "theta", "c_w", "c_max", "max_delay", "fallback_interval")
    if certificate is None:
        return {**dict.fromkeys((*scalars, "P")), "sets": []}
    return {
        **{key: getattr(certificate, key) for key in scalars},
        "P": certificate.P.tolist(),
        "sets": [entry.summary() for entry in certificate.sets],
    }
