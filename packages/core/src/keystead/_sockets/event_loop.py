"""The one event loop of a worker: it waits for all connections, and groups their audit records."""

import logging
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar, Self

from keystead._model.blocking import this_thread
from keystead._model.errors import Error, InvalidState
from keystead._sockets.link import SECONDS_PER_TURN, Shared
from keystead._sockets.pool import CLOSING, Job, Pool

_TICK_SECONDS = 0.25
_EVENTS = 256  # of one turn
_BURST_SECONDS = 0.002
_RESPONSE_SECONDS = 0.05
_MAX_BACKOFF = 1023

_log = logging.getLogger("keystead")
_now = time.monotonic


class EventLoop:
    """Runs in a thread of its own for the length of a `with`."""

    _current: ClassVar["EventLoop | None"] = None

    def __init__(self, write_records: Callable[[list[Any]], None], threads: int) -> None:
        """`write_records` is the audit log's. `threads` is the size of each lane of the pool."""
        self._write_records = write_records
        self._epoll = select.epoll()
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._epoll.register(self._wakeup, select.EPOLLIN)
        self._posted: deque[tuple[Callable[..., object], tuple[Any, ...]]] = deque()
        self._post_lock = threading.Lock()
        self._stopped = False
        self._skips = self._backoff = 0
        self._thread = threading.Thread(target=self._run, name="keystead loop", daemon=True)
        self.shared = Shared(self._epoll, Pool(threads, self.post))
        self.shared.now = _now()

    @classmethod
    def current(cls) -> "EventLoop":
        if cls._current is None:
            raise InvalidState("this process has no event loop; start the transport in a daemon")
        return cls._current

    def __enter__(self) -> Self:
        self._thread.start()
        EventLoop._current = self
        return self

    def __exit__(self, *_: object) -> None:
        EventLoop._current = None
        self.post(self._stop)
        self._thread.join(1)

    def is_alive(self) -> bool:
        """Whether it began a turn just now. An idle one begins several in a second."""
        return _now() - self.shared.now < 4 * _TICK_SECONDS

    def responds(self) -> bool:
        """From another thread: whether it is busy with short turns, or begins one when asked."""
        if _now() - self.shared.now < _RESPONSE_SECONDS:
            return True
        self.post((turned := threading.Event()).set)
        return turned.wait(_RESPONSE_SECONDS)

    def post(self, function: Callable[..., object], *arguments: object) -> None:
        """From any thread: have the loop call this."""
        with self._post_lock:
            if not self._stopped:
                self._posted.append((function, arguments))
                os.eventfd_write(self._wakeup, 1)

    def _stop(self) -> None:
        with self._post_lock:
            self._stopped = True

    def _run(self) -> None:
        this_thread.records, this_thread.toll = self.shared.records, self.shared.toll
        this_thread.defer = self._defer
        while not self._stopped:
            try:
                self._serve()
            except Exception as error:  # as when out of memory. The other callers are still served.
                _log.error("the event loop met an unexpected %s", type(error).__name__)
                os.eventfd_write(self._wakeup, 1)  # for what that turn left undone
        self.shared.pool.close()
        self._epoll.close()
        os.close(self._wakeup)

    def _defer(self, caller: str, clean_up: Callable[[], None]) -> None:
        def done(error: BaseException | None) -> None:
            if error is not None:
                _log.error("releasing a key failed with %s", type(error).__name__)

        self.shared.pool.submit(Job(CLOSING, caller, clean_up, done))

    def _serve(self) -> None:
        shared, wait, pool = self.shared, self._epoll.poll, self.shared.pool
        links, answered, records = shared.links, shared.answered, shared.records
        next_tick = before = 0.0
        while not self._stopped:
            if shared.unfinished:
                events = wait(0, _EVENTS)
            elif shared.poll_seconds and shared.now - before < _BURST_SECONDS:
                events = self._poll() or wait(_TICK_SECONDS, _EVENTS)
            else:
                events = wait(_TICK_SECONDS, _EVENTS)
            before, shared.now, shared.poll_seconds = shared.now, _now(), 0.0
            for descriptor, _ in events:
                if link := links.get(descriptor):
                    link.on_event()
                elif descriptor == self._wakeup:
                    self._run_posted()
            if shared.unfinished:
                self._resume()
            if records:
                self._commit()
            while answered:
                answered.popleft().send_answers()
            if shared.now >= next_tick:
                next_tick = shared.now + _TICK_SECONDS
                self._tick()
            if pool.changed:  # last, so that a caller's records stay in the order of its requests
                pool.start_jobs()

    def _resume(self) -> None:
        """All backlogs share one allowance, or a caller could multiply it with connections."""
        unfinished, until = self.shared.unfinished, _now() + SECONDS_PER_TURN
        for link in list(unfinished):
            del unfinished[link]
            link.resume()
            if _now() > until:
                break

    def _poll(self) -> list[tuple[int, int]]:
        """Waking a process costs more than a small call. This stops when it no longer pays off."""
        if self.shared.pool.running:  # they need the interpreter
            return []
        if self._skips:
            self._skips -= 1
            return []
        poll, until = self._epoll.poll, _now() + self.shared.poll_seconds
        while not (events := poll(0, _EVENTS)):
            if _now() > until:
                self._skips, self._backoff = self._backoff, min(4 * self._backoff + 3, _MAX_BACKOFF)
                return events
            os.sched_yield()  # the caller may be waiting for this very core
        self._backoff >>= 1
        return events

    def _run_posted(self) -> None:
        os.eventfd_read(self._wakeup)
        for _ in range(len(self._posted)):
            function, arguments = self._posted.popleft()
            function(*arguments)

    def _commit(self) -> None:
        """One write for the records of this turn, before any of its answers leaves."""
        shared = self.shared
        try:
            self._write_records(shared.records)
        except Exception as cause:
            error = cause if isinstance(cause, Error) else Error("the audit log failed; report it")
            for link in shared.answered:
                link.withhold(error)
        shared.records.clear()

    def _tick(self) -> None:
        self.shared.buffers.tick()
        self.shared.pool.tick()
        for link in list(self.shared.links.values()):
            link.check_time()
