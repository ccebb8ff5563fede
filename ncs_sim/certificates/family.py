"""What every family of proofs offers. Each family is a folder beside this file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.enclosure.ranges import Box
from ncs_sim.certificates.question import Question
from ncs_sim.core.matrices import Array

Data = Mapping[str, object]
"""Plain lists and numbers by name, as JSON holds them."""


class Unprovable(Exception):
    """No proof was found. The message says which premise fails, and what to change."""


class NeedsRegion(Unprovable):
    """No proof was found for all states, but one on a region may exist."""


class SolverFailed(Unprovable):
    """The solver broke down, so nothing is known about the premises."""


@dataclass(frozen=True, eq=False)
class Claim:
    """What a proof states about V = (x − equilibrium)'P(x − equilibrium).

    x is the simulated state: the plant's, followed by a continuous-time controller's.
    """

    method: str
    P: Array
    equilibrium: tuple[float, ...]
    theta: float
    """A disturbance w adds at most θ²|w|² to the rate of V's bound."""
    decay: float
    """The triggers' default decay rate, in 1/s."""
    fallback_interval: float
    """Seconds: the shortest interval that the rule can choose, after the question's cap."""
    max_delay: float
    c_w: float | None = None
    c_max: float | None = None
    disturbance_bound: float | None = None
    """This and the two before it are None unless the proof holds on a region only."""
    assumption: str = ""
    """What was taken on trust."""
    sense: str = "sure"
    """Under random loss it is "mean-square" or "in-probability", and no single run is bounded."""
    checkable: bool = True
    """False if so much was taken on trust that nothing is left to recheck."""


class Promise(NamedTuple):
    """Until the next sample, V(t) ≤ e^(−εt)·value + θ²∫e^(−ε(t−s))|w(s)|²ds and V(t) ≤ level."""

    value: float
    epsilon: float
    level: float
    """Infinite for a global proof, and NaN if the state was outside the proof's region."""


class Rule(Protocol):
    """A proof at work in one copy of a loop. At each sample its methods are called in order."""

    def measure(self, time: float, reading: Sequence[float]) -> float:
        """Take in a sample, and give the value Ṽ that the trigger's memory is fed with.

        `reading` is what the sensor measured, followed by a continuous controller's state.
        """

    def choose(self, bound: float) -> float:
        """The longest interval, in seconds, that keeps Ṽ under e^(−decay·t)·`bound`.

        If there is none, as for a bound of 0, it is the fall-back.
        """

    def promise(self, state: Sequence[float]) -> Promise:
        """The audit's bound for that interval. Only the audit knows the true `state`."""


@runtime_checkable
class Estimator(Protocol):
    """What the rule of a sensor with an observer offers besides."""

    @property
    def estimate(self) -> tuple[float, ...]:
        """The plant's state at the latest sample, as the observer has it."""


class SetSummary(Protocol):
    """One of the alternatives that a rule chooses from, as users see it."""

    @property
    def level(self) -> float | None: ...
    @property
    def epsilon(self) -> float: ...
    def summary(self) -> dict[str, object]:
        """Its entry under `sets` in `certify --json`."""


class Proof(Protocol):
    """One loop's proof. It never changes, and is compared and hashed by identity."""

    @property
    def family(self) -> str: ...
    @property
    def claim(self) -> Claim: ...
    @property
    def sets(self) -> Sequence[SetSummary]: ...

    def flaw(self) -> str:
        """The first step that fails when all is derived afresh, without a solver; or ""."""

    def start_problem(self, question: Question, idle: float) -> str:
        """Why it may not hold from the loop's x0, after up to `idle` seconds of u0; or ""."""

    def start_flaw(self, state: Box, held: Box) -> str:
        """Why it may not hold from a sample of any `state`, while any `held` still acts; or ""."""

    def rule(self, decay: float) -> Rule | None:
        """A fresh rule for one copy of the loop; None if the proof bounds no single run."""

    def explain(self, state_names: Sequence[str]) -> str:
        """What is proved, one sentence to a line."""

    def encode(self) -> Data:
        """The stored form, without `kind`, `format` and `family`."""


@runtime_checkable
class TimingProof(Protocol):
    """What a proof without a rule offers the audit instead: a check of its premises."""

    def broken_premise(self, intervals: Range | None, delays: Range | None, lost: int) -> str:
        """Why it does not cover a run with these times, in seconds, and lost packets; or ""."""


class Family(Protocol):
    """A way to prove loops stable."""

    @property
    def name(self) -> str: ...

    def obstacle(self, question: Question) -> str:
        """Why this family does not apply to such a loop, or "". It needs no solver."""

    def search(self, question: Question) -> Proof:
        """A rechecked proof that covers the question. Raises Unprovable."""

    def decode(self, data: Data) -> Proof:
        """The inverse of `Proof.encode`. It checks the form only, and raises KeyError(field)."""

    def adopt(self, saved: Proof, question: Question) -> Proof:
        """A saved proof, rechecked on the question's own loop and delay. Raises Unprovable."""
