"""Numbers that differ between copies and seeds: `copy`, `uniform(a, b)` and `normal(mean, sd)`.

Each key of each copy has a random stream of its own, so no draw depends on any other.
"""

import itertools
import math
import random
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator

from ncs_sim.core.errors import ScenarioError, shown, under
from ncs_sim.core.streams import Streams
from ncs_sim.core.units import parse_time, plain, seconds_in
from ncs_sim.equations.expressions import Expr, substitute, uses, variables
from ncs_sim.equations.parser import DRAWS, parse
from ncs_sim.equations.simplify import fold

COPY = "copy"
_WITH_UNIT = re.compile(r"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?([^\W\d_]+)\b")
# On a box, each of these takes its least and greatest values at corners.
_MONOTONE = (
    *("+", "*", "neg", "min", "max", "clip", "exp", "log", "sqrt", "atan", "asin", "acos"),
    *("sinh", "tanh", "floor", "sign", "step"),
)


class Range(NamedTuple):
    """Every value from `low` to `high`."""

    low: float
    high: float

    @property
    def spread(self) -> float:
        return self.high - self.low

    def at(self, share: float) -> float:
        """The value that lies this share of the way from `low` to `high`."""
        return self.high if share == 1 else self.low + share * self.spread

    def shifted(self, by: float) -> "Range":
        return Range(self.low + by, self.high + by)


class Draws:
    """The numbers of one copy in one run. Without `streams`, each draw is its own mean.

    A number that varies is a variable, named by its key, until `settle` puts its value in.
    """

    def __init__(self, streams: Streams | None = None, name: str = "", copy: int = 1) -> None:
        self._streams, self.name, self.copy = streams, name, copy
        self.values: dict[str, float] = {}
        """Each number that varies, by a key such as plant.x0.q."""
        self.formulas: dict[str, Expr] = {}
        """Their trees, in the order of their first use."""
        self._inherited: dict[str, float] = {}

    def table(self, given: Mapping[str, float | str], prefix: str) -> dict[str, Expr]:
        """A scope of `copy` and some parameters, each of which may use the earlier ones."""
        scope: dict[str, Expr] = {COPY: COPY}
        for name, entry in given.items():
            value = self.number(entry, scope, f"{prefix}.{name}", f"parameters.{name}")
            scope[name] = f"{prefix}.{name}" if f"{prefix}.{name}" in self.values else value
        return scope

    def number(self, given: float | str, scope: Mapping[str, Expr], path: str, key: str) -> float:
        """The value of a number or a text. It is noted under `path`, and errors name `key`."""
        if not isinstance(given, str):
            return given
        tree = parse(given, scope, key, words=DRAWS)
        try:
            return self.evaluate(tree, path)
        except ScenarioError as error:
            raise ScenarioError(f"{shown(given)} {error.problem}", key) from None

    def time(self, given: float | str, path: str, scope: Mapping[str, Expr] | None = None) -> float:
        """As `number`, for a time, in whose text numbers may have units."""
        if not isinstance(given, str):
            return given
        key = path.rpartition(".")[2]
        seconds = self.number(_in_seconds(given), scope or {COPY: COPY}, path, key)
        if seconds < 0:
            raise ScenarioError(
                f"{shown(given)} gives the negative time {seconds:g} s{self._whose()}; "
                "write max(0, ...) around it",
                key,
            )
        with under(key):
            return parse_time(seconds)

    def evaluate(self, tree: Expr, path: str) -> float:
        stream = None
        if self._streams is not None and uses(DRAWS, tree):
            stream = self._streams.scalars("draws", self.name, path)
        value = self._value(tree, stream, {})
        if variables(tree) or uses(DRAWS, tree):
            self.values[path], self.formulas[path] = value, tree
        return value

    def numbers(self, scope: Mapping[str, Expr]) -> dict[str, float]:
        """The values of names from a `table`."""
        return {name: self._value(term, None, {}) for name, term in scope.items()}

    def inherit(self, other: "Draws") -> None:
        """Let texts use the parameters that another drew, as a loop does its shared plant's."""
        self._inherited = other.values

    def settle(self, trees: Iterable[Expr]) -> tuple[Expr, ...]:
        trees = tuple(trees)
        if COPY in variables(*trees):
            self.evaluate(COPY, COPY)
        return substitute(trees, self._terms()) if self.values or self._inherited else trees

    def _terms(self) -> Mapping[str, Expr]:
        return {**self._inherited, **self.values}

    def _whose(self) -> str:
        return f" for {self.name!r}" if self.name else ""

    def _value(self, tree: Expr, stream: random.Random | None, done: dict[int, float]) -> float:
        if not isinstance(tree, tuple):
            known = ChainMap({COPY: float(self.copy)}, self.values, self._inherited)
            return known[tree] if isinstance(tree, str) else tree
        if id(tree) not in done:  # mod(uniform(0, 9), 2) holds its one draw twice
            operation, operands = tree[0], [self._value(part, stream, done) for part in tree[1:]]
            if operation in DRAWS:
                value: float | None = _drawn(operation, operands[0], operands[1], stream)
            else:
                value = fold(operation, operands)
            if value is None or not math.isfinite(value):
                raise ScenarioError(f"is undefined or too large{self._whose()}; narrow its range")
            done[id(tree)] = value
        return done[id(tree)]


class Symbols(Draws):
    """Leaves the numbers of `symbols` in the equations, as variables of those names."""

    def __init__(self, symbols: Mapping[str, str]) -> None:
        super().__init__()
        self._symbols = symbols

    def _terms(self) -> Mapping[str, Expr]:
        return {**self.values, **self._symbols}


def _drawn(kind: str, first: float, second: float, stream: random.Random | None) -> float:
    share = 0.5 if stream is None else stream.random() or 0.5
    if kind == "uniform":
        if second < first:
            raise ScenarioError(f"has {first:g} above {second:g}; write uniform(low, high)")
        return first + share * (second - first)
    if second < 0:
        raise ScenarioError("has a negative deviation; write normal(mean, standard deviation)")
    return first + second * NormalDist().inv_cdf(share)


def _enclose(tree: Expr, known: Mapping[str, Range]) -> Range:
    """Bounds on a tree's value; infinite where there are none, or none are easily found."""
    if not isinstance(tree, tuple):
        return known[tree] if isinstance(tree, str) else Range(tree, tree)
    operation, parts = tree[0], [_enclose(part, known) for part in tree[1:]]
    first, last = parts[0], parts[-1]
    if operation == "uniform":
        return Range(min(first.low, last.low), max(first.high, last.high))
    if operation == "normal":
        return first if last == (0, 0) else Range(-math.inf, math.inf)
    if operation == "abs":
        return Range(max(first.low, -first.high, 0.0), max(map(abs, first)))
    if operation in ("min", "max"):
        choose = min if operation == "min" else max
        return Range(choose(first.low, last.low), choose(first.high, last.high))
    if (
        operation in _MONOTONE
        or all(part.low == part.high for part in parts)
        or (operation == "/" and not last.low <= 0 <= last.high)
        or (operation == "^" and first.low > 0)
    ):
        corners = [fold(operation, corner) for corner in itertools.product(*parts)]
        values = [value for value in corners if value is not None]
        if len(values) == len(corners):
            return Range(min(values), max(values))
    return Range(-1.0, 1.0) if operation in ("sin", "cos") else Range(-math.inf, math.inf)


def ranges(formulas: Mapping[str, Expr], count: int) -> dict[str, Range]:
    """Where each number lies for all `count` copies and all seeds, to rounding."""
    known = {COPY: Range(1.0, float(count))}
    for path, tree in formulas.items():
        known[path] = _enclose(tree, known)
    return {path: known[path] for path in formulas}


def time_range(given: float | str, count: int, key: str) -> Range:
    """The same for one `VariedTime`, whose text this also checks."""
    draws = Draws()
    seconds = draws.time(given, key)
    low, high = ranges(draws.formulas, count).get(key, (seconds, seconds))
    return Range(max(low, 0.0), high)


def _in_seconds(text: str) -> str:
    def convert(match: re.Match[str]) -> str:
        known = seconds_in(match[2]) is not None
        return repr(parse_time(match[0])) if known else match[0]

    return _WITH_UNIT.sub(convert, plain(text)) if len(text) < 1000 else text


def _parse_varied_time(value: object) -> float | str:
    if isinstance(value, str) and re.search(r"\b(copy|uniform|normal|start)\b", value, re.I):
        return value
    return parse_time(value)


VariedTime = Annotated[float | str, BeforeValidator(_parse_varied_time)]
"""Seconds, or a text such as "uniform(0, 10 ms)" for `Draws.time`."""
