"""`[limits] calls_per_second`."""

import contextlib
import hmac
import io
import time

import pytest

import keystead
from keystead._kernel.mediator.rate_limit import RateLimit
from keystead._requests.lifecycle import Release
from support.backups import PASSPHRASE
from support.limits import MIB

RATE = 20
CONFIG = f"[limits]\ncalls_per_second = {RATE}\n"


class Clock:
    now = 10**9

    def allow(self, calls):
        self.now += calls * 10**9 // RATE


@pytest.fixture
def clock(monkeypatch):
    """Of the rate limit in this process. It stands still."""
    made = Clock()
    monkeypatch.setitem(RateLimit.__init__.__kwdefaults__, "clock", lambda: made.now)
    return made


@pytest.fixture
def limited(tmp_path, clock, cheap_stretching):
    (tmp_path / "keystead.toml").write_text(CONFIG)
    with keystead.open(tmp_path) as client:
        yield client


def exhaust(client):
    for calls in range(10_000):
        try:
            client.random(1)
        except keystead.LimitExceeded:
            return calls
    raise AssertionError("no call was refused")


def test_a_refused_call_says_why_does_nothing_and_is_on_record(limited, clock):
    key = limited.create_key("k", "HS256")
    assert exhaust(limited) == RATE - 1
    for _ in range(50):
        with pytest.raises(
            keystead.LimitExceeded, match=r"'admin'.* 20 calls a second; wait.*calls_per_second"
        ):
            key.destroy()
    clock.allow(2)
    assert len(key.mac_many([b"m"] * 100)) == 100
    records = list(limited.audit(key="k", allowed=False))
    assert sum(each.get("repeats", 1) for each in records) == 50 > len(records)
    assert {each["action"] for each in records} == {"destroy_key"}


def test_closing_is_free_unless_nothing_is_closed(limited, clock):
    key = limited.create_key(None, "HS256")
    exhaust(limited)
    key.close()
    with pytest.raises(keystead.LimitExceeded):
        limited._connection.call(Release([10**6]))
    clock.allow(1)
    assert limited.status().live_keys == 0


def test_a_backup_a_restore_and_a_long_log_are_one_call_each(limited, clock):
    for _ in range(600):
        clock.allow(1)
        limited.random(1)
    limited.create_key("k", "HS256")
    exhaust(limited)
    file = io.BytesIO()
    with pytest.raises(keystead.LimitExceeded):
        limited.backup(file, passphrase=PASSPHRASE)
    clock.allow(3)
    assert limited.backup(file, passphrase=PASSPHRASE).keys == 1
    assert limited.restore(io.BytesIO(file.getvalue()), passphrase=PASSPHRASE).keys == 1
    assert len(list(limited.audit())) > 600
    assert exhaust(limited) == 0


@pytest.mark.parametrize("size", [0, 10, MIB, 2 * MIB + 1, 3 * MIB])
def test_an_update_is_taken_whole_or_not_at_all(limited, clock, size):
    stream = limited.import_key(None, b"k" * 32, algorithm="HS256").mac_stream()
    exhaust(limited)
    with pytest.raises(keystead.LimitExceeded):
        stream.update(bytes(size))
    clock.allow(1)
    stream.update(bytes(size))
    clock.allow(1)
    assert stream.finalize() == hmac.digest(b"k" * 32, bytes(size), "sha256")


@pytest.mark.parametrize("workers", ["1", "2"])
def test_it_counts_over_connections_and_workers_and_spares_other_identities(make_daemon, workers):
    daemon = make_daemon(CONFIG).start("--workers", workers)
    with contextlib.ExitStack() as stack:
        admin = stack.enter_context(daemon.connect())
        token, other = (admin.create_identity(name).token for name in ("bob", "carol"))
        clients = [stack.enter_context(daemon.connect(token=token)) for _ in range(8)]
        began = time.monotonic()
        calls = sum(map(exhaust, clients))
        assert RATE <= calls <= RATE * (1 + time.monotonic() - began) + 1
        with daemon.connect(token=other) as carol:
            assert exhaust(carol) >= RATE


def test_a_call_that_leaves_the_event_loop_counts_once(make_daemon):
    daemon = make_daemon("[limits]\ncalls_per_second = 1\n").start()
    with daemon.connect() as admin:
        token = admin.create_identity("bob").token
    with daemon.connect(token=token) as bob:
        assert bob.create_key("k", "Ed25519").name == "k"


def test_a_reload_leaves_it_to_the_next_start(daemon):
    daemon.configure("[limits]\ncalls_per_second = 1\n")
    daemon.reload()
    assert "restart for limits" in daemon.log()
    with daemon.connect() as client:
        assert len({client.random(16) for _ in range(50)}) == 50
