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
def never_plots(no_plots):
    """No test of a deployment looks at the plots."""
