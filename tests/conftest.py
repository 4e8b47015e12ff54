import os

import pytest
from hypothesis import HealthCheck, settings

from shared_files import SHARED, posteriors, real_posteriors

os.environ["MPLBACKEND"] = "Agg"
# The tests run side by side, and so do the programs that they start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of those compiles the package again

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the data and test posteriors in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def targets(shared):
    return posteriors().TARGETS


@pytest.fixture(scope="session")
def real(shared):
    return real_posteriors().REAL
