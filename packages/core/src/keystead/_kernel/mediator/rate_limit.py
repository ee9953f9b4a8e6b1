"""`[limits] calls_per_second`: each identity's calls, counted over all workers of a daemon.

This is the generic cell rate algorithm. An identity's whole state is the moment up to which it has
used its allowance, so one whose moment has passed needs no cell.
"""

import fcntl
import mmap
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

from keystead._config.settings import LimitSettings
from keystead._kernel.data_manager import ClientNode
from keystead._kernel.mediator.routes import Route
from keystead._model.blocking import Toll, this_thread
from keystead._model.errors import RateLimited, quote
from keystead._requests.administration import ReadAudit
from keystead._requests.base import Request
from keystead._requests.lifecycle import Release

_SECOND = 10**9
_ROWS = 8192
_CELLS = 8
"""In a row. With more callers in one row and second, the idlest gets a new burst."""
_LOCK_TRIES = 50


def is_free(client: ClientNode, route: Route, request: Request[Any]) -> bool:
    """Whether a request only goes on with, or ends, what an earlier call began."""
    if isinstance(request, Release):
        return not client.children.keys().isdisjoint(request.handles)
    if isinstance(request, ReadAudit):
        return request.cursor is not None and request.cursor == client.audit_cursor
    if route.context is None:
        return False
    context = client.children.get(getattr(request, "handle", 0))
    return isinstance(context, route.context) and context.prepaid


class RateLimit:
    def __init__(
        self, rate: int, *, shared: bool, clock: Callable[[], int] = time.monotonic_ns
    ) -> None:
        """One that is `shared` is made before the fork. `rate` is at least 1."""
        self._rate = rate
        self._clock = clock
        self._interval = _SECOND // rate
        self._burst = self._interval * (rate - 1)
        self._names = memoryview(mmap.mmap(-1, 8 * _ROWS * _CELLS)).cast("q")
        self._moments = memoryview(mmap.mmap(-1, 8 * _ROWS * _CELLS)).cast("q")
        self._threads = threading.Lock()
        self._processes: int | None = None
        if shared:  # the kernel frees a file's locks when their holder dies
            self._processes = os.memfd_create("keystead rate limit")
            weakref.finalize(self, os.close, self._processes)

    @classmethod
    def of(cls, settings: LimitSettings, *, shared: bool) -> "RateLimit | None":
        return cls(rate, shared=shared) if (rate := settings.calls_per_second) else None

    def charge(self, identity: str) -> None:
        """Count a call, or raise `RateLimited` and count nothing."""
        toll = this_thread.toll or Toll()
        if toll.admitted is None:
            toll.admitted = self._admit(identity)
        if not toll.admitted:
            raise RateLimited(
                f"{quote(identity)} is over its limit of {self._rate} calls a second; wait and "
                "call again, use a batch call, or raise [limits] calls_per_second"
            )

    def _admit(self, identity: str) -> bool:
        name = hash(identity)  # which a fork leaves the same
        row = name % _ROWS * _CELLS
        with self._threads:
            locked = self._lock(row)
            try:
                cell, now = self._cell(row, name), self._clock()
                moment = max(self._moments[cell], now)
                if moment - now > self._burst:
                    return False
                self._moments[cell] = moment + self._interval
                return True
            finally:
                if locked is not None:
                    fcntl.lockf(locked, fcntl.LOCK_UN, 1, row)

    def _cell(self, row: int, name: int) -> int:
        names = self._names[row : row + _CELLS].tolist()
        if name in names:
            return row + names.index(name)
        cell = min(range(row, row + _CELLS), key=self._moments.__getitem__)
        self._moments[cell], self._names[cell] = 0, name
        return cell

    def _lock(self, row: int) -> int | None:
        """The file, if its lock was had. A worker that hangs with it must not stop the others.

        Without the lock, two calls at the same moment may count as one.
        """
        if (file := self._processes) is not None:
            for _ in range(_LOCK_TRIES):
                try:
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, row)
                    return file
                except OSError:
                    pass
        return None
