"""Turning callers' arguments into request fields, the same way on every transport."""

import types
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, TypeVar, get_args, get_origin

import attrs

from keystead._model import durations
from keystead._model.errors import InvalidArgument
from keystead._model.zeroization import wipe
from keystead._requests.base import Request

Bytes = bytes | bytearray | memoryview
Passphrase = str | Bytes
V = TypeVar("V")


def _not_bytes(value: object) -> InvalidArgument:
    advice = "encode the text first" if isinstance(value, str) else "pass bytes"
    return InvalidArgument(f"expected bytes and got {type(value).__name__}; {advice}")


def as_bytes(value: Bytes) -> bytes:
    if type(value) is bytes:
        return value
    try:
        return bytes(memoryview(value))
    except TypeError:
        raise _not_bytes(value) from None


def as_items(items: Iterable[Bytes]) -> list[bytes]:
    if isinstance(items, Bytes | str) or not isinstance(items, Iterable):
        raise InvalidArgument("a batch is a list of messages; put this one in a list")
    return [item if type(item) is bytes else as_bytes(item) for item in items]


def as_secret(value: Passphrase) -> bytearray:
    """A copy that can be wiped."""
    try:
        if isinstance(value, str):
            return bytearray(value, "utf-8", "surrogateescape")
        return bytearray(memoryview(value))
    except (TypeError, UnicodeError):
        raise _not_bytes(value) from None


def wipe_secrets(request: Request[Any]) -> None:
    """Wipe the copies that `as_secret` made."""
    if request.secret:
        for name in ("data", "passphrase"):
            if isinstance(value := getattr(request, name, None), bytearray):
                wipe(value)


def as_passphrase(value: Passphrase | None) -> bytearray | None:
    return None if value is None else as_secret(value)


def as_words(words: Iterable[str]) -> list[str]:
    """A list of names, where one name alone is not taken for its letters."""
    if isinstance(words, str) or not isinstance(words, Iterable):
        return [words]
    return list(words)


def as_labels(labels: Mapping[str, V] | None) -> dict[str, V] | None:
    try:
        return None if labels is None else dict(labels)
    except (TypeError, ValueError):
        raise InvalidArgument("labels are a dict; pass one like {'team': 'shop'}") from None


def as_time(moment: datetime | None) -> float | None:
    if moment is None:
        return None
    if not isinstance(moment, datetime) or moment.utcoffset() is None:
        raise InvalidArgument("a time must be a datetime with a time zone; add tzinfo=datetime.UTC")
    return moment.timestamp()


def as_seconds(duration: durations.Duration | None) -> float | None:
    return None if duration is None else durations.seconds(duration)


def _fits(value: Any, kind: Any) -> bool:
    origin = get_origin(kind)
    if origin is types.UnionType:
        return any(_fits(value, member) for member in get_args(kind))
    if origin is list:
        (item_kind,) = get_args(kind)
        # A batch has been through `as_items`, and may be long.
        return item_kind is bytes or all(_fits(item, item_kind) for item in value or ())
    if origin is dict:
        keys, values = get_args(kind)
        return isinstance(value, dict) and all(
            _fits(key, keys) and _fits(item, values) for key, item in value.items()
        )
    if kind is int:  # no bool, and no more than the wire's 64 bits
        return type(value) is int and abs(value) < 2**63
    if kind is str:  # without lone surrogates, which no transport can encode
        return isinstance(value, str) and (
            value.isascii() or value.encode(errors="replace").decode() == value
        )
    return isinstance(value, kind)


def _plain(value: Any) -> Any:
    """With `str` for its subclasses, which may not encode, or format as something else."""
    if isinstance(value, str):
        return str.__str__(value)
    if type(value) is dict:
        return {_plain(key): _plain(item) for key, item in value.items()}
    if type(value) is list and value and isinstance(value[0], str):
        return [_plain(item) for item in value]
    return value


def check_types(request: Request[Any]) -> None:
    """Refuse a field of the wrong type, and make text plain."""
    for field in attrs.fields(type(request)):  # type: ignore[arg-type]
        value = getattr(request, field.name)
        if value is field.default:
            continue
        if not _fits(value, field.type):
            expected = getattr(field.type, "__name__", field.type)
            raise InvalidArgument(
                f"{field.name} of {request.action} cannot be this {type(value).__name__}; "
                f"pass a well-formed {expected}"
            )
        setattr(request, field.name, _plain(value))
