import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    # The matrices are tiny, and the workers would fight over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["NCS_SIM_FAST"] = "off"  # so that no test compiles by accident
    # One fresh certificate cache for a whole test run; its workers inherit it.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="ncs-sim-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["NCS_SIM_CACHE"] = folder.name


@pytest.fixture
def real_traffic():
    """The folder of real CAN files, which are not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "traffic"
    if not folder.is_dir():
        pytest.skip("the real CAN files are not here")
    return folder
