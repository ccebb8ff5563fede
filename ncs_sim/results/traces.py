"""A loop's arrays, computed from its record only when somebody asks for them."""

from collections.abc import Iterator, Mapping

import numpy as np

from ncs_sim.certificates.certificate import Certificate
from ncs_sim.core.clock import TICK, to_seconds
from ncs_sim.core.matrices import Array
from ncs_sim.integrators.steps import Index, Steps, subdivide
from ncs_sim.results.lyapunov import curve
from ncs_sim.results.record import LoopRecord

# These are the names in a saved result too.
KEYS = ("time", "states", "inputs", "outputs", "sample_times", "actuation_times", "lyapunov")
_FEWEST_POINTS, _MOST_POINTS, _POINTS_A_STEP = 1000, 200_000, 3
_STEPS_AT_ONCE = 16_384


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
        return curve(self._record, self._certificate)

    def _events(self) -> dict[str, Array]:
        history = self._record.history()
        stamps = np.asarray(history.stamps[:])
        acted, ticks = np.asarray(history.actuations[:]).reshape(-1, 2).T
        times = np.full(len(stamps), np.nan)
        times[np.searchsorted(stamps, acted)] = to_seconds(ticks)
        return {"sample_times": to_seconds(stamps), "actuation_times": times}

    def _trajectory(self) -> dict[str, Array]:
        trajectory = self._record.trajectory
        plant = trajectory.program.model.plant
        # Joining the parts afterwards would take twice the room.
        count, done = sum(len(time) for _, _, time in self._grid()), 0
        sizes = len(trajectory.x), len(plant.inputs), len(plant.outputs)
        times, (states, inputs, outputs) = np.empty(count), (np.empty((n, count)) for n in sizes)
        for steps, index, time in self._grid():
            part, done = slice(done, done + len(time)), done + len(time)
            times[part], states[:, part] = time, steps.states(index, time)
            if done == count:
                states[:, -1] = trajectory.x
            inputs[:, part] = steps.signal("inputs", index, time, states[:, part])
            outputs[:, part] = steps.signal("outputs", index, time, states[:, part])
        return {"time": times, "states": states, "inputs": inputs, "outputs": outputs}

    def _grid(self) -> Iterator[tuple[Steps, Index, Array]]:
        """Every step's start, so every sample and jump; points between them; and the end.

        They come in parts: some steps, which of them each point lies in, and the points' times.
        """
        trajectory, rows = self._record.trajectory, self._record.history().rows
        program, end = trajectory.program, to_seconds(trajectory.now)
        count = len(rows) // program.row_width + 1  # the end is a step of no length
        points = max(_FEWEST_POINTS, min(_POINTS_A_STEP * count, _MOST_POINTS))
        for first in range(0, count, _STEPS_AT_ONCE):
            last = first + _STEPS_AT_ONCE
            table = rows[first * program.row_width : (last + 1) * program.row_width]
            if last + 1 >= count:
                table.extend([end, trajectory.mode, *trajectory.x, *trajectory.held])
            steps = Steps(program, table)
            lengths = np.maximum(np.diff(steps.starts, append=end), 0.0)[:_STEPS_AT_ONCE]
            index, offsets, _ = subdivide(lengths, lengths * points / max(end, TICK))
            time = np.minimum(steps.starts[index] + offsets, end)
            following = min(steps.starts[-1], end) if last < count else np.inf
            distinct = np.diff(time, append=following) > 0
            yield steps, index[distinct], time[distinct]
