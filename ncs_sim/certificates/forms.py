"""Quadratic forms, quick enough to be evaluated at every sample."""

from collections.abc import Callable, Sequence

import numpy as np

from ncs_sim.core.matrices import Array

# Values are kept between these, so that neither underflow nor overflow reaches a logarithm.
TINY, HUGE = 1e-290, 1e290

Form = Callable[[Sequence[float], Sequence[float]], float]


def quadratic(matrix: Array) -> Form:
    """(a − b)'M(a − b) for a positive definite M, as a sum of squares, so never negative."""
    size = len(matrix)
    factor = np.linalg.cholesky(matrix).T
    if size > 12:

        def form(a: Sequence[float], b: Sequence[float]) -> float:
            with np.errstate(all="ignore"):
                image = factor @ np.subtract(a, b)
                return float(image @ image)

        return form
    # Straight-line code is several times faster than numpy here. It holds only our own numbers.
    lines = [f"d{i} = a[{i}] - b[{i}]" for i in range(size)]
    for i, row in enumerate(factor.tolist()):
        lines.append(f"s{i} = " + " + ".join(f"{k!r} * d{j}" for j, k in enumerate(row) if k))
    lines.append("return " + " + ".join(f"s{i} * s{i}" for i in range(size)))
    namespace: dict[str, Form] = {}
    exec("def form(a, b):\n    " + "\n    ".join(lines), namespace)
    return namespace["form"]
