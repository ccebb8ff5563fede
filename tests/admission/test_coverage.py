"""No key may reach a proof without someone having decided what it means for that proof."""

import pytest
from builders import INTEGRATOR, every, scenario

import ncs_sim.scenario.scenario  # noqa: F401 (it defines every class of settings)
from ncs_sim.admission import coverage
from ncs_sim.admission.certify import admit
from ncs_sim.core.settings import Settings

# The table of a loop that each class describes.
TABLES = {
    "Loop": "",
    "Plant": "plant",
    "CertificateSettings": "certificate",
    "Disturbance": "disturbance",
    "Reference": "reference",
    "Signal": "reference",
    "Cost": "cost",
    "Sensor": "sensor",
    "Stations": "stations",
    "Task": "task",
    "Hold": "actuator",
}
REFUSED = {"": {"graph", "measures", "drives"}, "plant": {"fmu"}}
# These keys reach a proof only through the bounds on the delay, which either allow for them or
# give no bound; or they belong to a feature that `coupling` names, or to a family's own search.
ELSEWHERE = """format description duration seed tolerance max_events network networks gateways
    plants processors scheduler loops traffic kind name delay jitter jitter_distribution loss burst
    outages queue_limit queue_policy to_bad to_good start stop between bit_rate overhead_bytes
    slotted retry_limit data_bit_rate stuffing error_rate reservation length voltage battery_mah
    transmit_ma listen_ma idle_ma sleep_ma wake_time mains shares cycle schedule dynamic
    static_slots payload_bytes minislots macrotick action_offset minislot minislot_offset
    idle_phase idle_time propagation duration open acknowledge busy_threshold capture positions
    path_losses path_loss_exponent reference_loss tx_power noise energy links switches vlan buffer
    gates slot token_bytes ends file slotframe channels channel_error_rates standard target offset
    sender receiver priority via deadline data count id extended bytes period rate bus
    default_period periods periods_from channel include exclude ids rate_switch repeat times policy
    poll_bytes station model steps step then edges directed weight own agree_on poles A B E
    epsilon gamma N level"""


def classes(base=Settings):
    for cls in base.__subclasses__():
        if cls.__module__.startswith("ncs_sim.") and not cls.__name__.startswith("_"):
            yield cls
            yield from classes(cls)


def table_of(cls):
    if cls.__module__ == "ncs_sim.systems.controllers":
        return "controller"
    if cls.__module__.startswith("ncs_sim.triggers.") and cls.__name__ != "CentralScheduler":
        return "trigger"
    return TABLES.get(cls.__name__)


def test_every_key_is_classified():
    unknown = set()
    for cls in classes():
        keys, table = set(cls.model_fields), table_of(cls)
        if cls.__name__ == "SharedPlant":
            keys, table = keys - {"name", "disturbance"}, "plant"
        known = set(ELSEWHERE.split())
        if table is not None:
            known = coverage.COVERED[table] | REFUSED.get(table, set())
        unknown |= {f"{cls.__name__}.{key}" for key in keys - known}
    assert not unknown, "decide what these keys mean for the proofs, and list them"


def test_a_key_that_is_not_listed_stops_every_proof(monkeypatch):
    study = scenario(INTEGRATOR, 1, trigger=every(0.1), sensor={"drift": 0.01})
    assert admit(study).certified
    monkeypatch.setitem(coverage.COVERED, "sensor", frozenset())
    assert admit(study).reason == "loop: no proof covers the key 'sensor.drift'"


class Remembering:
    def update(self, sample):
        return -sample.values


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"trigger": "polled", "top": {"scheduler": {"period": 0.1}}}, "scheduler polls it"),
        ({"actuator": "model", "route": "sensor"}, "runs a model"),
        (
            {"actuator": {"kind": "sequence", "steps": 3}, "controller": Remembering()},
            "plays sequences",
        ),
        ({"controller": Remembering()}, "Python"),
        ({"controller": lambda y: -y}, "Python"),
        ({"network": {"kind": "ideal", "outages": [[0.2, 0.3]]}}, "outage"),
        ({"network": {"kind": "can", "error_rate": 1e-6}}, "error frames"),
        ({"network": {"kind": "tsch", "error_rate": 1e-6}}, "can be lost"),
        ({"network": "csma-cd"}, "random access"),
    ],
)
def test_a_stable_loop_with_a_feature_that_no_proof_covers_is_not_certified(keys, cause):
    verdict = admit(scenario(INTEGRATOR, 1, **{"trigger": every(0.1)} | keys))
    assert verdict.loops[0].stability == "unknown" and cause in verdict.reason
