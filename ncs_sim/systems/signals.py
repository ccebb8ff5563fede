"""Disturbances, references and the weights of the cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.matrices import Array, Matrix
from ncs_sim.core.settings import AnyCase, File, Settings
from ncs_sim.core.units import NonNegative, PositiveTime
from ncs_sim.equations.callables import call_function
from ncs_sim.equations.draws import Draws, VariedTime
from ncs_sim.equations.expressions import Expr, minus
from ncs_sim.equations.fields import Equations, expect_count, parse_all
from ncs_sim.equations.table import TabulatedSignal
from ncs_sim.systems.signal_files import read_tables

_NO_MEMORY = "make it a function of t alone; for randomness, give the disturbance noise"


@dataclass(frozen=True)
class SignalEquations:
    """One copy's signal, as trees in t that hold on [start, stop)."""

    signal: tuple[Expr, ...] | None = None
    start: float = 0.0
    stop: float | None = None
    bound: float | None = None
    noise: Array | None = None
    noise_step: float | None = None

    def windowed(self) -> tuple[Expr, ...]:
        """Trees that hold at all times."""
        trees = self.signal or ()
        if self.start:
            trees = tuple(("*", ("step", minus("t", self.start)), tree) for tree in trees)
        if self.stop is not None:
            trees = tuple(("*", minus(1.0, ("step", minus("t", self.stop))), t) for t in trees)
        return trees


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


class Signal(Settings):
    """Expressions of t, a function of t, or columns of a file; zero outside [start, stop)."""

    signal: Equations | None = None
    """An expression of t, in seconds, for each signal; or a function (t) that returns them."""
    file: File | None = None
    """In place of `signal`: a CSV file with a column of times, and a column for each signal."""
    columns: Annotated[tuple[str | int, ...], BeforeValidator(_listed)] | None = None
    """The file's columns to use, by heading or by number from 1; or else all but the time."""
    interpolation: Annotated[Literal["linear", "hold"], AnyCase] = "linear"
    """Whether the file's rows are joined by straight lines, or each is held until the next."""
    start: VariedTime = 0.0
    """When the signal begins, in seconds. It may be drawn, as in "uniform(1, 2)"."""
    stop: VariedTime | None = None
    """When it ends, in seconds; never, unless given. It may follow the start: "start + 0.5"."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file is not None and self.signal is not None:
            raise ScenarioError("both signal and file are given; remove one", "file")
        for key in ("columns", "interpolation"):
            if self.file is None and key in self.given():
                raise ScenarioError("this goes with file, which is absent; remove it", key)
        if isinstance(self.start, float) and isinstance(self.stop, float):
            _check_order(self.start, self.stop)
        return self

    @cached_property
    def _tables(self) -> tuple[TabulatedSignal, ...]:
        assert self.file is not None
        return read_tables(self.file, self.columns, self.interpolation == "hold")

    def equations(
        self, role: str, count: int | None, constants: Mapping[str, Expr], draws: Draws
    ) -> SignalEquations:
        """One copy's signal in its `role`, with `count` entries or with as many as it has."""
        start = draws.time(self.start, f"{role}.start", constants)
        term = f"{role}.start" if f"{role}.start" in draws.values else start
        scope = {"start": term, **constants, "t": "t"}
        stop = None
        if self.stop is not None:
            stop = draws.time(self.stop, f"{role}.stop", {"start": term, **constants})
            _check_order(start, stop)
        trees = None
        if self.file is not None:
            trees = tuple(table.tree() for table in self._tables)
            if count not in (None, len(trees)):
                raise ScenarioError(
                    f"{len(trees)} column(s) of {self.file.name!r} are used; name {count}, one for "
                    f"each {role} of the plant",
                    "columns",
                )
        elif callable(self.signal):
            path, first = f"{role}.signal", {"t": start}
            trees = call_function(self.signal, [{"t": "t"}], count, first, path, _NO_MEMORY)
        elif self.signal is not None:
            expect_count(self.signal, count or len(self.signal), f"{role} of the plant", "signal")
            trees = draws.settle(parse_all(self.signal, scope, "signal"))
        return SignalEquations(trees, start, stop)


def _check_order(start: float, stop: float) -> None:
    if stop <= start:
        raise ScenarioError(
            f'{stop:g} s is not after start ({start:g} s); give a later time, such as "start + 1"',
            "stop",
        )


class Reference(Signal):
    """What the first measured signals should follow. A law calls it r, or r1, r2, ...

    Example:
        >>> reference = {"signal": "1 + 0.5*square(t)", "start": "2 s"}
    """

    @model_validator(mode="after")
    def _is_given(self) -> Self:
        if self.signal is None and self.file is None:
            raise ScenarioError("this key is missing; add it, or a file", "signal")
        return self


class Disturbance(Signal):
    """The plant's d disturbances w: a signal, plus white noise.

    Example:
        >>> gust = {"signal": 2, "start": "uniform(1, 5)", "stop": "start + 200 ms"}
        >>> wind = {"file": "wind.csv", "columns": ["speed"]}
    """

    bound: NonNegative | None = None
    """A stated limit on the Euclidean norm of w, for local certificates. It clips nothing."""
    noise: Matrix | None = None
    """The white noise's intensity, d × d, in w² · s. A scalar or flat list gives the diagonal."""
    noise_step: PositiveTime | None = None
    """The grid on which the noise is drawn, in seconds. It follows from the plant unless given."""

    @property
    def is_noisy(self) -> bool:
        return self.noise is not None and bool(np.any(self.noise))


class Cost(Settings):
    """The weights in a loop's cost, the integral over time of x'Qx + u'Ru.

    x is the plant's state less its equilibrium or, with a reference, y − r.

    Example:
        >>> cost = {"Q": [1, 0], "R": 0.01}
    """

    Q: Matrix = (1.0,)
    """The weight of x, n × n. A scalar or a flat list gives the diagonal."""
    R: Matrix = (0.0,)
    """The weight of the input, m × m, likewise."""
