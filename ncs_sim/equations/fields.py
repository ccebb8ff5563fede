"""Field types that plants, controllers and signals share: names, parameters and equations."""

import numbers
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, TypeAlias

import numpy as np
from pydantic import BeforeValidator, PlainValidator

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown, under
from ncs_sim.core.matrices import parse_vector
from ncs_sim.core.units import parse_number, plain
from ncs_sim.equations.draws import Draws
from ncs_sim.equations.expressions import Expr
from ncs_sim.equations.parser import NAME, parse

TextsOrFunction: TypeAlias = tuple[str, ...] | Callable[..., object]


def check_count(count: int, key: str = "") -> None:
    if count > limits.SIGNALS:
        raise ScenarioError(
            f"{count} entries are past the limit of {limits.SIGNALS} states, inputs or outputs; "
            "reduce the model",
            key,
        )


def parse_names(value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        value = re.split(r"[,\s]+", value.strip())
    if not isinstance(value, list | tuple):
        raise ScenarioError(f'{shown(value)} does not fit; give a list of names, like ["q", "v"]')
    check_count(len(value))
    return tuple(map(_variable_name, value))


def _variable_name(value: object) -> str:
    name = plain(value) if isinstance(value, str) else ""
    if not NAME.fullmatch(name) or name in ("and", "or") or len(name) > 100:
        raise ScenarioError(
            f"{shown(value)} cannot name a variable; use letters, digits and _, a letter first"
        )
    return name


def parse_equations(value: object) -> TextsOrFunction:
    return value if callable(value) else parse_texts(value)


def parse_texts(value: object) -> tuple[str, ...]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    entries = value if isinstance(value, list | tuple) else [value]
    check_count(len(entries))
    if not entries or not all(isinstance(entry, str | numbers.Real) for entry in entries):
        raise ScenarioError(
            f'{shown(value)} does not fit; give a list of expressions, like ["v", "-sin(q) + u"]'
        )
    return tuple(e if isinstance(e, str) else repr(parse_number(e)) for e in entries)


def _parse_parameters(value: object) -> dict[str, float | str]:
    """Numbers, except that one which varies between copies stays a text."""
    if not isinstance(value, Mapping):
        raise ScenarioError(f"{shown(value)} does not fit; give a table, like {{ a = 4.9 }}")
    given: dict[str, float | str] = {}
    for name, entry in value.items():
        with under(str(name)):
            given[_variable_name(name)] = entry if isinstance(entry, str) else parse_number(entry)
    try:
        scope = Draws().table(given, "parameters")
    except ScenarioError as error:
        raise error.at(error.key.removeprefix("parameters.")) from None
    return {name: n if isinstance(n := scope[name], float) else given[name] for name in given}


def _parse_point(value: object) -> tuple[float | str, ...]:
    """A vector, in which an entry may be an expression."""
    entries = value if isinstance(value, list | tuple) else [value]
    try:
        return parse_vector(value)
    except ScenarioError:
        if not any(isinstance(entry, str) and "[" not in entry for entry in entries):
            raise
    return tuple(entry if isinstance(entry, str) else parse_number(entry) for entry in entries)


def point_of(
    given: Sequence[float | str] | None,
    labels: Sequence[str],
    each: str,
    scope: Mapping[str, Expr],
    draws: Draws,
    path: str,
) -> tuple[float, ...]:
    """The numbers of the `Point` at a `path` such as plant.x0; zeros if none is given."""
    entries, key = given or (0.0,) * len(labels), path.rpartition(".")[2]
    expect_count(entries, len(labels), each, key)
    pairs = zip(labels, entries, strict=True)
    return tuple(draws.number(entry, scope, f"{path}.{label}", key) for label, entry in pairs)


Point = Annotated[tuple[float | str, ...], BeforeValidator(_parse_point)]
Names = Annotated[tuple[str, ...], BeforeValidator(parse_names)]
Equations = Annotated[TextsOrFunction, PlainValidator(parse_equations)]
Parameters = Annotated[dict[str, float | str], BeforeValidator(_parse_parameters)]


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


def expect_count(values: Sequence[object], count: int, each: str, key: str) -> None:
    if len(values) != count:
        split = count < len(values) <= 2 * count and all(
            isinstance(value, float) and value.is_integer() for value in values
        )
        raise ScenarioError(
            f"{shown(list(values))} has {len(values)} entries; give {count}, one for each {each}"
            + (", and write decimals with a point, not a decimal comma" if split else ""),
            key,
        )


def parse_all(
    texts: Sequence[str], scope: Mapping[str, Expr], key: str, words: Collection[str] = ()
) -> tuple[Expr, ...]:
    return tuple(parse(text, scope, f"{key}.{k + 1}", words=words) for k, text in enumerate(texts))
