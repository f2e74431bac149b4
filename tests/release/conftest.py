import pytest

from tests.release import built


@pytest.fixture(scope="session")
def old():
    """Release 0.1."""
    return built.release("0.1")


@pytest.fixture(scope="session")
def second():
    """Release 0.2, the first with wires, node keys and recordings."""
    return built.release("0.2")


@pytest.fixture(scope="session", params=built.COMMITS)
def release(request):
    """Each release in turn."""
    return built.release(request.param)
