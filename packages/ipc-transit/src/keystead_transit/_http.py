"""HTTP/1.1's syntax: heads, chunked bodies and responses. llhttp parses, and nothing does I/O."""

import functools
import re
import time
from email.utils import formatdate
from http.client import responses

import httptools

from keystead_transit._errors import ApiError, unsupported

HEAD_BYTES = 32 * 1024
_HEAD_LINES = 256  # each costs the event loop a call, also before any token is seen
HEAD_END = re.compile(b"\r\n\r\n")
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"

_CLOSE = b"Connection: close\r\n"
_CHUNKED_HEAD = b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
_PIECE_BYTES = 16 * 1024
# A chunked body ends with an empty line, whose start may have come with the piece before.
_EMPTY_LINE = re.compile(rb"\A\r?\n|\n\r\n")
_SINGLE_HEADERS = (b"x-vault-token", b"authorization", b"x-vault-namespace", b"x-vault-wrap-ttl")


class Head:
    """The request line and the headers, whose names are in lower case."""

    def __init__(self, raw: bytes) -> None:
        self.raw = raw
        self.target = b""
        self.headers: dict[bytes, bytes] = {}
        raw = raw.lstrip(b"\r\n") or b"?"
        if raw.count(b"\n") > _HEAD_LINES + 2:
            raise ApiError(f"the request has over {_HEAD_LINES} headers; send fewer", 431)
        listing = raw.startswith(b"LIST ")  # Vault's own verb, which llhttp does not know
        parser = httptools.HttpRequestParser(self)
        try:
            parser.feed_data(b"GET" + raw[4:] if listing else raw)
        except httptools.HttpParserUpgrade:
            pass  # Java's client offers HTTP/2 this way, and goes on in HTTP/1.1
        except httptools.HttpParserError:
            raise ApiError("the request is not well-formed HTTP/1.1") from None
        header = self.headers.get
        self.method = "LIST" if listing else parser.get_method().decode()
        self.keep_alive = (
            parser.get_http_version() == "1.1"
            and b"close" not in header(b"connection", b"").lower()
        )
        self.encoding = header(b"transfer-encoding")
        self.length = int(header(b"content-length", b"").lstrip(b"0") or 0)
        self.has_body = self.encoding is not None or self.length > 0
        self.expects_continue = header(b"expect", b"").lower() == b"100-continue"

    def on_url(self, part: bytes) -> None:
        self.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        name, value = name.lower(), value.strip()
        if name in self.headers:
            if name in _SINGLE_HEADERS and value == self.headers[name]:
                return
            value = self.headers[name] + b", " + value  # so two tokens are no token
        self.headers[name] = value

    def check_body(self, limit: int) -> None:
        if self.encoding is not None and self.encoding.lower() != b"chunked":
            raise unsupported("a Transfer-Encoding other than chunked", "send the body as it is")
        if self.length > limit:
            raise _too_large(limit)


def unfinished_head(data: memoryview) -> ApiError | None:
    """Why no more of it is waited for, if so."""
    if data[0] == 0x16:
        return ApiError("this port speaks plain HTTP; use http://, or configure TLS")
    if len(data) >= HEAD_BYTES:
        return ApiError(f"the headers are over the limit of {HEAD_BYTES} bytes", 431)
    return None


class _Sink:
    def __init__(self) -> None:
        self.body = bytearray()
        self.complete = False

    def on_body(self, part: bytes) -> None:
        self.body += part

    def on_message_complete(self) -> None:
        self.complete = True


class ChunkedBody:
    """It is taken in pieces, since llhttp does not say where in its input a body ended."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._fed = 0
        self._error: ApiError | None = None
        self._sink = _Sink()
        self._parser = httptools.HttpRequestParser(self._sink)
        self._parser.feed_data(_CHUNKED_HEAD)

    @staticmethod
    def piece_size(data: memoryview) -> int:
        """Up to the first place at which the body may end."""
        line = _EMPTY_LINE.search(data, 0, _PIECE_BYTES)
        return line.end() if line else min(len(data), _PIECE_BYTES)

    def feed(self, piece: memoryview) -> bytearray | None:
        """The body, once it is whole. The last piece, or a wrong one, may be given again."""
        sink, limit = self._sink, self._limit
        if not (sink.complete or self._error):
            self._fed += len(piece)
            try:
                self._parser.feed_data(piece)
            except (httptools.HttpParserError, httptools.HttpParserUpgrade):
                self._error = ApiError("the chunks of the body are not well-formed")
            if len(sink.body) > limit or self._fed > limit + HEAD_BYTES + limit // 8:
                self._error = _too_large(limit)
        if self._error:
            raise self._error
        return sink.body if sink.complete else None


@functools.lru_cache(maxsize=16)
def _start(status: int, second: int) -> bytes:
    return (
        f"HTTP/1.1 {status} {responses.get(status, 'Status')}\r\nCache-Control: no-store\r\n"
        f"Content-Type: application/json\r\nDate: {formatdate(second, usegmt=True)}\r\n"
    ).encode()


def response(status: int, body: bytes, last: bool, head_only: bool = False) -> bytes:
    start, close = _start(status, int(time.time())), _CLOSE if last else b""
    if status == 204:
        return b"%b%b\r\n" % (start, close)
    return b"%bContent-Length: %d\r\n%b\r\n%b" % (
        start,
        len(body),
        close,
        b"" if head_only else body,
    )


def replace_response(old: bytes, status: int, body: bytes) -> bytes:
    """Another answer to the request that `old` answered."""
    end = old.index(b"\r\n\r\n") + 4
    head = old[:end]
    return response(status, body, _CLOSE in head, end == len(old) and b"Content-Length" in head)


def _too_large(limit: int) -> ApiError:
    return ApiError(f"the body is over the limit of {limit} bytes; send less at a time", 413)
