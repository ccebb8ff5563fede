"""What the results of compare, sweep and capacity share: rows, figures and their folder."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from ncs_sim.core.plain import copied
from ncs_sim.core.version import __version__
from ncs_sim.report.page import Source, render_tables
from ncs_sim.report.tables import Table
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.storage import export
from ncs_sim.storage.folder import Folder, Kind, Saved, writing
from ncs_sim.storage.manifest import check_format
from ncs_sim.studies.grid import as_data
from ncs_sim.studies.metrics import NUMBERS, Row

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1
Drawing = tuple[str, Callable[..., "Figure"]]
"""A caption, and a function of `shown` that draws the figure."""


class Study(ABC):
    """Everything follows from the summary, so a study that is loaded equals the one saved."""

    _KIND: ClassVar[Kind]
    _TITLE: ClassVar[str]
    _FIGURES: ClassVar[tuple[str, ...]]

    def __init__(self, summary: Row, source: Source) -> None:
        self._summary, self._source = summary, source

    @classmethod
    def _of(cls, fields: Row, rows: list[Row], source: Source) -> Self:
        empty = dict.fromkeys(key for row in rows for key in row)
        head = {"format": FORMAT, "version": __version__, "kind": cls._KIND}
        return cls({**head, **fields, "rows": [{**empty, **row} for row in rows]}, source)

    @classmethod
    def _read(cls, saved: Saved) -> Self:
        summary = saved.json("summary.json")
        with saved.parsing("summary.json"):
            check_format(summary["format"], FORMAT, saved.folder / "summary.json")
        with saved.parsing("source.json"):
            return cls(summary, Source(**saved.json("source.json")))

    @classmethod
    def _file_names(cls, figures: str | None) -> list[str]:
        pictures = [f"{name}.{figures}" for name in cls._FIGURES if figures]
        return ["rows.csv", "source.json", *pictures]

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    @abstractmethod
    def _drawings(self) -> dict[str, Drawing]:
        """By their names in `_FIGURES`. `plot` shows the first."""

    def summary(self) -> dict[str, Any]:
        """What the command prints with --json, in SI units."""
        return copied(self._summary)

    @cached_property
    def rows(self) -> "pd.DataFrame":
        """A row for each run. docs/studies.md defines the columns."""
        return self._frame()

    def _frame(self) -> "pd.DataFrame":
        import pandas as pd

        frame = pd.DataFrame(self._summary["rows"])
        empty = [key for key in NUMBERS if key in frame and frame[key].isna().all()]
        return frame.astype(dict.fromkeys(empty, float))

    def plot(self) -> "Figure":
        """The study's main figure."""
        _, draw = next(iter(self._drawings().values()))
        return draw(shown=True)

    def save(self, folder: Folder, figures: str | None = "png") -> None:
        """Write summary.json, rows.csv, report.html and figures as "png", "pdf", "svg" or None."""
        form, pictures = export.figure_format(figures), []
        with writing(folder, self._KIND) as out:
            export.write_csv(out.path("rows.csv"), self._frame())
            out.json("source.json", asdict(self._source))
            if form is not None:
                drawings = self._drawings().items()
                drawn = ((name, caption, draw(shown=False)) for name, (caption, draw) in drawings)
                pictures = export.write_figures(out, drawn, form)
            tables, warnings = self._tables(), self._summary["warnings"]
            explanation = "\n".join(f"Warning: {warning}" for warning in warnings)
            export.write_report(
                out, self._TITLE, self._summary, self._source, tables, pictures, explanation
            )

    def _repr_html_(self) -> str:
        return render_tables(self._tables())

    def __repr__(self) -> str:
        return f"<{self._TITLE}: {len(self._summary['rows'])} rows>"


def source_of(
    scenario: Scenario, kind: Kind, argument: Any, options: Row, flags: Sequence[str] | None
) -> Source:
    """What reproduces a study: a command if `flags` can say it all, and otherwise Python."""
    seeds = options["seeds"]
    if flags is not None and seeds == list(range(scenario.seed, scenario.seed + len(seeds))):
        command = shlex.join(["ncs-sim", kind, "scenario.toml", *flags, "--seeds", str(len(seeds))])
        return export.source_of(scenario, command)
    keywords = ", ".join(f"{key}={value!r}" for key, value in options.items())
    call = f"ncs_sim.{kind}('scenario.toml', {as_data(argument)!r}, {keywords}, out='again')"
    program = f"import ncs_sim; {call}"
    quoted = shlex.quote(program) if set(program) & set('"$`\\!') else f'"{program}"'
    source = export.source_of(scenario, f"python -c {quoted}")
    return replace(source, whole=source.whole and _is_data(argument))


def _is_data(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_data, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float)
