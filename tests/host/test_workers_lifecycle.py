"""Starting, stopping and being replaced, with one process and with several."""

import base64
import http.client
import json
import os
import socket
import sys
import threading

import pytest

import keystead
from support.daemon import COMMAND
from support.fleet import outcome
from support.needs import eventually, free_port
from support.wire import Wire

DATA = b"4111 1111"
with_and_without_workers = pytest.mark.parametrize("workers", ["1", "2"])

# As a service manager does: the sockets become descriptors 3 and up of the daemon's own process.
ACTIVATE = """import fcntl, os, sys
passed = [fcntl.fcntl(int(each), fcntl.F_DUPFD_CLOEXEC, 100) for each in sys.argv[1].split()]
for number, descriptor in enumerate(passed, 3):
    os.dup2(descriptor, number)
os.environ.update(LISTEN_FDS=str(len(passed)), LISTEN_PID=str(os.getpid()))
os.execv(sys.argv[2], sys.argv[2:])
"""
# Holds a call in the provider until the test lets it go.
HELD = """import os, pathlib, time, keystead_cli
from keystead import spi
from keystead._kernel.backends.router import Router
home, choose = pathlib.Path(os.environ["KEYSTEAD_HOME"]), Router.for_random
def held(*arguments):
    spi.leave_loop()
    (home / f"held-{os.urandom(8).hex()}").touch()
    while not (home / "go").exists():
        time.sleep(0.01)
    return choose(*arguments)
Router.for_random = held
keystead_cli.main()
"""


def with_transit(port):
    return f'[transports.transit]\nlisten = "127.0.0.1:{port}"'


@with_and_without_workers
def test_a_stop_turns_newcomers_away_and_finishes_the_calls_in_flight(make_daemon, workers):
    daemon = make_daemon(f"drain_seconds = 50\n{with_transit(port := free_port())}")
    daemon.start("--workers", workers, command=[sys.executable, "-c", HELD])
    web = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    with daemon.connect() as idle, Wire(daemon.address) as wire:
        token = idle.create_identity("shop").token
        wire.send(["random", {"count": 16}])
        web.request("POST", "/v1/transit/random/16", "{}", {"X-Vault-Token": token})
        eventually(lambda: len(list(daemon.home.glob("held-*"))) == 2)
        daemon.process.terminate()
        eventually(lambda: outcome(daemon.connect) is keystead.Unavailable)
        assert daemon.process.poll() is None
        (daemon.home / "go").touch()
        status, value = wire.receive()
        assert (status, len(value)) == ("ok", 16)
        assert len(base64.b64decode(json.load(web.getresponse())["data"]["random_bytes"])) == 16
        assert daemon.process.wait(40) == 0  # idle connections do not hold it up
    web.close()


@with_and_without_workers
def test_a_call_that_never_ends_holds_a_stop_up_only_for_the_drain(make_daemon, workers):
    daemon = make_daemon("drain_seconds = 0.1")
    daemon.start("--workers", workers, command=[sys.executable, "-c", HELD])
    with Wire(daemon.address) as wire:
        wire.send(["random", {"count": 16}])
        eventually(lambda: list(daemon.home.glob("held-*")))
        assert daemon.stop() == 0
        assert wire.receive() is None


@with_and_without_workers
def test_on_a_managers_sockets_a_restart_fails_no_call(make_daemon, workers):
    with (
        socket.socket(socket.AF_UNIX) as local,
        socket.create_server(("127.0.0.1", 0)) as tcp,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
    ):
        daemon = make_daemon(with_transit(tcp.getsockname()[1]))
        local.bind(daemon.address)
        local.listen()
        manager.bind(notify := str(daemon.home / "notify"))
        manager.settimeout(60)
        daemon.env |= {"NOTIFY_SOCKET": notify, "WATCHDOG_USEC": "30000000"}
        passed = [tcp.fileno(), local.fileno()]
        command = [sys.executable, "-c", ACTIVATE, " ".join(map(str, passed)), *COMMAND]

        def told():
            while (message := manager.recv(1024)) == b"WATCHDOG=1":
                pass
            return message

        daemon.spawn("--workers", workers, command=command, pass_fds=passed)
        assert told().startswith(b"READY=1\nSTATUS=serving")
        assert manager.recv(1024) == b"WATCHDOG=1"
        with daemon.connect(timeout=60) as ks:
            assert ks.status().workers == int(workers)  # all of them, before it is called ready
            key, tags, done = ks.create_key("k", "HS256"), [], threading.Event()

            def call():
                while not done.wait(0.001):
                    try:
                        tags.append(key.mac(DATA))
                    except keystead.Error as error:
                        tags.append(error)

            (caller := threading.Thread(target=call)).start()
            try:
                eventually(lambda: tags)
                daemon.process.terminate()
                assert told() == b"STOPPING=1"
                assert daemon.process.wait(60) == 0
                web = http.client.HTTPConnection(*tcp.getsockname(), timeout=60)
                web.request("GET", "/v1/sys/health")
                before = len(tags)
                daemon.spawn("--workers", workers, command=command, pass_fds=passed)
                assert web.getresponse().status == 200
                web.close()
                eventually(lambda: len(tags) > before + 1)
            finally:
                done.set()
                caller.join()
            assert set(tags) == {key.mac(DATA)}
        assert daemon.stop() == 0
        assert os.path.exists(daemon.address)
