"""What the results of all studies share."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar, Self

from ncs_sim.core.folders import Folder
from ncs_sim.core.plain import copied
from ncs_sim.core.summary import Summary
from ncs_sim.core.version import __version__
from ncs_sim.scenario.scenario import Scenario
from ncs_sim.scenario.source import Source, source_of
from ncs_sim.studies.grid import as_data
from ncs_sim.studies.metrics import NUMBERS, Row

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 2


def report() -> ModuleType:
    """The one step up the layers, so that a study can draw and save itself."""
    from ncs_sim.report.study import outputs

    return outputs


class Study:
    """The result of a study. All of it follows from the summary, so a loaded study is whole.

    Example:
        >>> study = ncs_sim.sweep("tabuada", {"loops.plant.trigger.sigma": [0.05, 0.1]})
        >>> list(study.rows["status"])
        ['ok', 'ok']
    """

    kind: ClassVar[str]

    def __init__(self, summary: Row, source: Source) -> None:
        self._summary, self.source = summary, source

    @classmethod
    def _of(cls, fields: Row, rows: list[Row], source: Source) -> Self:
        empty = dict.fromkeys(key for row in rows for key in row)
        head = {"format": FORMAT, "version": __version__, "kind": cls.kind}
        return cls({**head, **fields, "rows": [{**empty, **row} for row in rows]}, source)

    def summary(self) -> Summary:
        """What the command prints with --json, in SI units. Each call gives a copy."""
        return copied(self._summary)

    @cached_property
    def rows(self) -> "pd.DataFrame":
        """A row for each run, in SI units. docs/studies.md defines the columns."""
        import pandas as pd

        frame = pd.DataFrame(self._summary["rows"])
        empty = [key for key in NUMBERS if key in frame and frame[key].isna().all()]
        return frame.astype(dict.fromkeys(empty, float))

    def plot(self) -> "Figure":
        """The study's main figure, as a matplotlib figure."""
        return report().plot_study(self)

    def to_markdown(self) -> str:
        """The study's tables as Markdown, with every name whole and escaped."""
        return report().study_markdown(self)

    def to_latex(self) -> str:
        """The study's tables as LaTeX, with every name whole and escaped. They use booktabs."""
        return report().study_latex(self)

    def save(self, folder: Folder, figures: str | None = "png") -> Path:
        """Write report.html, summary.json, rows.csv, tables.md, tables.tex and the figures.

        Args:
            folder: Where to write. An earlier result there is replaced, and other files stay.
            figures: "png", "pdf", "svg", or None for no figures.

        Returns:
            The folder, which `ncs_sim.load_result` reads back.
        """
        return report().save_study(self, folder, figures)

    def _repr_html_(self) -> str:
        return report().study_html(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._summary['rows'])} rows>"


def study_source(
    scenario: Scenario, kind: str, argument: object, options: Row, flags: Sequence[str] | None
) -> Source:
    """What reproduces a study: a command if `flags` can say it all, and otherwise Python."""
    seeds = options["seeds"]
    if flags is not None and seeds == list(range(scenario.seed, scenario.seed + len(seeds))):
        command = shlex.join(["ncs-sim", kind, "scenario.toml", *flags, "--seeds", str(len(seeds))])
        return source_of(scenario, command)
    keywords = ", ".join(f"{key}={value!r}" for key, value in options.items())
    call = f"ncs_sim.{kind}('scenario.toml', {as_data(argument)!r}, {keywords}, out='again')"
    program = f"import ncs_sim; {call}"
    quoted = shlex.quote(program) if set(program) & set('"$`\\!') else f'"{program}"'
    source = source_of(scenario, f"python -c {quoted}")
    return replace(source, whole=source.whole and _is_data(argument))


def _is_data(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_data, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float)
