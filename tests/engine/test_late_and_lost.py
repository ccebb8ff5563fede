"""What a loop does with packets that come late, out of order, or never."""

import numpy as np
import pytest
from builders import INTEGRATOR, every, run, scenario

import ncs_sim
from ncs_sim.core.clock import to_ticks


class Scripted(ncs_sim.Medium):
    """The k-th packet takes `delays[k]` seconds, and later ones none. A negative one is a loss."""

    delays: tuple[float, ...]

    def open(self, wire):
        delays = iter(self.delays)

        class Access:
            def submit(self, packet):
                if (delay := next(delays, 0)) < 0:
                    wire.drop(packet, after=to_ticks(-delay))
                else:
                    wire.deliver(packet, to_ticks(delay))

        return Access()


CONSTANT = {**INTEGRATOR, "controller": {"law": "1 + 0*x"}, "trigger": every(0.1)}


def test_news_of_an_old_loss_does_not_zero_a_newer_input():
    loop = run(CONSTANT, 0.2, network=Scripted(delays=[-0.15]), route="actuator", on_loss="zero")
    assert loop.summary()["lost"] == 1
    assert loop.summary()["final_state"] == pytest.approx([1.1])


def test_a_replaced_sample_is_no_reason_to_zero_the_input():
    network = {"kind": "fifo", "bit_rate": 128, "queue_policy": "replace-stale"}
    loop = run(CONSTANT, 2, network=network, route="sensor", on_loss="zero").summary()
    assert loop["lost"] > 5
    assert loop["final_state"] == pytest.approx([1 + 2 - 0.25])


def test_a_loss_switches_a_continuous_controller_off_until_the_next_sample():
    keys = {"controller": {"law": "t + 0*x"}, "route": "sensor", "on_loss": "zero"}
    loop = run(CONSTANT, 0.3, network=Scripted(delays=[0, -0.05]), **keys).summary()
    assert loop["final_state"] == pytest.approx([1 + (0.3**2 - 0.2**2 + 0.15**2) / 2])


def test_a_late_sample_of_one_node_still_counts_after_a_newer_one_of_another():
    plant = {"A": np.zeros((2, 2)), "B": [0, 0], "x0": [1, 2]}
    keys = {"plant": plant, "controller": {"K": [-1, -1]}, "sensor": {"protocol": "round-robin"}}
    loop = run(keys, 0.2, network=Scripted(delays=[0.15]), trigger=every(0.1), route="sensor")
    assert loop.actuation_times.tolist() == [0.15, 0.1]
    assert loop.inputs[0, -1] == 3
    assert loop.summary()["age"]["max"] == pytest.approx(0.1)


def test_a_loop_that_has_stopped_sends_nothing_more():
    keys = {"trigger": every(0.75), "controller": {"law": "-2 + 0.001*sqrt(x)"}}
    packets = ncs_sim.simulate(scenario(INTEGRATOR, 5, **keys)).packets
    assert packets["queued"].tolist() == [0, 0, 0.75]


CHAIN = {
    "plant": {"states": "x", "dynamics": "u", "x0": "copy"},
    "controller": {"law": "neighbours(x_j) + (copy < 2)"},
    "graph": "predecessor",
    "count": 2,
    "trigger": every(0.1),
}


def second_agent(**keys):
    return ncs_sim.simulate(scenario(CHAIN, 0.2, **keys)).loops["loop-2"].summary()


def test_an_agent_ignores_a_neighbours_overtaken_sample():
    agent = second_agent(network=Scripted(delays=[0.15]))
    assert agent["final_state"] == pytest.approx([2 + 0.1 * 1.1])
    assert agent["delay"]["max"] == 0


def test_an_agent_waits_for_its_own_first_sample_and_remembers_what_it_heard():
    assert second_agent(offset_step=0.05)["final_state"] == pytest.approx([2 + 0.05 + 0.11])


def test_a_command_goes_back_across_the_networks_the_way_that_its_sample_came():
    networks = [{"name": name, "kind": "link", "delay": 0.01} for name in ("near", "far")]
    loop = {**INTEGRATOR, "trigger": every(1), "via": ["near", "far"]}
    packets = ncs_sim.simulate(
        ncs_sim.Scenario(duration=1, networks=networks, loops=[loop])
    ).packets
    assert packets.sort_values("queued")["network"].tolist() == ["near", "far", "far", "near"]
