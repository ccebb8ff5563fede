"""The outputs of a plant that is a program, in which only trials can find a feedthrough."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.matrices import Array

Output = Callable[[float, Array, Array, Array], object]
"""From (t, x, u, w) to y."""


def shows_in(output: Output, x0: Array, u: Array, w: Array, sizes: Sequence[float]) -> bool:
    """Whether the output moves when the inputs go from 0 to u and w, times one of the `sizes`."""
    with np.errstate(all="ignore"):
        for x in (x0, x0 + np.linspace(0.3, 1.7, len(x0))):
            for size in sizes:
                with suppress(Exception):  # the run reports it, if it gets there
                    moved = output(0.0, x, np.where(u, size, 0.0), np.where(w, size, 0.0))
                    still = output(0.0, x, 0.0 * u, 0.0 * w)
                    if not np.array_equal(np.asarray(moved), np.asarray(still), equal_nan=True):
                        return True
    return False


def _of_state(output: Output, u: Array, w: Array, t: float, x: Array) -> object:
    return output(t, x, u, w)


def _of_state_and_input(output: Output, w: Array, t: float, x: Array, u: Array) -> object:
    return output(t, x, u, w)


def from_a_disturbance(name: str, key: str) -> ScenarioError:
    return ScenarioError(
        f"{name!r} has direct feedthrough from a disturbance; filter it through a state, or give "
        "the sensor noise",
        key,
    )


def as_outputs(
    output: Output, inputs: int, disturbances: int, direct: bool
) -> Callable[..., object]:
    """A plant's key `outputs`: a function (t, x, u) if the input is `direct`, or else (t, x)."""
    u, w = np.zeros(inputs), np.zeros(disturbances)
    return partial(_of_state_and_input, output, w) if direct else partial(_of_state, output, u, w)
