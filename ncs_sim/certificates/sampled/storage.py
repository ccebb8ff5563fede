"""The stored form of a sampled loop. A bad field raises KeyError with its name."""

from ncs_sim.certificates import stored
from ncs_sim.certificates.conditions import Conditions, RandomLoss, Range
from ncs_sim.certificates.family import Data
from ncs_sim.certificates.sampled.loop import Feedback, PidGains, SampledLoop, StateSpace
from ncs_sim.certificates.sampled.steps import MOST_STATES
from ncs_sim.core import limits

_TIMES = ("intervals", "delays", "arrivals")


def encode_loop(loop: SampledLoop) -> Data:
    return {
        "A": loop.A.tolist(),
        "B": loop.B.tolist(),
        "inputs": loop.B.shape[1],
        "input_delay": loop.input_delay,
        "is_exact": loop.is_exact,
        "feedbacks": list(map(_encode_feedback, loop.feedbacks)),
    }


def _encode_feedback(feedback: Feedback) -> Data:
    law, conditions = feedback.controller, feedback.conditions
    if isinstance(law, PidGains):
        controller = law._asdict()
    else:
        controller = {key: getattr(law, key).tolist() for key in "ABCD"}
        controller["discrete"] = law.discrete
    return {
        "C": feedback.C.tolist(),
        "D": feedback.D.tolist(),
        "drives": list(feedback.drives),
        "controller": controller,
        **{key: list(map(float, getattr(conditions, key))) for key in (*_TIMES, "loss")},
        "route": conditions.route,
        "nodes": list(map(list, conditions.nodes)),
        "on_loss": conditions.on_loss,
        "crosses_gateway": conditions.crosses_gateway,
    }


def count(data: Data, key: str) -> int:
    """The length of a list that is neither empty nor longer than any loop's."""
    stored.require(0 < len(stored.items(data, key)) <= MOST_STATES, key)
    return len(stored.items(data, key))


def flag(data: Data, key: str) -> bool:
    stored.require(isinstance(data[key], bool), key)
    return bool(data[key])


def _indices(listed: object, size: int, key: str) -> tuple[int, ...]:
    found = tuple(stored.index(entry, size, key) for entry in stored.items({key: listed}, key))
    stored.require(0 < len(found) == len(set(found)), key)
    return found


def times(data: Data, key: str) -> Range:
    low, high = stored.array(data, key, 2).tolist()
    stored.require(0 <= low <= high <= 2 * limits.SECONDS, key)
    return Range(low, high)


def _decode_controller(data: Data, signals: int, inputs: int) -> StateSpace | PidGains:
    if "K" in data:
        stored.require(signals == inputs == 1, "K")
        Ti, period = (stored.optional_number(data, key, 1e-150) for key in ("Ti", "period"))
        K, N = stored.number(data, "K", -1e150), stored.number(data, "N", 1e-150)
        return PidGains(K, Ti, stored.number(data, "Td"), N, period)
    order = len(stored.items(data, "A"))
    return StateSpace(
        stored.array(data, "A", order, order),
        stored.array(data, "B", order, signals),
        stored.array(data, "C", inputs, order),
        stored.array(data, "D", inputs, signals),
        flag(data, "discrete"),
    )


def _decode_feedback(data: Data, states: int, inputs: int) -> Feedback:
    signals, drives = count(data, "C"), _indices(data["drives"], inputs, "drives")
    intervals, delays, arrivals = (times(data, key) for key in _TIMES)
    loss = RandomLoss(*stored.array(data, "loss", 4).tolist())
    stored.require(intervals.low >= 1e-13, "intervals")
    stored.require(min(loss) >= 0 and max(loss) <= 1, "loss")
    stored.require(data["route"] in ("both", "sensor", "actuator"), "route")
    stored.require(data["on_loss"] in ("hold", "zero"), "on_loss")
    nodes = tuple(_indices(node, signals, "nodes") for node in stored.items(data, "nodes"))
    route, on_loss = str(data["route"]), str(data["on_loss"])
    gateway = flag(data, "crosses_gateway")
    return Feedback(
        stored.array(data, "C", signals, states),
        stored.array(data, "D", signals, inputs),
        drives,
        _decode_controller(stored.table(data, "controller"), signals, len(drives)),
        Conditions(
            intervals, delays, arrivals, route, nodes, on_loss, loss, crosses_gateway=gateway
        ),
    )


def decode_loop(data: Data) -> SampledLoop:
    states, inputs = count(data, "A"), stored.index(data["inputs"], MOST_STATES, "inputs")
    count(data, "feedbacks")
    feedbacks = [_decode_feedback(one, states, inputs) for one in stored.tables(data, "feedbacks")]
    stored.require(len({one.conditions.intervals for one in feedbacks}) == 1, "intervals")
    return SampledLoop(
        stored.array(data, "A", states, states),
        stored.array(data, "B", states, inputs),
        tuple(feedbacks),
        stored.number(data, "input_delay"),
        flag(data, "is_exact"),
    )
