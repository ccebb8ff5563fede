"""What a shared processor leaves behind."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class ProcessorLog:
    """Each row of the arrays is (position in `owners`, first tick, last tick)."""

    name: str
    owners: list[str]
    jobs: NDArray[np.int64]
    """From each job's release to its end, or to the end of the run."""
    slices: NDArray[np.int64]
    """The stretches in which a job had the processor."""
