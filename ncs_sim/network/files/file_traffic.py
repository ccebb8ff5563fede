"""What traffic from a database and from a log have in common."""

from typing import Annotated

from pydantic import BeforeValidator

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.settings import File
from ncs_sim.core.units import Natural
from ncs_sim.network.files.selection import Selector, Selectors
from ncs_sim.network.media.can_frames import EXTENDED_IDS, STANDARD_IDS
from ncs_sim.network.packets import Flow
from ncs_sim.network.traffic import Background, TrafficMessage


def _as_text(value: object) -> object:
    return str(value) if type(value) is int and abs(value) < 1 << 63 else value


BusName = Annotated[str, BeforeValidator(_as_text)]


class FileTraffic(Background):
    """The messages of one CAN file. Each is a flow, and together they are one source."""

    file: File
    """The file, relative to the scenario file. It may be packed with gzip."""
    channel: BusName | None = None
    """The bus to take from a log that has several: a name such as "can0", or its number there."""
    include: Selectors | None = None
    """Only these messages, each by its name, a pattern such as "Engine*", or its id."""
    exclude: Selectors = ()
    """Not these messages, named in the same ways. A loop can then take the id of one."""
    ids: dict[Selector, Natural] = {}
    """New ids by name or old id, such as `certify` proposes. Each keeps its 11 or 29 bits."""
    rate_switch: bool | None = None
    """Whether CAN FD data go at the data bit rate, where the file does not say. By default, yes."""

    def _message_flow(self, name: str, identifier: int, extended: bool, size: int) -> Flow:
        if identifier >= (limit := EXTENDED_IDS if extended else STANDARD_IDS):
            raise ScenarioError(
                f"{identifier:#x} is no id for {name}; give 0 to {limit - 1:#x}", "ids"
            )
        return self._flow(self.name, f"{self.name}/{name}", size, identifier, extended)

    def _listed(self, name: str, identifier: int, period: int | None) -> TrafficMessage:
        return TrafficMessage(self.name, f"{self.name}/{name}", name, identifier, period)

    def _switches(self, stated: bool | None) -> bool:
        return self.rate_switch is not False if stated is None else stated
