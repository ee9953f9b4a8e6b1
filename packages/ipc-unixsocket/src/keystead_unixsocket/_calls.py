"""A call on its way, and what can come of it."""

from collections.abc import Callable
from typing import Any, ClassVar

import msgspec

from keystead import Error, spi
from keystead.spi import ERRORS  # now, since nothing can be imported for a finalizer at exit
from keystead_unixsocket._messages import Failure, Welcome, reply_decoder

_OPEN_CONTEXT = ("open_stream", "begin_backup", "begin_restore")


class Call(msgspec.Struct, eq=False, gc=False):
    request: Any
    deadline: float
    number: int = 0
    reply: Any = None  # once there is one: a success, a `Failure` or a `ConnectionLost`
    frame: bytearray | None = None  # until all of it is written
    written: int = 0
    bell: "Callable[[Call], None] | None" = None  # wakes whoever waits
    future: Any = None
    abandoned: bool = False

    def finish(self, reply: object) -> None:
        self.reply = reply
        if self.bell is not None:
            self.bell(self)

    def drop_frame(self) -> None:
        if self.request.secret:
            spi.wipe(self.frame)
        self.frame = None


class Greet(msgspec.Struct):
    """The greeting, in the place of a request."""

    token: str | None
    action: ClassVar[str] = "greeting"
    reply_type: ClassVar[type] = Welcome
    secret: ClassVar[bool] = True
    slow: ClassVar[bool] = False


class Stopping(msgspec.Struct, tag="stopping", array_like=True):
    at: float


class _Decoders(dict[type, Callable[[memoryview], Any]]):
    def __missing__(self, kind: Any) -> Callable[[memoryview], Any]:
        decode = self[kind] = reply_decoder(kind.reply_type).decode
        return decode


DECODERS = _Decoders()  # of the replies to each type of request


def error_of(call: Call) -> Error:
    reply: Failure | spi.ConnectionLost = call.reply
    call.reply = call.future = False  # or the error's traceback would lead back to it
    if not isinstance(reply, Failure):
        return reply
    error = ERRORS.get(reply.name, Error)(reply.message)
    error.from_daemon = True
    return error


def discard(request: Any, reply: object) -> int | None:
    """Wipe the secrets of a reply that nobody takes. Returns the handle that it holds, if any."""
    value: Any = getattr(reply, "value", None)
    if request.secret:
        for part in value if isinstance(value, list) else [value]:
            if isinstance(part, bytearray):
                spi.wipe(part)
    return value if request.action in _OPEN_CONTEXT else getattr(value, "handle", None)
