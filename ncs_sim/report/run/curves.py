"""Curves cut to the time on show, and thinned to what a page can resolve."""

import numpy as np

from ncs_sim.core.matrices import Array

COLUMNS = 1500


def visible(time: Array, values: Array, start: float, stop: float, columns: int = COLUMNS) -> Array:
    """Rows of (time, value). A crowded curve keeps each column's first, least, greatest and last
    value, so no peak is lost."""
    first = max(int(np.searchsorted(time, start, "left")) - 1, 0)
    last = int(np.searchsorted(time, stop, "right")) + 1
    time, values = time[first:last], values[first:last]
    if not (drawable := (values > -1e200) & (values < 1e200)).all():
        values = np.where(drawable, values, np.nan)
    if len(time) <= 4 * columns:
        return np.column_stack([time, values])
    heads = np.unique([0, *np.searchsorted(time, np.linspace(start, stop, columns + 1))])
    heads = heads[heads < len(time)]
    tails = np.append(heads[1:], len(time)) - 1
    middles = (time[heads] + time[tails]) / 2
    low, high = np.fmin.reduceat(values, heads), np.fmax.reduceat(values, heads)
    rising = values[tails] >= values[heads]
    extremes = np.where(rising, [low, high], [high, low])
    times = np.column_stack([time[heads], middles, middles, time[tails]])
    levels = np.column_stack([values[heads], *extremes, values[tails]])
    return np.column_stack([times.ravel(), levels.ravel()])


def held(time: Array, values: Array, jumps: Array) -> tuple[Array, Array]:
    """A signal that has its new value at each of `jumps`, with the old one put in before it."""
    # An instant of the grid may lie a rounding error from the jump that it stands for.
    jumping = np.zeros(len(time) + 1, bool)
    jumping[np.searchsorted(time, jumps * (1 - 1e-14))] = True  # NaN falls past the end
    places = np.flatnonzero(jumping[1:-1]) + 1
    return np.insert(time, places, time[places]), np.insert(values, places, values[places - 1])


def band(
    time: Array, values: Array, start: float, stop: float
) -> tuple[Array, Array, Array, Array]:
    """For each column that has points: its middle, and their least, mean and greatest value."""
    columns = COLUMNS // 5
    column = np.minimum((time - start) / (stop - start) * columns, columns - 1).astype(np.intp)
    low, high = np.full(columns, np.inf), np.full(columns, -np.inf)
    np.minimum.at(low, column, values)
    np.maximum.at(high, column, values)
    counts = np.bincount(column, minlength=columns)
    used = np.flatnonzero(counts)
    mean = np.bincount(column, values, columns)[used] / counts[used]
    return start + (used + 0.5) * (stop - start) / columns, low[used], mean, high[used]
