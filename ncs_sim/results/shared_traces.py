"""The arrays of a loop that shares its plant."""

from collections.abc import Sequence

from ncs_sim.core.matrices import Array
from ncs_sim.results.record import LoopRecord
from ncs_sim.results.traces import Traces


class SharedTraces(Traces):
    """Leaves out the other loops' inputs, and the states of their controllers."""

    def __init__(self, record: LoopRecord, inputs: Sequence[int]) -> None:
        super().__init__(record, None)
        self._own = {"states": list(record.states), "inputs": list(inputs)}

    def __getitem__(self, key: str) -> Array:
        whole = super().__getitem__(key)
        return whole[self._own[key]] if key in self._own else whole
