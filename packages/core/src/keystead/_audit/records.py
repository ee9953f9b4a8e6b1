"""One line of the log, and the link that ties it to the line before."""

import hashlib
import json
import re
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

VERSION = 1
FIRST_LINK = b"0" * 32
PRUNE = "prune_audit"
OPENING = b'{"v":%d,"sequence":' % VERSION
CLOSING = b',"link":"%b"}\n'
DETAILS_BYTES = 4096
EXAMPLE_CHARACTERS = 100

_HEAD = re.compile(re.escape(OPENING) + rb'([1-9]\d{0,17}),"time":"([-\d:.TZ]{27})",')
_TAIL = re.compile(rb',"link":"([0-9a-f]{32})"\}\n')
_TAIL_BYTES = len(CLOSING % FIRST_LINK)


class Record(NamedTuple):
    sequence: int
    time: bytes
    body: bytes
    """The part of the line that its link covers."""
    link: bytes


class Repeats(NamedTuple):
    """What makes a record stand for several refusals."""

    number: int
    first: float
    last: float
    varied: Mapping[str, Sequence[object]]
    """Some values of each field in which they differ."""


def parse(line: bytes) -> Record | None:
    """None unless the line begins and ends as a record does."""
    head, tail = _HEAD.match(line), _TAIL.fullmatch(line[-_TAIL_BYTES:])
    if head and tail:
        return Record(int(head[1]), head[2], line[:-_TAIL_BYTES], tail[1])
    return None


def renumbered(body: bytes, sequence: int) -> bytes:
    return b"%b%d%b" % (OPENING, sequence, body[body.index(b",", len(OPENING)) :])


def fields(line: bytes) -> dict[str, Any]:
    """A record's content. Empty if damage has made it something that no transport could carry."""
    try:
        found: dict[str, Any] = json.loads(line, parse_int=_number)
        if b"\\ud" in line.lower() or not line.isascii():
            json.dumps(found, ensure_ascii=False).encode()  # half a surrogate pair
    except (ValueError, RecursionError):
        return {}
    return found


def _number(digits: str) -> int | str:
    return int(digits) if len(digits) <= 18 else digits


def chain_hash(key: bytes, writer: int) -> "hashlib.blake2b":
    """Copied for each link. The salt keeps one writer's records from passing for another's."""
    salt = writer.to_bytes(16, "big")
    return hashlib.blake2b(key=key, digest_size=16, salt=salt, person=b"keystead-audit-1")


def link(keyed: "hashlib.blake2b", previous: bytes, body: bytes) -> bytes:
    digest = keyed.copy()
    digest.update(previous + body)
    return digest.hexdigest().encode()


def second_text(second: float) -> bytes:
    return b"%04d-%02d-%02dT%02d:%02d:%02d" % time.gmtime(second)[:6]


def time_text(moment: float) -> bytes:
    second, micros = divmod(round(moment * 1e6), 1_000_000)
    return b"%b.%06dZ" % (second_text(second), micros)


def text(value: str | None, limit: int) -> bytes:
    """Somebody's text as a JSON value in ASCII, cut to `limit` characters."""
    if value is None:
        return b"null"
    if len(value) > limit:
        value = value[:limit] + "..."
    return json.dumps(value.encode(errors="replace").decode()).encode()


def outcome(
    allowed: bool,
    reason: str | None,
    count: int | None,
    details: Mapping[str, object] | None,
    store: Mapping[str, object] | None = None,
    repeats: Repeats | None = None,
) -> bytes:
    part = b'"allowed":%b,"reason":%b' % (b"true" if allowed else b"false", text(reason, 500))
    if count is not None:
        part += b',"count":%d' % count
    if repeats:
        part += _repeats(repeats)
    if details:
        part += b',"details":' + _details(details)
    if store:
        part += b',"store":' + _details(store)
    return part


def _repeats(repeats: Repeats) -> bytes:
    first, last = time_text(repeats.first), time_text(repeats.last)
    part = b',"repeats":%d,"first":"%b","last":"%b"' % (repeats.number, first, last)
    varied = {name: [*map(_example, values)] for name, values in repeats.varied.items()}
    return part + b',"varied":' + _details(varied) if varied else part


def _example(value: object) -> object:
    if isinstance(value, str) and len(value) > EXAMPLE_CHARACTERS:
        return value[:EXAMPLE_CHARACTERS] + "..."
    return value


def _details(details: Mapping[str, object]) -> bytes:
    # A float that JSON lacks, such as NaN, is read back as its name.
    plain = json.dumps(dict(details), default=str, ensure_ascii=False).encode(errors="replace")
    whole = json.dumps(json.loads(plain, parse_constant=str), separators=(",", ":"))
    if len(whole) > DETAILS_BYTES:
        return b'{"cut":%b}' % text(whole, DETAILS_BYTES // 2)
    return whole.encode()
