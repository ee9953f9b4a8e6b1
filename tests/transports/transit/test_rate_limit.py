"""The rate limit, as a Transit client meets it."""

import contextlib
import time

import pytest

import keystead
from support.needs import eventually
from support.openbao import Api, TransitDaemon

ITEMS = {"batch_input": [{"plaintext": "aGk="}] * 40}


@pytest.fixture(scope="module")
def transit():
    with TransitDaemon(config="[limits]\ncalls_per_second = 1\n").start() as daemon:
        yield daemon


@pytest.fixture(scope="module")
def api(transit):
    with Api(transit.port, transit.new_token()) as api:
        yield api


def test_a_request_of_many_steps_is_one_call_and_is_refused_whole(api):
    def encrypt():  # which creates the key, too
        answer = api.post("encrypt/k", **ITEMS)
        assert answer.status in (200, 429)
        return answer.status == 200 and answer.data["batch_results"]

    assert all("ciphertext" in item for item in eventually(encrypt))
    eventually(lambda: not encrypt())


def test_it_shares_the_count_with_the_socket(transit, api):
    began, admitted = time.monotonic(), 0
    with transit.connect(token=api.token) as client:
        for _ in range(20):
            answer = api.post("random")
            if answer.status != 200:
                assert answer.status == 429 and "calls_per_second" in str(answer)
            admitted += answer.status == 200
            with contextlib.suppress(keystead.LimitExceeded):
                admitted += len(client.random(1))
    assert admitted <= 1 + time.monotonic() - began
