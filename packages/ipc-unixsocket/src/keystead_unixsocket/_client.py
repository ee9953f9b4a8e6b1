"""The client's end: connecting, and how a thread waits for its answer."""

import contextlib
import functools
import select
import socket
import struct
import threading
from collections.abc import Coroutine, Iterator
from time import monotonic
from types import ModuleType
from typing import Any, TypeVar

from keystead import AccessDenied, LimitExceeded, Unavailable, spi
from keystead_unixsocket._calls import DECODERS, Call, Greet, error_of
from keystead_unixsocket._errors import no_daemon_error
from keystead_unixsocket._frames import HEADER, KEPT_BYTES
from keystead_unixsocket._messages import Welcome
from keystead_unixsocket._poller import LONGEST_SECONDS, Poller
from keystead_unixsocket._wire import GARBLED, Wire

R = TypeVar("R")

_GREETING_TRIES = 3  # a crowded daemon drops unauthenticated connections
_CLOSING_SECONDS = 1
_LONGEST_WAIT = 3600
_WRITER_WAIT = 0.01  # a thread that waits to write hears no bell
_UNTOUCHED = 0xFF  # no frame is so long as to begin with it
_unpack_header = HEADER.unpack_from


def connect(address: str, token: str | None, timeout: float | None) -> spi.AsyncChannel:
    for channel, attempt in _attempts(address, timeout):
        with attempt:
            if not channel.dial(wait=True):
                raise channel.loss(sent=False, timed_out=True)
            return channel.welcomed(channel.call(Greet(token)))  # type: ignore[arg-type]
    raise AssertionError("the last attempt raises")


async def connect_async(address: str, token: str | None, timeout: float | None) -> spi.AsyncChannel:
    import asyncio

    for channel, attempt in _attempts(address, timeout):
        with attempt:
            deadline = monotonic() + channel.timeout
            while not channel.dial(wait=False):
                if monotonic() > deadline:
                    raise channel.loss(sent=False, timed_out=True)
                await asyncio.sleep(_WRITER_WAIT)
            return channel.welcomed(await channel.call_async(Greet(token)))  # type: ignore[arg-type]
    raise AssertionError("the last attempt raises")


def _attempts(address: str, timeout: float | None) -> Iterator[tuple["_Channel", Any]]:
    for left in reversed(range(_GREETING_TRIES)):
        channel = _Channel(address.removeprefix("unixsocket://"), timeout)
        yield channel, _attempt(channel, last=not left)


@contextlib.contextmanager
def _attempt(channel: "_Channel", *, last: bool) -> Iterator[None]:
    """Swallows the errors that are worth another attempt."""
    try:
        yield
    except BaseException as error:
        channel.abandon()
        too_long = isinstance(error, LimitExceeded) and not error.from_daemon
        if too_long or channel.ending == (GARBLED, None):
            raise Unavailable(
                f"no greeting could be exchanged on {spi.quote(channel.path)}; check the address "
                "and the token"
            ) from None
        if not isinstance(error, spi.ConnectionLost):
            raise
        if last or error.timed_out:
            raise Unavailable(str(error)) from None


@functools.cache
def _for_tasks() -> ModuleType:
    from keystead_unixsocket import _tasks  # it imports asyncio, which most programs never need

    return _tasks


class _Channel(Wire):
    concurrent = True

    def __init__(self, path: str, timeout: float | None) -> None:
        super().__init__(path, timeout)
        self._poller = Poller(self.socket)
        # The kernel's own timeouts: Python's cost a poll() before every call.
        interval = struct.pack("ll", *divmod(max(int(timeout * 1e6), 1) if timeout else 0, 10**6))
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, interval)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, interval)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, KEPT_BYTES)

    def dial(self, *, wait: bool) -> bool:
        """False if the daemon has too many connections waiting."""
        where = spi.quote(self.path)
        try:
            self.socket.setblocking(wait)
            with spi.socket_address(self.path) as address:
                self.socket.connect(address)
        except PermissionError:
            raise AccessDenied(
                f"this user may not connect to {where}; check the socket's mode and group, and "
                "the folders above it"
            ) from None
        except BlockingIOError:
            return False
        except (OSError, ValueError):
            raise no_daemon_error(self.path) from None
        self.socket.setblocking(True)
        return True

    def welcomed(self, welcome: Welcome) -> "_Channel":
        # Capped, so that a daemon's answer cannot make this process spin for long.
        self._poller.seconds = min(LONGEST_SECONDS, welcome.poll_seconds)
        return self

    def call(self, request: spi.Request[R], trace: dict[str, str] | None = None) -> R:
        call = self.send(request, trace)
        reader, small = self.reader, self.inbox.small
        try:
            # The hot path: this thread reads, and the one frame that comes is its answer.
            if (
                reader.setdefault(0, call) is call
                and call.reply is None
                and self.inbox.space is small
                and not self.unsent
            ):
                small[0], decode = _UNTOUCHED, DECODERS[type(request)]
                number = call.number if self.numbered and not request.secret else None
                try:
                    count = self._poller.receive(small)
                    if _unpack_header(small) == (count - 8, number):
                        call.reply = decode(small[8:count])
                        self.calls.pop(call.number, None)
                    else:
                        self.received(count)
                except BaseException as error:
                    self.read_failed(error, nothing_read=small[0] == _UNTOUCHED)
            if call.reply is None:
                self._wait(call)
            if reader.get(0) is call:
                del reader[0]
            if self.calls or self.unreleased or self.ending:
                self.release_unused()
                self.hand_over()
        except BaseException:  # not `finally`, in which an interrupt would leave the others waiting
            if reader.get(0) is call:
                del reader[0]
            self.abandon_call(call)
            self.hand_over()
            raise
        try:
            return call.reply.value  # type: ignore[no-any-return]
        except AttributeError:
            pass
        raise error_of(call)

    def _wait(self, call: Call) -> None:
        bell = threading.Lock()

        def ring(_: Call) -> None:
            with contextlib.suppress(RuntimeError):  # it has rung already
                bell.release()

        try:
            call.bell, self.sleepers[call.number] = ring, call
            while call.reply is None:
                if (left := min(call.deadline - monotonic(), _LONGEST_WAIT)) <= 0:
                    self.expire(call)
                elif self.reader.setdefault(0, call) is call:
                    if call.reply is None and self._poll(select.POLLIN, left):
                        self.read()
                elif self.has_output():
                    self._poll(0, min(left, _WRITER_WAIT))
                else:
                    bell.acquire(timeout=left)
        finally:
            self.sleepers.pop(call.number, None)

    def _poll(self, events: int, seconds: float) -> bool:
        """Write what can be written meanwhile. True if there may be something to read."""
        poll = select.poll()
        with self.lock:
            if self.ending:
                return False
            poll.register(self.socket, events | (select.POLLOUT if self.has_output() else 0))
        ready = poll.poll(seconds * 1000)
        self.flush()
        return bool(ready) and ready[0][1] != select.POLLOUT

    def close(self) -> None:
        # Waiting for the daemon's own close means that the client's keys are released by then.
        try:
            self.hang_up()
            self._poll(select.POLLRDHUP, min(self.timeout, _CLOSING_SECONDS))
        finally:
            self.end()

    def call_async(
        self, request: spi.Request[R], trace: dict[str, str] | None = None
    ) -> Coroutine[Any, Any, R]:
        return _for_tasks().call(self, request, trace)  # type: ignore[no-any-return]

    async def close_async(self) -> None:
        await _for_tasks().close(self, min(self.timeout, _CLOSING_SECONDS))
