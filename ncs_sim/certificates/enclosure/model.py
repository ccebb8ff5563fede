"""What a certificate is about: a loop without its names and its initial state."""

from dataclasses import dataclass
from typing import Any

from ncs_sim.certificates.family import Unprovable as Unprovable
from ncs_sim.certificates.settings import Vertex
from ncs_sim.core.matrices import shaped
from ncs_sim.equations.expressions import Expr, uses
from ncs_sim.systems.closed_loop import ClosedLoop

Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class LoopEquations:
    equilibrium: tuple[float, ...]
    controller_states: int
    disturbances: int
    nodes: tuple[Any, ...] = ()
    """F as a list without repeats: numbers, variables, and (operation, *earlier positions)."""
    rates: tuple[int, ...] = ()
    """Where in `nodes` each state's rate is; empty for a Python callable."""
    vertices: tuple[Rows, ...] = ()
    """The matrices [A E B] of a polytope that the user vouches for."""

    @property
    def size(self) -> int:
        return len(self.equilibrium)


def model_of(loop: ClosedLoop, polytope: tuple[Vertex, ...] | None = None) -> LoopEquations:
    size = len(loop.state_names)
    typed = loop.rates is not None and not uses(("call",), *loop.rates)
    nodes, rates = _flatten(loop.rates or ()) if typed else ((), ())
    vertices = []
    for vertex in polytope or ():
        blocks = [shaped(part, size, None, "") for part in (vertex.A, vertex.E, vertex.B) if part]
        vertices.append(
            tuple(tuple(float(x) for block in blocks for x in block[row]) for row in range(size))
        )
    equilibrium = tuple(map(float, loop.equilibrium))
    return LoopEquations(
        equilibrium, loop.controller_states, loop.disturbances, nodes, rates, tuple(vertices)
    )


def _flatten(trees: tuple[Expr, ...]) -> tuple[tuple[Any, ...], tuple[int, ...]]:
    positions: dict[Any, int] = {}
    visited: dict[int, int] = {}

    def visit(node: Any) -> int:
        if id(node) not in visited:
            if isinstance(node, tuple):
                entry: Any = (node[0], *map(visit, node[1:]))
            else:
                entry = node if isinstance(node, str) else float(node)
            visited[id(node)] = positions.setdefault(entry, len(positions))
        return visited[id(node)]

    roots = tuple(map(visit, trees))
    return tuple(positions), roots
