"""A study's data in a folder. Its summary holds all of it."""

import numpy as np

from ncs_sim.scenario.source import Source
from ncs_sim.storage.csv_tables import write_csv
from ncs_sim.storage.folder import Draft, Saved
from ncs_sim.storage.manifest import check_format
from ncs_sim.studies.capacity import Capacity
from ncs_sim.studies.compare import Comparison
from ncs_sim.studies.study import FORMAT, Study
from ncs_sim.studies.sweep import Sweep
from ncs_sim.studies.tradeoff.study import Tradeoff

STUDIES = {study.kind: study for study in (Comparison, Sweep, Capacity, Tradeoff)}
FILES = ("rows.csv", "source.json")


def write_study(out: Draft, study: Study) -> None:
    rows = study.summary()["rows"]
    columns = {key: np.array([row[key] for row in rows], dtype=object) for key in rows[0]}
    write_csv(out.path("rows.csv"), [columns])
    out.json("source.json", vars(study.source))


def read_study(saved: Saved) -> Study:
    """Format 2 only adds fields and columns, so a study of format 1 is kept as it was stored."""
    summary = saved.json("summary.json")
    with saved.parsing("summary.json"):
        check_format(summary["format"], FORMAT, saved.folder / "summary.json")
    with saved.parsing("source.json"):
        return STUDIES[saved.kind](summary, Source(**saved.json("source.json")))
