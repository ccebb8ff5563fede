"""The limit on events, which turns a slip such as period = "1 ns" into a message, not a hang."""

from collections import Counter
from collections.abc import Sequence

from ncs_sim.admission.plan import Group
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.units import show_time
from ncs_sim.integrators.program import Program
from ncs_sim.network.kinds import expected_packets
from ncs_sim.scenario.loop import edges_of, offset_range
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.triggers.kinds import is_polled
from ncs_sim.triggers.periodic import Periodic

_ENOUGH_TO_JUDGE = 50_000
_HOPELESS = 10  # times the limit, at a pace that may be only a transient's
_MOST_BETWEEN_SAMPLES = 8  # a dynamic trigger's longest interval is seldom more fall-backs


def _survey(count: float) -> float:
    """The events that it is worth to go through so many loops or neighbours, at least one."""
    return max(1.0, count / 100)


def _refusal(scenario: Scenario, finding: str) -> ScenarioError:
    return ScenarioError(
        f"{finding}, past the limit of {scenario.max_events:,}; shorten the duration of "
        f"{show_time(scenario.duration)}, sample or send less often, or raise max_events",
        "max_events",
    )


def _foreseen(group: Group, duration: float) -> dict[str, float]:
    """The events that one copy is sure to need, by the key that causes them."""
    loop, trigger = group.loop, group.loop.trigger
    span = max(duration - offset_range(loop).low, 0.0)
    legs = 2.0 if loop.route == "both" else 1.0
    if loop.graph is not None:
        # Each receiver answers, and goes through all that it has heard to do so.
        degrees = Counter(edge.target for edge in edges_of(loop)).values()
        legs = 1 + sum(degree * _survey(degree) for degree in degrees) / loop.count
    events = {}
    if isinstance(trigger, Periodic) and (trigger.period or group.planned):
        events["trigger.period"] = legs * span / trigger.period_for(group.context)
    elif (proof := group.certificate) is not None and proof.c_max is None:
        events["trigger"] = legs * span / (_MOST_BETWEEN_SAMPLES * proof.fallback_interval)
    for key, each in (("check_period", 1.0), ("max_interval", legs)):
        if interval := getattr(trigger, key, None):
            events[f"trigger.{key}"] = each * span / interval
    events["disturbance.noise_step"] = _noise_steps(group.context.program, duration)
    return events


def _noise_steps(program: Program, duration: float) -> float:
    if program.model.noise is None:
        return 0.0
    window = program.model.disturbance
    span = max(min(window.stop or duration, duration) - window.start, 0)
    # Exact noise is drawn many cells at a time.
    return span / to_seconds(program.noise_step) / (10 if program.linear_integrators else 1)


def _check_total(scenario: Scenario, events: dict[str, float]) -> None:
    if (total := sum(events.values())) > scenario.max_events:
        cause = max(events, key=lambda key: events[key])
        raise _refusal(scenario, f"the run needs about {total:.2g} events, most for {cause}")


def check_foreseen(scenario: Scenario, groups: Sequence[Group]) -> None:
    duration = scenario.duration
    events = {"traffic": expected_packets(scenario.traffic, duration, scenario.internetwork)}
    if scenario.scheduler is not None:
        polled = sum(loop.count for loop in scenario.loops if is_polled(loop.trigger))
        events["scheduler.period"] = _survey(polled) * duration / scenario.scheduler.period
    for group in groups:
        for key, count in _foreseen(group, duration).items():
            events[f"{group.key}.{key}"] = count * group.loop.count
    _check_total(scenario, events)


def check_shared_plant(scenario: Scenario, name: str, program: Program) -> None:
    steps = _noise_steps(program, scenario.duration)
    _check_total(scenario, {f"plants.{name}.disturbance.noise_step": steps})


class Budget:
    """Watches a run. Event triggers add their `checks` of a rule."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.checks, self._pace = scenario, 0, 0.0
        # Every loop may send at the start, whatever the later pace.
        self._enough = _ENOUGH_TO_JUDGE + 10 * sum(loop.count for loop in scenario.loops)
        self._packets = self._marked_events = self._marked_tick = 0

    def check(self, now: int, packets: int = 0) -> None:
        self._packets = max(self._packets, packets)
        scenario, events = self._scenario, self._packets + self.checks
        if events > scenario.max_events:
            when = show_time(to_seconds(now))
            raise _refusal(scenario, f"the run took {events:,} events in its first {when}")
        if events - self._marked_events > self._enough:
            pace = (events - self._marked_events) / to_seconds(max(now - self._marked_tick, 1))
            steady = 0.8 * self._pace < pace < 1.25 * self._pace
            self._marked_events, self._marked_tick, self._pace = events, now, pace
            total = events + pace * (scenario.duration - to_seconds(now))
            if total > (1 if steady else _HOPELESS) * scenario.max_events:
                raise _refusal(scenario, f"at its pace the run would take {total:.2g} events")
