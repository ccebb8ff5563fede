"""Which keys of a loop the proofs have been checked against.

A key that is not listed here stops every proof, so that a new feature is never certified by
oversight. Listing one states that each family either models it or refuses it by itself, or that
it cannot change a loop's stability, or that it acts only through the bounds on the delay.
"""

from collections.abc import Set

from ncs_sim.core.settings import Settings
from ncs_sim.equations.expressions import uses
from ncs_sim.equations.parser import DRAWS
from ncs_sim.scenario.loop import Loop, coupling
from ncs_sim.systems.model import Model

_LISTS = {
    "": """name count offset offset_step route sensor_bytes control_bytes compute_time on_loss
        priority id extended divergence_limit plant controller trigger certificate disturbance
        reference cost sensor stations task via actuator""",
    "plant": """states inputs disturbances parameters dynamics outputs A B C D E system x0 u0
        equilibrium input_limits input_delay""",
    "controller": """kind law K states dynamics parameters A B C D system x0 equilibrium discrete
        Q R Ti Td N beta period""",
    "trigger": """kind label period decay window r1 r2 fallback at check_period min_interval
        max_interval rule delta theta sigma P lipschitz""",
    "certificate": "method theta epsilons P c_w c_max levels max_delay polytope sets file",
    "disturbance": "signal file columns interpolation start stop bound noise noise_step",
    "reference": "signal file columns interpolation start stop",
    "cost": "Q R",
    "sensor": "nodes protocol noise drift knows observer",
    "stations": "sensor controller actuator",
    "actuator": "kind",
    "task": "processor priority deadline sample_at min_time times overrun",
}
COVERED = {table: frozenset(keys.split()) for table, keys in _LISTS.items()}
"""By the table of [[loops]] that holds them; "" is the loop's own."""


_STARTS = ("plant.x0.", "controller.x0.", "disturbance.")  # keys that change no equation


def is_coupled(loop: Loop) -> bool:
    return loop.graph is not None or isinstance(loop.plant, str)


def drawn_keys(model: Model) -> list[str]:
    return [key for key, tree in model.formulas.items() if uses(DRAWS, tree)]


def drawn_numbers(model: Model) -> list[str]:
    """The keys in its equations that each seed draws anew."""
    return [key for key in drawn_keys(model) if not key.startswith(_STARTS)]


def unproved_feature(loop: Loop) -> str:
    """Why no proof of a single loop applies, on any network; or ""."""
    if tie := coupling(loop):
        return f"no proof applies, because {tie}"
    return unlisted_key(loop)


def unlisted_key(loop: Loop, also: Set[str] = frozenset()) -> str:
    """A sentence on a key in use that is not covered, or "". `also` has keys that are."""
    for table, covered in COVERED.items():
        settings = getattr(loop, table) if table else loop
        if isinstance(settings, Settings):
            for key in sorted(settings.model_fields_set - covered - also):
                if getattr(settings, key) != type(settings).model_fields[key].default:
                    return f"no proof covers the key {'.'.join(filter(None, (table, key)))!r}"
    return ""
