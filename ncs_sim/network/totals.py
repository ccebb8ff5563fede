"""From rows of packets and frames to totals, a batch at a time, and then to the channel's log."""

from typing import Any

import numpy as np

from ncs_sim.core.clock import to_seconds
from ncs_sim.core.tally import Tally
from ncs_sim.network.log import FRAME_TYPE, PACKET_TYPE, ChannelLog
from ncs_sim.network.meters import Gauge, Load
from ncs_sim.network.packets import FATES, Flow


class Totals:
    """The wire appends rows, and `fold` counts them. Unless they are kept, it then frees them.

    Counting in batches keeps a packet from touching its owner's counters, which with thousands
    of owners would miss the processor's cache every time.
    """

    def __init__(self, flows: list[Flow], duration: int, keep: bool) -> None:
        self.packet_rows, self.frame_rows = bytearray(), bytearray()
        self.load = Load(duration, ["channel"], [1.0])
        self.waiting = Gauge()
        self.collisions = 0
        self._flows, self._duration, self._keep = flows, duration, keep
        self._owners = list(dict.fromkeys(flow.owner for flow in flows))
        numbers = {owner: number for number, owner in enumerate(self._owners)}
        self._owner_of = np.array([numbers[flow.owner] for flow in flows], dtype=np.int64)
        self._delays = [Tally(keep) for _ in self._owners]
        self._fates = np.zeros((len(flows), len(FATES)), dtype=np.int64)
        self._folded = 0, 0

    def fold(self) -> None:
        packets = np.frombuffer(self.packet_rows[self._folded[0] :], PACKET_TYPE)
        self.load.add(np.frombuffer(self.frame_rows[self._folded[1] :], FRAME_TYPE))
        if self._keep:
            self._folded = len(self.packet_rows), len(self.frame_rows)
        else:
            self.packet_rows.clear()
            self.frame_rows.clear()
        cells = packets["flow"].astype(np.int64) * len(FATES) + packets["fate"]
        self._fates += np.bincount(cells, minlength=self._fates.size).reshape(self._fates.shape)

        delivered = packets["fate"] == 0
        owners = self._owner_of[packets["flow"][delivered]]
        delays = (packets["ended"] - packets["queued"])[delivered][np.argsort(owners)].tolist()
        position = 0
        for tally, count in zip(self._delays, np.bincount(owners).tolist(), strict=False):
            add = tally.add
            for delay in delays[position : position + count]:
                add(delay)
            position += count

    def log(self, links: list[dict[str, Any]] | None) -> ChannelLog:
        """`links` describes each carrier of a switched network."""
        self.fold()
        flows, duration, load = self._flows, self._duration, self.load
        by_owner = np.zeros((len(self._owners), len(FATES)), dtype=np.int64)
        np.add.at(by_owner, self._owner_of, self._fates)
        fates = by_owner.sum(axis=0).tolist()
        sizes = np.array([flow.size for flow in flows], dtype=float)
        bits = np.bincount(self._owner_of, 8 * sizes * self._fates[:, 0], len(self._owners))
        active = bits[by_owner.any(axis=1)]
        weights = load.shares
        if weights is None:
            weights = np.zeros(len(load.names))
            weights[np.argsort(-load.busy, kind="stable")[:1]] = 1
        utilization = min(float((weights * load.busy).sum()) / duration, 1.0)

        totals: dict[str, Any] = {
            "utilization": utilization,
            "peak_utilization": min(max(load.peak / load.window, utilization), 1.0),
            "peak_window": to_seconds(load.window),
            "throughput": float(bits.sum()) / to_seconds(duration),
            **_counts(fates),
            "collisions": self.collisions,
            "queue": self.waiting.summary(duration),
            "fairness": float(active.mean() ** 2 / (active**2).mean()) if active.any() else None,
            "fates": dict(zip(FATES, fates, strict=True)),
        }
        if links is not None:
            totals["links"] = [
                {**link, "utilization": busy / duration}
                for link, busy in zip(links, load.busy.tolist(), strict=True)
            ]
        rows = zip(self._owners, by_owner.tolist(), self._delays, strict=True)
        return ChannelLog(
            duration=duration,
            totals=totals,
            owners={name: {**_counts(row), "delay": tally.summary()} for name, row, tally in rows},
            traffic_names=list(dict.fromkeys(flow.owner for flow in flows if flow.background)),
            flows={
                "name": [flow.name for flow in flows],
                "owner": [flow.owner for flow in flows],
                "bytes": [flow.size for flow in flows],
            },
            carriers=load.names,
            weights=weights.tolist(),
            packet_rows=np.frombuffer(self.packet_rows, PACKET_TYPE) if self._keep else None,
            frame_rows=np.frombuffer(self.frame_rows, FRAME_TYPE) if self._keep else None,
        )


def _counts(fates: list[int]) -> dict[str, int]:
    return {"sent": sum(fates), "delivered": fates[0], "lost": sum(fates[2:])}
