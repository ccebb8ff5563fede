import signal
import subprocess
import sys
import threading

import pytest
from studies.rigs import Slowing, after_each_run, integrator, lossy, with_log

from ncs_sim import ScenarioWarning, sweep
from ncs_sim.storage.folder import journal_path
from ncs_sim.studies.execution import fingerprint

SCRIPT = """
import sys
import ncs_sim
from ncs_sim.core import progress

class Slowing:
    interval = 0.05
    def next_interval(self, time, state):
        self.interval *= 1.1
        return self.interval

def listen(task, done, total):
    if task == "sweeping":
        print(done, flush=True)
        if done == int(sys.argv[2]):
            sys.stdin.read()

GAIN = 2
loop = dict(plant=dict(A=0, B=1, x0=1), controller=lambda t, x: -GAIN * x, trigger=Slowing())
scenario = ncs_sim.Scenario(duration=4, network="fifo", loops=[loop])
grid = {"network.loss": [0.1, 0.2, 0.3]}
with progress.listening(listen):
    ncs_sim.sweep(scenario, grid, seeds=3, out=sys.argv[1], figures=None)
"""


def test_a_killed_sweep_resumes_and_equals_an_uninterrupted_one(tmp_path):
    def command(folder, pause=-1):
        return [sys.executable, "-c", SCRIPT, str(tmp_path / folder), str(pause)]

    with subprocess.Popen(
        command("cut", 5), stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        assert b"5" in (line.strip() for line in child.stdout)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    journal = journal_path(tmp_path / "cut")
    journal.write_bytes(journal.read_bytes()[:-40])  # as if the kill had come within a write

    assert subprocess.check_output(command("cut")).split() == b"4 5 6 7 8 9".split()
    subprocess.check_output(command("whole"))
    cut, whole = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}
        for name in ("cut", "whole")
    )
    assert cut == whole and "rows.csv" in cut


def interrupted(base, folder, after=2):
    """Stop a sweep of four runs with Ctrl-C. Returns how many it took from the journal."""
    counts = []

    def watch(done):
        counts.append(done)
        if done >= after:
            raise KeyboardInterrupt

    with after_each_run(watch), pytest.raises(KeyboardInterrupt):
        sweep(base, {"duration": [1, 2]}, seeds=2, out=folder)
    return counts[0]


def test_a_torn_or_altered_line_costs_one_run(tmp_path):
    interrupted(lossy(), tmp_path, 3)
    journal = journal_path(tmp_path)
    journal.write_bytes(journal.read_bytes().replace(b'"samples": 10', b'"samples": 11', 1)[:-9])
    assert interrupted(lossy(), tmp_path, 3) == 1
    assert interrupted(lossy(), tmp_path, 3) == 3


def test_another_scenario_file_or_version_is_never_mixed_in(tmp_path, monkeypatch):
    out = tmp_path / "out"
    assert [interrupted(with_log(tmp_path), out) for _ in range(2)] == [0, 2]
    assert interrupted(with_log(tmp_path).with_settings({"network.loss": 0.2}), out) == 0
    assert interrupted(with_log(tmp_path, gap=0.02), out) == 0
    monkeypatch.setattr(fingerprint, "source_digest", lambda: "another version")
    assert interrupted(with_log(tmp_path), out) == 0


GAIN = 1


def law(t, x):
    return -GAIN * x


def test_a_changed_python_object_is_never_mixed_in(tmp_path, monkeypatch):
    def found(**changes):
        return interrupted(lossy(integrator(**changes)), tmp_path)

    def closure(gain):
        return lambda t, x: -gain * x

    assert [found(controller=closure(gain)) for gain in (1, 1, 2)] == [0, 2, 0]
    assert [found(trigger=Slowing(first)) for first in (0.1, 0.1, 0.2)] == [0, 2, 0]
    assert [found(controller=law) for _ in range(2)] == [0, 2]
    monkeypatch.setitem(globals(), "GAIN", 2)
    assert found(controller=law) == 0
    monkeypatch.setattr(Slowing, "next_interval", lambda self, time, state: 0.3)
    assert found(trigger=Slowing(0.1)) == 0


def test_an_unreadable_object_runs_but_is_not_journalled(tmp_path):
    lock = threading.Lock()
    base = lossy(integrator(controller=lambda t, x: lock and -x))
    assert [interrupted(base, tmp_path) for _ in range(2)] == [0, 0]
    with pytest.warns(ScenarioWarning, match="cannot be resumed"):
        sweep(base, {"duration": [1]}, out=tmp_path, figures=None)


def test_only_the_failed_runs_are_tried_again(tmp_path):
    flag, counts = tmp_path / "repaired", []
    base = lossy(integrator(controller=lambda t, x: -x if t < 1 or flag.stat() else x))
    options = {"out": tmp_path / "out", "figures": None}
    assert list(sweep(base, {"duration": [1, 2]}, **options).rows["status"]) == ["ok", "error"]
    flag.touch()
    with after_each_run(counts.append):
        assert list(sweep(base, {"duration": [1, 2]}, **options).rows["status"]) == ["ok", "ok"]
    assert counts == [1, 2]
