import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
# The tests run in one process for each core, so more threads would only get in the way.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("FEDROOT_DATA") or ROOT.parent / "shared" / "data")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, also set as FEDROOT_DATA. Skips the test if it is absent."""
    if not (DATA / "a9a").exists():
        reason = "needs the real data sets: set FEDROOT_DATA to their folder"
        if os.environ.get("FEDROOT_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    os.environ["FEDROOT_DATA"] = str(DATA)
    return DATA


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing a report's plots takes longer than most runs here, and has tests of its own."""
    monkeypatch.setattr("fedroot.experiments._report.plots.draw_all", lambda study: [])


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="slow: pass --slow to run it"))
