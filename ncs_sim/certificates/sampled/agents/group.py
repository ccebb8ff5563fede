"""The agents' equations as matrices, and their stored form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ncs_sim.certificates import stored
from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.family import Data, Unprovable
from ncs_sim.certificates.sampled import storage
from ncs_sim.certificates.sampled.slopes import AffineMap, affine
from ncs_sim.certificates.sampled.steps import MOST_STATES
from ncs_sim.core.matrices import Array
from ncs_sim.equations.expressions import Expr, bound, names, substitute, variables
from ncs_sim.equations.simplify import simplify
from ncs_sim.systems.model import Model
from ncs_sim.systems.neighbours import STAMP


class AgentTiming(NamedTuple):
    """In seconds. All agents sample at the same instants."""

    period: float
    own: float
    """From an agent's sample until it acts on that agent."""
    heard: Range
    """From a sample until it acts on a neighbour. Each edge may differ at each sample."""


@dataclass(frozen=True, eq=False)
class AgentGroup:
    """ξᵢ' = Aᵢξᵢ + Bᵢŷᵢ + Gᵢ·Σⱼ weightsᵢⱼ·ŷⱼ, where ŷ is the last sample of y = C·ξ that has acted.

    ξ is an agent's state, followed by its controller's. Axis 0 counts the agents.
    """

    A: Array
    B: Array
    G: Array
    C: Array
    weights: Array
    timing: AgentTiming
    has_offsets: bool
    """Whether constants or outside signals enter, other than through the disturbance."""

    def encode(self) -> Data:
        period, own, heard = self.timing
        return {
            **{key: getattr(self, key).tolist() for key in ("A", "B", "G", "C", "weights")},
            "states": self.C.shape[2],
            "signals": self.C.shape[1],
            "period": period,
            "own": own,
            "heard": list(heard),
            "has_offsets": self.has_offsets,
        }

    @classmethod
    def decode(cls, data: Data) -> "AgentGroup":
        count = storage.count(data, "A")
        n, p = (stored.index(data[key], MOST_STATES, key) for key in ("states", "signals"))
        stored.require(n and p, "states")
        period, own = stored.number(data, "period", 1e-13), stored.number(data, "own")
        return cls(
            stored.array(data, "A", count, n, n),
            stored.array(data, "B", count, n, p),
            stored.array(data, "G", count, n, p),
            stored.array(data, "C", count, p, n),
            stored.array(data, "weights", count, count),
            AgentTiming(period, own, storage.times(data, "heard")),
            storage.flag(data, "has_offsets"),
        )


class _Agent(NamedTuple):
    A: Array
    B: Array
    G: Array
    C: Array
    has_offsets: bool


def _linear(trees: Sequence[Expr], by: Sequence[str], model: Model) -> AffineMap:
    """The disturbance may be added, and is no offset."""
    w = names("w", len(model.plant.disturbances))
    known = {*by, *w, "t", *names("r", len(model.reference_trees))}
    found = affine(trees, (*by, *w)) if variables(*trees) <= known else None
    if found is None or not np.abs(found.slopes).max(initial=0.0) < 1e100:
        raise Unprovable("only linear agents have a proof")
    return AffineMap(found.slopes[:, : len(by)], found.has_offset)


def _agent(model: Model, degree: float) -> _Agent:
    """`degree` is the sum of the weights of its neighbours."""
    plant, layout = model.plant, model.neighbourhood
    assert layout is not None
    if model.is_sampled_data or model.feedthrough or plant.input_limits is not None:
        raise Unprovable(
            "no proof covers agents with a discrete controller, feedthrough or input limits"
        )
    if layout.slots or STAMP in variables(*layout.summed):
        raise Unprovable("no proof covers a term in neighbours(...) that moves between samples")
    y, j = names("y", layout.signals), names("j", layout.signals)
    terms = _linear(summed := simplify(layout.summed), y + j, model)
    # A sum is linear in the agent's own sample and in j, which here is the neighbours' sum.
    sums: list[Expr] = []
    constants = substitute(summed, dict.fromkeys(y + j, 0.0))
    for constant, slopes in zip(constants, terms.slopes.tolist(), strict=True):
        total: Expr = ("*", degree, constant)
        for name, slope in zip(y + j, slopes, strict=True):
            total = ("+", total, ("*", slope * (degree if name in y else 1.0), name))
        sums.append(total)
    context = dict(zip(names("y", layout.size)[len(y) :], sums, strict=True))
    context |= bound("c", model.states[len(plant.states) :])
    measured = tuple(model.measured.values())
    if model.reads_own:
        context |= bound("y", measured)
    rates = substitute(plant.rates, bound("u", substitute(model.law, context)))
    motion = _linear(rates + substitute(model.control.rates, context), model.states + y + j, model)
    sensor, n = _linear(measured, model.states, model), len(model.states)
    offsets = motion.has_offset or sensor.has_offset
    A, B, G = np.split(motion.slopes, [n, n + len(y)], axis=1)
    return _Agent(A, B, G, sensor.slopes, offsets)


def agent_group(
    models: Sequence[Model], edges: Sequence[tuple[int, int, float]], timing: AgentTiming
) -> AgentGroup:
    """From each copy's model, and (source, target, weight) of each edge. Raises Unprovable."""
    first = models[0]
    if (size := len(models) * (len(first.states) + len(first.measured))) > MOST_STATES:
        raise Unprovable(
            f"the agents and their samples have {size:,} states together, which is past the "
            f"limit of {MOST_STATES}"
        )
    late = first.plant.input_delay
    if any(model.plant.input_delay != late for model in models) or (late and first.reads_own):
        raise Unprovable("no proof covers this input_delay of the agents")
    weights = np.zeros((len(models),) * 2)
    for source, target, weight in edges:
        weights[target, source] += weight
    agents = [_agent(model, float(row.sum())) for model, row in zip(models, weights, strict=True)]
    A, B, G, C, offsets = (np.array(part) for part in zip(*agents, strict=True))
    timing = AgentTiming(timing.period, timing.own + late, timing.heard.shifted(late))
    return AgentGroup(A, B, G, C, weights, timing, bool(offsets.any()))
