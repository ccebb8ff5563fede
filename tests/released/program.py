"""A program written against the first release (commit 00bde0d). Never change it to make it pass.

It uses every name of `ncs_sim.__all__`, every member and field that the release's docs list, and
every command and flag. It writes into the current folder.
"""

import json
import pickle
import warnings
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from runpy import run_module
from unittest.mock import patch

import control
import matplotlib.pyplot as plt
import numpy as np

import ncs_sim
from ncs_sim import (
    Certificate,
    Controller,
    Loop,
    Medium,
    Plant,
    Result,
    Scenario,
    ScenarioError,
    ScenarioWarning,
    __version__,
    capacity,
    certify,
    compare,
    load,
    load_result,
    simulate,
    sweep,
)

plt.switch_backend("agg")
warnings.simplefilter("ignore", ScenarioWarning)
assert isinstance(__version__, str) and issubclass(ScenarioWarning, Warning)


def has(table, names):
    missing = set(names.split()) - set(table)
    assert not missing, missing


# Building scenarios.
tank = Loop(
    name="tank",
    plant=Plant(A=0, B=1, x0=1),
    controller=Controller(K=1),
    trigger={"kind": "periodic", "period": "100 ms"},
)
base = Scenario(duration=2, network="can", loops=[tank], description="a tank", seed=3, format=1)
busy = base.with_settings(
    {
        "network": {"kind": "switched", "bit_rate": "1 Mbit/s", "loss": 0.1},
        "loops.tank.count": 2,
        "loops.tank.compute_time": "1 ms",
        "loops.tank.task": {"processor": "cpu"},
        "processors": [{"name": "cpu", "policy": "edf"}],
        "traffic": [{"name": "other", "kind": "periodic", "period": 0.05, "bytes": 8}],
        "description": None,
    }
)
proved = base.with_settings({"loops.*.trigger": "stc-fir"})
assert base._repr_html_()
try:
    load("tabuada", {"loops.plant.cuont": 2})
except ScenarioError as error:
    assert isinstance(error, ValueError) and "count" in error.problem
    assert (error.file, error.key) == ("tabuada", "loops.plant.cuont")
else:
    raise AssertionError("a misspelt key was accepted")

# A run, its summary and its arrays.
result = simulate(busy, 1, summary_only=False)
summary = result.summary()
assert isinstance(result, Result) and result.scenario.duration == 2 and summary["seed"] == 1
has(summary, "format version duration seed network loops traffic processors")
has(summary["network"], "kind missed_deadlines utilization peak_utilization peak_window throughput")
has(summary["network"], "sent delivered lost collisions queue fairness fates links")
has(summary["network"]["queue"], "mean max")
has(summary["network"]["fates"], "delivered pending lost outage overflow replaced collided busy")
has(summary["network"]["links"][0], "source target bit_rate utilization lost queue")
has(summary["traffic"][0], "name sent delivered lost delay")
has(summary["processors"][0], "name policy utilization jobs missed_deadlines")
copy = result.loops["tank-2"]
metrics = copy.summary()
assert metrics == summary["loops"][1] and metrics["samples"] == 20
has(metrics, "name trigger status reason stop_time samples interval delay lost missed_deadlines")
has(metrics, "age cost final_state guarantee")
has(metrics["interval"], "min mean max")
has(metrics["delay"], "mean p99 max")
has(metrics["age"], "mean max")
has(metrics["guarantee"], "status worst_ratio max_delay reason")
assert (copy.name, copy.state_names, copy.input_names) == ("tank-2", ("x",), ("u",))
assert copy.states.shape == copy.inputs.shape == (1, len(copy.time))
assert len(copy.outputs) == len(copy.output_names) and copy.lyapunov.shape == (3, 0)
assert copy.sample_times.shape == copy.actuation_times.shape == (20,)
assert isinstance(copy.to_time_response(), control.TimeResponseData)
has(result.samples, "loop time interval actuation_time delay")
has(result.packets, "flow owner bytes queued started ended fate attempts")
assert simulate(busy, seed=1, summary_only=True).summary()["loops"][1]["cost"] == metrics["cost"]
assert pickle.loads(pickle.dumps(result)) == result and "<table" in result._repr_html_()

# Figures and folders.
for name in (None, "states", "inputs", "intervals", "load", "timeline", "topology"):
    assert result.plot(name, loops=["tank-1"], start=0, stop="500 ms").axes
assert simulate(proved).plot(figure="lyapunov").axes
plt.close("all")
folder = result.save("run", figures=None)
assert load_result(folder) == result
files = "report.html summary.json scenario.toml record.npz manifest.json"
has([path.name for path in folder.iterdir()], f"{files} samples.csv packets.csv trajectories.csv")
with np.load(folder / "record.npz") as record:
    has(record, "loops.time loops.states loops.inputs loops.outputs loops.lyapunov")
    has(record, "loops.sample_times loops.actuation_times processors.0.jobs processors.0.slices")
    has(record["channel.packet_rows"].dtype.names, "flow queued started ended attempts fate")
    has(record["channel.frame_rows"].dtype.names, "flow carrier start end success")
    has(json.loads(record["index.json"]), "format source summary loops channel processors")

# Verdicts and certificates.
verdict = certify(proved.with_settings({"traffic": [{"name": "other", "period": 0.05}]}))
assert verdict and verdict.certified and "certified" in verdict.explain()
has(verdict.summary(), "format certified loops traffic")
has(verdict.summary()["traffic"][0], "name worst_delay reason")
(judged,) = verdict.summary()["loops"]
has(judged, "certified reason worst_delay tolerated_delay margin max_delay fallback_interval")
has(judged, "method P theta c_w c_max sets")
assert judged["margin"] == judged["tolerated_delay"] - judged["worst_delay"] > 0
assert load_result(verdict.save("proof")).certificates["tank"].recheck() and verdict._repr_html_()
assert Certificate.load("proof/certificate-1.json").recheck()
certificate = verdict.certificates["tank"]
assert isinstance(certificate, Certificate) and certificate.explain() and certificate.recheck()
assert certificate.P.shape == (1, 1) and certificate.theta >= 0 and certificate.decay > 0
assert (certificate.method, certificate.equilibrium, certificate.assumption) == ("best", (0,), "")
assert certificate.c_w is certificate.c_max is certificate.disturbance_bound is None
assert 0 < certificate.max_delay < certificate.fallback_interval < 2
first = certificate.sets[0]
assert first.level is None and first.epsilon > 0 and first.gamma > 0 and first.N.shape == (1, 1)
data = certificate.to_data()
has(data, "kind format method P theta decay max_delay c_w c_max disturbance_bound sets loop")
has(data["loop"], "equilibrium controller_states disturbances nodes rates vertices")
assert Certificate.from_data(data).fallback_interval == certificate.fallback_interval
certificate.save("tank.json")
assert certify(proved.with_settings({"loops.tank.certificate.file": "tank.json"})).certified


# Code of the user's own.
class Slowing:
    min_interval, max_interval, interval = 0.1, 0.4, 0.1

    def next_interval(self, time, state):
        self.interval *= 2
        return self.interval


class Threshold:
    check_period = 0.01

    def margin(self, t, now, sent):
        return abs(now[0] - sent[0]) - 0.255


class Stack(Medium):
    frame_ticks: int = 10**9

    def open(self, wire):
        return StackAccess(wire, self.frame_ticks)


class StackAccess:
    """The newest packet goes first, and a station that was unlucky loses it in a collision."""

    def __init__(self, wire, ticks):
        self.wire, self.ticks, self.waiting, self.busy = wire, ticks, [], False
        self.draws = wire.draws("luck")
        assert all(
            f.name and f.sender and f.receiver and f.size and f.rank >= 0 for f in wire.flows
        )

    def submit(self, packet):
        self.waiting.append(packet)
        if not self.busy:
            self.busy = True
            self.wire.later(0, self.serve)

    def serve(self):
        self.busy = bool(self.waiting)
        if self.busy:
            packet = self.waiting.pop()
            frame = self.wire.transmit(packet, self.ticks)
            if self.draws[packet.flow]() < 0.2 and self.wire.clock.now > 0:
                self.wire.spoil(frame)
                self.wire.drop(packet, "collided", self.ticks)
            else:
                self.wire.deliver(packet, self.ticks)
            self.wire.later(self.ticks, self.serve)


def only_loop(**keys):
    loop = {"plant": {"A": 0, "B": 1, "x0": 1}, "controller": {"K": 1}, **keys}
    return simulate(Scenario(duration=1, loops=[loop])).loops["loop"]


assert np.allclose(only_loop(trigger=Slowing()).sample_times, [0, 0.2, 0.6])
assert np.isclose(only_loop(trigger=Threshold()).sample_times[1], 0.26)
every = {"kind": "periodic", "period": 0.5}
called = {"states": ["x"], "dynamics": lambda t, x, u: u, "outputs": lambda t, x: x, "x0": 1}
for plant in (called, {"system": control.ss(0, 1, 1, 0), "x0": 1}):
    for law in (lambda y: -y, lambda t, y: -y, control.tf(-1, 1)):
        assert np.isclose(only_loop(plant=plant, controller=law, trigger=every).states[0, -1], 0.25)
integral = {"states": ["i"], "dynamics": lambda t, i, y: y, "law": lambda t, i, y: -y}
pushed = {"states": ["x"], "disturbances": ["w"], "dynamics": lambda t, x, u, w: u + w}
ramp = only_loop(
    plant=pushed, controller=integral, disturbance={"signal": lambda t: 1}, trigger=every
)
assert np.allclose(ramp.states[:, -1], [0.75, 0.25])
stacked = simulate(base.with_settings({"network": Stack(delay="1 ms")})).summary()["network"]
assert stacked["collisions"] == stacked["fates"]["collided"] > 0
assert np.isclose(stacked["utilization"], stacked["sent"] * 1e-3 / 2)

# Studies.
COLUMNS = """seed status error loop_count stopped utilization peak_utilization throughput sent
delivered lost collisions loss samples sample_rate sample_loss interval_mean delay_mean delay_p99
delay_max missed_deadlines traffic_delay_mean traffic_delay_max cost cost_max guarantee
worst_ratio"""
shared = {"jobs": 1, "figures": None}
delta = {"kind": "etc-delta", "delta": 0.1}
compared = compare(base, ["periodic", delta, Slowing()], seeds=2, cluster=None, out="a", **shared)
swept = sweep(base, {"loops.tank.count": range(1, 3)}, seeds=[4], cluster=None, out="b", **shared)
found = capacity(proved, "tank", cost_limit=5, max_count=2, seeds=1, out="c", **shared)
for study, folder in ((compared, "a"), (swept, "b"), (found, "c")):
    has(study.rows, COLUMNS)
    has(study.summary(), "format version kind seeds warnings rows")
    assert load_result(folder).summary() == study.summary()
    study.save("again", figures=None)
    assert Path("again/rows.csv").exists() and study.plot().axes and study._repr_html_()
has(compared.rows, "trigger kind baseline_of period")
labels = [entry["trigger"] for entry in compared.summary()["triggers"]]
assert labels[1:3] == ["etc-delta (delta=0.1)", "periodic at the load of etc-delta (delta=0.1)"]
assert labels[3] == "Slowing"
has(compared.summary()["triggers"][1], "runs runs_ok cost_ratio")
has(compared.summary()["triggers"][1]["cost"], "mean ci")
assert swept.summary()["settings"] == {"loops.tank.count": [1, 2]}
assert len(swept.plot(["cost_max", "collisions"]).axes) == 2
assert (found.certified, found.simulated) == (2, 2)
has(found.summary(), "certified_reason simulated_reason cost_limits")
has(found.rows, "method count passed reason worst_delay")
plt.close("all")


# Commands.
def command(line, status=0):
    with redirect_stdout(StringIO()) as printed, patch("sys.argv", ["ncs-sim", *line.split()]):
        try:
            run_module(ncs_sim.__name__, run_name="__main__")
        except SystemExit as end:
            assert end.code == status, line
    return printed.getvalue()


assert "contention" in command("example") and "[[loops]]" in command("example contention")
file, quiet = "c/scenario.toml", "--figures none --json --out printed"
ran = json.loads(command(f"run {file} --seed 2 --summary-only --set duration=1 {quiet}"))
assert (ran["seed"], ran["duration"]) == (2, 1)
assert json.loads(command(f"certify {file} --json --out printed"))["certified"]
command(f"certify {file} --set network.kind=aloha", status=1)
command(f"run {file} --set duraton=1", status=2)
for line in (
    f"compare {file} --triggers periodic,stc-fir",
    f"sweep {file} --set duration=1,2",
    f"capacity {file} --loop tank --cost-limit 5 --max-count 2",
):
    assert json.loads(command(f"{line} --seeds 1 --jobs 1 {quiet}"))["rows"]
