"""Plants that several loops share."""

from ncs_sim.core.settings import Name
from ncs_sim.systems.plant import Plant
from ncs_sim.systems.signals import Disturbance


class SharedPlant(Plant):
    """A plant with a name, which loops give as their `plant`. It has every key of `Plant`.

    Example: `{"name": "tanks", "A": [[-1, 1], [1, -1]], "B": [[1, 0], [0, 1]]}`.
    """

    name: Name
    """What the loops call it."""
    disturbance: Disturbance | None = None
    """The signal and the white noise that enter it as w."""
