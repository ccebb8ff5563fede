"""Everything that a command shows. Only results go to standard output."""

import io
import json
import os
import re
import shutil
import sys
import textwrap
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

from ncs_sim.core import progress
from ncs_sim.core.errors import ScenarioError, ScenarioWarning
from ncs_sim.core.summary import Summary

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

    from ncs_sim.report.findings import Findings
    from ncs_sim.report.tables import Table

_QUIET_SECONDS = 0.7  # work that ends sooner shows no progress
_SECONDS_BETWEEN_LINES = 3.0
_WIDTH_OFF_SCREEN = 200
_TEXT_WIDTH = 110
_BROKEN_PIPE = 141  # as a shell reports SIGPIPE


def say(text: str) -> None:
    print(text, file=sys.stderr)


def output(text: str) -> None:
    """Print a result. A failure must not end with status 1, which means that certify says no."""
    try:
        print(text, flush=True)
    except OSError as error:
        # Python flushes once more as it ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise typer.Exit(_BROKEN_PIPE) from None
        say(f"error: cannot write the output ({error.strerror}); send it somewhere else")
        raise typer.Exit(2) from None


def print_json(data: Summary) -> None:
    output(json.dumps(data, allow_nan=False, indent=2 if sys.stdout.isatty() else None))


def print_findings(findings: "Findings", details: bool) -> None:
    """The answer comes first. The warnings have gone before it, to standard error."""
    tables = [*findings.tables, *(findings.details if details else ())]
    blocks = [_wrapped(" ".join(findings.answer)), _drawn(tables), findings.explanation]
    output("\n\n".join(filter(None, blocks)))


def _wrapped(text: str, indent: str = "") -> str:
    width = min(shutil.get_terminal_size((_TEXT_WIDTH, 0)).columns, _TEXT_WIDTH)
    # A number stays with its unit.
    lines = textwrap.fill(
        re.sub(r"(?<=\d) (?=%|[mµn]?s\b)", "\0", text),
        width,
        initial_indent=indent,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines.replace("\0", " ")


def _drawn(tables: Iterable["Table"]) -> str:
    import rich.box
    import rich.console
    import rich.table

    # Names are the user's text, so nothing in them may be read as markup.
    text, on_screen = io.StringIO(), sys.stdout.isatty()
    console = rich.console.Console(
        file=text,
        force_terminal=on_screen,
        width=None if on_screen else _WIDTH_OFF_SCREEN,
        markup=False,
        emoji=False,
        highlight=False,
    )
    for table in tables:
        console.print(table.title, style="bold")
        drawn = rich.table.Table(box=None, header_style="underline", padding=(0, 1, 0, 1))
        for column, side in zip(table.columns, table.alignments, strict=True):
            drawn.add_column(
                column, justify="right" if side == "right" else "left", overflow="fold"
            )
        for row in table.rows:
            drawn.add_row(*row)
        if table.rows:
            console.print(drawn)
        for note in table.notes:
            console.print(_wrapped(note, " "), soft_wrap=True)
        console.print()
    return "\n".join(line.rstrip() for line in text.getvalue().rstrip().split("\n"))


class _Progress:
    """Bars on a terminal, and an occasional line anywhere else."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._next = self._began + _QUIET_SECONDS
        self._bars: Progress | None = None
        self._tasks: dict[str, TaskID] = {}

    def __call__(self, task: str, done: float, total: float) -> None:
        if done >= total:
            if self._bars is not None and task in self._tasks:
                self._bars.remove_task(self._tasks.pop(task))
        elif time.monotonic() < self._next:
            return
        elif sys.stderr.isatty():
            self._draw(task, done / total)
        else:
            spent = time.monotonic() - self._began
            say(f"{task}: {100 * done / total:.0f} % ({spent:.0f} s in all)")
            self._next = time.monotonic() + _SECONDS_BETWEEN_LINES

    def _draw(self, task: str, share: float) -> None:
        if self._bars is None:
            from rich import console, progress

            self._bars = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._bars.start()
        if task not in self._tasks:
            self._tasks[task] = self._bars.add_task(task, total=1.0)
        self._bars.update(self._tasks[task], completed=share)

    def close(self) -> None:
        if self._bars is not None:
            self._bars.stop()


@contextmanager
def working(file: str = "") -> Iterator[None]:
    """Show progress and warnings inside the block, and end on bad input with status 2."""
    shown, seen = _Progress(), set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    try:
        try:
            with progress.listening(shown), warnings.catch_warnings():
                warnings.simplefilter("always", ScenarioWarning)
                warnings.showwarning = show_warning
                yield
        finally:
            shown.close()
    except ScenarioError as error:
        in_scenario = error.key and not error.key.startswith("--")
        say(f"error: {error.in_file(file) if in_scenario else error}")
        raise typer.Exit(2) from None
    except MemoryError:
        say(f"error: {file}: memory ran out; shorten the duration, or use --summary-only")
        raise typer.Exit(2) from None
