import gc
import os

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["CVXPY_PERSP_COMPILE"] = "wait"  # so that no test depends on the state of the cache
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")

LONGEST = ("test_fuzz.py", "test_parallel.py", "test_neighbourhoods.py", "test_integers.py")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that two processes finish together."""
    items.sort(key=lambda item: item.path.name not in LONGEST)
    gc.freeze()  # or each full collection would walk every library that has been imported


@pytest.fixture
def the_long_way(monkeypatch):
    """Every re-solve goes through presolve and an engine, as those of a large model do."""
    monkeypatch.setattr("cvxpy_persp.api.session.has_kernels", lambda: False)
