"""What a command has to say, in the order in which the terminal and the report say it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ncs_sim.report.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Findings:
    """All text is plain. It holds users' names, so it is never read as markup."""

    title: str
    answer: Sequence[str]
    """Two or three sentences."""
    warnings: Sequence[str] = ()
    tables: Sequence[Table] = ()
    details: Sequence[Table] = ()
    """The terminal shows these only with --details."""
    explanation: str = ""
    """Its lines and indents are kept."""


@dataclass(frozen=True)
class Drawing:
    """A figure that is yet to be drawn. `name` is that of its file, without the ending."""

    name: str
    caption: str
    draw: Callable[[bool], "Figure"]
    """Takes `shown`: only a figure that is to be shown touches pyplot or a window."""
