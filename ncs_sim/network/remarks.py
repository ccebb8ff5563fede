"""What a user should know about the traffic on a CAN bus."""

import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ncs_sim.network.media.can import Can
from ncs_sim.network.media.can_frames import exact_bits, identifier_of
from ncs_sim.network.medium import bit_time
from ncs_sim.network.pace import Pace
from ncs_sim.network.packets import Flow
from ncs_sim.network.sources import Source
from ncs_sim.network.traffic import Background

_SAMPLES = 32  # payloads of each flow, from which its mean length is estimated


class _PacedLeg(NamedTuple):
    source: Source
    flow: Flow
    leg: Flow  # the flow's part on this bus
    period: int


def can_remarks(
    can: Can, name: str, key: str, sources: Sequence[tuple[Background, Source]]
) -> list[str]:
    """Warnings for the network called `name`, which the scenario describes under `key`."""
    entries: dict[str, Background] = {}
    flows: list[Flow] = []
    paced: list[_PacedLeg] = []
    for entry, source in sources:
        for flow, pace in source.paces().items():
            for leg in flow.legs or (flow,):
                if leg.network == name:
                    flows.append(leg)
                    if leg.network == (flow.via or (leg.network,))[0]:
                        entries[entry.name] = entry
                    if isinstance(pace, Pace):
                        paced.append(_PacedLeg(source, flow, leg, pace.period))
    remarks = [f"{key}: {remark}" for remark in _on_frames(can, flows)]
    remarks += [remark for entry in entries.values() for remark in _on_bit_rates(can, key, entry)]
    load = sum(can.frame_time(one.leg) / one.period for one in paced)
    if load > 1 and can.stuffing == "exact":
        load = sum(
            _mean_time(can, leg, source.payloads(flow, _SAMPLES)) / period
            for source, flow, leg, period in paced
        )
    if load > 1:
        remarks.append(
            f"{key}: the traffic alone asks for {100 * load:.0f} % of the bus, so queues will "
            "grow; check bit_rate"
        )
    return remarks


def some(names: Sequence[str]) -> str:
    """The first of some messages by name, and how many more there are."""
    more = len(names) - 1
    return names[0] + (f" and {more:,} other message{'s' * (more > 1)}" if more else "")


def _on_frames(can: Can, flows: list[Flow]) -> Iterator[str]:
    if can.data_bit_rate is not None:
        return
    if fd := sum(bool(flow.fd) for flow in flows):
        yield (
            f"{fd:,} messages are CAN FD, but go as classic frames; "
            "set data_bit_rate to make the bus CAN FD"
        )
    from_files = (flow for flow in flows if flow.name != flow.owner)
    if long := [flow for flow in from_files if flow.fd is None and flow.size > 8]:
        yield (
            f"the payloads of {some([flow.name for flow in long])} fit no classic frame "
            f"({long[0].size} bytes, against 8), so they are cut into several; "
            "if the bus is CAN FD, set data_bit_rate"
        )


def _on_bit_rates(can: Can, key: str, entry: Background) -> Iterator[str]:
    stated = entry.stated_bit_rates()
    for setting, theirs, ours in (
        ("bit_rate", stated.nominal, can.bit_rate),
        ("data_bit_rate", stated.data, can.data_bit_rate),
    ):
        if theirs and ours and abs(theirs - ours) > 0.005 * ours:
            yield (
                f"traffic.{entry.name}: the file states a bit rate of {theirs / 1e3:g} kbit/s, but "
                f"{key}.{setting} is {ours / 1e3:g} kbit/s, and that is what counts"
            )


def _mean_time(can: Can, flow: Flow, payloads: Sequence[bytes]) -> float:
    """The ticks of a packet with exact stuffing. Unknown contents are random, as in a run."""
    frames, luck = can.frames(flow), random.Random(0)
    if frames.number > 1:
        return frames.total
    payloads = [data for data in payloads if len(data) == flow.size]
    (identifier, extended), times = identifier_of(flow.rank), []
    for data in payloads or [luck.randbytes(flow.size) for _ in range(4)]:
        bits, nominal = exact_bits(
            identifier, extended, data, frames.fd, flow.rate_switch, flow.remote
        )
        fast = bit_time(bits - nominal, frames.data_bit_rate)
        times.append(bit_time(nominal, can.bit_rate) + fast)
    return sum(times) / len(times)
