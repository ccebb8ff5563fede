"""One run: its processes on one clock, from the first event to the last."""

import gc
from itertools import repeat

from ncs_sim.core import progress
from ncs_sim.core.clock import END
from ncs_sim.engine.assembly import Assembly
from ncs_sim.engine.outcome import Bookkeeper

_STEPS_A_SLICE = 4096
_STEPS_TO_TIDY = 1 << 17
_STEPS_IN_MEMORY = 1 << 20  # a longer run moves its records to disk
_STEPS_AN_EVENT = 16  # SimPy events that one packet may take, back-off included


class _EndOfRun(Exception):
    pass


def _end(_: object) -> None:
    raise _EndOfRun


def play(parts: Assembly, books: Bookkeeper) -> None:
    """Step the clock in slices, between which the budget is checked and memory is freed."""
    clock, step = parts.clock, parts.clock.step
    # END comes first in its instant, so the run covers [0, duration).
    clock.at(parts.end, END).callbacks.append(_end)
    steps = tidied = 0
    try:
        while True:
            for _ in repeat(None, _STEPS_A_SLICE):
                step()
            steps += _STEPS_A_SLICE
            parts.budget.check(clock.now, max(parts.channel.sent, steps // _STEPS_AN_EVENT))
            progress.report("simulating", clock.now, parts.end)
            # Tidying visits every loop, so it must become rarer as they grow in number.
            if steps - tidied > max(_STEPS_TO_TIDY, 256 * len(parts.members)):
                tidied = steps
                gc.collect(0)
                if not parts.keep or steps > _STEPS_IN_MEMORY:
                    books.forget_events()
    except _EndOfRun:
        parts.budget.check(parts.end, parts.channel.sent)
    finally:
        progress.report("simulating", parts.end, parts.end)
