"""TSCH against the timing of Contiki-NG, and closed forms for its waits and losses."""

import math

import pytest
from network.rig import MS, US, Loop, batch_mean, records, run, starts, transmissions

from ncs_sim.core.errors import ScenarioError, ScenarioWarning

ONCE = {"period": 9e3}


def tsch(**keys):
    return {"kind": "tsch", **keys}


def test_the_channel_and_the_arrival_in_a_given_cell():
    network = tsch(schedule=[["", "", "", "t0"]])
    log = run(network, [{**ONCE, "offset": "991 ms", "bytes": 20}], 2)
    assert {log.carriers[k] for k in transmissions(log).carrier} == {"channel 22"}
    assert log.packets().ended[0] == pytest.approx(1 + 3.144e-3, abs=1e-12)


def test_a_slotframe_of_the_default_length_visits_every_channel():
    log = run("tsch", loops=[Loop("a", 30 * MS)], duration=16 * 0.03)
    frames = transmissions(log)
    assert sorted(set(frames.carrier[frames.flow == "a/sensor"])) == list(range(16))


def test_the_mean_wait_for_one_cell_with_retries():
    # A period that shares no factor with the slotframe meets each of its phases.
    network, traffic = tsch(slotframe=7, error_rate=0.1), [{"period": 1.00007, "bytes": 20}]
    packets = run(network, traffic, 4000).packets().dropna()
    waits = packets.ended - packets.queued - 3.144e-3
    assert waits.mean() == pytest.approx(42.78e-3, abs=3 * waits.std() / len(waits) ** 0.5)


def test_loss_and_the_longest_wait_with_few_retries():
    network = tsch(slotframe=7, error_rate=0.5, retry_limit=2)
    packets = run(network, [{"period": 0.3001, "bytes": 20}], 900).packets().dropna()
    mean, error = batch_mean(packets.fate == "lost")
    assert mean == pytest.approx(0.5**3, abs=3 * error) and packets.attempts.max() == 3
    assert 0.2 < (packets.ended - packets.queued - 3.144e-3).max() <= 3 * 7 * 0.01


def test_hopping_escapes_a_jammed_channel_only_with_a_fitting_slotframe():
    def delivered(slotframe):
        network = tsch(slotframe=slotframe, channel_error_rates={"16": 1}, retry_limit=1)
        return run(network, [{"period": 1}], 20).summary()["delivered"]

    assert delivered(15) == 20
    with pytest.warns(ScenarioWarning, match="visits only 1 of the 16 channels"):
        assert delivered(16) == 0


def test_the_default_schedule_uses_the_channels_side_by_side_but_each_radio_once():
    apart = [Loop(f"{n}", 9000 * MS) for n in range(17)]
    run("tsch", loops=apart)
    assert [loop.delays[0] // (10 * MS) for loop in apart] == [1] * 16 + [3]
    joined = [Loop(f"{n}", 9000 * MS, stations=(f"s{n}", "hub", f"a{n}")) for n in range(3)]
    run("tsch", loops=joined)
    assert [loop.delays[0] // (10 * MS) for loop in joined] == [1, 3, 5]


def test_senders_in_a_shared_cell_collide_and_back_off():
    log = run(tsch(schedule=["shared"]), [{"period": 2, "count": 2}], 1200)
    packets = log.packets()
    assert set(packets.fate) == {"delivered"} and packets.attempts.min() == 2
    # After the first collision each skips no cell or one, and after the second up to three.
    for attempts, chance in ((2, 1 / 2), (3, 1 / 2 * 3 / 4)):
        error = math.sqrt(chance * (1 - chance) / 600)
        assert (packets.attempts == attempts).mean() == pytest.approx(chance, abs=3 * error)
    assert log.summary()["utilization"] == pytest.approx(log.load(1)[1][0])


def test_in_a_shared_cell_the_nearer_sender_is_captured():
    positions = {"t0": [40, 0], "t1": [5, 0], "sink": [0, 0]}
    network = tsch(schedule=["shared"], positions=positions, retry_limit=0)
    traffic = [{**ONCE, "receiver": "sink"}] * 2
    assert run(network, traffic).packets().fate.tolist() == ["collided"] * 2
    fates = run({**network, "capture": True}, traffic).packets().set_index("owner").fate
    assert fates.to_dict() == {"t0": "collided", "t1": "delivered"}


@pytest.mark.parametrize(("error_rate", "slots"), [(0, 2), (0.3, 6)])
def test_booked_exchanges_hold_their_retries(error_rate, slots):
    network = tsch(reservation=True, error_rate=error_rate, retry_limit=2)
    gap = (3 * slots + 1) * 10 * MS
    loops = [Loop(f"{n}", gap, slack=gap, reserved=True) for n in range(3)]
    assert records(network, (), 150, loops).sections["network"]["missed_deadlines"] == 0
    delays = {delay for loop in loops for delay in loop.delays}
    assert delays == {k * 10 * MS + (2120 + 32 * 16) * US for k in range(1, slots)}


def test_a_given_schedule_may_name_stations():
    log = run(tsch(schedule=["a/controller", "", "a/sensor"]), loops=[Loop("a", 9000 * MS)])
    assert starts(log)[::2] == [("a/sensor", 21_960), ("a/control", 31_960)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"slot": "3 ms"}, "network.slot: 3 ms is too short .*3.952 ms"),
        ({"schedule": ["t0"]}, "network.schedule: 't1' has no cell"),
        ({"schedule": [["t0", "t1"]]}, "schedule.1: the station 'sink' is in 2 cells"),
        ({"schedule": [["t0", "shared"]]}, "schedule.1: a shared cell has its timeslot to itself"),
        ({"slotframe": 1}, "network.slotframe: .*at least 2"),
        ({"channels": [11, 11]}, "channels: .*none of them twice"),
        ({"channels": [10]}, "channels.1: 10 does not fit"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(ScenarioError, match=message):
        run(tsch(**keys), [{**ONCE, "receiver": "sink"}] * 2)
