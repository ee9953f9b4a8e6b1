from types import SimpleNamespace

import pytest

from keystead_unixsocket import _poller
from keystead_unixsocket._poller import Poller

CALLS = 2000


@pytest.fixture
def receive(monkeypatch):
    """The polls, and the waits without one that succeeded, for answers that each take so long."""

    def run(answer_seconds, *, poll_seconds=1e-5, seconds=0.0005):
        state = SimpleNamespace(now=100.0, due=0.0, polls=0, sleeps=0)

        def poll(_):
            state.now, state.polls = state.now + poll_seconds, state.polls + 1
            return state.now >= state.due

        def recv_into(_):
            state.sleeps += state.now < state.due
            return 7

        waiting = SimpleNamespace(register=lambda *_: None, poll=poll)
        monkeypatch.setattr(_poller, "select", SimpleNamespace(poll=lambda: waiting, POLLIN=1))
        monkeypatch.setattr(_poller, "_now", lambda: state.now)
        poller = Poller(SimpleNamespace(recv_into=recv_into))
        poller.seconds = seconds
        for _ in range(CALLS):
            state.now += 0.01
            state.due = state.now + answer_seconds
            assert poller.receive(None) == 7
        return state.polls, state.sleeps

    return run


def test_a_quick_answer_is_awaited_without_sleeping_even_after_a_pause(receive):
    assert receive(0.0002)[1] == 0


def test_a_slow_daemon_is_soon_left_alone(receive):
    polls, sleeps = receive(0.002)
    assert sleeps == CALLS and 0 < polls < 500


def test_polling_stops_when_each_poll_waits_for_another_thread(receive):
    assert 0 < receive(0.0002, poll_seconds=0.005)[0] < 20


def test_nothing_is_polled_when_it_is_turned_off(receive):
    assert receive(0.0002, seconds=0) == (0, CALLS)
