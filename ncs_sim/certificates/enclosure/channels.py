"""The few combinations of the held sample on which a loop really depends.

Under u = −Kx̂ only K·e matters, and not all of e. That makes a proof's matrices far smaller.
"""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from ncs_sim.certificates.enclosure.algebra import Monomial
from ncs_sim.certificates.enclosure.model import LoopEquations
from ncs_sim.certificates.enclosure.slopes import Slopes
from ncs_sim.core.matrices import Array

Row = dict[int, Fraction]


@lru_cache(maxsize=32)
def channels(model: LoopEquations, staged: bool) -> Array:
    """K in reduced echelon form, such that B·e = B[:, pivots(K)]·K·e for every slope B = ∂F/∂x̂.

    It is found in exact arithmetic. With `staged`, no row mixes the plant's states with the
    controller's.
    """
    if not model.rates:
        slopes = np.array(model.vertices)[:, :, -model.size :]
        return np.eye(model.size)[slopes.any(axis=(0, 1))]
    jacobians, split = Slopes(model, local=True), staged * (model.size - model.controller_states)
    rows: dict[tuple[int, Monomial, bool], Row] = {}
    for number, rate in enumerate(jacobians.rates("h", False)):
        for name, slope in jacobians.algebra.gradient(rate).items():
            if name[0] == "h":
                state = int(name[1:])
                for monomial, factor in slope.items():
                    rows.setdefault((number, monomial, state < split), {})[state] = factor
    basis: dict[int, Row] = {}
    for row in rows.values():
        for pivot, other in basis.items():
            row = _eliminated(row, other, pivot)
        if row:
            pivot = min(row)
            row = {state: value / row[pivot] for state, value in row.items()}
            basis = {own: _eliminated(other, row, pivot) for own, other in basis.items()}
            basis[pivot] = row
    K = [[float(basis[pivot].get(k, 0)) for k in range(model.size)] for pivot in sorted(basis)]
    return np.reshape(K, (-1, model.size))


def pivots(K: Array) -> list[int]:
    return [int(np.flatnonzero(row)[0]) for row in K]


def _eliminated(row: Row, other: Row, pivot: int) -> Row:
    factor = row.get(pivot, 0)
    return {
        state: value
        for state in row | other
        if (value := row.get(state, Fraction()) - factor * other.get(state, 0))
    }
