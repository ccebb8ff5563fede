"""`load_result`: open the folder that any command wrote."""

from typing import Any

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.folders import Folder
from ncs_sim.storage.folder import read_folder
from ncs_sim.storage.run import read_result
from ncs_sim.storage.study import STUDIES, read_study
from ncs_sim.storage.verdict import read_verdict


def load_result(folder: Folder) -> Any:
    """Open what a command wrote with --out, or what `save` wrote. Nothing is run or unpickled.

    Args:
        folder: The folder, from this version of ncs-sim or an earlier one.

    Returns:
        What `simulate`, `certify` or the study returned.

    Raises:
        ScenarioError: If the folder holds no result, a damaged one, or one of a newer format.

    Example:
        >>> folder = ncs_sim.simulate("tabuada").save("results", figures=None)
        >>> ncs_sim.load_result(folder)
        <Result: 1 loop, 10 s, seed 0>
    """
    saved = read_folder(folder)
    if saved.kind == "run":
        return read_result(folder)
    if saved.kind == "certify":
        return read_verdict(folder)
    if saved.kind in STUDIES:
        return read_study(saved)
    raise ScenarioError(
        f"{shown(saved.kind)} is a kind of result that this version does not know; upgrade ncs-sim",
        file=str(saved.folder),
    )
