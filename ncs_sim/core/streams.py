"""Random streams that depend on the seed and the source's name, and on nothing else."""

import hashlib
import random

import numpy as np


class Streams:
    def __init__(self, seed: int) -> None:
        self.seed = seed

    def _key(self, name: tuple[str, ...]) -> int:
        return int.from_bytes(hashlib.sha256(ascii((self.seed, name)).encode()).digest())

    def scalars(self, *name: str) -> random.Random:
        """For one draw at a time. Of its methods, only random() is fixed across Python versions."""
        return random.Random(self._key(name))

    def arrays(self, *name: str) -> np.random.Generator:
        return np.random.default_rng(self._key(name))
