"""The messages inside frames. docs/reference/protocol.md describes them."""

import functools
import operator
import types
from typing import Annotated, Any, get_args, get_origin

import attrs
import msgspec

from keystead import Error, InvalidArgument, LimitExceeded, Unsupported, spi

PROTOCOL = 1
GREETING_BYTES = 4096
REPLY_BYTES = 128 * 1024 * 1024
ITEMS = 10_000  # in a list or map of a request; decoded, tiny ones take many times their size
DECODE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError, OverflowError)


class Greeting(msgspec.Struct):
    protocol: int
    token: str | None = None
    concurrent: bool = False


class Welcome(msgspec.Struct):
    protocol: int
    poll_seconds: float = 0.0
    in_flight: int = 0


class Failure(msgspec.Struct, tag="error", array_like=True):
    name: str
    message: str


class _AnyRequest(msgspec.Struct, array_like=True):
    action: str


def failure(error: Error) -> Failure:
    return Failure(spi.error_name(error), str(error))


@functools.cache
def reply_decoder(reply_type: Any) -> "msgspec.msgpack.Decoder[Any]":
    success = msgspec.defstruct("Success", [("value", reply_type)], tag="ok", array_like=True)
    return msgspec.msgpack.Decoder(success | Failure)


def _bounded(kind: Any) -> Any:
    """The type, with a length that msgspec checks before it builds a list or a map."""
    if get_origin(kind) is types.UnionType:
        return functools.reduce(operator.or_, map(_bounded, get_args(kind)))
    if get_origin(kind) in (list, dict):
        return Annotated[kind, msgspec.Meta(max_length=ITEMS)]
    return kind


def _envelope(action: str, kind: Any) -> Any:
    fields = attrs.fields(kind)
    decoded, methods = kind, {}
    if any(_bounded(field.type) != field.type for field in fields):
        # The core's classes cannot carry msgspec's bounds, so a twin is decoded in their place.
        twin: list[Any] = [
            (f.name, _bounded(f.type), *([] if f.default is attrs.NOTHING else [f.default]))
            for f in fields
        ]
        decoded, astuple = msgspec.defstruct(kind.__name__, twin), msgspec.structs.astuple

        def convert(envelope: Any) -> None:
            envelope.request = kind(*astuple(envelope.request))

        methods["__post_init__"] = convert
    return msgspec.defstruct(
        action,
        [("request", decoded), ("trace", _bounded(dict[str, str] | None), None)],
        namespace=methods,
        tag=action,
        array_like=True,
        gc=False,
    )


@functools.cache
def request_decoder() -> "msgspec.msgpack.Decoder[Any]":
    """Tells the type from the action and checks its fields, in one pass."""
    envelopes = (_envelope(action, kind) for action, kind in spi.REQUESTS.items())
    return msgspec.msgpack.Decoder(functools.reduce(operator.or_, envelopes))


def explain(frame: memoryview, error: Exception) -> tuple[str, Error]:
    """The action of a request that did not decode, as far as it can be told, and the answer."""
    try:
        action = msgspec.msgpack.decode(frame, type=_AnyRequest).action
    except DECODE_ERRORS:
        return "unknown", InvalidArgument(
            "the frame is not a MessagePack array of action and fields; check the client"
        )
    if action not in spi.REQUESTS:
        return "unknown", Unsupported(
            f"this daemon does not know the request {spi.quote(action, 40)}; upgrade it"
        )
    # msgspec names the field and the types, and no value.
    cause = str(error) if isinstance(error, msgspec.DecodeError) else "it is malformed"
    if f"of length <= {ITEMS}" in cause:
        return action, LimitExceeded(
            f"a batch, or any list or map of a request, has at most {ITEMS} items; split this one"
        )
    return action, InvalidArgument(f"bad {action} request: {cause}; check the arguments")
