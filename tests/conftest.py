import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.cases import EXTERNAL

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The matrices are small, and threads only get in the way of parallel test workers."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def external():
    if not EXTERNAL.is_dir():
        pytest.skip("external data files are absent")
    return EXTERNAL
