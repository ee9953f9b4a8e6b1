from concurrent.futures import ThreadPoolExecutor

import pytest

from support.relay import Relay


@pytest.fixture
def pool():
    threads = ThreadPoolExecutor(16)
    yield threads
    threads.shutdown(wait=False, cancel_futures=True)


@pytest.fixture
def relay(shared_daemon):
    with Relay(shared_daemon) as running:
        yield running


@pytest.fixture
def old_relay(shared_daemon):
    with Relay(shared_daemon, old=True) as running:
        yield running


@pytest.fixture(params=["relay", "old_relay"])
def any_relay(request):
    return request.getfixturevalue(request.param)
