"""From a wire's counters to the channel's log."""

from typing import Any

import numpy as np

from ncs_sim.core.clock import to_seconds
from ncs_sim.network.log import FRAME_TYPE, PACKET_TYPE, ChannelLog
from ncs_sim.network.packets import FATES
from ncs_sim.network.wire import Wire


def write_log(wire: Wire, links: list[dict[str, Any]] | None) -> ChannelLog:
    """`links` describes each carrier of a switched network."""
    owners = {owner: index for index, owner in enumerate(wire.delays)}
    by_flow = np.array(wire.fates, dtype=np.int64).reshape(-1, len(FATES))
    owner_of = np.array([owners[flow.owner] for flow in wire.flows], dtype=np.int64)
    by_owner = np.zeros((len(owners), len(FATES)), dtype=np.int64)
    np.add.at(by_owner, owner_of, by_flow)
    sizes = np.array([flow.size for flow in wire.flows], dtype=float)
    bits = np.bincount(owner_of, 8 * sizes * by_flow[:, 0], len(owners))
    active = bits[by_owner.any(axis=1)]
    fates = by_flow.sum(axis=0).tolist()

    carriers = wire.carriers
    if wire.pool is None:
        busiest = max(carriers, key=lambda carrier: carrier.busy, default=None)
        weights = [float(carrier is busiest) for carrier in carriers]
        peak = max((carrier.peak for carrier in carriers), default=0)
    else:
        weights = [carrier.share for carrier in carriers]
        peak = max(wire.pool.values(), default=0)
    busy = sum(weight * carrier.busy for weight, carrier in zip(weights, carriers, strict=True))

    totals: dict[str, Any] = {
        "utilization": min(busy / wire.duration, 1.0),
        "peak_utilization": min(max(peak / wire.window, busy / wire.duration), 1.0),
        "peak_window": to_seconds(wire.window),
        "throughput": float(bits.sum()) / to_seconds(wire.duration),
        **_counts(fates),
        "collisions": wire.collisions,
        "queue": wire.waiting.summary(wire.duration),
        "fairness": float(active.mean() ** 2 / (active**2).mean()) if active.any() else None,
        "fates": dict(zip(FATES, fates, strict=True)),
    }
    if links is not None:
        totals["links"] = [
            {**link, "utilization": carrier.busy / wire.duration}
            for link, carrier in zip(links, carriers, strict=True)
        ]
    return ChannelLog(
        duration=wire.duration,
        totals=totals,
        owners={
            owner: {**_counts(row), "delay": delays.summary()}
            for (owner, delays), row in zip(wire.delays.items(), by_owner.tolist(), strict=True)
        },
        traffic_names=list(dict.fromkeys(flow.owner for flow in wire.flows if flow.background)),
        flows={
            "name": [flow.name for flow in wire.flows],
            "owner": [flow.owner for flow in wire.flows],
            "bytes": [flow.size for flow in wire.flows],
        },
        carriers=[carrier.name for carrier in carriers],
        weights=weights,
        packet_rows=np.frombuffer(wire.packet_rows, PACKET_TYPE) if wire.keep else None,
        frame_rows=np.frombuffer(wire.frame_rows, FRAME_TYPE) if wire.keep else None,
    )


def _counts(fates: list[int]) -> dict[str, int]:
    return {"sent": sum(fates), "delivered": fates[0], "lost": sum(fates[2:])}
