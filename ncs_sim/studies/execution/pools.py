"""Where tasks run: in this process, or in several through joblib."""

from collections.abc import Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import Protocol

from ncs_sim.core.errors import ScenarioError
from ncs_sim.studies.execution import code
from ncs_sim.studies.execution.portable import Files, files_of
from ncs_sim.studies.execution.tasks import WorkItem, failure, one_at_a_time, perform
from ncs_sim.studies.metrics import Row

Answers = Iterator[tuple[int, Row]]


class Pool(Protocol):
    def answers(self, tasks: Sequence[WorkItem], files: Files) -> Answers:
        """Each task's position and answer, in the order in which they finish."""


class InProcess:
    def answers(self, tasks: Sequence[WorkItem], files: Files) -> Answers:
        for index, task in enumerate(tasks):
            yield index, perform(task, files_of(task.scenario, files))


def sealed(task: WorkItem) -> bytes | Row:
    """The task as bytes, or its failure."""
    try:
        return code.pack(task)
    except Exception as error:
        return failure(
            ScenarioError(
                f"a Python object in the scenario cannot be sent to a worker ({error}); keep open "
                "files and locks out of it, or run with jobs = 1 and no cluster"
            )
        )


def perform_sealed(task: bytes | Row, files: Files) -> Row:
    """Opening the task here keeps a failure to do so from breaking the worker."""
    if not isinstance(task, bytes):
        return task
    try:
        opened, modules = code.unpack(task)
    except ScenarioError as error:
        return failure(error)
    except Exception as error:
        return failure(
            ScenarioError(
                f"a worker cannot load a Python object of the scenario ({error}); install the "
                "packages that it uses there"
            )
        )
    assert isinstance(opened, WorkItem)
    with one_at_a_time, code.standing_in(modules):
        return perform(opened, files)


def worker_death() -> Row:
    return failure(
        ChildProcessError("the worker died in this run: it crashed or ran out of memory")
    )


def _numbered(index: int, task: bytes | Row, files: Files) -> tuple[int, Row]:
    return index, perform_sealed(task, files)


class Processes:
    def __init__(self, count: int) -> None:
        self._count = count

    def answers(self, tasks: Sequence[WorkItem], files: Files) -> Answers:
        waiting = dict(enumerate(tasks))
        while waiting:
            started: list[int] = []
            try:
                for index, answer in self._dispatch(dict(waiting), files, started):
                    del waiting[index]
                    yield index, answer
            except BrokenProcessPool:
                # One death ends the whole pool. The task that caused it shows when it runs alone.
                for index in [index for index in started if index in waiting]:
                    try:
                        yield from self._dispatch({index: waiting.pop(index)}, files, [])
                    except BrokenProcessPool:
                        yield index, worker_death()

    def _dispatch(self, tasks: dict[int, WorkItem], files: Files, started: list[int]) -> Answers:
        from joblib import Parallel, delayed

        def calls() -> Iterator[object]:
            for index, task in tasks.items():
                started.append(index)
                yield delayed(_numbered)(index, sealed(task), files_of(task.scenario, files))

        return Parallel(self._count, "loky", "generator_unordered", batch_size=1)(calls())
