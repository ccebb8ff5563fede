"""Tasks on a Dask cluster."""

import queue
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from ncs_sim.core.errors import ScenarioError, import_extra, shown
from ncs_sim.core.version import __version__
from ncs_sim.studies.execution.code import source_digest
from ncs_sim.studies.execution.pools import Answers, perform_sealed, sealed, worker_death
from ncs_sim.studies.execution.portable import Files, files_of
from ncs_sim.studies.execution.tasks import WorkItem
from ncs_sim.studies.metrics import Row

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 30
T = TypeVar("T")


def _remote(version: str, digest: str, task: bytes | Row, *contents: tuple[str, bytes]) -> Row:
    if version != __version__:
        raise RuntimeError(f"a worker has ncs-sim {__version__}, not {version}")
    if digest != source_digest():
        raise RuntimeError(f"a worker's ncs-sim {version} has other source code than yours")
    return perform_sealed(task, dict(contents))


@contextmanager
def connected(address: str) -> Iterator["Cluster"]:
    remedy = "start one with `dask scheduler`, and give its address, such as tcp://127.0.0.1:8786"
    # Without an address, Dask would quietly start a cluster of its own.
    if not isinstance(address, str) or not address.strip():
        raise ScenarioError(f"{shown(address)} is no scheduler; {remedy}", "cluster")
    distributed = import_extra("distributed", "cluster", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception:  # a malformed address fails in many ways
        raise ScenarioError(
            f"no scheduler answers at {shown(address)}; {remedy}", "cluster"
        ) from None
    try:
        yield Cluster(client, address)
    finally:
        client.close()


class Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._uploads: dict[str, Any] = {}

    def answers(self, tasks: Sequence[WorkItem], files: Files) -> Answers:
        suspects = []
        for index, answer in self._gather(dict(enumerate(tasks)), files):
            if answer is None:
                suspects.append(index)
            else:
                yield index, answer
        for index in suspects:
            # Dask also blames the tasks that only shared a worker with the cause of its death.
            if len(suspects) > 1:
                ((_, answer),) = self._gather({index: tasks[index]}, files)
            else:
                answer = None
            yield index, answer or worker_death()

    def _gather(self, tasks: dict[int, WorkItem], files: Files) -> Iterator[tuple[int, Row | None]]:
        """Dask moves the tasks of a dead worker to another. None marks one that it gave up on."""
        waiting = deque(tasks.items())
        running: dict[Any, str | None] = {}  # each future, and the worker that it was sent to
        finished: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()

        def next_finished(timeout: float) -> tuple[int, Any]:
            # One task for each worker: a second could kill it before the first's answer is fetched.
            # Without a worker, a waiting task is what makes an adaptive cluster start one.
            workers: Sequence[str | None] = self._workers() or [None]
            free = [worker for worker in workers if worker not in running.values()]
            while waiting and len(running) < len(workers):
                index, task = waiting.popleft()
                future = self._submit(task, files, worker := free.pop(0))
                future.add_done_callback(lambda done, index=index: finished.put((index, done)))
                running[future] = worker
            return finished.get(timeout=timeout)

        while waiting or running:
            index, future = self._wait(next_finished)
            del running[future]
            yield index, self._answer(future)

    def _submit(self, task: WorkItem, files: Files, worker: str | None) -> Any:
        needed = files_of(task.scenario, files)
        # Left to choose, Dask would send every task to the worker that has the files already.
        submit = partial(
            self._client.submit, workers=worker, allow_other_workers=bool(worker), pure=False
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, and not scattered, a file is sent once and outlives any worker.
            for digest in needed.keys() - self._uploads.keys():
                self._uploads[digest] = submit(tuple, [digest, needed[digest]])
            uploads = [self._uploads[digest] for digest in needed]
            return submit(_remote, __version__, source_digest(), sealed(task), *uploads)

    def _wait(self, get: Callable[..., T]) -> T:
        """What `get` gives, however long that takes, as long as the cluster has workers."""
        last_worker = time.monotonic()
        while time.monotonic() - last_worker < _WORKER_SECONDS:
            try:
                return get(timeout=1)
            except (queue.Empty, TimeoutError):
                if self._workers():
                    last_worker = time.monotonic()
        raise self._trouble(
            f"has had no worker for {_WORKER_SECONDS} s; start one with "
            f"`dask worker {self._address}`"
        )

    def _workers(self) -> list[str]:
        """Their addresses, the least busy first."""
        try:
            tasks = self._client.processing()
        except Exception:  # the connection is closed, or about to be
            raise self._trouble("no longer answers; start it again") from None
        return sorted(tasks, key=lambda worker: len(tasks[worker]))

    def _answer(self, future: Any) -> Row | None:
        from distributed import KilledWorker

        try:
            # A finished run is done again if its worker dies before the answer is fetched.
            return self._wait(future.result)
        except ScenarioError:
            raise
        except KilledWorker:
            return None
        except (CancelledError, OSError):
            raise self._trouble("dropped the study; see that it and its workers run") from None
        except Exception as error:
            raise self._trouble(
                f"cannot run the study ({' '.join(str(error).split())[:200]}); install this very "
                f"ncs-sim {__version__} for it and for every worker, and start them again"
            ) from None

    def _trouble(self, problem: str) -> ScenarioError:
        return ScenarioError(f"the scheduler at {self._address} {problem}", "cluster")
