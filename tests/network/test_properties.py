"""What holds on every medium, whatever its settings and its load."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network.rig import MS, Loop, flows_of, open_channel

from ncs_sim.core.clock import to_ticks
from ncs_sim.network import wire

pytestmark = pytest.mark.filterwarnings("ignore::ncs_sim.core.errors.ScenarioWarning")

DURATION = 0.2
SLOW, EITHER, ERRORS = [64e3, 250e3], [False, True], [0, 0.3]
GATES = [{"duration": "5 ms", "open": [0, 1]}, {"duration": "4 ms", "open": [1, 2, 7]}]
KEYS = {
    "ideal": {},
    "link": {"bit_rate": SLOW},
    "fifo": {"bit_rate": SLOW, "reservation": EITHER},
    "can": {
        "bit_rate": SLOW,
        "data_bit_rate": [None, 1e6],
        "stuffing": ["worst", "exact"],
        "error_rate": ERRORS,
        "reservation": EITHER,
    },
    "tdma": {"bit_rate": SLOW, "slot": [None, 1e-3], "reservation": EITHER},
    "token": {"bit_rate": SLOW, "token_bytes": [0, 3]},
    "fdma": {"bit_rate": SLOW},
    "aloha": {"bit_rate": SLOW, "slotted": EITHER, "retry_limit": [0, 2]},
    "ieee802154": {"acknowledge": EITHER, "retry_limit": [0, 3], "error_rate": ERRORS},
    "tsch": {
        "slot": [5e-3],
        "schedule": [None, ["shared"]],
        "error_rate": ERRORS,
        "reservation": EITHER,
    },
    "csma-cd": {"bit_rate": [1e6, 1e7], "retry_limit": [1, 15]},
    "flexray": {"bit_rate": [250e3, 1e6], "schedule": [None, []], "reservation": EITHER},
    "wifi": {"standard": ["11b"], "retry_limit": [0, 7], "error_rate": ERRORS},
    "switched": {"bit_rate": [250e3, 1e6], "buffer": [None, 1], "gates": [[], GATES]},
}
SHARED = {
    "delay": [0, 1e-3],
    "jitter": [0, 5e-3],
    "loss": [0, 0, 0.2],
    "outages": [[], [], [[0.02, 0.05]]],
    "queue_limit": [None, None, 2],
    "queue_policy": ["drop-newest", "drop-newest", "replace-stale"],
}


@st.composite
def systems(draw, kind):
    def pick(*values):
        return draw(st.sampled_from(values))

    network = {"kind": kind} | {key: pick(*values) for key, values in (SHARED | KEYS[kind]).items()}
    timings = [{"period": 4e-3}, {"period": 0.011}, {"kind": "poisson", "rate": 150}]
    timings += [] if kind == "ideal" else [{"kind": "saturated"}]
    traffic = [
        pick(*timings)
        | {"bytes": pick(4, 8, 30), "count": pick(1, 3), "priority": pick(None, 1, 2)}
        | {"sender": pick(None, "a"), "receiver": pick(None, "b"), "stop": pick(None, 0.1)}
        for _ in range(pick(1, 2, 3))
    ]
    loops = [
        (
            f"loop-{n}",
            pick(3, 20) * MS,
            pick(0, 1),
            MS,
            pick((8, 4), (0,)),
            pick(0, MS),
            pick(*EITHER),
        )
        for n in range(pick(0, 1, 3))
    ]
    return network, traffic, loops


def simulate(network, traffic, loops, keep=True):
    loops, told = [Loop(*loop) for loop in loops], []
    clock, channel = open_channel(network, traffic, DURATION, flows_of(loops), keep=keep)
    for loop in loops:
        loop.start(clock, channel)
    for flow in flows_of(loops):
        flow.on_loss = told.append
        flow.on_delivery = lambda packet, then=flow.on_delivery: (told.append(packet), then(packet))
    clock.run(until=to_ticks(DURATION))
    return channel, channel.records().logs[0], told


def assert_conserved(channel, log, told):
    summary, rows = log.summary(), log.packet_rows
    assert channel.sent == summary["sent"] == len(rows) == sum(summary["fates"].values())
    assert summary["sent"] == sum(owner["sent"] for owner in log.owners.values())
    ended, delivered = rows["ended"] >= 0, rows["fate"] == 0
    assert ((rows["fate"] == 1) == ~ended).all()
    assert (rows["queued"] <= rows["started"])[delivered].all()
    assert (np.maximum(rows["queued"], rows["started"]) <= rows["ended"])[ended].all()
    assert (rows["attempts"] > 0)[delivered].all()
    of_loops = np.array([name.startswith("loop") for name in log.flows["name"]])[rows["flow"]]
    assert len(told) == len(set(told)) == (ended & of_loops).sum()


def assert_good_frames_are_alone(log):
    for carrier in range(len(log.carriers)):
        frames = log.frame_rows[log.frame_rows["carrier"] == carrier]
        start, end = frames["start"], frames["end"]
        overlaps = ((start[:, None] < end) & (start < end[:, None])).sum(axis=1) - 1
        assert not overlaps[frames["success"]].any()


def assert_totals_match_the_rows(log, kind):
    summary, load = log.summary(), log.load(2)[1]
    assert summary["utilization"] == pytest.approx(load.mean())
    assert summary["queue"]["mean"] == pytest.approx(log.queue_length(1)[1][0])
    if kind == "switched":  # the busiest window may be that of another link
        assert summary["peak_utilization"] >= load.max() - 1e-9
    else:
        assert summary["peak_utilization"] == pytest.approx(load.max())


@pytest.mark.parametrize("kind", KEYS)
@settings(max_examples=15)
@given(data=st.data())
def test_every_medium(kind, data):
    system = data.draw(systems(kind))
    channel, log, told = simulate(*system)
    assert_conserved(channel, log, told)
    if kind not in ("aloha", "ieee802154", "tsch", "csma-cd", "wifi"):
        fates = log.summary()["fates"]
        assert fates["collided"] == fates["busy"] == 0
    assert_good_frames_are_alone(log)
    assert_totals_match_the_rows(log, kind)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wire, "_BATCH", 37)
        lean, full = simulate(*system, keep=False)[1].summary(), log.summary()
    assert lean.pop("peak_utilization") == pytest.approx(full.pop("peak_utilization"))
    assert lean == full
