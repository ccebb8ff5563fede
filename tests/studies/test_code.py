"""Workers run the code that jobs = 1 would, or refuse."""

import importlib
import sys
from types import SimpleNamespace

import pytest
from studies.rigs import integrator, scenario

from ncs_sim import ScenarioError, sweep
from ncs_sim.studies.execution import cluster, code

MODULE = """
import my_gains

GAIN = {gain}

def law(y):
    return -GAIN * y

def through_a_module(y):
    return -my_gains.GAIN * y

def importing_late(y):
    from my_gains import GAIN
    return -GAIN * y

class Clock:
    def next_interval(self, time, state):
        return 0.1 * GAIN
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write_(folder, gain):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "my_gains.py").write_text("GAIN = 1\n")
        (tmp_path / folder / "my_laws.py").write_text(MODULE.format(gain=gain))
        monkeypatch.syspath_prepend(tmp_path / folder)
        return importlib.import_module("my_laws")

    yield write_
    for name in ("my_laws", "my_gains"):
        sys.modules.pop(name, None)


def test_a_changed_global_and_a_reloaded_module_reach_the_workers(write):
    def costs(laws):
        names = ("law", "through_a_module", "importing_late")
        loops = [integrator(name=name, controller=getattr(laws, name)) for name in names]
        base = scenario(*loops, integrator(trigger=laws.Clock()))
        serial, parallel = (sweep(base, {"duration": [1, 2]}, jobs=n).summary() for n in (1, 2))
        assert parallel == serial
        return [serial["rows"][0][f"cost[{name}]"] for name in (*names, "tank")]

    laws = write("mine", 1)
    first = costs(laws)
    laws.GAIN = laws.my_gains.GAIN = 2
    changed = costs(laws)
    assert all(a != b for a, b in zip(first, changed, strict=True))
    assert costs(importlib.reload(write("mine", 3)))[0] < changed[0]


def test_an_installed_module_that_differs_at_the_worker_is_refused(write):
    laws = write("site-packages", 1)
    packed = code.pack(laws.law)
    assert code.unpack(packed)[0] is laws.law
    laws.GAIN = 2
    with pytest.raises(ScenarioError, match=r"a worker's my_laws\.law differs"):
        code.unpack(packed)


class Future:
    """Does its work here. Its answer is first lost with a worker, and so takes long to fetch."""

    def __init__(self, function, *arguments):
        self.work, self.timeouts = lambda: function(*arguments), 100

    def add_done_callback(self, callback):
        callback(self)

    def result(self, timeout):
        self.timeouts -= timeout
        if self.timeouts > 0:
            raise TimeoutError
        return self.work()


@pytest.fixture
def mock_cluster(monkeypatch):
    client = SimpleNamespace(
        submit=lambda *call, **_: Future(*call), processing=lambda: {"one": []}, close=lambda: None
    )
    monkeypatch.setattr("distributed.Client", lambda *_, **__: client)
    return "mock"


def test_a_run_that_must_be_done_again_does_not_drop_the_study(mock_cluster):
    rows = sweep(scenario(), {"duration": [1, 2]}, cluster=mock_cluster).rows
    assert list(rows["samples"]) == [10, 20]


def test_a_worker_with_other_source_of_the_same_version_is_refused(mock_cluster, monkeypatch):
    digests = iter(["the client's", "the worker's"])
    monkeypatch.setattr(cluster, "source_digest", lambda: next(digests))
    with pytest.raises(ScenarioError, match="other source code than yours"):
        sweep(scenario(), {"duration": [1]}, cluster=mock_cluster)
