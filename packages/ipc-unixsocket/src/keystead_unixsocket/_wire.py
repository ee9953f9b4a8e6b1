"""The calls in flight on a client's socket. Nothing here waits, and no thread is started.

Whoever waits for an answer, a thread or an event loop, may become the one `reader`. It hands each
answer to its call, and wakes another when it leaves.
"""

import collections
import contextlib
import itertools
import math
import os
import socket
import threading
from time import monotonic
from types import SimpleNamespace
from typing import Any

import msgspec

from keystead import LimitExceeded, Unavailable, spi
from keystead_unixsocket._calls import DECODERS, Call, Greet, Stopping, discard
from keystead_unixsocket._frames import HEADER, KEPT_BYTES, FrameTooLarge, Inbox
from keystead_unixsocket._messages import (
    DECODE_ERRORS,
    GREETING_BYTES,
    PROTOCOL,
    REPLY_BYTES,
    Failure,
    Greeting,
    Welcome,
)

GARBLED = "sent something that is no answer"
_CLOSED = "closed the connection"
_DONTWAIT = int(socket.MSG_DONTWAIT)
# SIGPIPE would kill an application that has restored its default action.
_SEND_FLAGS = _DONTWAIT | int(socket.MSG_NOSIGNAL)
_LAST_NUMBER = 2**32 - 1
_FRAMES_AT_ONCE = 256
_LARGE_BYTES = 64 * 1024
_encode = msgspec.msgpack.Encoder().encode_into
_pack_header = HEADER.pack_into


def from_socket(error: BaseException) -> bool:
    """False for what a signal handler raises, which may be a `TimeoutError`."""
    return isinstance(error, OSError) and error.errno is not None


def _secret_frame(message: object, start: int) -> bytearray:
    roomy = bytearray(_LARGE_BYTES)  # one that is moved while it fills would leave a copy
    try:
        _encode(message, roomy, start)
        return bytearray(roomy)
    finally:
        spi.wipe(roomy)


class Wire:
    def __init__(self, path: str, timeout: float | None) -> None:
        try:
            self.socket = socket.socket(socket.AF_UNIX)
        except OSError as error:
            raise Unavailable(f"cannot make a socket: {error.strerror}; close some files") from None
        self.path = path
        self.timeout = timeout or math.inf
        self.lock = threading.RLock()  # never held while waiting
        self.calls: dict[int, Call] = {}  # the unanswered ones, by number
        self.unsent: collections.deque[Call] = collections.deque()
        self.unreleased: set[int] = set()  # handles to release once no call is on them
        self.inbox = Inbox(GREETING_BYTES)
        # Holds the reader under the key 0. Unlike a lock, it tells after an interrupt who has it.
        self.reader: dict[int, object] = {}
        self.sleepers: dict[int, Call] = {}  # the calls of the threads that could be the reader
        self.watchers: dict[Any, Any] = {}  # by event loop
        self.numbered = False
        self.ending: tuple[str, float | None] | None = None  # why, and when the daemon stopped
        self._writable = True
        self._direct = False  # numbered and writable
        self._number = 0
        self._moved_up = 0.0  # when the oldest call was last answered
        self._turn: Call | None = None  # without numbers, the one call that the daemon has
        self._spare = bytearray(256)
        self._pid = os.getpid()

    # Sending

    def send(self, request: Any, trace: dict[str, str] | None, flush: bool = True) -> Call:
        """Make a call, without waiting. Its answer may be there by the time that this returns."""
        message: Any = (request.action, request, trace) if trace else (request.action, request)
        call = None
        try:
            with self.lock:
                if self._direct and not self.calls and not request.secret:
                    # The hot path. What can be done while the daemon works comes after the write.
                    frame, number = self._spare, self._number % _LAST_NUMBER + 1
                    _encode(message, frame, 8)
                    if (size := len(frame)) <= _LARGE_BYTES:
                        _pack_header(frame, 0, size - 8, number)
                        try:
                            count = self.socket.send(frame, _SEND_FLAGS)
                            call = Call(request, monotonic() + self.timeout, number)
                            self.calls[number], self._number = call, number
                            if count < size:
                                call.frame, call.written = frame, count
                                self._spare = bytearray(256)
                                self.unsent.append(call)
                            return call
                        except BaseException as error:
                            self._write_failed(error)
                    message = None
                call = Call(request, monotonic() + self.timeout)
                self._queue(call, message)
                if flush:
                    self.flush()
                return call
        except BaseException:
            if call is not None:
                self.abandon_call(call)
            raise

    def _queue(self, call: Call, message: object) -> None:
        """Without a message, the spare buffer holds it already."""
        request, start, limit = call.request, self.inbox.header.size, spi.REQUEST_BYTES
        if type(request) is Greet:
            message, limit = Greeting(PROTOCOL, request.token, concurrent=True), GREETING_BYTES
        elif request.action == "release" and self.calls:
            busy = self._in_use().intersection(request.handles)
            self.unreleased |= busy
            if not (unused := [handle for handle in request.handles if handle not in busy]):
                call.finish(SimpleNamespace(value=None))
                return
            message = "release", {"handles": unused}
        if request.secret:
            call.frame = frame = _secret_frame(message, start)
        else:
            call.frame = frame = self._spare
            self._spare = bytearray(256)
            if message is not None:
                _encode(message, frame, start)
        if (size := len(frame) - start) > limit:
            raise LimitExceeded(
                f"a request of {size} bytes is over the limit of 16 MiB; use a stream, or a "
                "smaller batch"
            )
        if self.ending:
            call.finish(self.loss(sent=False))
            call.drop_frame()
            return
        number = self._number % _LAST_NUMBER + 1
        while number in self.calls:
            number = number % _LAST_NUMBER + 1
        call.number = self._number = number
        if start == HEADER.size:
            _pack_header(frame, 0, size, number)
        else:
            self.inbox.header.pack_into(frame, 0, size)
        self.calls[number] = call
        self.unsent.append(call)

    def has_output(self) -> bool:
        return bool(self.unsent) and self._writable and self._turn is None

    def flush(self) -> None:
        """Write as much as the socket takes."""
        with self.lock:
            while self.has_output():
                batch = list(itertools.islice(self.unsent, _FRAMES_AT_ONCE if self.numbered else 1))
                try:
                    if not self._write(batch):
                        return
                except BaseException as error:
                    self._write_failed(error)
                    return

    def _write(self, batch: list[Call]) -> bool:
        unsent = self.unsent
        parts: list[Any] = [call.frame for call in batch]
        parts[0] = memoryview(parts[0])[batch[0].written :]
        count = self.socket.sendmsg(parts, (), _SEND_FLAGS) + batch[0].written
        parts[0].release()
        for call in batch:
            frame = call.frame or bytearray()
            if count < len(frame):
                call.written = count
                return False
            count -= len(frame)
            if not call.request.secret and _LARGE_BYTES < len(frame) <= KEPT_BYTES:
                self._spare = frame
            call.drop_frame()
            unsent.popleft()
        if not self.numbered:
            self._turn = batch[0]
        return True

    def _write_failed(self, error: BaseException) -> None:
        if not from_socket(error):  # interrupted: nobody knows how much was written
            for call in itertools.islice(self.unsent, _FRAMES_AT_ONCE):
                call.drop_frame()
            self.end()
            raise error
        if not isinstance(error, BlockingIOError):
            # The calls go on waiting: what is left to read may say that the daemon has stopped.
            self._writable = self._direct = False
            self.hang_up()

    def hang_up(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)

    # Receiving, for the reader alone

    def read(self) -> None:
        """Take what has arrived."""
        try:
            if not self.ending:
                self.received(self.socket.recv_into(self.inbox.space, 0, _DONTWAIT))
        except BaseException as error:
            self.read_failed(error)

    def received(self, count: int) -> None:
        with self.lock:
            if not count or self.ending:
                return self.end()
            oldest = next(iter(self.calls), None)
            for number, frame in self.inbox.frames(count):
                if number == 0:
                    return self._farewell(frame)
                if number is None:
                    number = self._next_turn()
                if (call := self.calls.get(number)) is None or call.frame is not None:
                    return self.end("answered a call that was not made")
                request = call.request
                reply = DECODERS[type(request)](frame)
                if request.secret:
                    spi.wipe(frame)
                    if type(request) is Greet and type(reply) is not Failure:
                        self._welcome(reply.value)
                if call.abandoned:
                    self._discard(request, reply)
                else:
                    call.finish(reply)
                del self.calls[number]
                if number == oldest:
                    self._moved_up = monotonic()
            self.release_unused()
            return None if self.numbered else self.flush()

    def read_failed(self, error: BaseException, *, nothing_read: bool = False) -> None:
        if from_socket(error):
            if not isinstance(error, BlockingIOError):
                self.end()
        elif isinstance(error, (FrameTooLarge, *DECODE_ERRORS)):
            self.end(GARBLED)
        else:
            if not nothing_read:  # interrupted: nobody knows where the next frame begins
                self.end()
            raise error

    def _next_turn(self) -> int:
        answered, self._turn = self._turn, None
        return answered.number if answered else 0

    def _welcome(self, welcome: Welcome) -> None:
        # At once, since the next frame may have come with it.
        self.inbox.limit = REPLY_BYTES
        if welcome.in_flight > 0:
            self.numbered, self._direct, self.inbox.header = True, self._writable, HEADER

    def _farewell(self, frame: memoryview) -> None:
        last = msgspec.msgpack.decode(frame, type=Stopping | Failure)
        if isinstance(last, Stopping):
            self.end("has stopped", last.at)
        else:
            self.end(f"{_CLOSED} ({last.message})")

    def hand_over(self) -> None:
        """After someone has stopped waiting: another takes over the reading and the writing."""
        if self.sleepers and not self.reader:
            for call in list(self.sleepers.values())[:1]:
                if bell := call.bell:
                    bell(call)
        if self.ending:
            self.dispose()
        elif self.has_output():
            for watcher in list(self.watchers.values()):
                watcher.nudge()

    # Calls that nobody waits for

    def abandon_call(self, call: Call) -> None:
        with self.lock:
            call.bell = call.future = None
            if call.reply is None:
                self._withdraw(call)
            else:
                self._discard(call.request, call.reply)
                self.release_unused()

    def _withdraw(self, call: Call) -> None:
        """Take the call back if nothing of it is written. Else its answer will be discarded."""
        call.abandoned = True
        if not call.written and call.frame is not None:
            with contextlib.suppress(ValueError):  # it was not queued yet
                self.unsent.remove(call)
            self.calls.pop(call.number, None)
            call.drop_frame()

    def expire(self, call: Call) -> None:
        """Its deadline has passed: fail the call, or give it a later one."""
        with self.lock:
            if call.reply is not None:
                return
            first = call if self.numbered else next(iter(self.calls.values()))
            # The wait behind earlier calls does not count, as long as those are being answered.
            due = max(first.deadline, self._moved_up + self.timeout)
            if first.request.slow and first.frame is None:
                due = monotonic() + self.timeout
            if due > monotonic():
                call.deadline = due
                return
            sent = first.frame is None or first.written > 0
            self._withdraw(first)
            first.finish(self.loss(sent=sent, timed_out=True))
            if not self.numbered:  # every later call would wait for this one
                self.end()

    def _discard(self, request: Any, reply: object) -> None:
        if (handle := discard(request, reply)) is not None:
            self.unreleased.add(handle)

    def _in_use(self) -> set[int]:
        requests = [call.request for call in list(self.calls.values())]
        return {getattr(request, name, 0) for request in requests for name in ("handle", "subject")}

    def release_unused(self) -> None:
        if not self.unreleased:
            return
        with self.lock:
            if unused := self.unreleased - self._in_use():
                self.unreleased -= unused
                request = spi.REQUESTS["release"](list(unused))  # type: ignore[call-arg]
                self.send(request, None).abandoned = True

    # The end

    def loss(self, *, sent: bool, timed_out: bool = False) -> spi.ConnectionLost:
        why, stopped_at = self.ending or (f"did not answer in {self.timeout} s", None)
        return spi.ConnectionLost(
            f"the daemon on {spi.quote(self.path)} {why}; check that it runs, and try again",
            sent=sent and stopped_at is None,
            timed_out=timed_out,
            stopped_at=stopped_at,
        )

    def end(self, why: str = _CLOSED, stopped_at: float | None = None) -> None:
        """Fail every call. Safe to repeat."""
        with self.lock:
            self.ending = self.ending or (why, stopped_at)
            self._writable = self._direct = False
            with contextlib.suppress(OSError):  # it wakes the reader and the event loops
                self.socket.shutdown(socket.SHUT_RDWR)
            self.unsent, self._turn = collections.deque(), None
            for call in list(self.calls.values()):
                if call.reply is None:
                    call.finish(self.loss(sent=call.frame is None))
                call.drop_frame()
            self.calls.clear()
        self.dispose()

    def dispose(self) -> None:
        """Close the socket once nobody may use its number, which the next file will get."""
        me = object()
        try:
            if self.reader.setdefault(0, me) is me:
                self.inbox.wipe()
                self._spare = bytearray(256)
                if all(loop.is_closed() for loop in list(self.watchers)):
                    self.watchers.clear()
                    self.socket.close()
        finally:
            if self.reader.get(0) is me:
                del self.reader[0]

    def abandon(self) -> None:
        if os.getpid() == self._pid:
            self.end()
            return
        # A forked child shares its loops' epoll with the parent, so the socket is closed first.
        # Then a loop only forgets the number, which the next socket will get.
        self.socket.close()
        for watcher in list(self.watchers.values()):
            watcher.detach()
