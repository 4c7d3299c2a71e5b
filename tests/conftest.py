import os

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run one process a core

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--bulk", action="store_true", help="take bulk steps at small counts too")


@pytest.fixture(scope="session", autouse=True)
def _bulk_steps(request):
    """With `--bulk`, every test of the exact engine's law becomes one of bulk steps."""
    if request.config.getoption("--bulk"):
        from abm.engines.counts import exact

        eager = {"first": 0.0, "patience": 20.0, "population": 0.0, "fewest": 1.0, "margin": 1.0}
        exact.TUNING = exact.TUNING._replace(**eager)
