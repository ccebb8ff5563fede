"""Decides, during a run, which generated functions numba should compile.

Both forms of a function do the same arithmetic, so a run may change from one to the other at any
call. It does so once the work that it foresees, and that this process has already done, would
repay loading or compiling.
"""

import os
import sys
from array import array
from collections import Counter
from collections.abc import Hashable
from contextvars import ContextVar, Token
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

import numpy as np

from ncs_sim.core.errors import ScenarioError, import_extra, shown
from ncs_sim.equations.codegen import MATH_ERRORS, Function, define
from ncs_sim.integrators import machine_code

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

SWITCH = "NCS_SIM_FAST"
T = TypeVar("T")

# Seconds on a typical machine. Only their ratios matter, and a function's length stands for both
# the work of one of its steps and the work of compiling it. Compiling is charged at half
# its time, since the cache will serve later runs too.
_STEP_PER_CHARACTER, _COMPILE_PER_CHARACTER = 0.8e-9, 1e-4
_IMPORT, _LOAD, _COMPILE_START = 0.5, 0.02, 0.5
_LEAST_SAVING = 0.04  # below it a run stays plain, whatever the process has done before
_FIRST_REVIEW = 500  # steps
_MOST_FORESIGHT = 30  # times the work so far, which may be only a transient's
_LONGEST_SOURCE = 400_000  # characters; numba would take many minutes over more
_BUFFER_ROWS = 1500  # a call records at most MOST_CELLS and two budgets of steps

_current: ContextVar["Compiler | None"] = ContextVar("compiler", default=None)
_loaded: dict[str, "Dispatcher[Function] | None"] = {}
_plain_steps: Counter[str] = Counter()


@dataclass(frozen=True)
class KernelSource:
    text: str
    types: tuple[str, ...]
    """Numba's type for each argument."""
    calls_python: bool
    vector: bool = False
    """Whether its plain form works on arrays."""
    row_width: int = 0
    """How many numbers it records for each step, if it records."""


@cache
def _has_numba() -> bool:
    return find_spec("numba") is not None


class Kernel:
    """One generated function in one run. `compiled` is None for as long as it runs plain.

    The compiled form raises an error wherever a value is not finite, and the plain form then
    repeats the call, so the two agree at the edge of a domain too.
    """

    __slots__ = ("_buffer", "_bytes", "_compiler", "_due", "compiled", "plain", "source", "steps")

    def __init__(self, source: KernelSource, compiler: "Compiler") -> None:
        self.source, self._compiler = source, compiler
        self.plain = define(source.text, source.vector)
        self.compiled: Function | None = None
        self.steps = self._due = 0
        self._buffer = np.zeros(0)
        self._bytes = self._buffer.data

    def count(self, steps: int, t: float | None = None) -> None:
        """Note so many steps of work, at the time `t` of the run if more like them will follow."""
        self.steps += steps
        if self.steps >= self._due and self.compiled is None:
            self._due = max(_FIRST_REVIEW, self.steps + self.steps // 2)
            self.compiled = self._compiler.review(self, t)

    def call(self, arguments: tuple[Any, ...]) -> Any:
        """The result of a function that takes one step. Its first argument is the time."""
        if self.compiled is not None:
            try:
                return self.compiled(*arguments)
            except MATH_ERRORS:
                pass
        self.count(1, arguments[0])
        return self.plain(*arguments)

    def record(self, arguments: tuple[Any, ...], rows: "array[float]") -> Any:
        """The same for a function that takes many, and records each in `rows`."""
        if self.compiled is not None:
            if not len(self._buffer):
                self._buffer = np.zeros(_BUFFER_ROWS * self.source.row_width)
                self._bytes = self._buffer.data.cast("B")
            try:
                size, result = self.compiled(*arguments, self._buffer)
            except MATH_ERRORS:
                pass
            else:
                rows.frombytes(self._bytes[:size])
                return result
        before, result = len(rows), self.plain(*arguments, rows.fromlist)
        self.count((len(rows) - before) // self.source.row_width, arguments[0])
        return result


class Compiler:
    """The kernels of one run, which lasts `duration`. Programs that are made inside
    `with Compiler()` share it."""

    def __init__(self) -> None:
        self.setting = os.environ.get(SWITCH, "").strip().lower() or "auto"
        if self.setting not in ("auto", "on", "off"):
            raise ScenarioError(f"{shown(self.setting)} does not fit; give auto, on or off", SWITCH)
        if self.setting == "on":
            import_extra("numba", "fast", SWITCH)
        self.duration = 0.0
        self._kernels: dict[str, Kernel] = {}
        self._firsts: dict[Hashable, Any] = {}
        self._is_long = False
        self._token: Token[Compiler | None] | None = None

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self._token is not None:
            _current.reset(self._token)
        if self._is_long:
            _plain_steps.update({text: kernel.steps for text, kernel in self._kernels.items()})

    @staticmethod
    def current() -> "Compiler":
        return _current.get() or Compiler()

    @property
    def path(self) -> Literal["plain", "compiled"]:
        """Whether any of the run's work has been compiled."""
        return "compiled" if any(k.compiled for k in self._kernels.values()) else "plain"

    def first_of(self, key: Hashable, candidate: T) -> T:
        """The first candidate that was offered under this key."""
        return self._firsts.setdefault(key, candidate)

    def kernel(self, source: KernelSource) -> Kernel:
        if source.text not in self._kernels:
            self._kernels[source.text] = Kernel(source, self)
        return self._kernels[source.text]

    def review(self, kernel: Kernel, t: float | None) -> Function | None:
        """The compiled form of the kernel, if the time for it has come."""
        source = kernel.source
        if self.setting == "off" or source.calls_python or len(source.text) > _LONGEST_SOURCE:
            return None
        if self.setting == "auto" and not (_has_numba() and self._repays(kernel, t)):
            return None
        if source.text not in _loaded:
            _loaded[source.text] = machine_code.load(source.text, source.types)
        if (dispatcher := _loaded[source.text]) is None:
            return None
        # The types never change, and looking them up would take a third of each call.
        return dispatcher.get_overload(dispatcher.signatures[0])

    def _repays(self, kernel: Kernel, t: float | None) -> bool:
        text, steps = kernel.source.text, float(kernel.steps)
        if t is not None and steps >= _FIRST_REVIEW:
            steps *= min(self.duration / max(t, 1e-300), _MOST_FORESIGHT)
        each = _STEP_PER_CHARACTER * len(text)
        self._is_long |= steps * each > _LEAST_SAVING
        if not self._is_long or text in _loaded:
            return self._is_long
        saving = (steps + _plain_steps[text]) * each - ("numba" not in sys.modules) * _IMPORT
        if saving > _COMPILE_START + _COMPILE_PER_CHARACTER * len(text):
            return True
        return saving > _LOAD and machine_code.is_cached(text, kernel.source.types)
