"""What a family of proofs is asked to prove."""

from dataclasses import dataclass

from ncs_sim.certificates.conditions import Conditions
from ncs_sim.certificates.observer import Observer
from ncs_sim.certificates.settings import CertificateSettings
from ncs_sim.systems.model import Model


@dataclass(frozen=True)
class Question:
    """Is this loop stable, when it is sampled and delayed like this? Times are in seconds."""

    model: Model
    settings: CertificateSettings
    """Its `max_delay` is not read."""
    max_delay: float = 0.0
    """Each sample acts within this time of being taken."""
    intervals: tuple[float, float] | None = None
    """The shortest and longest time between samples; None if the proof's own rule chooses."""
    decay: float | None = None
    """The dynamic trigger's `decay` in 1/s, if it was given."""
    fallback: float | None = None
    """The dynamic trigger's cap on its fall-back, if it was given."""
    fallback_only: bool = False
    """Skip the longer intervals. The fall-back and the start set are those of the full search."""
    conditions: Conditions | None = None
    """The whole timing and loss, for a family that judges a trigger which it does not steer."""
    observer: Observer | None = None
    """The sensor's observer, which lets a dynamic trigger work from outputs."""
    sensor_noise: tuple[float, ...] = ()
    """The standard deviations that a Kalman filter is designed for."""
    early_samples: bool = True
    """Whether a sample may come before the time that the trigger chose, as with reservation."""
