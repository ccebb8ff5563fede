"""One loop's continuous state, advanced only when something needs it."""

import math
from array import array

from ncs_sim.core import progress
from ncs_sim.core.clock import to_seconds
from ncs_sim.core.errors import ScenarioError
from ncs_sim.integrators.program import CONNECTED, STIFF, Program
from ncs_sim.integrators.stiff import is_stiff
from ncs_sim.systems.ode import State

_BUDGET = 200  # steps tried before asking why so many are needed
_PATIENCE = 100  # budgets spent at a crawl before giving up
_TOIL = "integrating a long interval"


class Stop(Exception):
    """The loop cannot go on. The other loops do."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(status, reason)
        self.status, self.reason = status, reason


UNDEFINED = "an equation became undefined or infinite (a root or logarithm of a negative number?)"


class Motion:
    """The state `x` and the `cost` so far, at the tick `now`. Each step's start joins `rows`."""

    # With thousands of loops, a sample's cost is mostly that of fetching its objects from memory.
    __slots__ = (
        *("now", "x", "cost", "held", "step", "budget", "flow", "mode", "piece_end", "limit"),
        *("_floor", "record", "rows", "commands", "_signals", "program", "noise", "piece"),
        *("_flags", "_initial_size", "_crawled", "_checked"),
    )

    def __init__(self, program: Program, limit: float) -> None:
        self.program, self.limit = program, limit
        self.now, self.cost = 0, 0.0
        self.x: State = program.model.x0
        self.rows = array("d")
        self.record = self.rows.fromlist
        self.commands: State = program.model.first_commands
        self.noise: State = (0.0,) * len(program.noise_names)
        self.step, self.budget = math.inf, _BUDGET
        self._initial_size = sum(map(abs, self.x))
        self._floor = 1e-290 if self._initial_size else 1e-12
        self._crawled, self._checked = 0, 0.0
        self._flags, self.piece = 0, -1
        if program.switches:
            self._relax()
        self._next_piece()

    def _next_piece(self) -> None:
        self.piece += 1
        self.piece_end = self.program.pieces[self.piece][0]
        self._refresh()

    def _refresh(self) -> None:
        _, mode, values = self.program.pieces[self.piece]
        self.mode = mode | self._flags
        self.flow = self.program.flow(self.mode)
        self._signals = values + self.noise
        self.held = self.commands + self._signals

    def hold(self, commands: State) -> None:
        """From now on, hold these inputs (followed by this measurement, if one is held)."""
        self.commands = commands
        self.held = commands + self._signals

    def connect(self, connected: bool) -> None:
        """Switch a continuously acting controller on or off."""
        self._flags = self._flags & ~CONNECTED | CONNECTED * connected
        self._refresh()

    def follow(self, other: "Motion") -> None:
        """Take another motion's place, to look ahead without disturbing it."""
        self.now, self.x, self.cost, self.commands = other.now, other.x, other.cost, other.commands
        self.piece, self.piece_end, self.budget = other.piece, other.piece_end, _BUDGET
        self._flags = self._flags & ~CONNECTED | other._flags
        self._refresh()

    def advance(self, tick: int) -> None:
        """Move to `tick`, or raise Stop with `now` where the motion ended."""
        self.budget = _BUDGET
        while self.piece_end <= tick:
            self.glide(self.piece_end)
            self._next_piece()
        if tick != self.now:
            self.glide(tick)

    def stride(self, tick: int) -> None:
        """Move to `tick` within this piece, on one budget however many strides it takes."""
        self.glide(tick)
        if tick == self.piece_end:
            self._next_piece()

    def glide(self, tick: int) -> None:
        t, left, whole = self.now / 1e12, (tick - self.now) / 1e12, 0.0
        while left:
            self.x, self.cost, self.step, rest, self.budget = self.flow.advance(
                t,
                self.x,
                self.held,
                left,
                self.step,
                self.cost,
                self._floor,
                self.limit,
                self.budget,
                self.mode,
                self.record,
            )
            t, left = t + (left - rest), rest
            if left or not self.budget:
                self.now = max(self.now, tick - round(left * 1e12))
                self._find_remedy(t, left)
                whole = whole or left
                progress.report(_TOIL, whole - left, whole)
        if whole:
            progress.report(_TOIL, whole, whole)
        self.now = tick

    def check_size(self) -> None:
        if not sum(map(abs, self.x)) <= self.limit:
            raise Stop("diverged", f"the state grew past the divergence_limit of {self.limit:g}")

    def _relax(self) -> bool:
        """Stop asking for relative accuracy where rounding or switching rules it out."""
        share = 0.1 if self.program.switches else 1e-6
        floor = share * max(self._initial_size, sum(map(abs, self.x)), 1e-6)
        relaxed, self._floor = floor > 2 * self._floor, max(floor, self._floor)
        return relaxed

    def _find_remedy(self, t: float, left: float) -> None:
        """The integrator came back early: stop the loop, or change something and go on."""
        self.check_size()
        self.budget, relaxed = _BUDGET, self._relax()
        if not self.step:
            if not (relaxed or self._flags & STIFF):
                raise Stop("diverged", UNDEFINED)
            self.step, self._flags = left, self._flags & ~STIFF
        elif not (self._flags & STIFF or self.program.switches):
            system = self.program.systems[self.mode]
            self._flags |= STIFF * is_stiff(system, t, self.x, self.held, self.step)
        self._refresh()
        pace, self._checked = abs(t - self._checked) / _BUDGET, t
        ahead = (to_seconds(self.program.end) - t) / max(pace, 1e-300)
        crawling = ahead > max(self.program.most_steps, _BUDGET * _PATIENCE)
        self._crawled = self._crawled + 1 if crawling else max(0, self._crawled - 1)
        if self._crawled <= _PATIENCE:
            return
        if self.program.switches and pace < 1e-6:
            raise Stop(
                "zeno",
                "a sign or step in the equations switches infinitely fast; "
                "smooth it, as tanh(v/0.01) smooths sign(v)",
            )
        if pace < 1e-12 or sum(map(abs, self.x)) > 1000 * max(1.0, self._initial_size):
            raise Stop("diverged", f"the state changes too fast to follow (steps of {pace:.0e} s)")
        raise ScenarioError(
            f"a plant needs steps of {pace:.0e} s, so about {ahead:.2g} more, past the limit of "
            f"{self.program.most_steps:,}; shorten the duration, or raise max_events",
            "max_events",
        )
