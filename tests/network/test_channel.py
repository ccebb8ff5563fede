"""What all media share: loss, delay, queues, sources, records and metrics."""

import gc
import io
import json
import math
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from network.rig import MS, Loop, batch_mean, network_of, open_channel, run, transmissions
from scipy import stats

from ncs_sim.core.clock import to_ticks
from ncs_sim.core.errors import ScenarioError
from ncs_sim.network import wire
from ncs_sim.network.analysis import worst_delays
from ncs_sim.network.log import ChannelLog
from ncs_sim.network.medium import Medium
from ncs_sim.network.packets import Flow

EACH_MS = [{"period": 1e-3}]
SLOW = {"kind": "fifo", "bit_rate": 6400}  # 10 ms a packet


def test_bernoulli_loss():
    lost = (run({"kind": "link", "loss": "20 %"}, EACH_MS, 10).packets().fate == "lost").to_numpy()
    assert lost.mean() == pytest.approx(0.2, abs=4 * math.sqrt(0.16 / len(lost)))
    assert abs(np.corrcoef(lost[1:], lost[:-1])[0, 1]) < 4 / math.sqrt(len(lost))


def test_gilbert_elliott_share_and_burst_length():
    network = {"kind": "link", "burst": {"to_bad": 0.05, "to_good": 0.25}}
    lost = (run(network, EACH_MS, 30).packets().fate == "lost").to_numpy()
    mean, error = batch_mean(lost)
    assert mean == pytest.approx(0.05 / 0.3, abs=4 * error)
    bursts = (lost[1:] & ~lost[:-1]).sum()
    assert lost.sum() / bursts == pytest.approx(4, abs=4 * math.sqrt(12 / bursts))


def test_an_outage_takes_what_is_under_way_and_leaves_other_luck_alone():
    network = {"kind": "link", "delay": "2.5 ms", "loss": 0.3}
    outages = [[0.1, 0.15], {"start": "120 ms", "stop": "200 ms"}]
    before = run(network, EACH_MS).packets().fate
    after = run({**network, "outages": outages}, EACH_MS).packets().fate
    assert after.index[after == "outage"].tolist() == list(range(98, 200))
    assert (before == after)[after != "outage"].all()


@pytest.mark.parametrize(("name", "law"), [("uniform", "uniform"), ("exponential", "expon")])
def test_jitter_has_its_distribution_and_reorders(name, law):
    network = {"kind": "link", "delay": "1 ms", "jitter": "5 ms", "jitter_distribution": name}
    packets = run(network, [{"period": 1e-3, "stop": 2}], 3).packets()
    assert stats.kstest(packets.ended - packets.queued, law, (1e-3, 5e-3)).pvalue > 1e-3
    assert not packets.ended.is_monotonic_increasing


@pytest.mark.parametrize(
    ("keys", "arrive", "fate"),
    [
        ({"queue_limit": 2}, [0, 1, 2], "overflow"),
        ({"queue_policy": "replace-stale"}, [0, 4], "replaced"),
        ({"queue_limit": 2, "queue_policy": "replace-stale"}, [0, 3, 4], "replaced"),
    ],
)
def test_a_bounded_queue_tells_of_every_packet(keys, arrive, fate):
    delivered, lost = [], []
    flow = Flow("f", "f", "a", "b", 8, on_delivery=delivered.append, on_loss=lost.append)
    clock, channel = open_channel({**SLOW, **keys}, flows=[flow])
    for number in range(5):
        channel.send(flow, number)
        clock.run(until=(number + 1) * MS)
    clock.run()
    assert [(p.payload, p.queued) for p in delivered] == [(n, n * MS) for n in arrive]
    assert {p.payload: p.fate for p in lost} == dict.fromkeys(set(range(5)) - set(arrive), fate)


def test_sources_send_from_offset_until_stop_in_the_order_of_the_scenario():
    traffic = [
        {"period": "7 ms", "offset": "1 ms", "stop": 50},
        {"period": "10 ms"},
        {"period": 1, "offset": 1000},
    ]
    packets = run("ideal", traffic, 100).packets()
    expected = sorted(
        [(t, "t0") for t in range(1, 50_000, 7)] + [(t * 10, "t1") for t in range(10_000)]
    )
    assert list(zip((packets.queued * 1000).round(), packets.owner, strict=True)) == expected


def test_poisson_gaps_are_exponential():
    packets = run("ideal", [{"kind": "poisson", "rate": "1 kHz", "offset": 1}], 6).packets()
    assert stats.kstest(np.diff(packets.queued, prepend=1), "expon", (0, 1e-3)).pvalue > 1e-3


def test_adding_a_flow_leaves_the_draws_of_the_others_alone():
    network = {
        "kind": "link",
        "jitter": 0.01,
        "loss": 0.1,
        "burst": {"to_bad": 0.1, "to_good": 0.5},
    }
    kept, other = ({"name": name, "kind": "poisson", "rate": 3000} for name in ("kept", "other"))

    def luck(traffic, **keys):
        packets = run(network, traffic, **keys).packets()
        return packets[packets.owner == "kept"][["queued", "ended", "fate"]].to_csv(index=False)

    assert luck([kept]) == luck([other, kept], loops=[Loop("a", MS)]) != luck([kept], seed=2)


@pytest.mark.parametrize(
    "network",
    [
        {"kind": "can", "stuffing": "exact", "error_rate": 0.3},
        {"kind": "ieee802154", "error_rate": 0.3},
        {"kind": "wifi", "error_rate": 0.3},
    ],
)
def test_a_flow_that_never_meets_another_leaves_its_back_offs_and_errors_alone(network):
    kept, other = {"name": "kept", "period": 0.9, "id": 9}, {"period": 0.9, "offset": 0.4, "id": 1}

    def luck(traffic):
        frames = transmissions(run(network, traffic, 50))
        frames = frames[frames.owner == "kept"]
        return frames.success.tolist(), (frames.end - frames.start).round(9).tolist()

    assert luck([kept]) == luck([other, kept])


def test_metrics_of_a_case_worked_out_on_paper():
    # Four packets at once at 0.2 s, and one more that the end of the run cuts off.
    traffic = [{"period": 9, "offset": 0.2, "count": 4}, {"period": 9, "offset": 0.995}]
    log = run(SLOW, traffic)
    summary = log.summary()
    assert summary.pop("fates")["pending"] == 1
    assert summary.pop("queue") == {"mean": 0.06, "max": 3}
    assert summary == pytest.approx(
        {"utilization": 0.045, "peak_utilization": 0.4, "peak_window": 0.1, "throughput": 256}
        | {"sent": 5, "delivered": 4, "lost": 0, "collisions": 0, "fairness": 0.8}
    )
    assert log.load(10)[1] == pytest.approx([0, 0, 0.4, 0, 0, 0, 0, 0, 0, 0.05])
    assert log.queue_length([0.2, 0.21, 0.23, 1])[1] == pytest.approx([3, 1.5, 0])
    assert log.owner_summary("t0-4")["delay"] == {"mean": 0.04, "p99": 0.04, "max": 0.04}
    assert log.owner_summary("nobody")["sent"] == 0


@pytest.mark.parametrize("kind", ["can", "switched", "fdma"])
def test_a_channel_without_flows(kind):
    log = run(kind)
    assert log.summary()["utilization"] == 0 and log.packets().empty and not log.load()[1].any()


@pytest.mark.parametrize("keep", [True, False])
def test_the_record_survives_json_and_npz(keep):
    log, stored = run("switched", EACH_MS, 0.01, keep=keep), io.BytesIO()
    data, arrays = log.to_data()
    np.savez(stored, **arrays)
    stored.seek(0)
    again = ChannelLog.from_data(json.loads(json.dumps(data, allow_nan=False)), np.load(stored))
    assert again.summary() == log.summary() and again.has_packets == keep
    if keep:
        assert again.packets().equals(log.packets())
    else:
        with pytest.raises(ScenarioError, match="only its summary"):
            again.packets()
    with pytest.raises(ScenarioError, match="upgrade"):
        ChannelLog.from_data({**data, "format": 3}, arrays)


@pytest.mark.parametrize(("keep", "most"), [(True, 80), (False, 2)])
def test_bytes_of_memory_a_packet(keep, most, monkeypatch):
    monkeypatch.setattr(wire, "_BATCH", 256)
    tracemalloc.start()
    try:
        clock, _channel = open_channel("can", EACH_MS, 99, keep=keep)
        sizes = []
        for packets in (2048, 6 * 2048):
            clock.run(until=packets * MS + MS // 2)
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < most * 5 * 2048


class Ferry(Medium):
    """Leaves once a period with all that waits."""

    period: float = 0.1

    def open(self, wire):
        period = to_ticks(self.period)

        class Access:
            def submit(self, packet):
                wire.later(-wire.clock.now % period, lambda: wire.deliver(packet))

        return Access()


def test_a_medium_of_ones_own_gets_the_shared_keys_and_no_bound():
    ferry = Ferry(period=0.25, delay="1 ms")
    assert run(ferry, [{"period": 0.4}], 2).packets().ended.tolist()[:2] == [0.001, 0.501]
    assert run(ferry, [{"period": 0.4}], 0.7).summary()["queue"]["mean"] == pytest.approx(1 / 7)
    assert network_of({**ferry.given(), "period": 0.5}) == Ferry(period=0.5, delay=1e-3)
    assert "your own" in worst_delays(ferry, [], Loop("a", MS).flows, {"a": MS})["a"].reason
    with pytest.raises(ScenarioError, match="infinitely fast"):
        run(ferry, [{"kind": "saturated"}])


def test_a_plain_object_is_a_medium_too():
    class Void:
        def open(self, wire):
            self.submit = wire.drop
            return self

    class Broken:
        def open(self, wire):
            pass

    assert run(Void(), EACH_MS).summary()["lost"] == 1000
    with pytest.raises(ScenarioError, match="submit"):
        run(Broken())


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda wire, packet: wire.deliver(packet, -5), "gave -5 ticks to wire.deliver"),
        (lambda wire, packet: wire.deliver(packet, 0.001), "gave 0.001 ticks to wire.deliver"),
        (lambda wire, packet: wire.drop(packet, "lost", math.nan), "gave nan ticks to wire.drop"),
        (lambda wire, packet: wire.transmit(packet, -1), "gave -1 ticks to wire.transmit"),
        (lambda wire, packet: wire.later(None, print), "gave None ticks to wire.later"),
        (lambda wire, packet: wire.drop(packet, "gone"), "dropped a packet as 'gone'"),
        (lambda wire, packet: [wire.deliver(packet), wire.drop(packet)], "ended a packet .* twice"),
    ],
)
def test_a_mistake_of_ones_own_medium_is_named(act, message):
    class Faulty:
        def open(self, wire):
            self.submit = lambda packet: act(wire, packet)
            return self

    with pytest.raises(ScenarioError, match=f"network: the medium Faulty {message}"):
        run(Faulty(), EACH_MS)


def test_packets_in_parts_are_the_table_of_packets():
    log = run({"kind": "can", "loss": 0.5}, [{"period": 1e-3, "count": 3}], 0.01)
    parts = pd.concat(map(pd.DataFrame, log.packet_columns(7)))
    assert parts.to_csv(index=False) == log.packets().to_csv(index=False)


def test_a_log_that_was_stored_in_format_2_opens():
    folder = Path(__file__).with_name("format-2")
    with np.load(folder / "log.npz") as arrays:
        log = ChannelLog.from_data(json.loads((folder / "log.json").read_text("utf-8")), arrays)
    assert log.name == "air" and log.summary()["receptions"]["lost"] == 1
    assert log.receptions()[["receiver", "ended", "fate"]].to_numpy().tolist() == [
        ["near", 2760e-6, "delivered"],
        ["far", 2760e-6, "lost"],
    ]
    assert log.load(1)[1] == pytest.approx([800e-6 / 0.05 / 16])
