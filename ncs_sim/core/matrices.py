"""Matrices and vectors as people type them: nested or flat lists, scalars, or MATLAB's text."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.units import parse_number, plain

Array = NDArray[np.floating[Any]]
Entries: TypeAlias = tuple[Any, ...]
"""Rows of numbers; or, where no shape was given, the flat numbers for `shaped` to arrange."""


def _split_matlab(text: str) -> list[str] | list[list[str]]:
    body = plain(text.strip().replace("\n", ";"))
    if not (body.startswith("[") and body.endswith("]")):
        return [text]
    rows = [row.strip(" ,") for row in body[1:-1].split(";") if row.strip(" ,")]
    for row in rows:
        if re.search(r"\d,\d", row) and re.search(r"[^, ] +[^, ]", row):
            raise ScenarioError(
                f"{shown(text)} mixes spaces and commas, so a comma may be a decimal comma; "
                "use decimal points, and one separator between entries"
            )
    entries = [re.split(r"[, ]+", row) for row in rows]
    return entries[0] if len(entries) == 1 else entries


def parse_matrix(value: object) -> Entries:
    if isinstance(value, str):
        value = _split_matlab(value)
    elif isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        value = [value]
    if not value:
        raise ScenarioError("[] is empty; give numbers, or leave the key out")
    if not any(isinstance(row, list | tuple | np.ndarray) for row in value):
        return tuple(parse_number(entry) for entry in value)
    widths = {len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in value}
    if len(widths) > 1 or 0 in widths:
        raise ScenarioError(f"{shown(value)} has rows of unequal or no length; give full rows")
    if max(len(value), *widths) > 2 * limits.SIGNALS:
        raise ScenarioError(
            f"a matrix of {len(value)} x {max(widths)} is past the limit of {limits.SIGNALS} "
            "states, inputs or outputs; reduce the model"
        )
    rows = [row for row in value if isinstance(row, Iterable)]
    return tuple(tuple(map(parse_number, row)) for row in rows)


def parse_vector(value: object) -> tuple[float, ...]:
    entries = np.array(parse_matrix(value))
    if entries.ndim == 2 and min(entries.shape) > 1:
        raise ScenarioError(f"{shown(value)} is a matrix; give one list of numbers")
    return tuple(entries.ravel().tolist())


Matrix = Annotated[Entries, BeforeValidator(parse_matrix)]
Vector = Annotated[tuple[float, ...], BeforeValidator(parse_vector)]


def shaped(value: Entries, rows: int | None, columns: int | None, key: str) -> Array:
    """The matrix with the shape that is needed; None stands for any number.

    A flat list becomes the single row or column that fits.
    """
    matrix = np.array(value, dtype=float)
    candidates = [matrix] if matrix.ndim == 2 else [matrix[None, :], matrix[:, None]]
    for candidate in candidates:
        if rows in (None, candidate.shape[0]) and columns in (None, candidate.shape[1]):
            return candidate
    given = " x ".join(map(str, matrix.shape)) if matrix.ndim == 2 else f"a list of {matrix.size}"
    needed = [f"{n} {what}" for n, what in ((rows, "row(s)"), (columns, "column(s)")) if n]
    raise ScenarioError(
        f"{shown(matrix.tolist())} is {given}; give {' and '.join(needed)}, "
        'written like [[0, 1], [-2, 3]] or "[0 1; -2 3]"',
        key,
    )


def weight(value: Entries, size: int, key: str, definite: bool = False) -> Array:
    """A symmetric, positive (semi)definite matrix. A scalar or a flat list gives its diagonal."""
    matrix = np.array(value, dtype=float)
    if matrix.ndim == 1 and matrix.size in (1, size):
        matrix = np.diag(np.broadcast_to(matrix, size))
    else:
        matrix = shaped(value, size, size, key)
    scale = np.abs(matrix).max()
    unit = matrix / scale if scale else matrix
    if np.abs(unit - unit.T).max() > 1e-9:
        raise ScenarioError(f"{shown(matrix.tolist())} is not symmetric; make it so", key)
    lowest = np.linalg.eigvalsh(unit)[0]
    if lowest <= 0 if definite else lowest < -1e-12:
        raise ScenarioError(
            f"{shown(matrix.tolist())} has the eigenvalue {lowest * scale:.3g}; "
            f"give a positive {'' if definite else 'semi'}definite matrix",
            key,
        )
    return matrix / 2 + matrix.T / 2
