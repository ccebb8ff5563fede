"""The shipped scenarios on several networks and on a radio, through the public interface."""

import pytest

import ncs_sim


def test_loops_that_cross_from_can_to_ethernet_are_certified_and_keep_their_bound(tmp_path):
    assert ncs_sim.certify(ncs_sim.load("gateway")).certified
    result = ncs_sim.simulate(ncs_sim.load("gateway", {"duration": 2}))
    summary = result.summary()
    assert [network["kind"] for network in summary["networks"]] == ["can", "switched"]
    for loop in summary["loops"]:
        assert loop["guarantee"]["status"] == "certified"
        assert 2e-3 < loop["delay"]["max"] <= loop["guarantee"]["max_delay"]
    assert set(result.packets.network) == {"field", "backbone"}
    titles = [axes.get_title("left") for axes in result.plot("load").axes]
    assert titles == ["field", "", "backbone", ""]
    titles = [axes.get_title("left") for axes in result.plot("timeline").axes]
    assert titles == ["network field", "network backbone"]
    assert ncs_sim.load_result(result.save(tmp_path / "run", figures=None)) == result


def test_loops_that_book_tsch_cells_are_certified_and_report_their_batteries():
    assert ncs_sim.certify(ncs_sim.load("batteries")).certified
    result = ncs_sim.simulate(ncs_sim.load("batteries", {"duration": 3}))
    summary = result.summary()
    stations = {entry["name"]: entry for entry in summary["network"]["energy"]["stations"]}
    for loop in summary["loops"]:
        # A sample is 800 µs of sending, 400 µs of listening, and 1.8 ms of waking and waiting.
        charge = loop["samples"] * (0.8 * 17.38 + 0.4 * 18.78 + 1.8 * 0.406) * 1e-6 + 3 * 20e-6
        life = stations[f"{loop['name']}/sensor"]["battery_life"]
        assert life == pytest.approx(220 * 3.6 / (charge / 3), rel=1e-6)
    assert len(result.plot("energy").axes[0].get_yticklabels()) == len(stations) == 24
