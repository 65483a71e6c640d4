import pytest

from positioning.client import sender
from tests.support.cluster import InProcess, Nats


@pytest.fixture
def nats(tmp_path):
    with Nats(tmp_path) as server:
        yield server


@pytest.fixture
def nodes(tmp_path, postgres, nats):
    return InProcess(tmp_path, postgres.new_database(), nats)


@pytest.fixture(autouse=True)
def impatient_senders(monkeypatch):
    """Or one that a failed test leaves behind would hold up the rest for minutes."""
    monkeypatch.setattr(sender, "PATIENCE_S", 20.0)
