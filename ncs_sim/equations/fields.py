"""Field types that plants, controllers and signals share: names, parameters and equations."""

import inspect
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown, under
from ncs_sim.core.matrices import parse_vector
from ncs_sim.core.units import parse_number, plain
from ncs_sim.equations.expressions import Expr, call, evaluate
from ncs_sim.equations.parser import NAME, parse


def check_count(count: int, key: str = "") -> None:
    if count > limits.SIGNALS:
        raise ScenarioError(
            f"{count} entries are past the limit of {limits.SIGNALS} states, inputs or outputs; "
            "reduce the model",
            key,
        )


def parse_names(value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        value = re.split(r"[,\s]+", value.strip())
    if not isinstance(value, list | tuple):
        raise ScenarioError(f'{shown(value)} does not fit; give a list of names, like ["q", "v"]')
    check_count(len(value))
    return tuple(map(_variable_name, value))


def _variable_name(value: Any) -> str:
    name = plain(value) if isinstance(value, str) else ""
    if not NAME.fullmatch(name) or name in ("and", "or") or len(name) > 100:
        raise ScenarioError(
            f"{shown(value)} cannot name a variable; use letters, digits and _, a letter first"
        )
    return name


def parse_equations(value: Any) -> Any:
    """A tuple of texts, or a Python function."""
    if callable(value):
        return value
    entries = value if isinstance(value, list | tuple) else [value]
    check_count(len(entries))
    if not entries or not all(isinstance(entry, str | numbers.Real) for entry in entries):
        raise ScenarioError(
            f'{shown(value)} does not fit; give a list of expressions, like ["v", "-sin(q) + u"]'
        )
    return tuple(e if isinstance(e, str) else repr(parse_number(e)) for e in entries)


def _parse_parameters(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise ScenarioError(f"{shown(value)} does not fit; give a table, like {{ a = 4.9 }}")
    known: dict[str, float] = {}
    for name, entry in value.items():
        if isinstance(entry, str):
            number = evaluate(parse(entry, known, str(name)), {})
        else:
            with under(str(name)):
                number = parse_number(entry)
        known[_variable_name(name)] = number
    return known


def _parse_point(value: Any) -> tuple[float | str, ...]:
    """A vector, in which an entry may be an expression of the parameters."""
    entries = value if isinstance(value, list | tuple) else [value]
    try:
        return parse_vector(value)
    except ScenarioError:
        if not any(isinstance(entry, str) and "[" not in entry for entry in entries):
            raise
    return tuple(entry if isinstance(entry, str) else parse_number(entry) for entry in entries)


def point_of(
    given: Sequence[float | str] | None, count: int, each: str, known: dict[str, float], key: str
) -> tuple[float, ...]:
    entries = given or (0.0,) * count
    expect_count(entries, count, each, key)
    return tuple(evaluate(parse(e, known, key), {}) if isinstance(e, str) else e for e in entries)


Point = Annotated[Any, BeforeValidator(_parse_point)]
Names = Annotated[tuple[str, ...], BeforeValidator(parse_names)]
Equations = Annotated[Any, BeforeValidator(parse_equations)]
Parameters = Annotated[dict[str, float], BeforeValidator(_parse_parameters)]


def numbered(letter: str, count: int) -> tuple[str, ...]:
    """Default names: u for one signal, and u1, u2, ... for several."""
    return (letter,) if count == 1 else tuple(f"{letter}{k + 1}" for k in range(count))


def make_scope(**groups: Sequence[tuple[str, Expr]]) -> dict[str, Expr]:
    """Join the (name, tree) pairs of each key, refusing a name that is used twice."""
    scope: dict[str, Expr] = {}
    for key, pairs in groups.items():
        for name, tree in pairs:
            if name in scope:
                raise ScenarioError(f"the name {name!r} is used twice; rename one", key)
            scope[name] = tree
    return scope


def expect_count(values: Sequence[Any], count: int, each: str, key: str) -> None:
    if len(values) != count:
        split = count < len(values) <= 2 * count and all(
            isinstance(value, float) and value.is_integer() for value in values
        )
        raise ScenarioError(
            f"{shown(list(values))} has {len(values)} entries; give {count}, one for each {each}"
            + (", and write decimals with a point, not a decimal comma" if split else ""),
            key,
        )


def parse_all(texts: Sequence[str], scope: Mapping[str, Expr], key: str) -> tuple[Expr, ...]:
    return tuple(parse(text, scope, f"{key}.{k + 1}") for k, text in enumerate(texts))


class _Wrapped:
    """Gives a user's function its arguments as arrays, and checks how many numbers come back."""

    def __init__(self, function: Callable[..., Any], spans: list[Any], count: int, key: str):
        self.function, self.spans, self.count, self.key = function, spans, count, key

    def __call__(self, *flat: float) -> list[float]:
        values = np.array(flat)
        try:
            returned = self.function(*(values[span] for span in self.spans))
        except ValueError as error:
            # Only math's own complaints mean that a point is outside the function's domain.
            if re.match("math |expected a|Singular matrix", str(error)):
                raise
            raise TypeError(f"{self.key} raised ValueError: {error}") from error
        result = np.ravel(returned)
        if result.size != self.count or result.dtype.kind not in "fiub":
            raise TypeError(
                f"{self.key} returned {shown(returned)}; it must return {self.count} real number(s)"
            )
        return result.astype(float).tolist()


def call_function(
    function: Callable[..., Any],
    forms: Sequence[Mapping[str, Expr | list[Expr]]],
    count: int,
    probe: Mapping[str, float],
    key: str,
) -> tuple[Expr, ...]:
    """Trees that call `function` in the first of the `forms` that its signature takes.

    It is tried once at `probe`, so that a wrong shape is an error before the run.
    """
    for form in forms:
        try:
            inspect.signature(function).bind(*form)
        except TypeError:
            continue
        except ValueError:  # a built-in without a signature
            pass
        operands: list[Expr] = []
        spans: list[Any] = []
        for argument in form.values():
            start = len(operands)
            operands += argument if isinstance(argument, list) else [argument]
            spans.append(slice(start, len(operands)) if isinstance(argument, list) else start)
        wrapped = _Wrapped(function, spans, count, key)
        try:
            wrapped(*(probe.get(o, 0.0) if isinstance(o, str) else 0.0 for o in operands))
        except (TypeError, IndexError) as error:
            raise ScenarioError(
                f"the function fails at the start ({error}); mend it", key
            ) from error
        except (ArithmeticError, ValueError):
            pass  # outside its domain, which the run reports if it gets there
        return call(wrapped, operands, count)
    wanted = " or ".join(f"({', '.join(form)})" for form in forms)
    raise ScenarioError(f"{shown(function)} has other arguments; it must take {wanted}", key)
