"""All the loops that an entry's copies and seeds can be, for one proof to cover them."""

import math
from dataclasses import dataclass, replace

from ncs_sim.equations.callables import functions_in
from ncs_sim.equations.draws import COPY, Range, Symbols, ranges
from ncs_sim.equations.expressions import names, variables
from ncs_sim.systems.model import Model, Symbol

# They change when the disturbance acts, or where the loop starts, and no equation.
_HARMLESS = ("plant.x0.", "controller.x0.", "disturbance.")


@dataclass(frozen=True)
class Spread:
    ranges: dict[str, Range]
    """Where each number that varies lies, by key. A normal draw has no bounds."""
    x0: tuple[Range, ...]
    """A box that holds the initial state of every copy."""
    model: Model | None
    """The loop with the variables p0, p1, ... of `Model.symbols` left in its trees."""
    obstacle: str = ""
    """Why there is no such model, so that each copy needs a proof of its own."""


def spread_of(model: Model, count: int) -> Spread:
    """`model` is the nominal one of an entry with `count` copies."""
    known = ranges(model.formulas, count)
    n = len(model.plant.states)
    keys = [f"{'plant' if k < n else 'controller'}.x0.{s}" for k, s in enumerate(model.state_names)]
    x0 = tuple(known.get(key, Range(x, x)) for key, x in zip(keys, model.x0, strict=True))
    open_keys = [key for key in known if not key.startswith(_HARMLESS)]
    if model.recipe is None or not open_keys:
        return Spread(known, x0, model)
    for key in open_keys:
        if key != COPY and ".parameters." not in key:
            return Spread(known, x0, None, f"{key} differs between copies")
    if model.control.designed:
        return Spread(known, x0, None, "the controller is designed anew for each copy's plant")
    draws = Symbols({key: f"p{k}" for k, key in enumerate(open_keys)})
    general = model.recipe(draws)
    symbols = tuple(Symbol(key, draws.values[key], known[key]) for key in open_keys)
    general = replace(general, symbols=symbols)
    if variables(*general.plant.outputs.values()) & set(names("p", len(symbols))):
        return Spread(known, x0, None, "the outputs differ between copies")
    trees = general.plant.rates + general.control.law + general.control.rates
    if functions_in(*trees):
        return Spread(known, x0, None, "a Python function hides where its parameters enter")
    for k, symbol in enumerate(symbols):
        if f"p{k}" in variables(*trees) and math.isinf(symbol.range.spread):
            return Spread(known, x0, None, f"no bounds on {symbol.key} are known")
    return Spread(known, x0, general)
