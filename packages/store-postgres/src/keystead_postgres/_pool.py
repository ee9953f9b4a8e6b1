"""A bounded pool of connections, from which no call comes back later than its deadline."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import attrs
import psycopg

from keystead import Error
from keystead_postgres import _errors
from keystead_postgres._connector import Connector
from keystead_postgres._link import Link
from keystead_postgres._settings import Host

T = TypeVar("T")

_TRIES = 3


@attrs.define(eq=False)
class _Waiter:
    connecting: bool = False
    failure: Error | None = None


class Pool:
    def __init__(self, connector: Connector, size: int, timeout: float) -> None:
        self._connector = connector
        self.location = connector.location
        self._size = size
        self.timeout = timeout
        self._changed = threading.Condition()
        self._queue: deque[_Waiter] = deque()
        self._links: dict[Link, Host] = {}  # lent or idle
        self._idle: list[Link] = []
        self._connecting = 0
        self._closed = False

    def run(self, action: Callable[[Link], T], deadline: float | None = None) -> T:
        """The result of an action that is safe to repeat."""
        with self.lease(action, deadline) as (_, result):
            return result

    @contextmanager
    def lease(
        self, first: Callable[[Link], T], deadline: float | None = None
    ) -> Iterator[tuple[Link, T]]:
        """A link on which `first`, which is safe to repeat, has just succeeded."""
        deadline = deadline or time.monotonic() + self.timeout
        with _errors.translated(self.location):
            for tries_left in reversed(range(_TRIES)):
                link = self._take(deadline)
                try:
                    # A link that a firewall forgot is silent, so keep time for another.
                    spare = (deadline - time.monotonic()) / 2 if tries_left == _TRIES - 1 else 0
                    link.deadline = deadline - spare
                    try:
                        result = first(link)
                    except psycopg.Error as error:
                        hurried = spare and isinstance(error, psycopg.errors.QueryCanceled)
                        if not (tries_left and (link.lost or hurried)):
                            raise
                    else:
                        link.deadline = deadline
                        yield link, result
                        return
                    self._drop_idle()  # what ended this link has likely ended them too
                finally:
                    self._give_back(link)

    def close(self) -> None:
        """Cuts every call that is under way."""
        with self._changed:
            self._closed = True
            self._drop_idle()
            for link in self._links:
                link.cut()
            self._changed.notify_all()

    def _drop_idle(self, keep: Host | None = None) -> None:
        with self._changed:
            for link in [each for each in self._idle if self._links[each] != keep]:
                self._idle.remove(link)
                del self._links[link]
                link.close()
                self._changed.notify_all()

    def _take(self, deadline: float) -> Link:
        waiter = _Waiter()
        with self._changed:
            self._queue.append(waiter)  # first come, first served: a busy thread starves nobody
            try:
                while not self._closed and (left := deadline - time.monotonic()) > 0:
                    # When one pool has found a new primary, the others do not wait for the old.
                    self._drop_idle(keep=self._connector.current)
                    if self._queue.index(waiter) < len(self._idle):
                        return self._idle.pop()
                    if waiter.failure:
                        if not self._links:  # else one will be free soon
                            break
                    elif not waiter.connecting and len(self._links) + self._connecting < self._size:
                        # It ends a little sooner than the call, so as to say which host did what.
                        self._start_connecting(waiter, deadline - left / 20)
                    self._changed.wait(left)
                if self._closed:
                    raise _errors.closed(self.location)
                raise waiter.failure or _errors.unreachable(
                    self.location, f"no answer in {self.timeout:g} s"
                )
            finally:
                self._queue.remove(waiter)
                self._changed.notify_all()

    def _give_back(self, link: Link) -> None:
        with self._changed:
            if self._closed or link.lost or link.in_transaction:
                del self._links[link]
                link.close()
            else:
                self._idle.append(link)
            self._changed.notify_all()

    def _start_connecting(self, waiter: _Waiter, deadline: float) -> None:
        """In a thread, so that the caller can take a link that comes back meanwhile."""
        thread = threading.Thread(
            target=self._add, args=(waiter, deadline), name="postgres connect", daemon=True
        )
        try:
            thread.start()
        except RuntimeError:
            raise _errors.unreachable(self.location, "no thread can start") from None
        waiter.connecting = True
        self._connecting += 1

    def _add(self, waiter: _Waiter, deadline: float) -> None:
        link, failure = None, None
        try:
            host, link = self._connector.connect(deadline)
        except Error as error:
            failure = error
        except Exception as error:
            failure = _errors.unreachable(self.location, _errors.reason(error))
        with self._changed:
            self._connecting -= 1
            waiter.connecting, waiter.failure = False, failure
            if link:
                self._links[link] = host
                self._give_back(link)
            self._changed.notify_all()
