"""Small semidefinite programs, solved by Clarabel through cvxpy."""

import threading
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ncs_sim.core.matrices import Array

Blocks = Callable[[Array], list[Array]]

# Parameters let cvxpy compile each shape once, which pays off unless the data are large.
_MOST_PARAMETERS = 40_000
_lock = threading.Lock()


def _problem(data: Any, sides: tuple[int, ...]) -> tuple[Any, Any]:
    import cvxpy

    unknowns = cvxpy.Variable(data.shape[1] - 1)
    constraints, start = [], 0
    for side in sides:
        rows = data[start : start + side * side]
        entries = rows[:, 1:] @ unknowns + rows[:, 0]
        constraints.append(cvxpy.reshape(entries, (side, side), order="C") << 0)
        start += side * side
    return cvxpy.Problem(cvxpy.Minimize(unknowns[0]), constraints), unknowns


@lru_cache(maxsize=64)
def _template(shape: tuple[int, int], sides: tuple[int, ...]) -> tuple[Any, Any, Any]:
    import cvxpy

    data = cvxpy.Parameter(shape)
    return data, *_problem(data, sides)


def minimise(blocks: Blocks, count: int) -> Array | None:
    """The y of length `count` with the least y[0] for which every matrix of blocks(y) is ⪯ 0.

    `blocks` must be affine. None means that the solver gave no answer. An answer is only a hint.
    """
    import cvxpy

    constant = blocks(np.zeros(count))
    sides = tuple(len(block) for block in constant)
    images = [constant, *map(blocks, np.eye(count))]
    values = np.array([np.concatenate([block.ravel() for block in image]) for image in images]).T
    values[:, 1:] -= values[:, :1]
    if not np.isfinite(values).all():
        return None
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if values.size <= _MOST_PARAMETERS:
            data, problem, unknowns = _template(values.shape, sides)
            data.value = values
        else:
            problem, unknowns = _problem(values, sides)
        try:
            # A warm start would make the answer depend on what was solved before.
            problem.solve(solver=cvxpy.CLARABEL, warm_start=False, max_iter=60, max_threads=1)
        except cvxpy.SolverError:
            return None
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # how Rust gives up on bad numbers
                raise
            return None
        return unknowns.value
