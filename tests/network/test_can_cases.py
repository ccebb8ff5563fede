"""Small CAN files that each stand for a kind of fault, run as a user would run them."""

import warnings
from pathlib import Path

import pytest

import ncs_sim

CASES = Path(__file__).parent / "can_cases"


def call(command, case, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = command(ncs_sim.load(CASES / f"{case}.toml").with_settings(settings))
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("case", "count", "microseconds", "warning"),
    [
        ("asc-names", 3, [270], ""),
        ("asc-rtr", 2, [2 * 49], ""),
        ("asc-savvy-fd", 3, [404], "does not say whether they switch"),
        ("brs-off", 500, [1424], ""),
        ("commented-out", 100, [270], ""),
        ("date-stamps", 3, [270], ""),
        ("delta-repeat", 200, [270], "read as differences"),
        ("dropcount", 2, [270], "dropped 1 of"),
        ("exact-overload", 4000, [224], ""),
        ("fd-flags0-8", 2, [121.5], ""),
        ("fd-last-stuff-bit", 2, [2 * 70], ""),
        ("fd-start", 2, [121.5], ""),
        ("fd-unmarked-classic-bus", 100, [8 * 270], "no classic frame"),
        ("j1939-long", 1, [2240], "J1939 transport frames"),
        ("pycan", 3, [270], ""),
        ("silent-bad-id", 100, [270], "no cycle time"),
        ("trc-esi", 4, [1424, 404, 1424, 404], ""),
        ("vff-nodef", 100, [121.5], ""),
        ("vff-short-enum", 100, [121.5], ""),
        ("whole-seconds", 40, [270], "far coarser than the frames"),
    ],
)
def test_frames_take_their_true_time(case, count, microseconds, warning):
    result, said = call(ncs_sim.simulate, case)
    lengths = ((result.packets.ended - result.packets.started) * 1e6).round(3).tolist()
    assert lengths == microseconds * (count // len(microseconds))
    assert warning in said and bool(said) == bool(warning)


def test_start_delays_stagger_the_messages():
    result, _ = call(ncs_sim.simulate, "start-delay")
    assert result.summary()["traffic"][0]["delay"]["max"] == pytest.approx(270e-6)


def test_a_bus_that_is_overloaded_without_the_rate_switch_is_not_certified():
    verdict, said = call(ncs_sim.certify, "brs-certified")
    assert not verdict.certified and "142 %" in said


def test_a_light_log_is_bounded_like_the_same_periodic_traffic():
    verdict, _ = call(ncs_sim.certify, "late-ecu")
    assert verdict.certified
    assert verdict.summary()["loops"][0]["worst_delay"] == pytest.approx(0.86e-3)


def test_a_loop_can_replace_messages():
    with pytest.raises(ncs_sim.ScenarioError, match="exclude"):
        call(ncs_sim.certify, "loop-replaces")
    verdict, _ = call(ncs_sim.certify, "loop-replaces", **{"traffic.bus.exclude": [0x100, "M1"]})
    assert verdict.certified
    assert [row["name"] for row in verdict.summary()["traffic"][0]["messages"]] == ["M2", "M3"]
