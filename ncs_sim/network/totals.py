"""From rows of packets and frames to totals, a batch at a time, and then to a network's log."""

import struct
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.tally import Tally
from ncs_sim.network.log import FRAME_TYPE, PACKET_TYPE, RECEPTION_TYPE, ChannelLog, FlowColumns
from ncs_sim.network.meters import Gauge, Load
from ncs_sim.network.packets import FATES, Flow, Packet

# Rows are packed as they happen, and read as arrays of the log's types afterwards.
_pack_packet = struct.Struct("<IqqqIB").pack
_pack_frame = struct.Struct("<IIqq?").pack
_pack_reception = struct.Struct("<IIqqB").pack
_FATE_CODES = {fate: code for code, fate in enumerate(FATES)}


class Totals:
    """The wire adds rows, and `fold` counts them. Unless they are kept, it then frees them.

    Counting in batches keeps a packet from touching its owner's counters, which with thousands
    of owners would miss the processor's cache every time.
    """

    def __init__(self, flows: list[Flow], duration: int, keep: bool) -> None:
        self.load = Load(duration, ["channel"], [1.0])
        self.waiting = Gauge()
        self._flows, self._duration, self._keep = flows, duration, keep
        self._packets, self._frames, self._receptions = bytearray(), bytearray(), bytearray()
        self._folded_packets = self._folded_frames = self._collisions = 0
        self._owners = list(dict.fromkeys(flow.owner for flow in flows))
        numbers = {owner: number for number, owner in enumerate(self._owners)}
        self._owner_of = np.array([numbers[flow.owner] for flow in flows], dtype=np.int64)
        # Loops record their own delays, from the sample to the actuator.
        self._is_traffic = np.array([flow.background for flow in flows], dtype=bool)
        self._delays = [Tally(keep) for _ in self._owners]
        self._fates = np.zeros((len(flows), len(FATES)), dtype=np.int64)
        self._reception_fates = [0] * len(FATES)

    def split(self, names: Sequence[str], shares: Sequence[float] | None) -> None:
        self.load = Load(self._duration, names, shares)

    def add_packet(self, packet: Packet) -> None:
        code = _FATE_CODES[packet.fate]
        self._packets += _pack_packet(
            packet.flow.index, packet.queued, packet.started, packet.ended, packet.attempts, code
        )

    def add_reception(self, copy: Packet) -> None:
        code = _FATE_CODES[copy.fate]
        self._reception_fates[code] += 1
        if self._keep:
            row = _pack_reception(copy.flow.index, copy.receiver, copy.queued, copy.ended, code)
            self._receptions += row

    def add_frame(self, flow: Flow, carrier: int, start: int, end: int) -> int:
        """Record what lies within the run, and give the frame's number, or 0 if nothing does."""
        if end > self._duration:
            end = self._duration
        if end <= start:
            return 0
        self._frames += _pack_frame(flow.index, carrier, start, end, True)
        return len(self._frames)

    def spoil(self, frame: int, collision: bool) -> None:
        self._collisions += collision
        if frame and self._keep:
            self._frames[frame - 1] = False  # a frame's number is the end of its row

    def fold(self) -> None:
        packets = np.frombuffer(self._packets[self._folded_packets :], PACKET_TYPE)
        self.load.add(np.frombuffer(self._frames[self._folded_frames :], FRAME_TYPE))
        if self._keep:
            self._folded_packets, self._folded_frames = len(self._packets), len(self._frames)
        else:
            self._packets.clear()
            self._frames.clear()
        cells = packets["flow"].astype(np.int64) * len(FATES) + packets["fate"]
        self._fates += np.bincount(cells, minlength=self._fates.size).reshape(self._fates.shape)
        self._tally_delays(packets[(packets["fate"] == 0) & self._is_traffic[packets["flow"]]])

    def _tally_delays(self, delivered: NDArray[np.void]) -> None:
        owners = self._owner_of[delivered["flow"]]
        delays = (delivered["ended"] - delivered["queued"])[np.argsort(owners)].tolist()
        position = 0
        for tally, count in zip(self._delays, np.bincount(owners).tolist(), strict=False):
            add = tally.add
            for delay in delays[position : position + count]:
                add(delay)
            position += count

    def log(self, name: str, reports: Mapping[str, object]) -> ChannelLog:
        """The record of the run, once all rows are folded. `reports` join its totals."""
        flows, keep = self._flows, self._keep
        by_owner = np.zeros((len(self._owners), len(FATES)), dtype=np.int64)
        np.add.at(by_owner, self._owner_of, self._fates)
        weights = self.load.shares
        if weights is None:
            weights = np.zeros(len(self.load.names))
            weights[np.argsort(-self.load.busy, kind="stable")[:1]] = 1
        rows = zip(self._owners, by_owner.tolist(), self._delays, strict=True)
        return ChannelLog(
            name=name,
            duration=self._duration,
            totals={**self._totals(by_owner, weights), **reports},
            owners={name: {**counts(row), "delay": tally.summary()} for name, row, tally in rows},
            traffic_names=list(dict.fromkeys(flow.owner for flow in flows if flow.background)),
            flows=FlowColumns(
                name=[flow.name for flow in flows],
                owner=[flow.owner for flow in flows],
                bytes=[flow.size for flow in flows],
                receivers=[list(flow.receivers or ()) for flow in flows],
            ),
            carriers=self.load.names,
            weights=weights.tolist(),
            packet_rows=np.frombuffer(self._packets, PACKET_TYPE) if keep else None,
            frame_rows=np.frombuffer(self._frames, FRAME_TYPE) if keep else None,
            reception_rows=np.frombuffer(self._receptions, RECEPTION_TYPE) if keep else None,
        )

    def _totals(
        self, by_owner: NDArray[np.int64], weights: NDArray[np.float64]
    ) -> dict[str, object]:
        flows, duration, load = self._flows, self._duration, self.load
        fates = by_owner.sum(axis=0).tolist()
        sizes = np.array([flow.size for flow in flows], dtype=float)
        bits = np.bincount(self._owner_of, 8 * sizes * self._fates[:, 0], len(self._owners))
        active = bits[by_owner.any(axis=1)]
        utilization = min(float((weights * load.busy).sum()) / duration, 1.0)
        totals: dict[str, object] = {
            "utilization": utilization,
            "peak_utilization": min(max(load.peak / load.window, utilization), 1.0),
            "peak_window": to_seconds(load.window),
            "throughput": float(bits.sum()) / to_seconds(duration),
            **counts(fates),
            "collisions": self._collisions,
            "queue": self.waiting.summary(duration),
            "fairness": float(active.mean() ** 2 / (active**2).mean()) if active.any() else None,
            "fates": dict(zip(FATES, fates, strict=True)),
        }
        if any(flow.is_broadcast for flow in flows):
            meant = self._fates.sum(axis=1) @ [len(flow.receivers or ()) for flow in flows]
            totals["receptions"] = {**counts(self._reception_fates), "sent": int(meant)}
        return totals


def counts(fates: Sequence[int]) -> dict[str, int]:
    """From the number of packets with each of the FATES."""
    return {"sent": sum(fates), "delivered": fates[0], "lost": sum(fates[2:])}
