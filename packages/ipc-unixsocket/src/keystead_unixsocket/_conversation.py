"""One connection, as the daemon answers it. docs/reference/protocol.md describes the frames."""

import struct
import time
from collections.abc import Callable

import msgspec

from keystead import Error, InvalidArgument, LimitExceeded, Unsupported, spi
from keystead_unixsocket._messages import (
    DECODE_ERRORS,
    GREETING_BYTES,
    PROTOCOL,
    REPLY_BYTES,
    Greeting,
    explain,
    failure,
    request_decoder,
)

IN_FLIGHT = 64

_GREETING_SECONDS = 10
_SHORT_BYTES = 4096  # such an answer is quicker to copy than to build in place
_SECRET_BYTES = 64 * 1024
_LENGTH = struct.Struct(">I")
_unpack_length, _pack_length = _LENGTH.unpack_from, _LENGTH.pack_into
_encode_into = msgspec.msgpack.Encoder().encode_into
_encode = msgspec.msgpack.Encoder().encode
_LAST_CALL = bytes(8)

Frame = bytearray | memoryview


class Conversation(spi.Conversation):
    def __init__(
        self,
        connection: spi.Connection,
        service: spi.Service,
        admit: Callable[[spi.Connection], None],
        stall_seconds: float,
        poll_seconds: float,
    ) -> None:
        self.idle_seconds = self.stall_seconds = _GREETING_SECONDS
        self._once_greeted = stall_seconds, poll_seconds
        self._connection = connection
        self._service = service
        self._admit = admit
        self._credentials = connection.credentials()
        self._session: spi.Channel | None = None
        self._decode = request_decoder().decode
        self._header = 4  # with a call's number, 8
        self._limit = GREETING_BYTES

    def size(self, data: memoryview) -> int:
        if len(data) < self._header:
            return 0
        size: int = _unpack_length(data)[0]
        return self._header + size if size <= self._limit else self._header

    def answer(self, request: memoryview) -> bytes | Frame:
        if (session := self._session) is None:
            return self._greet(request)
        start = self._header
        try:
            envelope = self._decode(request[start:])
        except DECODE_ERRORS as cause:
            return self._refuse(request, cause)
        call = envelope.request
        try:
            value = session.call(call, envelope.trace)
            if type(value) is bytes and len(value) < _SHORT_BYTES and not call.secret:
                body = _encode(("ok", value))
                return b"".join((len(body).to_bytes(4), request[4:start], body))
            header = request[:start]
            frame = _secret_frame(header, value) if call.secret else _frame(header, ("ok", value))
        except Error as error:
            frame = _frame(request[:start], failure(error))
        if call.secret:
            spi.wipe(request)
        return frame

    def withhold(self, reply: bytes | Frame, error: Error) -> Frame:
        return _frame(reply[: self._header], failure(error))

    def farewell(self) -> bytes:
        if self._header == 4:  # such a client would take it for an answer
            return b""
        return bytes(_frame(_LAST_CALL, ("stopping", time.time())))

    def close(self) -> None:
        if self._session is not None:
            self._session.close()

    def _greet(self, request: memoryview) -> Frame:
        try:
            greeting = _read_greeting(request)
            self._credentials = self._connection.credentials(greeting.token)
            self._session = self._service.session(self._credentials)
            self._admit(self._connection)
        except Error as error:
            self.finished = True
            answer: object = failure(error)
        else:
            self.idle_seconds, self._limit = None, spi.REQUEST_BYTES
            self.stall_seconds, self.poll_seconds = self._once_greeted
            welcome = {"protocol": PROTOCOL, "poll_seconds": self.poll_seconds}
            if greeting.concurrent:
                self.in_flight = welcome["in_flight"] = IN_FLIGHT
                self._header = 8
            answer = "ok", welcome
        spi.wipe(request)  # it holds the token
        return _frame(bytes(4), answer)

    def _refuse(self, request: memoryview, cause: Exception) -> Frame:
        header = bytes(request[: self._header])
        if (size := _unpack_length(header)[0]) > self._limit:
            # First, or its body would be read as requests while this one waits for a thread.
            self.finished = True
            self._service.refuse(self._credentials, "unknown", "the frame is too large")
            error: Error = LimitExceeded(
                f"a frame of {size} bytes is over the limit of {self._limit}; use a stream"
            )
            return _frame(_LAST_CALL[: self._header], failure(error))
        action, error = explain(request[self._header :], cause)
        self._service.refuse(self._credentials, action, str(error))
        spi.wipe(request)
        return _frame(header, failure(error))


def _read_greeting(request: memoryview) -> Greeting:
    if _unpack_length(request)[0] > GREETING_BYTES:
        raise LimitExceeded(
            f"a greeting has at most {GREETING_BYTES} bytes; check that this is a Keystead client"
        )
    try:
        greeting = msgspec.msgpack.decode(request[4:], type=Greeting)
    except DECODE_ERRORS:
        raise InvalidArgument(
            "the first frame is not a greeting; check that this is a Keystead client"
        ) from None
    if greeting.protocol != PROTOCOL:
        raise Unsupported(
            f"this daemon speaks protocol {PROTOCOL}, not {greeting.protocol}; upgrade the older"
        )
    return greeting


def _frame(header: bytes | Frame, message: object) -> memoryview:
    """With the call's number from the request's header."""
    return memoryview(_fill(bytearray(header), len(header), message))


def _secret_frame(header: Frame, value: object) -> bytearray:
    """In a buffer that is too roomy to be moved while it fills, and that the loop wipes."""
    frame = bytearray(_SECRET_BYTES)
    frame[: len(header)] = header
    try:
        return _fill(frame, len(header), ("ok", value))
    finally:
        for part in value if isinstance(value, list) else [value]:
            if isinstance(part, bytearray):
                spi.wipe(part)


def _fill(frame: bytearray, start: int, message: object) -> bytearray:
    _encode_into(message, frame, start)
    if (size := len(frame) - start) > REPLY_BYTES:
        raise LimitExceeded(f"the answer is over {REPLY_BYTES} bytes; ask for less")
    _pack_length(frame, 0, size)
    return frame
