"""A loop's arrays, computed from its record only when somebody asks for them."""

from collections.abc import Iterator, Mapping

import numpy as np

from ncs_sim.certificates.certificate import Certificate
from ncs_sim.core.clock import TICK, to_seconds
from ncs_sim.core.matrices import Array
from ncs_sim.integrators.steps import Steps, subdivide
from ncs_sim.results.lyapunov import curve
from ncs_sim.results.record import LoopRecord

# These are the names in a saved result too.
KEYS = ("time", "states", "inputs", "outputs", "sample_times", "actuation_times", "lyapunov")
_FEWEST_POINTS, _MOST_POINTS, _POINTS_A_STEP = 1000, 200_000, 3
_POINTS_AT_ONCE = 65_536


class Traces(Mapping[str, Array]):
    def __init__(self, record: LoopRecord, certificate: Certificate | None) -> None:
        self._record, self._certificate = record, certificate
        self._known: dict[str, Array] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(KEYS)

    def __len__(self) -> int:
        return len(KEYS)

    def __getitem__(self, key: str) -> Array:
        if key not in self._known:
            if key == "lyapunov":
                self._known[key] = self._lyapunov()
            elif key.endswith("_times"):
                self._known |= self._events()
            else:
                self._known |= self._trajectory()
        return self._known[key]

    def forget(self) -> None:
        """Free the arrays. They are computed again if they are asked for."""
        self._known = {}

    def _lyapunov(self) -> Array:
        if self._certificate is None:
            return np.zeros((3, 0))
        return curve(self._record.whole(), self._certificate)

    def _events(self) -> dict[str, Array]:
        record = self._record.whole()
        stamps = np.array(record.stamps)
        acted, ticks = np.array(record.actuations).reshape(-1, 2).T
        times = np.full(len(stamps), np.nan)
        times[np.searchsorted(stamps, acted)] = to_seconds(ticks)
        return {"sample_times": to_seconds(stamps), "actuation_times": times}

    def _trajectory(self) -> dict[str, Array]:
        """Every step's start, so every sample and jump; points between them; and the end."""
        trajectory = self._record.whole().trajectory
        program, end = trajectory.program, to_seconds(trajectory.now)
        rows = np.append(trajectory.rows, [end, trajectory.mode, *trajectory.x, *trajectory.held])
        steps = Steps(program, rows)
        lengths = np.maximum(np.diff(steps.starts, append=end), 0.0)
        points = max(_FEWEST_POINTS, min(_POINTS_A_STEP * len(lengths), _MOST_POINTS))
        index, offsets, _ = subdivide(lengths, lengths * points / max(end, TICK))
        time = np.minimum(steps.starts[index] + offsets, end)
        distinct = np.diff(time, append=np.inf) > 0
        index, time = index[distinct], time[distinct]
        parts = (slice(k, k + _POINTS_AT_ONCE) for k in range(0, len(time), _POINTS_AT_ONCE))
        states = np.hstack([steps.states(index[part], time[part]) for part in parts])
        states[:, -1] = trajectory.x
        return {
            "time": time,
            "states": states,
            "inputs": steps.signal("inputs", index, time, states),
            "outputs": steps.signal("outputs", index, time, states),
        }
