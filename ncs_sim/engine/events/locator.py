"""The detector's former view of the locator."""

from ncs_sim.engine.budget import Budget
from ncs_sim.engine.loop import RunningLoop
from ncs_sim.equations.expressions import call, names
from ncs_sim.integrators.events import locator, rule
from ncs_sim.triggers.context import EventRule


class EventLocator:
    def __init__(self, loop: RunningLoop, old: EventRule, budget: Budget) -> None:
        n = len(loop.sensor.sent)
        operands = ["t", "elapsed", *names("y", n), *names("sent", n)]
        (margin,) = call(lambda *v: old.margin(*v[:2], v[2 : 2 + n], v[2 + n :]), operands, 1)
        trees = getattr(old.margin, "trees", None) or rule.EventRule(margin, n)
        self._locator = locator.EventLocator(
            loop.motion, trees, pace=1 + loop.settings.sensor.drift
        )
        self._loop, self._budget, self._last, self.stops = loop, budget, -1, False

    def restart(self) -> None:
        if self._loop.record.last != self._last:
            self._last, sent = self._loop.record.last, self._loop.sensor.sent
            self._locator.sampled(self._last, sent, sent)
        self._locator.restart()

    def look(self, now: int, earliest: int, until: int) -> tuple[int, bool]:
        before = self._locator.checks
        tick, fires, self.stops = self._locator.look(now, self._loop.sensor.sent, earliest, until)
        self._budget.checks += self._locator.checks - before
        if self._locator.checks - before > 100:
            self._budget.check(now)
        return tick, fires
