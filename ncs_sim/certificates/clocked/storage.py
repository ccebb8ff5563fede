"""The stored form of a clock-dependent proof."""

import numpy as np

from ncs_sim.certificates import stored
from ncs_sim.certificates.clocked.parameters import ClockedParameters, IntervalSet
from ncs_sim.certificates.family import Data
from ncs_sim.certificates.settings import MAX_LEVELS
from ncs_sim.core.matrices import Array

_MOST_KNOTS, _MOST_PHASES = 100, 3


def encode(proof: ClockedParameters) -> Data:
    numbers = (
        "decay",
        "max_delay",
        "span",
        "c_w",
        "c_max",
        "disturbance_bound",
        "blind",
        "discrete",
    )
    return {
        "method": "tight",
        "K": proof.K.tolist(),
        "floor": proof.floor.tolist(),
        **{key: getattr(proof, key) for key in numbers},
        "fallback": proof.cap,
        "loop": stored.encode_equations(proof.model),
        "sets": [
            {
                "level": entry.level,
                "epsilon": entry.epsilon,
                "theta": entry.theta,
                "M": entry.M.tolist(),
                "knots": list(entry.knots),
                "phases": [
                    {"spline": spline.tolist(), "multipliers": multipliers.tolist()}
                    for spline, multipliers in zip(entry.splines, entry.multipliers, strict=True)
                ],
            }
            for entry in proof.sets
        ],
    }


def decode(data: Data) -> ClockedParameters:
    model = stored.decode_equations(stored.table(data, "loop"))
    span, channels = stored.number(data, "span"), len(stored.items(data, "K"))
    stored.require(0 < channels <= model.size, "K")
    size = model.size + channels * (span > 0)
    sets = tuple(_set(entry, size) for entry in stored.tables(data, "sets"))
    stored.require(0 < len({entry.level for entry in sets}) <= MAX_LEVELS, "sets")
    for key in ("blind", "discrete"):
        stored.require(isinstance(data[key], bool), key)
    return ClockedParameters(
        model=model,
        K=stored.array(data, "K", channels, model.size),
        floor=stored.form(data, "floor", size),
        sets=sets,
        decay=stored.number(data, "decay", 1e-300),
        max_delay=stored.number(data, "max_delay"),
        span=span,
        c_w=stored.optional_number(data, "c_w"),
        c_max=stored.optional_number(data, "c_max"),
        disturbance_bound=stored.optional_number(data, "disturbance_bound"),
        blind=bool(data["blind"]),
        cap=stored.optional_number(data, "fallback", 1e-300),
        discrete=bool(data["discrete"]),
    )


def _set(data: Data, size: int) -> IntervalSet:
    knots, phases = stored.items(data, "knots"), stored.tables(data, "phases")
    stored.require(1 < len(knots) <= _MOST_KNOTS, "knots")
    stored.require(0 < len(phases) <= _MOST_PHASES, "phases")

    def arrays(key: str, dimensions: int) -> tuple[Array, ...]:
        shapes = [np.array(phase[key], dtype=float).shape for phase in phases]
        stored.require(all(len(shape) == dimensions for shape in shapes), key)
        return tuple(stored.array(p, key, *s) for p, s in zip(phases, shapes, strict=True))

    return IntervalSet(
        level=stored.optional_number(data, "level", 1e-300),
        epsilon=stored.number(data, "epsilon", 1e-300),
        theta=stored.number(data, "theta"),
        M=stored.form(data, "M", size),
        knots=tuple(stored.array(data, "knots", len(knots)).tolist()),
        splines=arrays("spline", 3),
        multipliers=arrays("multipliers", 2),
    )
