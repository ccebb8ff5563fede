"""A plant's continuous state, advanced only when something needs it."""

import math
from array import array

from ncs_sim.core import progress
from ncs_sim.core.clock import TICK, to_seconds, to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.integrators.integrator import SolverState
from ncs_sim.integrators.program import AT_EDGE, CONNECTED, STIFF, Program
from ncs_sim.integrators.stiff import fastest_decay
from ncs_sim.systems.ode import State

BUDGET = 200  # steps tried before asking why so many are needed
_PATIENCE = 100  # budgets spent at a crawl before giving up
_FINEST_ROUNDING = 1e-14
_TASK = "integrating a long interval"

UNDEFINED = (
    "an equation became undefined or infinite (a root or logarithm of a negative number?); "
    "if a state may rightly reach the edge, keep it inside, as sqrt(max(h, 0)) does"
)


class Stop(Exception):
    """The loop cannot go on. The other loops do."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(status, reason)
        self.status, self.reason = status, reason


class Trajectory(SolverState):
    """The state `x` and the `costs` so far, at the tick `now`. Each step's start joins `rows`."""

    # With thousands of loops, a sample's cost is mostly that of fetching its objects from memory.
    __slots__ = (
        *("now", "integrator", "commands", "program", "piece", "piece_end", "noise", "_signals"),
        *("_flags", "_initial_size", "_crawled", "_checked", "_rounding", "_rounded_at", "x0"),
    )

    def __init__(self, program: Program, limit: float, x0: State | None = None) -> None:
        self.program, self.limit = program, limit
        self.now, self.costs = 0, (0.0,) * program.cost_count
        self.x = self.x0 = program.model.x0 if x0 is None else x0
        self.rows = array("d")
        self.commands: State = program.model.first_commands
        self.noise: State = (0.0,) * len(program.noise_names)
        self.step, self.too_long, self.budget = math.inf, math.inf, BUDGET
        self._initial_size = sum(map(abs, self.x))
        self.floor = 1e-290 if self._initial_size else 1e-12
        self._crawled, self._checked = 0, 0.0
        self._rounding, self._rounded_at = _FINEST_ROUNDING, 0.0
        self._flags, self.piece = 0, -1
        if program.switches:
            self._relax()
        self.enter_next_piece()

    @property
    def cost(self) -> float:
        """The first of the `costs`; only a plant that several loops share has more."""
        return self.costs[0]

    def hold(self, commands: State) -> None:
        """From now on, hold these inputs (followed by this measurement, if one is held)."""
        self.commands = commands
        self.held = commands + self._signals

    def jump(self, x: State) -> None:
        """Go on from this state, as an actuator's model does when a packet corrects it."""
        self.x = x

    def connect(self, connected: bool) -> None:
        """Switch a continuously acting controller on or off."""
        self._flags = self._flags & ~CONNECTED | CONNECTED * connected
        self._refresh()

    def advance(self, tick: int) -> None:
        """Move to `tick`, or raise Stop with `now` where the trajectory ended."""
        self.budget = BUDGET
        while self.piece_end <= tick:
            self.integrate(self.piece_end)
            self.enter_next_piece()
        if tick != self.now:
            self.integrate(tick)

    def integrate(self, tick: int) -> None:
        """Move to `tick` within this piece, on what is left of the budget."""
        t, span = to_seconds(self.now), to_seconds(tick - self.now)
        left = self.integrator.advance(self, t, span)
        if left or not self.budget:
            self.persevere(tick, t + (span - left), left)
        self.now = tick

    def enter_next_piece(self) -> None:
        self.piece += 1
        self.piece_end, self.budget = self.program.pieces[self.piece].end, BUDGET
        self._refresh()

    def _refresh(self) -> None:
        piece = self.program.pieces[self.piece]
        self.mode = piece.mode | self._flags
        self.integrator = self.program.integrator(self.mode)
        self._signals = piece.levels + self.noise
        self.held = self.commands + self._signals

    def follow(self, other: "Trajectory") -> None:
        """Take another trajectory's place, to look ahead without disturbing it."""
        self.now, self.x, self.costs, self.budget = other.now, other.x, other.costs, BUDGET
        self.commands, self.held = other.commands, other.held
        if self.piece != other.piece or self._flags != other._flags:
            self.piece, self.piece_end, self._flags = other.piece, other.piece_end, other._flags
            self._refresh()

    def check_size(self) -> None:
        if not sum(map(abs, self.x)) <= self.limit:
            raise Stop("diverged", f"the state grew past the divergence_limit of {self.limit:g}")

    def persevere(self, tick: int, t: float, left: float) -> None:
        """The integrator came back at `t`, short of `tick` or of budget. Go on, or raise Stop."""
        whole = left
        while left or not self.budget:
            self.now = max(self.now, tick - to_ticks(left))
            self._find_remedy(t, left)
            progress.report(_TASK, whole - left, whole)
            rest = left and self.integrator.advance(self, t, left)
            t, left = t + (left - rest), rest
        progress.report(_TASK, whole, whole)

    def _find_remedy(self, t: float, left: float) -> None:
        self.check_size()
        self.budget, relaxed = BUDGET, self._relax()
        if not self.step:
            if not (relaxed or self._flags & STIFF or self._round_to_edge(t)):
                if self._flags & AT_EDGE:
                    raise Stop("diverged", UNDEFINED)
                self._flags |= AT_EDGE
            self.step, self._flags = left, self._flags & ~STIFF
        elif not (self._flags & STIFF or self.program.switches):
            decay = fastest_decay(self.program.system(self.mode), t, self.x, self.held)
            if decay * self.step > 1:  # so stability, not accuracy, holds the steps down
                self._flags |= STIFF
            elif math.isnan(decay) and self.step < 1e-6 * left:
                self._round_to_edge(t)
        self._refresh()
        self._check_pace(t)

    def _relax(self) -> bool:
        """Stop asking for relative accuracy where rounding or switching rules it out."""
        share = 0.1 if self.program.switches else 1e-6
        floor = share * max(self._initial_size, sum(map(abs, self.x)), 1e-6)
        relaxed, self.floor = floor > 2 * self.floor, max(floor, self.floor)
        return relaxed

    def _round_to_edge(self, t: float) -> bool:
        """Round the state to fewer digits, within the tolerance. Returns whether that moved it.

        A tank that runs empty ends a hair below zero, where its root is undefined, and rounding
        puts it on the edge. A state that truly leaves its domain fails again at every rounding.
        """
        if t > self._rounded_at + 1e-6:
            self._rounding = _FINEST_ROUNDING
        least = max(self.floor, 1e-4 * sum(map(abs, self.x)))
        while self._rounding < 101 * self.program.tolerance:
            share, self._rounding, self._rounded_at = self._rounding, 10 * self._rounding, t
            digits = (-math.floor(math.log10(share * max(abs(v), least))) for v in self.x)
            if (x := tuple(map(round, self.x, digits))) != self.x:
                self.x = tuple(value + 0.0 for value in x)  # turns −0.0 into 0.0
                return True
        return False

    def _check_pace(self, t: float) -> None:
        """Give up on steps so short that the run would never end."""
        pace, self._checked = abs(t - self._checked) / BUDGET, t
        ahead = (to_seconds(self.program.end) - t) / max(pace, 1e-300)
        crawling = ahead > max(self.program.most_steps, BUDGET * _PATIENCE)
        self._crawled = self._crawled + 1 if crawling else max(0, self._crawled - 1)
        if self._crawled <= _PATIENCE:
            return
        if self.program.switches and pace < 1e-6:
            raise Stop(
                "zeno",
                "a sign or step in the equations switches infinitely fast; "
                "smooth it, as tanh(v/0.01) smooths sign(v)",
            )
        if pace < TICK or sum(map(abs, self.x)) > 1000 * max(1.0, self._initial_size):
            raise Stop("diverged", f"the state changes too fast to follow (steps of {pace:.0e} s)")
        raise ScenarioError(
            f"a plant needs steps of {pace:.0e} s, so about {ahead:.2g} more, past the limit of "
            f"{self.program.most_steps:,}; shorten the duration, or raise max_events",
            "max_events",
        )
