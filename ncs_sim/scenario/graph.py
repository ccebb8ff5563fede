"""The graph on which the copies of a loop, as agents, hear each other."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.settings import AnyCase, Settings
from ncs_sim.core.units import Number, parse_integer, parse_number
from ncs_sim.equations.fields import Names

MOST_EDGES = 200_000

Kind = Literal["ring", "path", "star", "complete", "predecessor"]
Agent = int | str
"""A copy's number, from 1, or its name."""


class Edge(NamedTuple):
    """`target` hears `source`. Both are positions among the copies, from 0."""

    source: int
    target: int
    weight: float


def _is_networkx(value: object) -> bool:
    return hasattr(value, "is_directed") and hasattr(value, "edges")


def size_of_networkx(given: Any) -> int | None:
    """The number of nodes, if a loop's `graph` or its `edges` were given as a networkx graph."""
    graph: Any = given.get("edges") if isinstance(given, Mapping) else given
    return len(graph) if _is_networkx(graph) else None


def as_graph(value: object) -> object:
    """A kind alone, a list of edges, or a networkx graph stands for the table."""
    if isinstance(value, np.ndarray):
        raise ScenarioError(
            "an array may be edges or a matrix; give {'edges': array}, or make a graph of an "
            "adjacency matrix with networkx.from_numpy_array"
        )
    if isinstance(value, str):
        return {"kind": value}
    return {"edges": value} if isinstance(value, list | tuple) or _is_networkx(value) else value


def _check_size(edges: int, key: str = "") -> None:
    if edges > MOST_EDGES:
        raise ScenarioError(
            f"{edges:,} directed edges are past the limit of {MOST_EDGES:,}; use fewer agents, "
            "or a sparser graph",
            key,
        )


def _edges_of_networkx(graph: Any) -> list[tuple[int, int, float]]:
    """Nodes that are 0 to n − 1, or 1 to n, go by their number, and others in the graph's order."""
    nodes = list(graph.nodes)
    _check_size(graph.number_of_edges())
    if set(nodes) in (set(range(len(nodes))), set(range(1, len(nodes) + 1))):
        nodes.sort()
    number = {node: place for place, node in enumerate(nodes, 1)}
    links = (graph if graph.is_directed() else graph.to_directed(as_view=True)).edges
    weights: dict[tuple[int, int], float] = defaultdict(float)
    for a, b, weight in links(data="weight", default=1):
        weights[number[a], number[b]] += parse_number(weight)  # parallel edges add up
    return [(a, b, weight) for (a, b), weight in weights.items()]


def _parse_edge(edge: object) -> tuple[Agent, Agent, float]:
    parts = edge.tolist() if isinstance(edge, np.ndarray) else edge
    if not isinstance(parts, list | tuple) or len(parts) not in (2, 3):
        raise ScenarioError(f"{shown(edge)} is no edge; write [from, to] or [from, to, weight]")
    a, b = (end if isinstance(end, str) else parse_integer(end) for end in parts[:2])
    return a, b, parse_number(parts[2]) if len(parts) == 3 else 1.0


def _parse_edges(value: object) -> object:
    if _is_networkx(value):
        value = _edges_of_networkx(value)
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise ScenarioError(f"{shown(value)} does not fit; give a list like [[1, 2], [2, 3]]")
    edges = list(itertools.islice(value, MOST_EDGES + 1))
    _check_size(len(edges))
    return tuple(map(_parse_edge, edges))


class Graph(Settings):
    """Makes the copies of a loop agents, which broadcast their samples to their neighbours.

    Give a `kind`, or `edges`. In Python a networkx graph may stand for the table, or for `edges`.
    Example: `{"edges": [[1, 2], [2, 3, 0.5]], "directed": False}`.
    """

    kind: Annotated[Kind, AnyCase] | None = None
    """A "star" has agent 1 at its centre. Under "predecessor" each agent hears the one before it;
    the other kinds are undirected."""
    edges: (
        Annotated[tuple[tuple[Agent, Agent, float], ...], BeforeValidator(_parse_edges)] | None
    ) = None
    """Each is [from, to] or [from, to, weight]: `to` hears `from`. Agents count from 1."""
    directed: bool = True
    """If false, each of the `edges` holds in both directions."""
    weight: Number = 1.0
    """Multiplies the weight of every edge."""
    own: Annotated[Literal["sample", "continuous"], AnyCase] = "sample"
    """Whether the law sees the agent's own last sample, or its own signals all the time."""
    agree_on: Names | None = None
    """The states whose disagreement is reported. By default all of the plant's."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.kind is None) == (self.edges is None):
            given = "neither" if self.kind is None else "both"
            raise ScenarioError(f"it has {given} of kind and edges; give one of them")
        if self.kind is not None and "directed" in self.model_fields_set:
            raise ScenarioError(
                f"the kind {self.kind!r} fixes its directions; remove this, or give edges",
                "directed",
            )
        return self

    def agreed_states(self, states: Sequence[str]) -> list[int]:
        """The places of `agree_on` among the plant's states."""
        for name in self.agree_on or ():
            if name not in states:
                raise ScenarioError(f"{name!r} is no state; {suggest(name, states)}", "agree_on")
        return [k for k, name in enumerate(states) if name in (self.agree_on or states)]

    def between(self, names: Sequence[str]) -> list[Edge]:
        """The directed edges between the agents of these names."""
        if self.kind is not None:
            return [Edge(a, b, self.weight) for a, b in _pairs(self.kind, len(names))]
        places: dict[Agent, int] = {name: place for place, name in enumerate(names)}
        places |= {place + 1: place for place in range(len(names))}
        weights: dict[tuple[int, int], float] = {}
        for a, b, weight in self.edges or ():
            pair = _place(a, places, names), _place(b, places, names)
            if pair[0] == pair[1]:
                raise ScenarioError(
                    f"[{a}, {b}] joins an agent to itself, which knows its own sample; remove it",
                    "edges",
                )
            if weights.setdefault(pair, weight) != weight or (
                not self.directed and weights.setdefault(pair[::-1], weight) != weight
            ):
                raise ScenarioError(f"[{a}, {b}] is given two weights; keep one", "edges")
        _check_size(len(weights), "edges")
        return [Edge(a, b, self.weight * weight) for (a, b), weight in weights.items()]


def _place(agent: Agent, places: Mapping[Agent, int], names: Sequence[str]) -> int:
    if agent not in places:
        remedy = f"they count from 1 to {len(names)}, the loop's count"
        raise ScenarioError(
            f"there is no agent {shown(agent)}; "
            + (suggest(agent, names) if isinstance(agent, str) else remedy),
            "edges",
        )
    return places[agent]


def _pairs(kind: Kind, count: int) -> list[tuple[int, int]]:
    chain = list(itertools.pairwise(range(count)))
    if kind == "predecessor":
        return chain
    if kind == "complete":
        _check_size(count * (count - 1), "kind")
        return list(itertools.permutations(range(count), 2))
    if kind == "star":
        chain = [(0, leaf) for leaf in range(1, count)]
    elif kind == "ring" and count > 2:
        chain.append((count - 1, 0))
    return chain + [(b, a) for a, b in chain]


def most_neighbours(edges: Sequence[Edge]) -> int:
    return max(Counter(edge.target for edge in edges).values(), default=0)


def is_chain(edges: Sequence[Edge], count: int) -> bool:
    """Whether each agent hears the one before it, and otherwise only the next one or the first."""
    pairs = {(edge.source, edge.target) for edge in edges}
    return (
        count > 1
        and pairs.issuperset(itertools.pairwise(range(count)))
        and all(abs(a - b) == 1 or a == 0 for a, b in pairs)
    )
