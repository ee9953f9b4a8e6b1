import contextlib
import uuid

import pytest

from keystead._storage import seal
from support.backups import PASSPHRASE
from support.clocks import Clocks
from support.command import InProcess
from support.daemon import Daemon
from support.fleet import Fleet
from support.postgres import Cluster

CHECKED = {"KEYSTEAD_TEST_LOCKS": "1"}


@pytest.fixture
def make_daemon():
    """Makes daemons that are not started yet, and ends them after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda config="", env=None: stack.enter_context(Daemon(config, CHECKED | (env or {})))


@pytest.fixture
def daemon(make_daemon):
    """A running daemon that this test has to itself."""
    return make_daemon().start()


@pytest.fixture(scope="session")
def shared_daemon():
    with Daemon(env=CHECKED).start() as running:
        yield running


@pytest.fixture
def ks(shared_daemon):
    """The admin's client of a daemon that other tests use too: call keys by `name`."""
    with shared_daemon.connect() as client:
        yield client


@pytest.fixture
def name():
    return f"k{uuid.uuid4().hex[:12]}"


@pytest.fixture
def impatient(monkeypatch):
    """For a test that calls a daemon which it has ended: clients do not wait for the next one."""
    for wait in ("RESTART_SECONDS", "CRASH_SECONDS"):
        monkeypatch.setattr(f"keystead._client.dialer.{wait}", 0)


@pytest.fixture
def clocks(monkeypatch):
    return Clocks(monkeypatch)


@pytest.fixture
def cheap_stretching(monkeypatch):
    """For passphrases that are stretched in this process."""
    monkeypatch.setitem(seal._COST, "memory_kib", 64)
    monkeypatch.setitem(seal._COST, "iterations", 1)


@pytest.fixture
def command(tmp_path, monkeypatch, cheap_stretching):
    """The command on a new home, run in a folder with a file `data` and a passphrase file `pw`."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").write_bytes(b"an order")
    (tmp_path / "pw").write_text(PASSPHRASE)
    return InProcess(tmp_path / "home")


@pytest.fixture(scope="session")
def postgres():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture
def fleet(postgres):
    """A new database without daemons. The test may stop the server."""
    with Fleet(postgres, CHECKED) as made:
        yield made
        postgres.thaw()
        postgres.start()
