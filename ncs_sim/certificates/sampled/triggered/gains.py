"""The observer's gains. They are only a design: the proof checks whatever comes out."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from ncs_sim.certificates.conditions import Range
from ncs_sim.certificates.family import Unprovable
from ncs_sim.certificates.sampled.exponentials import gramian
from ncs_sim.certificates.sampled.triggered.motion import JointMotion
from ncs_sim.core.matrices import Array

_PACE = 5.0  # times the usual decay: twice the rate of the loop's slowest pole
_UNOBSERVABLE = (
    "the observer could not be designed, so the outputs seem not to show every state; measure "
    'more of them, or try observer = "kalman"'
)


class ObserverDesign(NamedTuple):
    poles: tuple[complex, ...] = ()
    """In 1/s. With none, it is a Kalman filter."""
    process_noise: tuple[tuple[float, ...], ...] = ()
    """The intensity of the disturbance's white noise."""
    sensor_noise: tuple[float, ...] = ()
    """Standard deviations."""


def observer_gain(
    motion: JointMotion, design: ObserverDesign, interval: float, rate: float
) -> Array:
    """For samples so far apart. The error's square should fall at least at this rate."""
    if not len(motion.unknown):
        return np.zeros((0, 0))
    step = motion.error_step(Range(interval, interval)).constant
    seen = motion.sensed @ motion.unknown.T
    # A quick estimate lets the trigger trust it, but a hidden mode may be too slow for that.
    for pace in (_PACE * rate, rate):
        with suppress(ValueError, np.linalg.LinAlgError), warnings.catch_warnings(action="ignore"):
            if design.poles:
                gain = _for_poles(motion, step, seen, np.array(design.poles), interval, pace)
            else:
                gain = _kalman(motion, step * np.exp(pace * interval), seen, design, interval)
            if np.abs(np.linalg.eigvals(motion.correction(gain) @ step)).max() < 1:
                return gain
    raise Unprovable(_UNOBSERVABLE)


def _kalman(
    motion: JointMotion, step: Array, seen: Array, design: ObserverDesign, interval: float
) -> Array:
    A, E = motion.loop.sampled.A, motion.loop.E
    intensity = E @ design.process_noise @ E.T if design.process_noise else np.eye(len(A))
    process = np.pad(gramian(A.T, intensity, interval), (0, len(step) - len(A)))
    # A little noise on every state keeps the filter from trusting any of them for good.
    process += 1e-4 * np.trace(process) / len(step) * np.eye(len(step))
    measurement = np.square(design.sensor_noise or 0.0) + 1e-4 * np.diag(seen @ process @ seen.T)
    prior = scipy.linalg.solve_discrete_are(step.T, seen.T, process, np.diag(measurement))
    return np.linalg.solve(seen @ prior @ seen.T + np.diag(measurement), seen @ prior).T


def _for_poles(
    motion: JointMotion, step: Array, seen: Array, poles: np.ndarray, interval: float, rate: float
) -> Array:
    """The copy of a controller runs uncorrected, unless it forgets its errors too slowly."""
    order, wanted = motion.loop.order, np.exp(poles * interval)
    others = np.linalg.eigvals(step[order:, order:])
    slow = np.abs(others) > np.exp(-rate * interval)
    if not slow.any():
        gain = _placed(step[:order, :order], (seen @ step)[:, :order], wanted)
        return np.pad(gain, ((0, len(step) - order), (0, 0)))
    others[slow] = np.abs(wanted).max() * 0.9 ** np.arange(1, slow.sum() + 1)
    return _placed(step, seen @ step, np.concatenate([wanted, others]))


def _placed(step: Array, seen: Array, wanted: np.ndarray) -> Array:
    """L for which step − L·seen has these eigenvalues."""
    size = len(step)
    if len(seen) == 1:  # Ackermann's formula, which allows repeated poles
        powers = np.array([np.linalg.matrix_power(step, k) for k in range(size + 1)])
        polynomial = np.tensordot(np.poly(wanted).real[::-1], powers, 1)
        return polynomial @ np.linalg.solve((seen @ powers[:-1])[:, 0], np.eye(size)[:, -1:])
    from scipy.signal import place_poles

    repeats = np.array([np.sum(wanted[:k] == pole) for k, pole in enumerate(wanted)])
    return place_poles(step.T, seen.T, wanted * 0.999**repeats).gain_matrix.T
