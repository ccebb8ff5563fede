"""Who goes first: a rank for every flow, which on CAN is its id."""

from collections.abc import Iterator
from itertools import count

from ncs_sim.core.errors import ScenarioError
from ncs_sim.network.media.can_frames import EXTENDED_IDS, STANDARD_IDS, arbitration_rank
from ncs_sim.network.packets import Flow


def assign_ranks(flows: list[Flow]) -> None:
    """A flow's rank is its priority, or else its id, or else the next free number from 1."""
    wishes = [flow.id if flow.priority is None else flow.priority for flow in flows]
    taken = set(wishes)
    free = (rank for rank in count(1) if rank not in taken)
    for flow, wish in zip(flows, wishes, strict=True):
        flow.rank = next(free) if wish is None else wish


def assign_ids(flows: list[Flow]) -> int:
    """Rank flows by CAN id, and give the number that needed an extended one without asking.

    A flow with a priority takes the first free id from that number on, and one with neither
    takes the first free id from 1 on.
    """
    holders: dict[int, Flow] = {}
    for flow in flows:
        if flow.id is not None:
            flow.rank = _checked_rank(flow, flow.id)
            holder = holders.setdefault(flow.rank, flow)
            # A log may show one id with several lengths, each of which is a flow.
            if holder is not flow and not (flow.background and holder.owner == flow.owner):
                raise _clash(flow, holder)

    def free_places(start: int) -> Iterator[int]:
        # Extended flows keep to the order of places too, so both forms of a place must be free.
        return (
            place
            for place in count(start)
            if _rank_at(place, False) not in holders and _rank_at(place, True) not in holders
        )

    def take(flow: Flow, place: int) -> bool:
        flow.rank = _rank_at(place, flow.extended)
        holders[flow.rank] = flow
        return place >= STANDARD_IDS and not flow.extended

    place, overflow = 0, 0
    ranked = [(f.priority, f.index) for f in flows if f.id is None and f.priority is not None]
    for priority, index in sorted(ranked):
        place = next(free_places(max(place, min(priority, STANDARD_IDS))))
        overflow += take(flows[index], place)
    places = free_places(1)
    for flow in flows:
        if flow.id is None and flow.priority is None:
            overflow += take(flow, next(places))
    return overflow


def _clash(flow: Flow, holder: Flow) -> ScenarioError:
    """A message from a file has no key `id`, but it can be left out."""
    problem = f"{flow.name!r} and {holder.name!r} both have the CAN id {flow.id:#x}"
    read = [each for each in (flow, holder) if each.background and each.name != each.owner]
    if not read:
        return ScenarioError(f"{problem}; give one of them another", f"{flow.key}.id")
    exclude = f'set exclude = ["{flow.id:#x}"] in {read[0].key}'
    if len(read) == 2:
        return ScenarioError(f"{problem}; to leave one out, {exclude}", f"{flow.key}.exclude")
    other = holder if read[0] is flow else flow
    return ScenarioError(
        f"{problem}; give {other.name!r} another, or let it replace that message: {exclude}",
        f"{other.key}.id",
    )


def _rank_at(place: int, extended: bool) -> int:
    """Places count through the 11-bit ids, and on through the 29-bit ids that lose to them all."""
    if place >= STANDARD_IDS:
        return arbitration_rank(STANDARD_IDS - 1 << 18, True) + place - STANDARD_IDS + 1
    return arbitration_rank(place << 18 if extended else place, extended)


def _checked_rank(flow: Flow, identifier: int) -> int:
    limit = EXTENDED_IDS if flow.extended else STANDARD_IDS
    if not 0 <= identifier < limit:
        remedy = "" if flow.extended else ", or set extended = true"
        raise ScenarioError(
            f"{identifier:#x} (of {flow.name!r}) is no CAN id; give 0 to {limit - 1:#x}{remedy}",
            f"{flow.key}.id",
        )
    return arbitration_rank(identifier, flow.extended)
