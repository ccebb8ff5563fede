"""A scenario's networks and the gateways between them, and how a flow crosses them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Annotated

from pydantic import BeforeValidator

from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError, suggest
from ncs_sim.core.settings import Name
from ncs_sim.network.gateway import Gateway
from ncs_sim.network.medium import Medium, as_medium
from ncs_sim.network.packets import Flow

MOST_NETWORKS = 100


def as_list(value: object) -> object:
    """One name may stand for a list of it alone."""
    return [value] if isinstance(value, str) else value


Via = Annotated[tuple[Name, ...], BeforeValidator(as_list)]
"""The networks that a packet crosses, in order."""


class Internetwork:
    """`media` holds the networks by name. Two that no gateway joins get one without a delay."""

    def __init__(
        self, networks: Sequence[object], gateways: Sequence[Gateway] = (), single: bool = False
    ) -> None:
        """`single` says that the scenario has the table [network], and not a list of them."""
        if len(networks) > MOST_NETWORKS:
            raise ScenarioError(
                f"{len(networks):,} networks are past the limit of {MOST_NETWORKS}; give fewer",
                "networks",
            )
        media = [as_medium(network) for network in networks]
        for name, times in Counter(medium.name for medium in media).most_common(1):
            if times > 1:
                raise ScenarioError(
                    f"{times} networks are called {name!r}; give each a name of its own", "networks"
                )
        self.media: dict[str, Medium] = {medium.name: medium for medium in media}
        self.first = media[0].name
        self._single = single or list(self.media) == ["network"]
        self.described_gateways = tuple(gateways)
        self._gateways: dict[frozenset[str], Gateway] = {}
        for number, gateway in enumerate(gateways, 1):
            self._add(gateway, f"gateways.{gateway.name or number}")

    @classmethod
    def of(cls, network: object) -> "Internetwork":
        """The same, or else one that holds this single medium."""
        return network if isinstance(network, cls) else cls([network], single=True)

    def _add(self, gateway: Gateway, key: str) -> None:
        self._refuse_unknown(gateway.between, f"{key}.between")
        if frozenset(gateway.between) in self._gateways:
            a, b = gateway.between
            raise ScenarioError(
                f"{a!r} and {b!r} have a gateway already; one serves both directions", key
            )
        if any(other.station == gateway.station for other in self._gateways.values()):
            raise ScenarioError(f"the name {gateway.station!r} is used twice; rename one", key)
        self._gateways[frozenset(gateway.between)] = gateway

    def _refuse_unknown(self, names: Sequence[str], key: str) -> None:
        for name in names:
            if name not in self.media:
                raise ScenarioError(
                    f"{name!r} is not among the [[networks]]; {suggest(name, self.media)}", key
                )

    def check_via(self, via: Sequence[str]) -> None:
        self._refuse_unknown(via, "via")
        for name, times in Counter(via).most_common(1):
            if times > 1:
                raise ScenarioError(
                    f"{name!r} comes twice; name each network once, as a command returns by itself",
                    "via",
                )

    def crossed(self, via: Sequence[str]) -> list[Medium]:
        return [self.media[name] for name in via or [self.first]]

    def books_slots(self, via: Sequence[str]) -> bool:
        """Whether a self-triggered loop on these networks books. No booking spans a gateway."""
        media = self.crossed(via)
        return len(media) == 1 and media[0].takes_bookings

    @property
    def gateways(self) -> list[Gateway]:
        """Those that the scenario describes, and those that the flows split so far imply."""
        return list(self._gateways.values())

    def gateway(self, a: str, b: str) -> Gateway:
        pair = frozenset((a, b))
        if pair not in self._gateways:
            first, second = (name for name in self.media if name in pair)
            self._gateways[pair] = Gateway(between=(first, second))
        return self._gateways[pair]

    def key(self, name: str) -> str:
        """Where the scenario describes a network."""
        return "network" if self._single else f"networks.{name}"

    @contextmanager
    def blamed(self, name: str) -> Iterator[None]:
        """A medium's errors name the table `network`. Inside the block they get its true key."""
        try:
            yield
        except ScenarioError as error:
            table, dot, rest = error.key.partition(".")
            if table != "network":
                raise
            raise ScenarioError(error.problem, self.key(name) + dot + rest, error.file) from None

    def split(self, flows: Sequence[Flow]) -> dict[str, list[Flow]]:
        """Each network's flows. One that crosses several is replaced by its `legs`."""
        for flow in flows:
            flow.network = flow.via[0] if flow.via else self.first
            if len(flow.via) > 1:
                flow.legs = self._legs(flow)
        carried: dict[str, list[Flow]] = {name: [] for name in self.media}
        for flow in flows:
            if flow.legs and flow.follows is not None and flow.follows.legs:
                flow.legs[0].follows = flow.follows.legs[-1]
            for leg in flow.legs or (flow,):
                carried[leg.network].append(leg)
        return carried

    def _legs(self, flow: Flow) -> tuple[Flow, ...]:
        legs = [replace(flow, network=name, legs=(), reserved=False) for name in flow.via]
        if any(medium.kind == "can" for medium in self.crossed(flow.via)):
            for leg in legs:  # a CAN id says nothing of the priority on other networks
                leg.id = flow.id if self.media[leg.network].kind == "can" else None
        for before, after in pairwise(legs):
            after.gateway = gateway = self.gateway(before.network, after.network)
            before.receiver, before.receivers, after.sender = gateway.station, None, gateway.station
            before.gateway_stations += (gateway.station,)
            after.gateway_stations = (gateway.station,)
            after.follows, after.turnaround = before, to_ticks(gateway.delay)
            after.on_release = after.watch_period = None
        return tuple(legs)
