"""Daemons on a machine whose disk and clock do as the test says. Nothing is mounted or set."""

import contextlib
import ctypes
import errno
import json
import mmap
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from support.daemon import Daemon, clean_environment
from support.needs import need

WRITE, CREATE, SYNC, REMOVE = 1, 2, 4, 8
ANY = WRITE | CREATE | SYNC | REMOVE
KILL = -1
CALLS = {errno.ENOSPC: WRITE | CREATE}  # a full disk still syncs and deletes

HERE = Path(__file__).parent


class Control(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("clock_offset", "slept", "error", "calls", "spared")),
        ("prefix", ctypes.c_char * 512),
    )


class Machine:
    """`with Machine() as machine, machine.daemon().start() as daemon:`"""

    def __init__(self):
        need(shutil.which("cc"), "a C compiler")
        self.folder = Path(tempfile.mkdtemp(prefix="keystead-machine-"))
        shim = self.folder / "shim.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, HERE / "shim.c", "-ldl"], check=True)
        self._lock = threading.Lock()
        self._launcher = subprocess.Popen(
            [sys.executable, "-P", HERE / "launcher.py"],
            env=clean_environment(LD_PRELOAD=shim),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, order):
        with self._lock:
            print(json.dumps(order, default=str), file=self._launcher.stdin, flush=True)
            return json.loads(self._launcher.stdout.readline())

    def daemon(self, config="", *, stepping=False):
        return ForkedDaemon(self, config, stepping)

    def new_folder(self):
        return Path(tempfile.mkdtemp(dir=self.folder))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._launcher.communicate()
        shutil.rmtree(self.folder)


class Forked:
    """As much of `Popen` as `Daemon` uses."""

    def __init__(self, machine, order):
        self._machine, self.returncode = machine, None
        self.pid = machine.ask(order)

    def poll(self):
        if self.returncode is None:
            self.returncode = self._machine.ask(self.pid)
        return self.returncode

    def wait(self, timeout):
        deadline = time.monotonic() + timeout
        while self.poll() is None:
            assert time.monotonic() < deadline, f"the daemon still runs after {timeout} s"
            time.sleep(0.002)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:  # not reaped, so the PID is still its own
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class ForkedDaemon(Daemon):
    def __init__(self, machine, config, stepping):
        super().__init__(config, {"KEYSTEAD_TEST_LOCKS": "1"})
        self._machine, self._folder = machine, machine.new_folder()
        self.plan = self._folder / "plan" if stepping else None
        """See `launcher.die_after_steps`."""
        (self._folder / "control").write_bytes(bytes(ctypes.sizeof(Control)))
        with (self._folder / "control").open("r+b") as file:
            self.control = Control.from_buffer(mmap.mmap(file.fileno(), 0))

    def spawn(self, *arguments):
        self.begin("serve", *arguments)

    def begin(self, *arguments):
        """Start any command in the daemon's place."""
        files = {name: self._folder / name for name in ("log", "control")}
        files["log"].touch()
        order = {"env": self.env, "arguments": arguments, "plan": self.plan, **files}
        self.process = Forked(self._machine, order)

    def log(self):
        return (self._folder / "log").read_text()

    @contextlib.contextmanager
    def failing(self, prefix, error, *, after=0, calls=None):
        """Changes to the files in the home that start with `prefix` fail, but for the first few."""
        control = self.control
        control.prefix = os.fsencode(f"{self.home.resolve()}/{prefix}")
        control.calls, control.spared = calls or CALLS.get(error, ANY), after
        control.error = error
        try:
            yield
        finally:
            control.error = 0
