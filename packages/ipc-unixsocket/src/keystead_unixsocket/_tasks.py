"""How a task waits for its answer: its event loop watches the socket."""

import asyncio
import contextlib
import math
from threading import get_ident
from time import monotonic
from typing import Any

from keystead_unixsocket._calls import Call, error_of
from keystead_unixsocket._wire import Wire

# Calls are written together, but not all at the end: the daemon works while more are made.
_BATCH = 16
_PAUSE_SECONDS = 0.001
_TIMER_SECONDS = 0.01  # the least between two searches for overdue calls


async def call(wire: Wire, request: Any, trace: dict[str, str] | None) -> Any:
    loop = asyncio.get_running_loop()
    watcher = wire.watchers.get(loop) or _Watcher(wire, loop)
    call = wire.send(request, trace, len(wire.unsent) % _BATCH == _BATCH - 1 or not wire.calls)
    try:
        call.future = future = loop.create_future()
        call.bell = watcher.bell
        if not (watcher.attending and watcher.timer):
            watcher.attend()
        if call.reply is None:  # only now, since a thread may be reading
            await future
    except GeneratorExit:
        raise  # the garbage collector, which must not use the socket
    except BaseException:
        wire.abandon_call(call)
        wire.hand_over()
        raise
    try:
        return call.reply.value
    except AttributeError:
        pass
    raise error_of(call)


async def close(wire: Wire, seconds: float) -> None:
    loop = asyncio.get_running_loop()
    watcher = wire.watchers.get(loop) or _Watcher(wire, loop)
    try:
        while awaited := [each for each in list(wire.calls.values()) if not each.abandoned]:
            if awaited[0].deadline <= monotonic():  # its own loop may have ended
                wire.expire(awaited[0])
            watcher.flush()
            await asyncio.sleep(_PAUSE_SECONDS)
        # Waiting for the daemon's own close means that the client's keys are released by then.
        wire.hang_up()
        deadline = monotonic() + seconds
        while not wire.ending and monotonic() < deadline:
            await asyncio.sleep(_PAUSE_SECONDS)
    finally:
        wire.end()
        watcher.detach()


def _wake(future: "asyncio.Future[None] | None") -> None:
    if future and not future.done():
        future.set_result(None)


class _Watcher:
    """One event loop's use of a wire, until either ends. It has one timer for all its calls."""

    def __init__(self, wire: Wire, loop: asyncio.AbstractEventLoop) -> None:
        self._wire = wire
        self._loop = loop
        self._thread = 0  # while the loop reads
        self._writing = False
        self.attending = False  # a flush is coming
        self.timer: asyncio.TimerHandle | None = None
        self.bell = self._ring
        with wire.lock:
            for earlier in list(wire.watchers):
                if earlier.is_closed():
                    wire.watchers.pop(earlier, None)
            self._number = -1 if wire.ending else wire.socket.fileno()
            if self._number >= 0:
                loop.add_reader(self._number, self._read)
                wire.watchers[loop] = self

    def attend(self) -> None:
        """See to it that a new call is written, and times out."""
        if self._number < 0:
            return
        if not self.attending and self._wire.unsent:
            self.attending = True
            self._loop.call_soon(self.flush)
        if self.timer is None:
            self._set_timer(monotonic() + min(self._wire.timeout, 3600))

    def nudge(self) -> None:
        """From any thread: there is something to write."""
        if not self.attending:
            with contextlib.suppress(RuntimeError):  # the loop is closed
                self._loop.call_soon_threadsafe(self.flush)

    def flush(self) -> None:
        if self._number < 0:
            return
        self.attending = False
        self._wire.flush()
        self.attending = blocked = self._wire.has_output()
        if blocked and not self._writing:
            self._loop.add_writer(self._number, self.flush)
        elif self._writing and not blocked:
            self._loop.remove_writer(self._number)
        self._writing = blocked

    def detach(self) -> None:
        if self._number >= 0:
            with contextlib.suppress(OSError):  # after a fork, the socket is closed already
                self._loop.remove_reader(self._number)
                self._loop.remove_writer(self._number)
            self._number = -1
            if self.timer:
                self.timer.cancel()
            self._wire.watchers.pop(self._loop, None)
            self._wire.dispose()

    def _ring(self, call: Call) -> None:
        if self._thread == get_ident():
            _wake(call.future)
        else:
            with contextlib.suppress(RuntimeError):  # the loop is closed
                self._loop.call_soon_threadsafe(_wake, call.future)

    def _read(self) -> None:
        wire = self._wire
        try:
            if wire.reader.setdefault(0, self) is self:
                self._thread = get_ident()
                wire.read()
        finally:
            if wire.reader.get(0) is self:
                self._thread = 0
                del wire.reader[0]
                wire.hand_over()
            if wire.ending:
                self.detach()

    def _set_timer(self, due: float) -> None:
        self.timer = self._loop.call_later(due - monotonic(), self._time_up, due)

    def _time_up(self, due: float) -> None:
        """A loop that was held up could not write or read meanwhile, so its calls get that long."""
        now = monotonic()
        self.timer = self._loop.call_later(min(now - due, self._wire.timeout), self._expire, now)

    def _expire(self, now: float) -> None:
        self.timer, soonest = None, math.inf
        for call in list(self._wire.calls.values()):
            if call.bell is self.bell:
                if call.deadline <= now:
                    self._wire.expire(call)
                if call.reply is None:
                    soonest = min(soonest, call.deadline)
        if soonest < math.inf:
            self._set_timer(max(soonest, now + _TIMER_SECONDS))
