"""A result's folder as users name it, and what they are told when it fails them."""

import errno
import os
from pathlib import Path

from ncs_sim.core.errors import ScenarioError

Folder = str | os.PathLike[str]


def folder_failure(folder: Folder, verb: str, error: OSError) -> ScenarioError:
    """The message for a full disk, or for a folder that cannot be read or written to."""
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "free some space, or choose another folder" if full else "choose another folder"
    cause = error.strerror or str(error)
    if isinstance(error, FileExistsError | NotADirectoryError):
        cause = "a file stands where a folder must be"
    return ScenarioError(f"cannot {verb} the folder {str(Path(folder))!r} ({cause}); {remedy}")
