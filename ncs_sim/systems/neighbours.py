"""What an agent has heard, as part of the measurement that its law takes.

In `neighbours(term)`, the variables j0, j1, ... are one neighbour's last sample. A term of
samples alone is summed whenever one arrives, and the law sees the sum. A term that moves between
samples cannot be, so the law then sees a slot for each neighbour, and does the sum itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError
from ncs_sim.equations.codegen import compile_trees
from ncs_sim.equations.expressions import Expr, bound, names, substitute, total, variables
from ncs_sim.equations.parser import NEIGHBOURS
from ncs_sim.systems.ode import State

STAMP = "stamp"
"""The variable for the time at which a neighbour's sample was taken."""


class Heard(NamedTuple):
    """The last sample from one neighbour."""

    weight: float
    values: State
    taken: float
    name: str


@dataclass(frozen=True)
class Neighbourhood:
    """The measurement is the agent's own sample, then the sums, then the slots."""

    signals: int
    summed: tuple[Expr, ...] = ()
    slots: int = 0

    @property
    def size(self) -> int:
        return self.signals + len(self.summed) + self.slots * (2 + self.signals)

    def slot(self, index: int) -> tuple[str, ...]:
        """The variables of a slot: the weight, the stamp, and the sample."""
        first = replace(self, slots=index).size
        return tuple(f"y{first + k}" for k in range(2 + self.signals))

    def gatherer(self) -> Callable[[State, Sequence[Heard]], State]:
        """A function from the own sample and those heard to the whole measurement."""
        terms = compile_trees(
            self.summed, names("y", self.signals), names("j", self.signals), STAMP
        )

        def gather(own: State, heard: Sequence[Heard]) -> State:
            sums = [0.0] * len(self.summed)
            for weight, values, taken, _ in heard if sums else ():
                for k, term in enumerate(terms(own, values, taken)):
                    sums[k] += weight * term
            if not self.slots:
                return (*own, *sums)
            slots = [entry for w, values, taken, _ in heard for entry in (w, taken, *values)]
            # An empty slot has no weight, but a term such as 1/(x_j − x) must still be defined.
            spare = heard[0].values if heard else tuple(value + 1.0 for value in own)
            return (*own, *sums, *slots, *(0.0, 0.0, *spare) * (self.slots - len(heard)))

        return gather


def expand(
    trees: Sequence[Expr], signals: int, reads_own: bool, most: int
) -> tuple[tuple[Expr, ...], Neighbourhood]:
    """The trees without `neighbours`, for an agent that hears at `most` so many."""
    theirs = {STAMP, *names("j", signals)}
    steady = theirs if reads_own else theirs | set(names("y", signals))
    terms: dict[Expr, None] = {}
    outside = _replaced(trees, lambda term: terms.setdefault(term) or 0.0)
    if variables(*outside) & theirs or _replaced(list(terms), lambda _: 0.0) != tuple(terms):
        raise ScenarioError(
            "a name that ends in _j stands for each neighbour in turn; write it inside one "
            "neighbours(...), as in neighbours(x_j - x)",
            "law",
        )
    summed = tuple(term for term in terms if variables(term) <= steady)
    layout = Neighbourhood(signals, summed, most if len(summed) < len(terms) else 0)
    if layout.slots > limits.NEIGHBOURS:
        raise ScenarioError(
            f"a term in neighbours(...) moves between samples, which is past the limit of "
            f"{limits.NEIGHBOURS} neighbours with {most}; take what moves out of the sum, as in "
            "neighbours(x_j) - x*neighbours(1)",
            "law",
        )

    def as_sum(term: Expr) -> Expr:
        if term in summed:
            return f"y{signals + summed.index(term)}"
        products: list[Expr] = []
        for weight, stamp, *values in map(layout.slot, range(layout.slots)):
            products.append(("*", weight, *substitute([term], {STAMP: stamp} | bound("j", values))))
        return total(products)

    return _replaced(trees, as_sum), layout


def _replaced(trees: Sequence[Expr], by: Callable[[Expr], Expr]) -> tuple[Expr, ...]:
    """The trees with each outermost neighbours(term) replaced by by(term)."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if not isinstance(node, tuple):
            return node
        if id(node) not in done:
            is_sum = node[0] == NEIGHBOURS
            done[id(node)] = by(node[1]) if is_sum else (node[0], *map(visit, node[1:]))
        return done[id(node)]

    return tuple(map(visit, trees))
