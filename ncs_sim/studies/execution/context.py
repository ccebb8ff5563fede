"""The frame of every study: check its options, open its workers and journal, save and warn."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TypeVar

from ncs_sim.core.errors import ScenarioError, under, warn
from ncs_sim.core.folders import Folder
from ncs_sim.core.units import parse_integer
from ncs_sim.studies.execution.cluster import connected
from ncs_sim.studies.execution.journal import Journal
from ncs_sim.studies.execution.pools import InProcess, Pool, Processes
from ncs_sim.studies.execution.runner import Runner
from ncs_sim.studies.study import Study, report

_MOST_JOBS = 1024
AnyStudy = TypeVar("AnyStudy", bound=Study)


def run_study(
    kind: type[AnyStudy],
    work: Callable[[Runner], AnyStudy],
    jobs: int,
    cluster: str | None,
    out: Folder | None,
    figures: str | None,
) -> AnyStudy:
    pool, journal = _local_pool(jobs), None
    report().check_output(kind.kind, out, figures)
    with ExitStack() as stack:
        if out is not None:
            is_new, path = not os.path.exists(os.path.expanduser(out)), report().journal_path(out)
            journal = Journal(path)
            if is_new:
                stack.callback(_remove_if_empty, path.parent)
        if cluster is not None:
            pool = stack.enter_context(connected(cluster))
        study = work(Runner(pool, journal))
    summary = study.summary()
    if out is not None and journal is not None:
        study.save(out, figures)
        # With failures it stays, so that the next attempt runs only those.
        if not any(row["error"] for row in summary["rows"]):
            journal.discard()
    for message in summary["warnings"]:
        warn(message)
    return study


def _remove_if_empty(folder: Folder) -> None:
    with suppress(OSError):
        os.rmdir(folder)


def _local_pool(jobs: int) -> Pool:
    with under("jobs"):
        count = parse_integer(jobs)
        if count == -1:
            from joblib import cpu_count

            count = cpu_count()
        if not 1 <= count <= _MOST_JOBS:
            raise ScenarioError(
                f"{count} is out of range; give 1 to {_MOST_JOBS:,} processes, or -1 for all cores"
            )
    return InProcess() if count == 1 else Processes(count)
