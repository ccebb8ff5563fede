"""A linear loop as the sensor that triggers it sees it."""

from dataclasses import dataclass, replace

import numpy as np

from ncs_sim.certificates import stored
from ncs_sim.certificates.conditions import Conditions, Range
from ncs_sim.certificates.enclosure.equilibrium import stated_rest
from ncs_sim.certificates.family import Data, Unprovable
from ncs_sim.certificates.sampled import storage
from ncs_sim.certificates.sampled.linearisation import is_linear, linearise
from ncs_sim.certificates.sampled.loop import Feedback, SampledLoop, StateSpace
from ncs_sim.certificates.sampled.slopes import affine
from ncs_sim.core import limits
from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import values_at
from ncs_sim.equations.expressions import names, substitute, variables
from ncs_sim.systems.model import Model


@dataclass(frozen=True, eq=False)
class WatchedLoop:
    """Its state ξ is the plant's, the held input, and a continuous controller's with its ŷ."""

    sampled: SampledLoop
    """Its delays run from zero up. Its intervals mean nothing."""
    E: Array
    """How the disturbance enters the plant."""
    sensed: Array
    """What an observer reads of the plant's state and input. It has no rows if there is none."""
    sends_estimate: bool
    order: int
    """The number of the plant's own states. A controller that is wired to it adds more."""
    rest: Array
    """ξ at the equilibrium."""
    sensed_at_rest: Array
    start: Array
    """ξ − rest at first, but with zero for the plant's own states."""

    @property
    def feedback(self) -> Feedback:
        return self.sampled.feedbacks[0]

    @property
    def law(self) -> StateSpace:
        assert isinstance(self.feedback.controller, StateSpace)
        return self.feedback.controller

    @property
    def max_delay(self) -> float:
        return self.feedback.conditions.delays.high

    @property
    def latest(self) -> float:
        """Seconds after a sample by which the plant feels it."""
        return self.max_delay + self.sampled.input_delay

    @property
    def simulated(self) -> list[int]:
        """The places in ξ of the plant's and the controller's states."""
        states, inputs = self.sampled.B.shape
        return [*range(states), *range(states + inputs, states + inputs + len(self.law.A))]

    def encode(self) -> Data:
        arrays = ("E", "sensed", "rest", "sensed_at_rest", "start")
        return {
            "sampled": storage.encode_loop(self.sampled),
            "disturbances": self.E.shape[1],
            "sends_estimate": self.sends_estimate,
            "order": self.order,
            **{key: getattr(self, key).tolist() for key in arrays},
        }

    @classmethod
    def decode(cls, data: Data) -> "WatchedLoop":
        sampled = storage.decode_loop(stored.table(data, "sampled"))
        (states, inputs), feedback = sampled.B.shape, sampled.feedbacks[0]
        law, conditions = feedback.controller, feedback.conditions
        if not isinstance(law, StateSpace) or law.discrete or len(sampled.feedbacks) > 1:
            raise KeyError("controller")
        stored.require(conditions == _conditions(conditions.delays.high), "feedbacks")
        stored.require(feedback.drives == tuple(range(inputs)) and sampled.is_exact, "drives")
        size = states + inputs + (sum(law.B.shape) if len(law.A) else 0)
        signals = len(stored.items(data, "sensed"))
        stored.require(signals or (feedback.C.shape == (states, states) and not len(law.A)), "C")
        disturbances = stored.index(data["disturbances"], limits.SIGNALS + 1, "disturbances")
        return cls(
            sampled,
            stored.array(data, "E", states, disturbances),
            stored.array(data, "sensed", signals, states + inputs),
            storage.flag(data, "sends_estimate"),
            stored.index(data["order"], states + 1, "order"),
            stored.array(data, "rest", size),
            stored.array(data, "sensed_at_rest", signals),
            stored.array(data, "start", size),
        )


def _conditions(delay: float) -> Conditions:
    # These cover every route, since a controller may get its sample at any time up to the delay.
    return Conditions(Range(1.0, 1.0), Range(0.0, delay), Range(0.0, delay))


def _without_reference(model: Model) -> Model:
    """A set point is a part of the law by now, and a moving reference is not covered."""
    zero = dict.fromkeys(names("r", len(model.reference_trees)), 0.0)
    law, rates = substitute(model.control.law, zero), substitute(model.control.rates, zero)
    return replace(model, control=replace(model.control, law=law, rates=rates), reference_trees=())


def watched_loop(model: Model, delay: float, has_observer: bool) -> WatchedLoop:
    """Raises Unprovable unless the loop is linear, and its sensor can know or estimate it."""
    if model.is_sampled_data:
        raise Unprovable("a discrete-time controller has no model between samples")
    plant, control = model.plant, model.control
    x, u = names("x", len(plant.states)), names("u", len(plant.inputs))
    driven = affine(plant.rates, x + u + names("w", len(plant.disturbances)))
    outputs = tuple(plant.outputs.values()) if has_observer else ()
    seen, trees = affine(outputs, x + u), plant.rates + outputs + control.law + control.rates
    if not is_linear(model) or driven is None or seen is None or "t" in variables(*trees):
        raise Unprovable("the loop is not linear and time-invariant, as an observer needs")
    if not has_observer and (model.controller_order or not control.measures_state):
        raise Unprovable("the sensor does not know the whole state; give it an observer")
    rest = stated_rest(_without_reference(model) if model.reference_trees else model)
    if rest is None:
        raise Unprovable("the loop does not rest at its stated equilibrium; state the true one")

    sampled = linearise(model, _conditions(delay))
    feedback, extra = sampled.feedbacks[0], len(sampled.A) - len(x)
    sensed = seen.slopes
    if extra and has_observer and not control.measures_state:
        sensed = np.hstack([feedback.C, feedback.D])
    elif extra:
        if sensed[:, len(x) :].any():
            raise Unprovable("with feedthrough, the controller at the actuator must use outputs")
        sensed = np.pad(sensed[:, : len(x)], ((0, 0), (0, sum(sampled.B.shape) - len(x))))

    held = (model.first_measurement, rest.measured) if model.controller_order else ((), ())
    first, last = [plant.u0, control.x0, held[0]], [rest.inputs, rest.controller, held[1]]
    if extra:  # the input follows from the controller's state and ŷ
        first, last = first[1:], last[1:]
    point = dict(zip(x + u, rest.plant + rest.inputs, strict=True))
    return WatchedLoop(
        sampled,
        np.pad(driven.slopes[:, len(x + u) :], ((0, extra), (0, 0))),
        sensed,
        has_observer and control.measures_state,
        len(x),
        np.concatenate([rest.plant, *last]),
        values_at(outputs, point) if outputs else np.zeros(0),
        np.concatenate([np.zeros(len(x)), np.concatenate(first) - np.concatenate(last)]),
    )
