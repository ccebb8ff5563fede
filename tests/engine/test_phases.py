"""The order of events within one instant (rule 2 of docs/rules.md)."""

import itertools

import pytest
from builders import INTEGRATOR, every, run, scenario

import ncs_sim
from ncs_sim.core import clock as phases
from ncs_sim.core.clock import Alarm, Clock
from ncs_sim.engine.mailbox import Mailbox
from ncs_sim.network.packets import Packet

ORDER = ["END", "DELIVER", "COMPUTE", "SAMPLE", "DISPATCH", "ACCESS", "SETTLE"]


def test_alarms_of_one_instant_fire_by_phase_however_they_were_set():
    for names in itertools.islice(itertools.permutations(ORDER), 0, None, 251):
        clock, fired = Clock(), []
        for name in names:
            Alarm(clock, 5, getattr(phases, name), lambda a, log=fired: log.append(a.value), name)
        clock.run()
        assert fired == ORDER


def test_a_reader_wakes_after_every_delivery_of_the_instant_and_before_its_samples():
    clock, log = Clock(), []
    mailbox = Mailbox(clock)

    def reader():
        while True:
            log.append(("read", (yield mailbox.get())))

    def deliver(alarm):
        log.append(("delivered", alarm.value))
        mailbox.deliver(Packet(None, alarm.value, 0, 0))

    clock.process(reader())
    Alarm(clock, 5, phases.SAMPLE, lambda _: log.append("sampled"))
    for message in "abc":
        Alarm(clock, 5, phases.DELIVER, deliver, message)
    clock.run()
    steps = [(step, message) for step in ("delivered", "read") for message in "abc"]
    assert log == [*steps, "sampled"]


def test_a_command_that_is_ready_at_a_sample_goes_before_it():
    # Both are queued at 0.1 s, and the bus serves in order of arrival.
    keys = {"trigger": every(0.1), "compute_time": 0.1 - 0.032}
    network = {"kind": "fifo", "bit_rate": 1000}
    packets = ncs_sim.simulate(scenario(INTEGRATOR, 0.19, network=network, **keys)).packets
    later = packets[packets["queued"] == 0.1].set_index("flow")["started"]
    assert later.to_dict() == pytest.approx({"loop/control": 0.1, "loop/sensor": 0.132})


def test_a_job_that_ends_at_the_next_release_does_not_overrun():
    task = {"processor": "cpu", "overrun": "skip", "sample_at": "start"}
    keys = {"trigger": every(0.1), "compute_time": 0.1, "route": "actuator", "task": task}
    loop = run(INTEGRATOR, 1, top={"processors": {"name": "cpu"}}, **keys).summary()
    assert (loop["samples"], loop["skipped_jobs"], loop["missed_deadlines"]) == (10, 0, 0)


def test_the_processor_chooses_among_all_jobs_of_the_instant_before_the_bus_does():
    def task(name, priority):
        task = {"processor": "cpu", "priority": priority, "sample_at": "start"}
        keys = {"trigger": every(1), "compute_time": 0.1, "route": "actuator", "task": task}
        return {**INTEGRATOR, "name": name, **keys}

    loops, top = [task("low", 2), task("high", 1)], {"duration": 1, "processors": {"name": "cpu"}}
    result = ncs_sim.simulate(ncs_sim.Scenario(loops=loops, **top))
    assert [loop.sample_times[0] for loop in result.loops.values()] == [0.1, 0]

    # A job that takes no time has its command ready for the arbitration of that instant.
    quick = {**task("quick", 1), "compute_time": 0, "id": 1}
    rival = {"name": "rival", "period": 1, "id": 2}
    study = ncs_sim.Scenario(loops=[quick], traffic=[rival], network="can", **top)
    assert ncs_sim.simulate(study).packets.sort_values("started")["flow"].iloc[0] == "quick/control"


@pytest.mark.parametrize("name", ["tabuada", "contention", "three-servos", "batch-reactor"])
def test_the_ideal_network_does_without_events_what_a_link_of_no_delay_does_with_them(name):
    ideal, link = (
        ncs_sim.simulate(ncs_sim.load(name, {"network": kind, "duration": 2}))
        for kind in ("ideal", "link")
    )
    assert ideal.summary()["loops"] == link.summary()["loops"]
    assert {**ideal.summary()["network"], "kind": "link"} == link.summary()["network"]
    assert len(ideal.packets) > 10 and ideal.packets.equals(link.packets)
