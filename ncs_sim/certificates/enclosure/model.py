"""What a certificate is about: a loop without its names and its initial state."""

from dataclasses import dataclass, replace
from functools import lru_cache

from ncs_sim.certificates.family import Unprovable as Unprovable
from ncs_sim.certificates.settings import Vertex
from ncs_sim.core.matrices import shaped
from ncs_sim.equations.expressions import Expr
from ncs_sim.systems.closed_loop import ClosedLoop

Rows = tuple[tuple[float, ...], ...]
Node = float | str | tuple[str, *tuple[int, ...]]
"""A number, a variable, or an operation followed by the positions of its operands."""


@dataclass(frozen=True)
class LoopEquations:
    equilibrium: tuple[float, ...]
    controller_states: int
    disturbances: int
    nodes: tuple[Node, ...] = ()
    """F as a list without repeats, in which operands come before their operation."""
    rates: tuple[int, ...] = ()
    """Where in `nodes` each state's rate is; empty for a Python callable."""
    vertices: tuple[Rows, ...] = ()
    """The matrices [A E B] of a polytope that the user vouches for."""
    parameters: tuple[tuple[float, float], ...] = ()
    """The lowest and highest value of each variable p0, p1, ... A proof holds for all between."""

    @property
    def size(self) -> int:
        return len(self.equilibrium)

    @property
    def numbered_states(self) -> list[str]:
        return [f"state {number + 1}" for number in range(self.size)]

    @property
    def assumption(self) -> str:
        """What a proof about this loop takes on trust; "" if it has equations."""
        if self.rates:
            return ""
        if self.vertices:
            return (
                "the parameter sets were checked on the given polytope, but that the polytope "
                "holds the loop is taken on trust; type the equations to have that proved"
            )
        return (
            "the given parameter sets are taken on trust; type the equations, or give a "
            "polytope, to have them checked"
        )


def model_of(loop: ClosedLoop, polytope: tuple[Vertex, ...] | None = None) -> LoopEquations:
    size = len(loop.state_names)
    nodes, rates = flatten(loop.rates or ())
    vertices = []
    for vertex in polytope or ():
        blocks = [shaped(part, size, None, "") for part in (vertex.A, vertex.E, vertex.B) if part]
        vertices.append(
            tuple(tuple(float(x) for block in blocks for x in block[row]) for row in range(size))
        )
    equilibrium = tuple(map(float, loop.equilibrium))
    parameters = tuple((float(low), float(high)) for low, high in loop.parameters)
    return LoopEquations(
        equilibrium,
        loop.controller_states,
        loop.disturbances,
        nodes,
        rates,
        tuple(vertices),
        parameters,
    )


def in_place_of(
    saved: LoopEquations, own: LoopEquations, covered: float | None, bound: float | None
) -> LoopEquations:
    """The equations on which a saved proof for |w| ≤ `covered` is rechecked for a loop."""
    if (saved.size, saved.disturbances) != (own.size, own.disturbances):
        raise Unprovable("it has another number of states or disturbances")
    if own.disturbances and covered is not None and (bound is None or bound > covered):
        raise Unprovable(f"it needs a disturbance.bound of at most {covered:g}")
    # A callable has no equations to check against, so the file's own are not its proof.
    return own if own.rates else replace(own, vertices=saved.vertices)


@lru_cache(maxsize=256)
def flatten(trees: tuple[Expr, ...]) -> tuple[tuple[Node, ...], tuple[int, ...]]:
    positions: dict[Node, int] = {}
    visited: dict[int, int] = {}

    def visit(node: Expr) -> int:
        if id(node) not in visited:
            if isinstance(node, tuple):
                entry: Node = (node[0], *map(visit, node[1:]))
            else:
                entry = node if isinstance(node, str) else float(node)
            visited[id(node)] = positions.setdefault(entry, len(positions))
        return visited[id(node)]

    roots = tuple(map(visit, trees))
    return tuple(positions), roots
