import pytest

from fedroot.server._deploy import delivery, sites
from tests.deploy.network import Network


@pytest.fixture
def net(tmp_path, monkeypatch):
    monkeypatch.setattr(delivery, "POLL_SECONDS", (0, 0))
    monkeypatch.setattr(sites, "RETRY_SECONDS", 0)
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    return Network(tmp_path)


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """Drawing a report's plots takes longer than most runs here, and has tests of its own."""
    monkeypatch.setattr("fedroot.experiments._report.plots.draw_all", lambda study: [])
