"""A worker that hangs is replaced, and one that is only slow is not."""

import contextlib
import os
import signal
import sys
import threading
import time

import pytest

from support.fleet import workers_of
from support.needs import eventually
from support.processes import freeze, is_running, stopped

DATA = b"4111 1111"
HUNG_SECONDS = 3

# A step waits while a file of its name is in the home. SIGUSR1 takes the interpreter lock for good,
# and SIGUSR2 the event loop.
GATED = f"""import ctypes, os, pathlib, signal, time, keystead_cli
from keystead import spi
from keystead._host import workers
from keystead._host.engine import Engine
from keystead._kernel.backends.router import Router
from keystead._sockets.event_loop import EventLoop
workers.HUNG_SECONDS, workers._STALE_SECONDS = {HUNG_SECONDS}, 1
home = pathlib.Path(os.environ["KEYSTEAD_HOME"])
def gate(owner, name):
    step = getattr(owner, name)
    def gated(*arguments, **options):
        spi.leave_loop()  # as before any slow step
        if (home / name).exists():
            (home / f"{{name}}-{{os.getpid()}}").touch()
        while (home / name).exists():
            time.sleep(0.01)
        return step(*arguments, **options)
    setattr(owner, name, gated)
gate(Engine, "start"), gate(Engine, "reload"), gate(Engine, "close"), gate(Router, "for_random")
def hold_the_lock(*_):
    os.mkdir(home / "hung")
    while True:
        ctypes.PyDLL(None).sleep(600)
def hold_the_loop():
    os.mkdir(home / "hung")
    time.sleep(600)
signal.signal(signal.SIGUSR1, hold_the_lock)
signal.signal(signal.SIGUSR2, lambda *_: EventLoop.current().post(hold_the_loop))
keystead_cli.main()
"""


@pytest.fixture
def pool(make_daemon):
    daemon = make_daemon("drain_seconds = 50")
    daemon.start("--workers", "2", command=[sys.executable, "-c", GATED])
    eventually(lambda: "with 2 workers" in daemon.log())
    return daemon


def client_of(pool, worker):
    with stopped(workers_of(pool) - {worker}):
        return pool.connect(timeout=60)


@contextlib.contextmanager
def gate(pool, step):
    """Holds the step up. Yields a function that returns the workers that are held in it."""
    (pool.home / step).touch()
    try:
        yield lambda: {int(file.name.split("-")[1]) for file in pool.home.glob(f"{step}-*")}
    finally:
        (pool.home / step).unlink()


def outlast_the_limit():
    time.sleep(HUNG_SECONDS + 1)


@pytest.mark.parametrize(
    ("how", "words"),
    [
        (signal.SIGSTOP, "has been stopped"),
        (signal.SIGUSR1, "has hung"),
        (signal.SIGUSR2, "has hung"),
    ],
)
def test_a_hung_worker_is_replaced_and_its_callers_go_on(pool, how, words):
    victim, healthy = workers_of(pool)
    with client_of(pool, victim) as ks, client_of(pool, healthy) as other:
        key = ks.create_key("k", "HS256")
        tag = key.mac(DATA)
        os.kill(victim, how)
        eventually(lambda: other.status().workers == 1)
        with pool.connect() as newcomer:
            assert newcomer.key("k").mac(DATA) == tag
        assert key.mac(DATA) == tag
        eventually(lambda: other.status().workers == 2)
        assert not is_running(victim) and healthy in workers_of(pool)
        assert other.verify_audit().problem is None
    assert f"(process {victim}) {words} for {HUNG_SECONDS} s; killing it" in pool.log()
    assert pool.log().count("killing") == 1


@pytest.mark.parametrize("how", [signal.SIGUSR1, signal.SIGUSR2])
def test_newcomers_do_not_wait_for_a_hung_worker_to_be_replaced(pool, how):
    victim, _ = workers_of(pool)
    with stopped([pool.process.pid]), contextlib.ExitStack() as clients:
        os.kill(victim, how)
        try:
            eventually((pool.home / "hung").exists)
            time.sleep(0.1)  # a loop that has only just begun a turn is taken to be well
            for _ in range(10):  # all the while, the hung one has the fewest connections
                assert len(clients.enter_context(pool.connect(timeout=20)).random(16)) == 16
        finally:
            os.kill(victim, signal.SIGKILL)


def test_slow_calls_reloads_and_starts_are_no_hang(make_daemon):
    pool = make_daemon().start("--workers", "3", command=[sys.executable, "-c", GATED])
    eventually(lambda: "with 3 workers" in pool.log())
    calling, reloading, restarting = workers_of(pool)
    with client_of(pool, calling) as ks:
        answers = []
        call = threading.Thread(target=lambda: answers.append(ks.random(16)))
        with (
            gate(pool, "for_random") as in_call,
            gate(pool, "reload") as in_reload,
            gate(pool, "start") as in_start,
        ):
            call.start()
            os.kill(reloading, signal.SIGHUP)
            os.kill(restarting, signal.SIGKILL)
            eventually(lambda: in_call() and in_reload() and in_start())
            outlast_the_limit()
            assert workers_of(pool) == {calling, reloading, *in_start()}
        call.join()
        assert len(answers[0]) == 16
        eventually(lambda: ks.status().workers == 3)
    assert "killing" not in pool.log()


def test_a_worker_may_take_its_time_to_stop(pool):
    worker, _ = workers_of(pool)
    with gate(pool, "close") as in_close:
        os.kill(worker, signal.SIGTERM)
        eventually(in_close)
        outlast_the_limit()
        assert is_running(worker)
    eventually(lambda: "another takes over" in pool.log())
    assert "killing" not in pool.log()


def test_time_in_which_the_supervisor_stood_still_too_does_not_count(pool):
    workers = workers_of(pool)
    with stopped(workers):
        with stopped([pool.process.pid]):
            outlast_the_limit()
        time.sleep(0.3)  # it wakes first, and looks
    with pool.connect() as ks:
        eventually(lambda: ks.status().workers == 2)
    assert workers_of(pool) == workers and "killing" not in pool.log()


def test_a_worker_that_is_stopped_while_it_starts_is_replaced(pool):
    with gate(pool, "start") as in_start:
        os.kill(min(workers_of(pool)), signal.SIGKILL)
        (starting,) = eventually(in_start)
        freeze(starting)
    eventually(lambda: not is_running(starting))
    with pool.connect() as ks:
        eventually(lambda: ks.status().workers == 2)
