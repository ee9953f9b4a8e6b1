"""The store's own clock, by which waits are counted. It may run slow, and never fast.

It follows the time since a host's boot, which nobody can set. Time in which no host was up is lost.
"""

import contextlib
import functools
import os
import time
from pathlib import Path

from keystead._storage.records import CLOCK, ONLY, Clock
from keystead._storage.sealed_store import Transaction

TICK_SECONDS = 600.0
"""The most that a reboot takes from the count, where Keystead was running."""

_AFTER_A_REBOOT = 86_400.0


@functools.cache
def _boot() -> str:
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.uname().nodename}"  # a container may have an uptime of its own
    return os.urandom(16).hex()


def _uptime() -> float:
    # Tools that fake a process's time shift its other clocks too, and leave this file alone.
    with contextlib.suppress(OSError, ValueError):
        return float(Path("/proc/uptime").read_text().partition(" ")[0])
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _is_this_boot(last: Clock) -> bool:
    return last.boot == _boot() and last.uptime <= _uptime()


class StoreClock:
    def __init__(self, shared: bool) -> None:
        self._shared = shared
        self._first_seen: tuple[Clock | None, float] = None, 0.0

    def read(self, transaction: Transaction) -> float:
        """Also writes the reading down, unless this host has done so lately."""
        last: Clock | None = transaction.get(CLOCK, ONLY)
        elapsed = last.elapsed + self._since(last) if last else 1.0
        if last is None or not _is_this_boot(last) or elapsed - last.elapsed > TICK_SECONDS / 10:
            now = Clock(elapsed=elapsed, boot=_boot(), uptime=_uptime(), written=time.time())
            transaction.put(CLOCK, ONLY, now)
        return elapsed

    def peek(self, last: Clock | None) -> tuple[float, bool]:
        """The reading, and whether it is time to write it down."""
        passed = self._since(last) if last else 0.0
        return (last.elapsed if last else 0.0) + passed, passed >= TICK_SECONDS

    def _since(self, last: Clock) -> float:
        """Time that has certainly passed since it was written."""
        uptime = _uptime()
        if _is_this_boot(last):
            return max(uptime - last.uptime, 0.0)
        if self._first_seen[0] != last:
            self._first_seen = last, uptime
        seen = uptime - self._first_seen[1]
        if self._shared:  # its writer may be another host, which is up
            return seen
        return max(seen, min(uptime, time.time() - last.written, _AFTER_A_REBOOT))
