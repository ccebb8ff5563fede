"""`fifo`: one queue for all, served in order of arrival."""

from typing import Literal

from ncs_sim.network.media.bus import BOOKED, Bus, open_bookings
from ncs_sim.network.medium import Serial
from ncs_sim.network.wire import Wire


class Fifo(Serial):
    """First come, first served. Example: `{"kind": "fifo", "bit_rate": "64 kbit/s"}`."""

    kind: Literal["fifo"] = "fifo"
    """One queue for all stations, served in order of arrival."""
    reservation: bool = False
    """Whether self-triggered loops book their slots, so that their exchanges never wait."""

    def open(self, wire: Wire) -> Bus:
        return Bus(
            wire,
            [self.frame_time(flow) for flow in wire.flows],
            [BOOKED if self.reservation and flow.reserved else 0 for flow in wire.flows],
            open_bookings(wire, self.frame_time, self.latency) if self.reservation else None,
        )
