"""The loop as a Markov chain of modes, with the matrices Φ of each branch between them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates.conditions import RandomLoss
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.controllers import measures_its_step, steps_since
from ncs_sim.certificates.sampled.exponentials import Varying
from ncs_sim.certificates.sampled.loop import Feedback, SampledLoop
from ncs_sim.certificates.sampled.steps import Fate, StepMatrices

MOST_BRANCHES = 400
MOST_PARAMETERS = 6
_OLDEST = 4  # longer runs of lost samples share the last mode


class Branch(NamedTuple):
    """With this chance the next mode is `target`, and Φ is any value of any of the `pieces`."""

    source: int
    target: int
    chance: float
    pieces: tuple[Varying, ...]

    @property
    def is_fixed(self) -> bool:
        return len(self.pieces) == 1 and not self.pieces[0].terms


@dataclass(frozen=True, eq=False)
class JumpSystem:
    modes: int
    size: int
    parameters: int
    branches: tuple[Branch, ...]
    stiffness: float = 0.0
    """The fastest rate times the longest interval. Rounding in Φ grows with it."""


class _Memory(NamedTuple):
    """One feedback's part of a mode."""

    sample_bad: bool
    command_bad: bool
    age: int
    """The next sample's distance from the last one that arrived, where the controller cares."""


class _Outcome(NamedTuple):
    chance: float
    fate: Fate
    memory: _Memory


def _packet(loss: RandomLoss, bad: bool) -> Iterator[tuple[float, bool, bool]]:
    """The chance, the chain's next state, and whether the packet is lost."""
    turns_bad = 1 - loss.to_good if bad else loss.to_bad
    for state, chance, lost in ((False, 1 - turns_bad, loss.good), (True, turns_bad, loss.bad)):
        yield chance * (1 - lost), state, False
        yield chance * lost, state, True


def _outcomes(feedback: Feedback, memory: _Memory) -> list[_Outcome]:
    loss, route = feedback.conditions.loss, feedback.conditions.route
    wired = [(1.0, False, False)]
    older = min(memory.age + 1, _OLDEST) if measures_its_step(feedback) else 1
    found = []
    for chance, bad, lost in wired if route == "actuator" else _packet(loss, memory.sample_bad):
        if lost:
            after = _Memory(bad, memory.command_bad, older)
            found.append(_Outcome(chance, Fate.SAMPLE_LOST, after))
            continue
        for share, next_bad, gone in (
            wired if route == "sensor" else _packet(loss, memory.command_bad)
        ):
            fate = Fate.COMMAND_LOST if gone else Fate.ACTS
            found.append(_Outcome(chance * share, fate, _Memory(bad, next_bad, 1)))
    return [outcome for outcome in found if outcome.chance > 0]


def _first_memories(feedback: Feedback) -> list[_Memory]:
    """Each chain begins in its stationary distribution.

    Chains that alternate never meet in some joint states, so all of these are needed.
    """
    loss, route = feedback.conditions.loss, feedback.conditions.route
    states = [False] * (loss.to_good > 0 or not loss.to_bad) + [True] * (loss.to_bad > 0)
    samples, commands = ([False] if route == local else states for local in ("actuator", "sensor"))
    return [_Memory(*pair, 1) for pair in product(samples, commands)]


def _pieces(
    steps: StepMatrices, turn: int, fates: tuple[Fate, ...], ages: tuple[int, ...]
) -> tuple[Varying, ...]:
    loop, choices = steps.loop, []
    for number, (feedback, fate, age) in enumerate(zip(loop.feedbacks, fates, ages, strict=True)):
        events = steps.events(number, fate)
        if measures_its_step(feedback) and fate is not Fate.SAMPLE_LOST:
            extremes = sorted(steps_since(loop.intervals, age, or_more=age == _OLDEST))
            events = [event._replace(since_last=time) for event in events for time in extremes]
        choices.append(events)
    pieces = tuple(steps.matrix(loop.intervals, events, turn) for events in product(*choices))
    if (most := max(len(piece.parameters) for piece in pieces)) > MOST_PARAMETERS:
        raise Unprovable(
            f"{most} times vary independently, which is past the limit of {MOST_PARAMETERS}"
        )
    return pieces


def turns_of(loop: SampledLoop) -> int:
    """After so many samples it is the same nodes' turn again."""
    return math.lcm(*(len(feedback.conditions.nodes) or 1 for feedback in loop.feedbacks))


def jump_system(loop: SampledLoop) -> JumpSystem:
    """Raises Unprovable if the loop cannot be put in this form, or is too large."""
    steps, turns = StepMatrices(loop), turns_of(loop)
    beginnings = product(*map(_first_memories, loop.feedbacks))
    modes = [(0, memories) for memories in islice(beginnings, MOST_BRANCHES + 1)]
    made: dict[object, tuple[Varying, ...]] = {}
    branches: list[Branch] = []
    for source, (turn, memories) in enumerate(modes):  # the list grows as modes are reached
        for outcomes in product(*map(_outcomes, loop.feedbacks, memories)):
            if len(branches) == MOST_BRANCHES:
                raise Unprovable(
                    f"the losses and the nodes' turns make more than {MOST_BRANCHES} cases, "
                    "which is the limit"
                )
            mode = (turn + 1) % turns, tuple(outcome.memory for outcome in outcomes)
            if mode not in modes:
                modes.append(mode)
            key = turn, tuple(one.fate for one in outcomes), tuple(one.age for one in memories)
            if key not in made:
                made[key] = _pieces(steps, *key)
            chance = math.prod(outcome.chance for outcome in outcomes)
            branches.append(Branch(source, modes.index(mode), chance, made[key]))
    stiffness = float(np.abs(loop.poles).max()) * loop.intervals.high
    return JumpSystem(len(modes), steps.size, steps.parameters, tuple(branches), stiffness)
