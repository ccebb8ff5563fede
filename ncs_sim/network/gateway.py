"""A gateway, as a scenario describes it."""

from typing import Self

from pydantic import model_validator

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import Name, Settings
from ncs_sim.core.units import Count, Time


class Gateway(Settings):
    """A station on two networks, which stores each packet from one and forwards it on the other.

    Example: `{"between": ["body", "chassis"], "delay": "200 us", "queue_limit": 16}`.
    """

    between: tuple[Name, Name]
    """The names of the two networks. The gateway serves both directions."""
    name: Name | None = None
    """Its station on both networks. By default their names, joined by a hyphen."""
    delay: Time = 0.0
    """Seconds from a packet's arrival until it is queued on the next network."""
    queue_limit: Count | None = None
    """The most packets that it holds for each direction. By default there is no limit."""

    @model_validator(mode="after")
    def _two_networks(self) -> Self:
        if self.between[0] == self.between[1]:
            raise ScenarioError(
                f"both are {self.between[0]!r}; name two different networks", "between"
            )
        return self

    @property
    def station(self) -> str:
        return self.name or "-".join(self.between)
