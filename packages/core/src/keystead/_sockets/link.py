"""One connection on the event loop: what it reads, its requests in flight, and its end."""

import contextlib
import functools
import logging
import select
import socket
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from keystead._model.blocking import COMPUTING, LARGE, Toll, WouldBlock, this_thread
from keystead._model.errors import Error
from keystead._model.zeroization import wipe
from keystead._sockets.buffers import BYTES_PER_TURN, SMALL_BYTES, Buffers
from keystead._sockets.connection import Connection
from keystead._sockets.conversation import Conversation, Reply
from keystead._sockets.outbox import Outbox, wipe_reply
from keystead._sockets.pool import CLOSING, Job, Pool

SECONDS_PER_TURN = 0.001
_LONG_TURN_SECONDS = 0.004  # after these, only the first request of each read is begun
_BYTES_IN_FLIGHT = 32 * 1024 * 1024  # with more, a connection's next request waits unread
_NOTHING = memoryview(bytearray())
_IN, _OUT = select.EPOLLIN, select.EPOLLOUT

_log = logging.getLogger("keystead")


class Shared:
    """What the links of one loop have in common."""

    def __init__(self, epoll: "select.epoll", pool: Pool) -> None:
        self.epoll = epoll
        self.pool = pool
        self.links: dict[int, Link] = {}
        self.buffers = Buffers()
        self.now = self.poll_seconds = 0.0
        self.records: list[Any] = []
        self.toll = Toll()
        self.answered: deque[Link] = deque()
        """Their answers of this turn leave once `records` are written."""
        self.unfinished: dict[Link, None] = {}
        """They have requests that were read already, for the next turn."""


class Link:
    """It reads only while it may begin a request. Only the loop calls it, `_send_early` apart."""

    def __init__(
        self,
        shared: Shared,
        connection: Connection,
        conversation: Conversation,
        on_closed: Callable[[], None],
    ) -> None:
        self._shared = shared
        self._connection = connection
        self._socket = connection.socket
        self._descriptor = connection.socket.fileno()
        self._conversation = conversation
        self._on_closed = on_closed
        self._caller = connection.peer
        self._events = 0
        self._tls = connection._tls
        self._handshaking = bool(self._tls)
        self._kept = bytearray()  # read, and not yet begun
        self._backlog = False  # whether that may hold a whole request
        self._large: memoryview | None = None  # a large request that has `_filled` bytes so far
        self._filled = 0
        self._running = self._running_bytes = 0
        self._answers: list[Reply] = []  # of this turn
        self._audited: list[int] = []  # which of those have a record
        self._would_wait: tuple[type[OSError], ...] = (BlockingIOError, *self._tls)
        self._outbox = Outbox(self._socket, self._would_wait)
        self._blocked = False  # whether it must not read now
        self._ended = False  # whether nothing more is read as a request
        self._lingering = False
        self._since = self._moved = shared.now  # when this wait began, and when a byte last crossed
        shared.links[self._descriptor] = self
        self._settle()

    # Reading

    def on_event(self) -> None:
        if self._blocked or self._handshaking or self._large is not None:
            return self._on_unusual_event()
        shared, have = self._shared, len(self._kept)
        if have:
            buffer = shared.buffers.roomy
            buffer[:have] = self._kept
            wipe(self._kept)
            self._kept = bytearray()
            have += self._receive(buffer[have:])
        else:
            buffer, self._since = shared.buffers.small, shared.now
            have = self._receive(buffer)
        return self._begin_requests(buffer[:have])

    def resume(self) -> None:
        """Go on with what was read earlier."""
        if self._may_begin():
            kept, self._kept = self._kept, bytearray()
            self._begin_requests(memoryview(kept), resumed=True)

    def _on_unusual_event(self) -> None:
        if self._outbox.unsent:
            self._send_unsent()
        elif self._lingering:
            self._lingering = False
            with contextlib.suppress(OSError):  # beneath TLS
                self._lingering = bool(socket.socket.recv(self._socket, SMALL_BYTES))
            if not self._lingering:
                self._break()
        elif self._blocked:  # only now, since most peers send nothing while they wait
            return self._watch(0)
        elif self._handshaking:
            self._watch(0)
            return self._submit(COMPUTING, 0, self._socket.do_handshake, self._shaken)  # type: ignore[attr-defined]
        elif (large := self._large) is not None:
            self._filled += self._receive(large[self._filled : self._filled + BYTES_PER_TURN])
            if self._filled == len(large):
                self._large = None
                self._answer_in_pool(LARGE, large)
                if self._tls and (rest := self._socket.pending()):  # type: ignore[attr-defined]
                    self._kept, self._backlog = bytearray(self._socket.recv(rest)), True
        return self._settle()

    def _receive(self, buffer: memoryview) -> int:
        try:
            if count := self._socket.recv_into(buffer):
                self._moved = self._shared.now
                return count
        except self._would_wait:
            return 0
        except OSError:
            pass
        self._ended = True
        return 0

    def _shaken(self, outcome: object) -> None:
        if outcome is None:
            self._handshaking = False
        elif not isinstance(outcome, self._tls):
            self._break()
        self._settle()
        if self._handshaking and not self._outbox.broken and isinstance(outcome, self._tls[1]):
            self._watch(_OUT)

    # Answering

    def _may_begin(self) -> bool:
        conversation = self._conversation
        return not (
            self._running >= conversation.in_flight
            or self._running_bytes >= _BYTES_IN_FLIGHT
            or self._outbox.unsent
            or conversation.finished
            or self._outbox.broken
        )

    def _begin_requests(self, data: memoryview, resumed: bool = False) -> None:
        """Called only if `_may_begin`. Most reads bring one whole request, so that comes first."""
        shared, conversation, answers = self._shared, self._conversation, self._answers
        records, until, self._backlog = shared.records, 0.0, False
        try:
            while data:
                size = conversation.size(data)
                if size == len(data):
                    request, data = data, _NOTHING
                elif 0 < size < len(data):
                    request, data = data[:size], data[size:]
                else:
                    data = self._await_rest(data, size)
                    break
                self._since, mark, shared.toll.admitted = shared.now, len(records), None
                try:
                    reply = conversation.answer(request)
                except WouldBlock as block:
                    # A use whose result is thrown away was none. A failure stays on record.
                    records[mark:] = [each for each in records[mark:] if each[-1]]
                    self._caller = block.caller or self._caller
                    copy = memoryview(bytearray(request))
                    self._answer_in_pool(block.lane, copy, shared.toll.admitted)
                    wipe(request)
                else:
                    if len(records) > mark:
                        self._audited.append(len(answers))
                    if not answers:
                        shared.answered.append(self)
                    answers.append(reply)
                if data:
                    now = time.monotonic()
                    until = until or now + SECONDS_PER_TURN
                    late = not resumed and now > shared.now + _LONG_TURN_SECONDS
                    if late or now > until or not self._may_begin():
                        self._backlog = True
                        break
        except BaseException as error:
            self._fail(error)
        if data:
            self._kept = bytearray(data)
            wipe(data)
        if not answers:
            self._settle()

    def _await_rest(self, data: memoryview, size: int) -> memoryview:
        """Returns what is still to be kept."""
        if size > SMALL_BYTES:
            self._large, self._filled = self._shared.buffers.large(size), len(data)
            self._large[: len(data)] = data
        elif len(data) < SMALL_BYTES:
            return data
        else:
            self._break()
        wipe(data)
        return _NOTHING

    def _answer_in_pool(self, lane: str, request: memoryview, admitted: bool | None = None) -> None:
        def answer() -> Reply:
            this_thread.toll = Toll(admitted)
            try:
                return self._send_early(self._conversation.answer(request))
            finally:
                this_thread.toll = None

        self._submit(lane, len(request), answer, functools.partial(self._answered, request))

    def _submit(
        self, lane: str, size: int, run: Callable[[], object], done: Callable[[Any], None]
    ) -> None:
        def ended(outcome: object) -> None:
            self._running -= 1
            self._running_bytes -= size
            done(outcome)

        self._running += 1
        self._running_bytes += size
        self._shared.pool.submit(Job(lane, self._caller, run, ended))

    def _answered(self, request: memoryview, outcome: Reply | BaseException) -> None:
        self._shared.buffers.give_back(request)
        self._since = self._moved = self._shared.now
        if isinstance(outcome, BaseException):
            self._fail(outcome)
            outcome = b""
        if not self._answers:
            self._shared.answered.append(self)
        self._answers.append(outcome)

    def withhold(self, error: Error) -> None:
        for index in self._audited:
            reply, self._answers[index] = self._answers[index], b""
            try:
                self._answers[index] = self._conversation.withhold(reply, error)
            except BaseException as cause:
                self._fail(cause)
            wipe_reply(reply)

    def _fail(self, error: BaseException) -> None:
        # The type alone: its text might quote what the caller sent.
        _log.error("the %s transport failed with %s", self._connection._kind, type(error).__name__)
        self._break()

    # Sending

    def send_answers(self) -> None:
        answers = self._answers
        if len(answers) == 1:
            self._send(answers[0])
        elif sum(map(len, answers)) <= SMALL_BYTES:
            self._send(bytearray().join(answers))
            for each in answers:
                wipe_reply(each)
        else:
            for each in answers:
                self._send(each)
        answers.clear()
        self._audited.clear()
        self._shared.poll_seconds = self._conversation.poll_seconds
        self._settle()

    def _send_early(self, reply: Reply) -> Reply:
        """In a thread of the pool, which saves waking the loop first. Returns what is left."""
        if self._tls:  # which is not thread-safe
            return reply
        self._send(reply)
        return b""

    def _send(self, reply: Reply) -> None:
        if reply and self._outbox.send(reply):
            self._since = self._moved = self._shared.now

    def _send_unsent(self) -> None:
        moved, whole = self._outbox.send_more()
        if moved:
            self._moved = self._shared.now
        if whole:
            self._since = self._shared.now

    # Waiting and ending

    def _settle(self) -> None:
        """Decide what to wait for next, or end the connection if there is nothing."""
        if self._descriptor < 0:
            return
        over = self._conversation.finished or self._outbox.broken
        self._blocked = True
        if self._outbox.unsent:
            self._watch(_OUT)
        elif over or (self._ended and not self._backlog):
            if not (self._running or self._answers):
                self._end()
        elif self._running and not self._may_begin():
            if self._events == _OUT:
                self._watch(0)
        elif self._backlog:
            self._shared.unfinished[self] = None
        else:
            self._blocked = False
            if self._events != _IN:
                self._watch(_IN)

    def _watch(self, events: int) -> None:
        if events == self._events:
            return
        epoll = self._shared.epoll
        if not events:  # a hang-up is reported for as long as it is registered at all
            epoll.unregister(self._descriptor)
        else:
            (epoll.modify if self._events else epoll.register)(self._descriptor, events)
        self._events = events

    def check_time(self) -> None:
        conversation, now = self._conversation, self._shared.now
        if (self._running or self._backlog) and not self._outbox.unsent:
            return
        begun = bool(self._kept) or self._large is not None
        if begun or self._outbox.unsent or self._lingering or self._handshaking:
            adds_up = conversation.pauses_add_up or self._lingering
            if now - (self._since if adds_up else self._moved) < conversation.stall_seconds:
                return
        elif conversation.idle_seconds is None or now - self._since < conversation.idle_seconds:
            return
        if self._outbox.unsent or self._lingering or self._handshaking:
            self._break()
        else:
            conversation.finished = True
            self._say(functools.partial(conversation.timed_out, begun))
        self._settle()

    def _say(self, words: Callable[[], bytes]) -> None:
        try:
            self._send(words())
        except BaseException as error:
            self._fail(error)

    def _break(self) -> None:
        self._lingering = False
        self._outbox.discard()

    def _end(self) -> None:
        conversation = self._conversation
        if self._connection.draining and not (conversation.finished or self._outbox.broken):
            conversation.finished = True
            self._say(conversation.farewell)
            return self._settle()
        if not (self._ended or self._outbox.broken) and self._socket.family != socket.AF_UNIX:
            # Closing with bytes unread would reset the connection, and lose the last answer.
            if not self._lingering:
                self._lingering, self._since = True, self._shared.now
                with contextlib.suppress(OSError):
                    socket.socket.shutdown(self._socket, socket.SHUT_WR)
            return self._watch(_IN)
        self._watch(0)
        del self._shared.links[self._descriptor]
        self._descriptor = -1
        self._shared.unfinished.pop(self, None)
        wipe(self._kept)
        if self._large is not None:
            wipe(self._large[: self._filled])
        self._large = None
        # The socket is closed afterwards, which tells a client that its keys are released.
        return self._submit(CLOSING, 0, conversation.close, self._closed)

    def _closed(self, outcome: BaseException | None) -> None:
        if outcome is not None:
            self._fail(outcome)
        self._on_closed()
