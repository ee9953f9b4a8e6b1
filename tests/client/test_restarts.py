"""What callers see of a daemon that stops and starts."""

import asyncio
import hmac
import signal
import threading
import time

import pytest

import keystead
from keystead._client import dialer
from support.needs import eventually
from support.relay import PATIENCE

SECRET = bytes(range(32))
TAG = hmac.digest(SECRET, b"m", "sha256")


@pytest.fixture
def patient(monkeypatch):
    """A daemon may start slowly on a busy machine."""
    monkeypatch.setattr(dialer, "RESTART_SECONDS", 60)
    monkeypatch.setattr(dialer, "CRASH_SECONDS", 60)


@pytest.fixture
def pauses(monkeypatch):
    """The pauses of blocking calls. They take no time, but the dialer's clock counts them."""
    taken = []

    class Clock:
        time = staticmethod(time.time)

        @staticmethod
        def monotonic():
            return sum(taken)

    monkeypatch.setattr(dialer, "time", Clock)
    monkeypatch.setattr(
        "keystead._client.connection.Connection.sleep", lambda _, s: taken.append(s)
    )
    return taken


class Load:
    """Threads on one client and tasks on another. All compute MACs, and one of each rotates."""

    def __init__(self, daemon, pool, *, changes):
        self._address, self._stop = daemon.address, threading.Event()
        self.client = daemon.connect(timeout=60)
        self._shared = self.client.import_key("shared", SECRET, "HS256")
        self.rotations = {name: 0 for name in ("thread", "task") if changes}
        self.rounds = dict.fromkeys(range(12), 0)
        for name in self.rotations:
            self.client.create_key(name, "HS256")
        self._running = [pool.submit(self._thread, number) for number in range(4)]
        self._running.append(pool.submit(asyncio.run, self._tasks()))

    def _thread(self, number):
        while not self._stop.wait(0.001):
            assert self._shared.mac(b"m") == TAG
            if self.rotations and number == 0:
                self.client.key("thread").rotate()
                self.rotations["thread"] += 1
            self.rounds[number] += 1

    async def _tasks(self):
        async def task(number):
            while not self._stop.is_set():
                assert await shared.mac(b"m") == TAG
                if self.rotations and number == 4:
                    await (await client.key("task")).rotate()
                    self.rotations["task"] += 1
                self.rounds[number] += 1
                await asyncio.sleep(0.001)

        async with keystead.connect_async(self._address, timeout=60) as client:
            shared = await client.key("shared")
            await asyncio.gather(*map(task, range(4, 12)))

    def wait_for_everyone(self):
        def went_on():
            assert not [each.result() for each in self._running if each.done()]
            return all(self.rounds[number] > count + 1 for number, count in before.items())

        before = dict(self.rounds)
        eventually(went_on)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        with self.client:
            for each in self._running:
                each.result(PATIENCE)


@pytest.mark.parametrize("workers", ["1", "2"])
def test_a_planned_restart_fails_no_call_and_makes_each_change_once(
    make_daemon, pool, patient, workers
):
    daemon = make_daemon().start("--workers", workers)
    with Load(daemon, pool, changes=True) as load:
        for _ in range(2):
            load.wait_for_everyone()
            assert daemon.stop() == 0
            daemon.start("--workers", workers)
        load.wait_for_everyone()
    with daemon.connect() as ks:
        made = {name: len(ks.key(name).info().versions) - 1 for name in load.rotations}
    assert made == load.rotations


def test_repeatable_calls_survive_a_crash(daemon, pool, patient):
    with Load(daemon, pool, changes=False) as load:
        load.wait_for_everyone()
        assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL
        daemon.start()
        load.wait_for_everyone()


def test_a_change_is_sent_again_only_after_the_daemons_word(relay, pool, name):
    with keystead.connect(relay.address) as ks:
        key = ks.create_key(name, "HS256")
        relay.hold("rotate_key")
        rotation = pool.submit(key.rotate)
        relay.held()
        relay.stop()
        assert rotation.result(PATIENCE).number == 2
        for last in ((), ("error", "LimitExceeded", "too much"), ("stopping", "garbled")):
            relay.hold("rotate_key")
            rotation = pool.submit(key.rotate)
            relay.held()
            relay.cut(*last)
            with pytest.raises(keystead.Unavailable, match="may or may not"):
                rotation.result(PATIENCE)
        assert (relay.count("rotate_key"), len(key.info().versions)) == (5, 2)


def test_a_change_that_was_never_written_is_made_on_the_next_connection(any_relay, name):
    with keystead.connect(any_relay.address) as ks:
        key = ks.create_key(name, "HS256")
        any_relay.cut()
        assert key.rotate().number == 2


def test_a_request_that_keeps_ending_the_connection_is_given_up(any_relay, pool):
    with keystead.connect(any_relay.address) as ks:
        for _ in range(3):
            any_relay.hold("random")
        call = pool.submit(ks.random, 1)
        for _ in range(3):
            any_relay.held()
            any_relay.cut()
        with pytest.raises(keystead.Unavailable, match="closed the connection"):
            call.result(PATIENCE)


def test_many_callers_make_one_connection_and_reopen_each_key_once(relay, pool, name):
    secrets = [bytes([n]) * 32 for n in range(4)]
    expected = [hmac.digest(secret, b"m", "sha256") for secret in secrets] * 8
    with keystead.connect(relay.address) as ks:
        keys = [ks.import_key(f"{name}/{n}", secrets[n], "HS256") for n in range(4)]
        relay.stop()
        assert list(pool.map(lambda key: key.mac(b"m"), keys * 8)) == expected
    assert (len(relay.connections), relay.count("open_key")) == (2, 4)

    async def main():
        async with keystead.connect_async(relay.address) as client:
            keys = [await client.key(f"{name}/{n}") for n in range(4)]
            relay.stop()
            assert await asyncio.gather(*(key.mac(b"m") for key in keys * 8)) == expected

    asyncio.run(main())
    assert (len(relay.connections), relay.count("open_key")) == (4, 12)


@pytest.mark.parametrize(
    ("stopped_ago", "timeout", "wait"),
    [(0, 30, 15), (7, None, 8), (60, 30, 0), (0, 5, 5), (None, 30, 4)],
)
def test_the_wait_for_the_next_daemon_is_bounded_and_spent_once(
    relay, pauses, stopped_ago, timeout, wait
):
    with keystead.connect(relay.address, timeout=timeout) as ks:
        relay.refuse()
        relay.cut() if stopped_ago is None else relay.stop(stopped_ago)
        with pytest.raises(keystead.Unavailable, match="keystead serve"):
            ks.whoami()
        assert max(0, wait - 1) <= sum(pauses) <= wait + 1e-6
        for _ in range(5):
            with pytest.raises(keystead.Unavailable, match="keystead serve"):
                ks.whoami()
        assert sum(pauses) <= (15 if timeout == 5 else wait) + 1e-6


def test_a_first_connection_does_not_wait(tmp_path, pauses):
    with pytest.raises(keystead.Unavailable, match="keystead serve"):
        keystead.connect(tmp_path / "none.sock")
    with pytest.raises(keystead.Unavailable, match="keystead serve"):
        asyncio.run(keystead.connect_async(tmp_path / "none.sock"))
    assert pauses == []


def test_closing_a_client_ends_the_wait(relay, pool, patient):
    ks = keystead.connect(relay.address, timeout=None)
    relay.refuse()
    relay.stop()
    waiting = pool.submit(ks.whoami)
    time.sleep(0.05)
    ks.close()
    with pytest.raises(keystead.InvalidState, match="closed"):
        waiting.result(PATIENCE)
