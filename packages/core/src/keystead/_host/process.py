"""The daemon's process: its limits, its signals, and what it tells systemd."""

import contextlib
import ctypes
import os
import resource
import select
import signal
import socket
import sys
import time
from collections.abc import Iterator

from keystead._model.limits import MIB

STOP = (signal.SIGTERM, signal.SIGINT)

_PR_SET_PDEATHSIG = 1
_PR_SET_DUMPABLE = 4
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MOST_DESCRIPTORS = 65_536
_libc = ctypes.CDLL(None)


def _prctl(option: int, value: int) -> None:
    _libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def harden() -> None:
    """No core dumps, no debugger of the same user, and room for many connections."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    _prctl(_PR_SET_DUMPABLE, 0)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _MOST_DESCRIPTORS)), hard))


def tune() -> None:
    """For a process that serves a crowd."""
    # The event loop gives up the interpreter at each system call, and by default would wait 5 ms
    # each time for a thread that computes to give it back.
    sys.setswitchinterval(0.0002)
    # By default glibc hands a large block back to the kernel as soon as it is freed. The next large
    # call then pays for thousands of page faults, while it holds the interpreter.
    _glibc("mallopt", _M_ARENA_MAX, 1)
    _glibc("mallopt", _M_MMAP_THRESHOLD, 32 * MIB)
    _glibc("mallopt", _M_TRIM_THRESHOLD, 128 * MIB)


def give_memory_back() -> None:
    """What `tune` has had kept."""
    _glibc("malloc_trim", 0)


def _glibc(function: str, *arguments: int) -> None:
    if call := getattr(_libc, function, None):  # another C library may lack it
        call(*arguments)


def stop_with_parent(parent: int) -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
    if os.getppid() != parent:
        os.kill(os.getpid(), signal.SIGTERM)


def notify(*lines: str) -> None:
    """The sd_notify protocol. Without systemd it does nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
            out.setblocking(False)
            out.sendto("\n".join(lines).encode(), address.replace("@", "\0", address[0] == "@"))


@contextlib.contextmanager
def reloading() -> Iterator[None]:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
    try:
        yield
    finally:
        notify("READY=1")


def feed_watchdog() -> None:
    if os.environ.get("WATCHDOG_USEC"):
        notify("WATCHDOG=1")


class Signals:
    """Turns signals into something to wait for, so that none interrupts a step halfway."""

    def __init__(self, *numbers: int) -> None:
        self._reader, self._writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._descriptor = signal.set_wakeup_fd(self._writer, warn_on_full_buffer=False)
        self._handlers = {number: signal.signal(number, lambda *_: None) for number in numbers}

    def wait(self, seconds: float) -> set[int]:
        waiting = select.poll()
        waiting.register(self._reader, select.POLLIN)
        return set(os.read(self._reader, 256)) if waiting.poll(seconds * 1000) else set()

    def close(self) -> None:
        signal.set_wakeup_fd(self._descriptor)
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        os.close(self._reader)
        os.close(self._writer)
