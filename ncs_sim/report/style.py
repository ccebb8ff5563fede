"""One look for every figure, without a lasting change to the user's matplotlib.

with styled():
    figure = new_figure(7.0, 3.0, shown=False)
    figure.subplots().set_title(literal(name))
figure_bytes(figure, "pdf")
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.lines import Line2D

from ncs_sim.report.tables import shortened

WIDTH = 7.0  # inches: both columns of a journal's page
COLUMN_WIDTH = 3.5
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PINK, SKY = COLORS = (
    *("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"),
)
GREY, SLATE, INK = "#8C939B", "#4A6178", "#1C2128"

_FALLBACK_FONTS = ("Noto Sans CJK JP", "Microsoft YaHei", "Hiragino Sans", "WenQuanYi Zen Hei")
_STYLE: dict[str, Any] = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLORS),
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.use_mathtext": True,
    "grid.color": "#E6E8EB",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "figure.titlesize": 9,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "ncs-sim",  # or each save would have new ids
}
_NO_DATES: dict[str, Any] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in fontManager.ttflist}
    return ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]


@contextmanager
def styled() -> Iterator[None]:
    """Build figures inside this block."""
    with matplotlib.style.context(["default", {**_STYLE, "font.family": _fonts()}]):
        yield
        # Jupyter turns this on with its first figure, and would show no later one without it.
        interactive = matplotlib.is_interactive()
    matplotlib.interactive(interactive)


class _InlineFigure(Figure):
    """Jupyter shows a cell's value and then every open figure, so this one closes once shown."""

    def _ipython_display_(self) -> None:
        import matplotlib.pyplot as plt
        from IPython.display import display

        plt.close(self)
        size = {"image/png": {"width": round(110 * self.get_figwidth())}}
        data = {"text/plain": repr(self), "image/png": figure_bytes(self, "png")}
        display(data, metadata=size, raw=True)


def new_figure(width: float, height: float, *, shown: bool) -> Figure:
    """An empty figure, in inches. Only one that is to be `shown` touches pyplot or a window."""
    if not shown:
        return Figure((width, height), layout="constrained")
    import matplotlib.pyplot as plt

    kind = _InlineFigure if "inline" in matplotlib.get_backend() else Figure
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=kind)


def literal(name: object, longest: int = 28) -> str:
    """A user's name as a label: short, and neither read as mathematics nor hidden by a legend."""
    text = shortened(str(name), longest).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _is_dense_zigzag(line: Line2D) -> bool:
    """Whether the line crosses its own range more than a thousand times."""
    values = np.asarray(line.get_ydata(orig=False))
    values = values[np.isfinite(values)]
    return len(values) > 1000 and bool(np.abs(np.diff(values)).sum() > 1000 * np.ptp(values))


def figure_bytes(figure: Figure, file_format: str) -> bytes:
    """The figure as a "png", "pdf" or "svg" file. The same figure gives the same bytes."""
    buffer = io.BytesIO()
    # A dense zigzag takes 100 MB to draw in one piece. Pieces leave seams, which it hides.
    zigzags = any(_is_dense_zigzag(line) for axes in figure.axes for line in axes.lines)
    pieces = matplotlib.rc_context({"agg.path.chunksize": 1000 if zigzags else 0})
    with styled(), pieces, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=file_format, metadata=_NO_DATES[file_format])
    return buffer.getvalue()
