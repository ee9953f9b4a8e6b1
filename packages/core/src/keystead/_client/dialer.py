"""Getting a request through: connecting again, reopening keys, and repeating what is safe."""

import atexit
import math
import os
import sys
import threading
import time
import weakref
from collections.abc import Hashable
from typing import Any, Protocol, TypeVar

import attrs

from keystead._client.handles import CLOSED, HandleRef, Link
from keystead._client.steps import Steps
from keystead._contracts.transport import Channel, ConnectionLost
from keystead._model.errors import Error, InvalidState, NotFound, Unavailable
from keystead._model.telemetry import TRACE_MODULE, current_trace
from keystead._requests.base import REQUESTS, HandleRequest, Request
from keystead._requests.lifecycle import OpenKey, Release
from keystead._requests.operations import Wrap

R = TypeVar("R")

# How long calls wait for the next daemon. One that has stopped may drain for 10 s more, and the
# systemd unit starts one that has crashed after 2 s.
RESTART_SECONDS = 15.0  # from when it said that it stops
CRASH_SECONDS = 4.0  # from when the connection was found broken
_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.1
_SENDS = 3  # a request may be what ends the daemon
_LOSSES = 10
_RELEASE_BATCH = 10_000
_dialers: "weakref.WeakSet[Dialer]" = weakref.WeakSet()


class Waiting(Protocol):
    """How a caller waits: by blocking its thread, or by awaiting. Each result is yielded."""

    def connect(self) -> Any: ...

    def send(self, link: Link, request: Request[Any], trace: dict[str, str] | None) -> Any: ...

    def sleep(self, seconds: float) -> Any: ...

    def event(self) -> tuple[Hashable, Any]:
        """What all who can wait for a new event have in common, and that event."""


class Dialer:
    """The current link of a client, which its threads and its tasks share."""

    def __init__(self, channel: Channel, timeout: float | None) -> None:
        self.link: Link | None = Link(channel)
        self.closed = False
        self.calling: dict[int, Request[Any] | None] = {}  # what each thread is in the middle of
        self._timeout = timeout or math.inf
        self._lock = threading.RLock()  # never held while waiting
        self._back_by = 0.0
        self._attempts: dict[Hashable, tuple[Any, list[Error]]] = {}
        _dialers.add(self)

    def request(
        self,
        waiting: Waiting,
        request: Request[R],
        ref: HandleRef | None = None,
        subject: HandleRef | None = None,
        sends: int = 0,
    ) -> Steps[tuple[Link, R]]:
        """The reply, and the link that it came on. `subject` is the key to wrap."""
        trace = current_trace() if TRACE_MODULE in sys.modules else None
        deadline, losses = time.monotonic() + self._timeout, 0
        while True:
            if self.closed:
                raise InvalidState("this client is closed; connect again")
            if (link := self.link) is None:
                yield from self._reconnect(waiting, deadline)
                continue
            reached_request = False
            try:
                if link.dropped:
                    yield from self._release_dropped(waiting, link)
                if ref is not None and isinstance(request, HandleRequest):
                    request.handle = yield from self._handle(waiting, link, ref)
                if subject is not None and isinstance(request, Wrap):
                    request.subject = yield from self._handle(waiting, link, subject)
                if link.live:
                    reached_request = True
                    return link, (yield waiting.send(link, request, trace))
            except ConnectionLost as loss:
                sent = loss.sent and reached_request  # else a release or a reopening was lost
                self.recover(link, loss, request if sent else None, ref)
                sends, losses = sends + sent, losses + 1
                if sends >= _SENDS or losses >= _LOSSES:
                    raise Unavailable(str(loss)) from None

    def recover(
        self, link: Link, loss: ConnectionLost, sent: Request[Any] | None, ref: HandleRef | None
    ) -> None:
        """Raise unless the call may be made again. `sent` is its request, if that may have run."""
        self._note(link, loss)
        if loss.timed_out and ref is not None and ref.opened is None:
            ref.drop()  # nobody knows how much of its message this stream has
        if sent is not None and not sent.repeatable:
            raise Unavailable(
                f"{loss}; {sent.action} may or may not have been done, so look first"
            ) from None
        if loss.timed_out:
            raise Unavailable(str(loss)) from None

    def drop(self, ref: HandleRef) -> None:
        with self._lock:  # or a reopening could undo it
            ref.drop()

    def release(self, waiting: Waiting) -> Steps[None]:
        """Release the dropped handles now."""
        if (link := self.link) is not None:
            try:
                yield from self._release_dropped(waiting, link)
            except ConnectionLost as loss:  # which released them too, unless it is a timeout
                self._note(link, loss)

    def close(self) -> Any:
        """Refuse further calls. Returns the channel, if there is one, for the caller to close."""
        with self._lock:
            self.closed = True
            return self._detach()

    def others_are_calling(self) -> bool:
        # From a signal handler it cannot wait: the others may be waiting for this thread.
        return bool(self.calling) and threading.get_ident() not in self.calling

    def __del__(self) -> None:
        if (channel := self._detach()) is not None:
            channel.abandon()  # `close` may take a lock that the collecting thread holds

    def after_fork(self) -> None:
        # The other threads are gone, and the socket is still the parent's.
        self._lock, self.calling, self._attempts = threading.RLock(), {}, {}
        self.__del__()

    def _detach(self) -> Any:
        link, self.link = self.link, None
        if link is None:
            return None
        link.live = False
        return link.channel

    def _note(self, link: Link, loss: ConnectionLost) -> None:
        if loss.timed_out and link.concurrent:
            return  # its other calls go on
        with self._lock:
            if link is not self.link:
                return
            wait = 0.0 if loss.timed_out else CRASH_SECONDS
            if loss.stopped_at is not None:
                wait = RESTART_SECONDS - max(0, time.time() - loss.stopped_at)
            self._back_by = time.monotonic() + wait
            self._detach()
        link.channel.close()

    def _reconnect(self, waiting: Waiting, deadline: float) -> Steps[None]:
        pause = _FIRST_PAUSE
        while self.link is None and not self.closed:
            try:
                yield from self._once(waiting, None, self._connect(waiting))
            except Unavailable:
                if (left := min(deadline, self._back_by) - time.monotonic()) <= 0:
                    raise
                yield waiting.sleep(min(pause, left))
                pause = min(2 * pause, _LONGEST_PAUSE)

    def _connect(self, waiting: Waiting) -> Steps[None]:
        if self.link is None:
            channel = yield waiting.connect()
            with self._lock:
                if self.link is None and not self.closed:
                    self.link = Link(channel)
                    return
            channel.close()

    def _handle(self, waiting: Waiting, link: Link, ref: HandleRef) -> Steps[int]:
        """The handle on this link. It means nothing if the link is no longer live."""
        while (bound := ref.bound)[0] is not link and link.live:
            if bound is CLOSED:
                raise InvalidState("this key or stream is closed; open it again")
            yield from self._once(waiting, (link, ref), self._reopen(waiting, link, ref))
        return bound[1]

    def _reopen(self, waiting: Waiting, link: Link, ref: HandleRef) -> Steps[None]:
        stale, opened = ref.bound, ref.opened
        if opened is None:
            raise InvalidState(
                "this stream, backup or restore ended with its connection; start a new one"
            )
        if opened.name is None:
            raise NotFound(
                "this ephemeral key ended with its connection; create another, or use a "
                "named key, which survives a restart"
            )
        if stale is CLOSED or stale[0].live:
            return
        reply = yield waiting.send(link, OpenKey(opened.name, opened.anchor, opened.version), None)
        with self._lock:
            if ref.bound is stale:
                ref.bound = link, reply.handle
            else:
                link.dropped.add(reply.handle)

    def _once(self, waiting: Waiting, purpose: Hashable, steps: Steps[None]) -> Steps[None]:
        """Run the steps, or wait for the caller who runs the same, and share its failure.

        A thread never waits for a task, whose loop it may be blocking. So two may still run them.
        """
        peers, event = waiting.event()
        attempts, key = self._attempts, (peers, purpose)
        mine: tuple[Any, list[Error]] = event, []

        def finish() -> None:
            if attempts.get(key) is mine:
                del attempts[key]
            event.set()

        try:
            if (first := attempts.setdefault(key, mine)) is mine:
                yield from steps
            else:
                yield first[0].wait()
                if first[1]:
                    raise first[1][0].with_traceback(None)
            finish()
        except BaseException as error:  # not `finally`, which an interrupt could cut short
            if isinstance(error, Error):
                mine[1].append(error)
            finish()
            raise

    def _release_dropped(self, waiting: Waiting, link: Link) -> Steps[None]:
        # A release could overtake a call on its handle, so that call's thread sends it later.
        while batch := list(link.dropped.copy() - self._in_use())[:_RELEASE_BATCH]:
            try:
                link.dropped.difference_update(batch)
                yield waiting.send(link, Release(batch), None)
            except BaseException:
                link.dropped.update(batch)  # so that it is sent again
                raise

    def _in_use(self) -> set[int]:
        requests = self.calling.copy().values()
        return {getattr(request, name, 0) for request in requests for name in ("handle", "subject")}


def _after_fork() -> None:
    for dialer in list(_dialers):
        dialer.after_fork()


@atexit.register
def _before_exit() -> None:
    """A finalizer may still call, when Python can no longer build a request's class."""
    if any(not dialer.closed for dialer in list(_dialers)):
        for kind in REQUESTS.values():
            attrs.has(kind)


os.register_at_fork(after_in_child=_after_fork)
