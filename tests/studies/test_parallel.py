import json
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import control
import pytest
from distributed import Client
from studies.rigs import after_each_run, integrator, scenario, with_log

import ncs_sim
from ncs_sim import ScenarioError, sweep
from ncs_sim.studies.execution import cluster

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def dask(tmp_path):
    """Starts `dask scheduler` or `dask worker` with a certificate cache of its own."""
    environment = {
        **os.environ,
        "NCS_SIM_CACHE": str(tmp_path / "cache"),
        "DASK_TEMPORARY_DIRECTORY": str(tmp_path),
    }
    with ExitStack() as stack:

        def start(*arguments, **variables):
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            process = subprocess.Popen(command, env=environment | variables, cwd=tmp_path)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        yield start


def start_scheduler(dask, folder):
    file = folder / "scheduler.json"
    process = dask("scheduler", "--port", "0", "--scheduler-file", str(file))
    while process.poll() is None:
        try:
            return process, json.loads(file.read_text())["address"]
        except (OSError, ValueError):
            time.sleep(0.1)
    raise AssertionError("the scheduler did not start")


def python_loops():
    def hang_if_told():
        if os.environ.get("HANG"):
            time.sleep(600)

    class Doubling:
        interval = 0.01

        def next_interval(self, time, state):
            self.interval *= 2
            return self.interval

    return [
        integrator(name="lambda", controller=lambda t, x: hang_if_told() or -2 * x),
        integrator(name="own", trigger=Doubling()),
        integrator(name="proved", trigger="stc-fir"),
    ]


def test_rows_are_the_same_serially_on_processes_and_on_a_cluster_that_loses_a_worker(
    dask, tmp_path
):
    _, address = start_scheduler(dask, tmp_path)
    worker = "worker", address, "--no-nanny", "--nthreads", "2"
    # The first worker hangs in its first run, so it is sure to die with work in hand.
    workers = [dask(*worker, HANG="yes"), dask(*worker)]
    base = with_log(tmp_path).with_settings({"loops": python_loops()})
    grid = {"network.bit_rate": [125_000, "fast", 500_000], "loops.*.count": range(1, 7)}
    with pytest.warns(ncs_sim.ScenarioWarning, match="delay-free"):
        serial = sweep(base, grid, seeds=2).summary()
        assert sweep(base, grid, seeds=2, jobs=2).summary() == serial
    assert [row["status"] for row in serial["rows"]] == ["ok"] * 12 + ["error"] * 12 + ["ok"] * 12

    def interfere(done):
        (tmp_path / "bus.log").unlink(missing_ok=True)  # so the workers cannot have read it
        if done == 16:
            workers[0].kill()

    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        with after_each_run(interfere), pytest.warns(ncs_sim.ScenarioWarning, match="delay-free"):
            assert sweep(base, grid, seeds=2, cluster=address).summary() == serial
        assert workers[0].wait() != 0 and workers[1].poll() is None
    assert not list(tmp_path.glob("cache/*.json")), "a worker solved for a certificate itself"


def test_runs_that_need_a_file_are_spread_over_the_workers(dask, tmp_path):
    def sign(t, x):
        (tmp_path / f"{os.getpid()}.ran").touch()
        return -x

    _, address = start_scheduler(dask, tmp_path)
    workers = [dask("worker", address, "--no-nanny", "--nthreads", "2") for _ in range(2)]
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    base = with_log(tmp_path).with_settings({"loops": [integrator(controller=sign)]})
    sweep(base, {"duration": [1, 2]}, cluster=address)
    assert all((tmp_path / f"{worker.pid}.ran").exists() for worker in workers)


def test_a_cluster_without_workers_or_without_its_scheduler_is_an_error(
    dask, tmp_path, monkeypatch
):
    scheduler, address = start_scheduler(dask, tmp_path)
    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 0.5)
    with pytest.raises(ScenarioError, match="no worker"):
        sweep(scenario(), {"duration": [1]}, cluster=address)
    monkeypatch.undo()
    with (
        after_each_run(lambda done: scheduler.kill()),
        pytest.raises(ScenarioError, match="the scheduler at"),
    ):
        sweep(scenario(), {"duration": [1]}, cluster=address)


def test_an_address_without_a_scheduler_is_an_error(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as held:  # bound but not listening, so nobody else can be there
        held.bind(("127.0.0.1", 0))
        for address in (f"127.0.0.1:{held.getsockname()[1]}", "127.0.0.1:port", ""):
            with pytest.raises(ScenarioError, match="dask scheduler"):
                sweep(scenario(), {"duration": [1]}, cluster=address)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ScenarioError, match="the extra 'cluster'"):
        sweep(scenario(), {"duration": [1]}, cluster="never used")


def test_python_control_systems_run_in_parallel():
    plant = control.nlsys(lambda t, x, u, params: u - x**3, None, states=1, inputs=1)
    base = scenario(integrator(plant={"system": plant, "x0": 1}, controller=control.tf(-2, [1, 3])))
    grid = {"duration": [1, 2]}
    serial = sweep(base, grid).summary()
    assert sweep(base, grid, jobs=2).summary() == serial
    assert all(row["cost"] > 0 for row in serial["rows"])


def test_a_worker_that_dies_costs_only_its_row():
    def fatal(t, x):
        return os._exit(1) if t > 2 else -x

    base = scenario(integrator(controller=fatal))
    rows = sweep(base, {"duration": [0.5, 3, 1, 1.2, 1.4, 1.6, 1.8, 2]}, jobs=2).rows
    assert list(rows["status"]) == ["ok", "error", *["ok"] * 6]
    assert "worker died" in rows["error"][1]


def test_an_object_that_cannot_travel_is_refused():
    lock = threading.Lock()
    base = scenario(integrator(controller=lambda t, x: lock and -x))
    with pytest.raises(ScenarioError, match="cannot be sent to a worker"):
        sweep(base, {"duration": [1]}, jobs=2)


def test_a_row_does_not_depend_on_who_solved(tmp_path, monkeypatch):
    """Five certificates are enough to be solved by the workers."""
    base = scenario(integrator(trigger="stc-iir", certificate={"epsilons": [0.01, -1]}))
    rows = sweep(base, {"loops.tank.controller.K": [1, 2, 3, 4, 5]}, jobs=2).summary()["rows"]
    monkeypatch.setattr("ncs_sim.certificates.cache._memory", {})
    monkeypatch.setenv("NCS_SIM_CACHE", str(tmp_path))
    (loop,) = ncs_sim.simulate(base.with_settings({"loops.tank.controller.K": 3})).summary()[
        "loops"
    ]
    assert (rows[2]["cost"], rows[2]["worst_ratio"]) == (
        loop["cost"],
        loop["guarantee"]["worst_ratio"],
    )
