"""One HTTP connection on the event loop: where each request ends, and how long it may take.

A request is one step if its token is the connection's own already. Otherwise its head is a step of
its own, since an unauthenticated caller must not make the daemon hold a body. A chunked body takes
a step for each piece. Any step may be run twice, so it changes the state here only at its end.
"""

import logging
import math
import time

import msgspec

from keystead import AccessDenied, Error, spi
from keystead_transit import _http
from keystead_transit._errors import ApiError, translate
from keystead_transit._http import HEAD_BYTES, HEAD_END, ChunkedBody
from keystead_transit._session import Request, Session
from keystead_transit._settings import Settings

_BODY_BYTES_ON_LOOP = 64 * 1024

_log = logging.getLogger("keystead")


class HttpConversation(spi.Conversation):
    pauses_add_up = True

    def __init__(self, settings: Settings, connection: spi.Connection, session: Session) -> None:
        self._settings = settings
        self._connection = connection
        self._session = session
        self._late: tuple[ApiError, Request | None] | None = None
        # Of the request in hand:
        self._request: Request | ApiError | None = None
        self._body_at = 0  # where its body starts in this step; -1 if in a later one
        self._chunks: ChunkedBody | None = None
        self._searched = 0
        self._deadline = math.inf  # only for one that comes in parts

    @property
    def stall_seconds(self) -> float:  # type: ignore[override]
        # The loop times each step, and the limit is for the whole request.
        return self._settings.stall_seconds if time.monotonic() < self._deadline else 0.0

    @property
    def idle_seconds(self) -> float:  # type: ignore[override]
        if self._session.caller and self._request is None:
            return self._settings.idle_seconds
        return self.stall_seconds

    def size(self, data: memoryview) -> int:
        request = self._request
        if request is None:
            if not (end := HEAD_END.search(data, self._searched, HEAD_BYTES)):
                return self._await_head(data)
            raw = data[: end.end()].tobytes()
            request = self._request = self._session.known.get(raw) or self._session.read(raw)
            self._body_at = len(raw) if type(request) is Request and request.whole else -1
        if isinstance(request, ApiError):
            return min(len(data), HEAD_BYTES)
        if self._body_at < 0:
            return len(request.raw)
        return self._chunks.piece_size(data) if self._chunks else self._body_at + request.length

    def _await_head(self, data: memoryview) -> int:
        self._start_clock()
        self._searched = max(0, len(data) - 3)
        self._request = _http.unfinished_head(data)
        return self.size(data) if self._request else 0

    def _start_clock(self) -> None:
        self._deadline = min(self._deadline, time.monotonic() + self._settings.stall_seconds)

    def answer(self, request: memoryview) -> bytes:
        head, session = self._request, self._session
        if not isinstance(head, Request):
            assert head is not None
            return self._respond(*_failure(session.audit(head, None)), last=True)
        unread = False
        try:
            if self._body_at < 0:
                unread = head.has_body
                if public := session.answer_public(head):
                    return self._respond(*public, last=unread)
                session.authenticate(head)
                if unread:
                    return self._await_body(head)
                body: bytes | bytearray = b""
            elif self._chunks:
                unread = True
                if (whole := self._chunks.feed(request)) is None:
                    return b""
                unread, body = False, whole
                if len(body) > _BODY_BYTES_ON_LOOP:
                    spi.leave_loop("computing")
            else:
                body = request[self._body_at :].tobytes()
            status, content = session.answer(head, body)
            return self._respond(status, content)
        except ApiError as error:
            last = unread or session.caller is None
            return self._respond(*_failure(session.audit(error, head)), last=last)
        except Error as error:
            # After a denial, the token may have ended.
            last = unread or session.caller is None or isinstance(error, AccessDenied)
            return self._respond(*_failure(translate(error)), last=last)
        except Exception as error:
            # The type alone: its text might quote what the caller sent.
            _log.error("the transit transport failed with %s", type(error).__name__)
            return self._respond(*_failure(ApiError("internal error", 500)), last=True)

    def _await_body(self, head: Request) -> bytes:
        limit = self._settings.max_body_bytes
        head.check_body(limit)
        self._start_clock()
        self._body_at, self._chunks = 0, None if head.encoding is None else ChunkedBody(limit)
        return _http.CONTINUE if head.expects_continue else b""

    def _respond(self, status: int, body: bytes, last: bool = False) -> bytes:
        head = self._request
        self._request = self._chunks = None
        self._searched, self._deadline = 0, math.inf
        if not isinstance(head, Request):
            self.finished = True
            return _http.response(status, body, True)
        last = self.finished = last or not head.keep_alive or self._connection.draining
        return _http.response(status, body, last, head.method == "HEAD")

    def withhold(self, reply: bytes | bytearray | memoryview, error: Error) -> bytes:
        if not reply or reply == _http.CONTINUE:
            return bytes(reply)  # it tells nothing, and the call itself needs a record of its own
        return _http.replace_response(bytes(reply), *_failure(translate(error)))

    def timed_out(self, begun: bool) -> bytes:
        head = self._request
        if not begun and head is None:
            return b""
        seconds = self._settings.stall_seconds
        late = ApiError(f"the request did not arrive within {seconds:g} seconds", 408)
        refusal = late, head if isinstance(head, Request) else None
        try:
            self._session.audit(*refusal)
        except spi.WouldBlock:  # the loop does not call this again, so `close` writes the record
            self._late = refusal
        return self._respond(*_failure(late), last=True)

    def close(self) -> None:
        if self._late:
            self._session.audit(*self._late)
        self._session.close()


def _failure(error: ApiError) -> tuple[int, bytes]:
    return error.status, msgspec.json.encode({"errors": error.errors()})
