"""The arithmetic of the rate limit, and its sharing between processes."""

import contextlib
import fcntl
import os
import signal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystead._kernel.mediator.rate_limit import RateLimit
from keystead.spi import RateLimited

SECOND = 10**9


def admitted(limit, calls, identity="bob"):
    count = 0
    for _ in range(calls):
        with contextlib.suppress(RateLimited):
            limit.charge(identity)
            count += 1
    return count


@pytest.mark.parametrize("rate", [1, 3, 1000])
def test_a_seconds_worth_comes_at_once_and_refusals_do_not_count(rate):
    now = SECOND
    limit = RateLimit(rate, shared=False, clock=lambda: now)
    assert admitted(limit, 2000) == rate
    assert admitted(limit, 2000, "carol") == rate
    now += SECOND // rate + 1
    assert admitted(limit, 2000) == 1
    now += 3600 * SECOND
    assert admitted(limit, 2000) == rate


@given(st.integers(1, 20), st.lists(st.tuples(st.integers(0, 700), st.integers(0, 30))))
def test_it_admits_what_a_token_bucket_does(rate, steps):
    now, thousandths = SECOND, 1000 * rate
    limit = RateLimit(rate, shared=False, clock=lambda: now)
    for milliseconds, calls in steps:
        now += milliseconds * 10**6
        thousandths = min(thousandths + milliseconds * rate, 1000 * rate)
        expected = min(calls, thousandths // 1000)
        thousandths -= 1000 * expected
        assert admitted(limit, calls) == expected


def test_more_identities_than_cells_are_never_refused_for_one_another():
    limit = RateLimit(1, shared=False, clock=lambda: SECOND)
    assert sum(admitted(limit, 1, f"uid:{number}") for number in range(70_000)) == 70_000


def test_a_process_shares_the_count_and_holds_up_no_other_when_it_hangs():
    limit = RateLimit(10, shared=True, clock=lambda: SECOND)
    if not (child := os.fork()):
        try:
            admitted(limit, 4)
            fcntl.lockf(limit._processes, fcntl.LOCK_EX)
            os.kill(os.getpid(), signal.SIGSTOP)
        finally:
            os._exit(0)
    try:
        assert os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1])
        assert admitted(limit, 20) == 6
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
