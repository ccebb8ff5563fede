"""Where work that can be redone is kept between runs."""

import os
import sys
from pathlib import Path


def cache_folder() -> Path:
    """The folder NCS_SIM_CACHE, or else the system's usual one. It may not exist yet."""
    if chosen := os.environ.get("NCS_SIM_CACHE"):
        return Path(chosen)
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "ncs-sim"
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "ncs-sim"
