"""`load_result`: open the folder that any command wrote."""

from typing import Any

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.storage.folder import Folder, read_folder
from ncs_sim.studies.capacity import Capacity
from ncs_sim.studies.compare import Comparison
from ncs_sim.studies.sweep import Sweep


def load_result(folder: Folder) -> Any:
    """What `simulate`, `certify`, `compare`, `sweep` or `capacity` returned, from its folder."""
    saved = read_folder(folder)
    if saved.kind == "run":
        from ncs_sim.storage.run import read_result

        return read_result(folder)
    if saved.kind == "certify":
        from ncs_sim.admission.verdict import read_verdict

        return read_verdict(folder)
    for study in (Comparison, Sweep, Capacity):
        if saved.kind == study._KIND:
            return study._read(saved)
    raise ScenarioError(
        f"{shown(saved.kind)} is a kind of result that this version does not know; upgrade ncs-sim",
        file=str(saved.folder),
    )
