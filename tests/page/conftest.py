import pytest

from tests.mesh.fixtures import emulated, line
from tests.page.staged import Staged


@pytest.fixture(scope="module")
def host():
    """A network namespace with nothing running in it."""
    with emulated(line(2)) as mesh:
        yield mesh["n1"]


@pytest.fixture
def staged(host):
    daemon = Staged()
    with daemon.serving(host) as daemon.server:
        yield daemon
    assert daemon.log == []
