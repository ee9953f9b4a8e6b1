"""Who is calling on a connection, and from a request to its endpoint and back."""

import contextlib
import hmac
import os
from collections.abc import Callable
from urllib.parse import urlsplit

import msgspec

from keystead import Error, LimitExceeded, spi
from keystead_transit import _fields
from keystead_transit._calls import Call, Caller, Data
from keystead_transit._errors import ApiError, printable, translate, unsupported
from keystead_transit._http import Head
from keystead_transit._router import Route, Router
from keystead_transit._routes import MOUNTED, SYSTEM, UNAUTHENTICATED
from keystead_transit._settings import Settings

_KNOWN_HEADS = 16
_KNOWN_HEAD_BYTES = 1024
_ENVELOPE = (
    b'{"request_id":"%b%012x","lease_id":"","renewable":false,"lease_duration":0,"data":%b,'
    b'"wrap_info":null,"warnings":%b,"auth":null}'
)

_encode = msgspec.json.Encoder().encode
_mounted = Router(MOUNTED)
_system = Router(SYSTEM)


class Request(Head):
    """A head, and what has been made of it."""

    caller: Caller | None = None
    """Set once its token has been accepted."""
    whole = False
    """Whether its body may be read along with it."""
    route: Route | None = None

    def __init__(self, raw: bytes) -> None:
        super().__init__(raw)
        self.content_type = self.headers.get(b"content-type", b"")
        self.token = self.headers.get(b"x-vault-token", b"")
        if not self.token:
            scheme, _, token = self.headers.get(b"authorization", b"").partition(b" ")
            self.token = token.strip() if scheme.lower() == b"bearer" else b""


class Session:
    def __init__(
        self,
        settings: Settings,
        connection: spi.Connection,
        service: spi.Service,
        admit: Callable[[spi.Connection], None],
    ) -> None:
        self._settings = settings
        self._connection = connection
        self._service = service
        self._admit = admit
        self._mount = settings.mount.strip("/") + "/"
        self.caller: Caller | None = None
        self._token = b""
        self.known: dict[bytes, Request] = {}
        """Heads that this caller has sent before, which need no parsing and no routing.

        A dict compares two keys only if their keyed hashes are equal, so its time tells nothing of
        the token.
        """
        # A request's id is the connection's random part, and a count.
        x = os.urandom(10).hex()
        self._id = f"{x[:8]}-{x[8:12]}-{x[12:16]}-{x[16:]}-".encode()
        self._count = 0

    def close(self) -> None:
        caller, self.caller = self.caller, None
        self.known.clear()
        if caller is not None:
            caller.client.close()

    def read(self, raw: bytes) -> Request | ApiError:
        try:
            head = Request(raw)
        except ApiError as error:
            return error
        head.whole = (
            head.encoding is None
            and not head.expects_continue
            and head.length <= self._settings.max_body_bytes
            and head.target.startswith(b"/v1/")
            and not head.target.startswith(b"/v1/sys/")  # some of those take no token
            and self._recognizes(head)
        )
        return head

    def _recognizes(self, head: Request) -> bool:
        # In constant time: behind a proxy, the last token on this connection may be another's.
        if self.caller and hmac.compare_digest(head.token, self._token):
            head.caller = self.caller
        return head.caller is not None

    def answer_public(self, head: Request) -> tuple[int, bytes] | None:
        """None unless the route needs no token."""
        path, query = _split_target(head.target)
        if path not in UNAUTHENTICATED:
            return None
        if head.method not in ("GET", "HEAD"):
            raise ApiError("", 405, "the method is not allowed")
        status, report = UNAUTHENTICATED[path](self._service.not_ready(), query)
        return status, _encode(report)

    def authenticate(self, head: Request) -> None:
        if self._recognizes(head):
            return
        spi.leave_loop()
        self.close()
        if not head.token:
            raise ApiError("permission denied", 403, "the request has no token")
        credentials = self._connection.credentials(head.token.decode("latin-1"))
        try:
            self.caller, self._token = Caller(self._service, credentials), head.token
            self._admit(self._connection)
        except LimitExceeded as error:
            if self.caller:
                self._service.refuse(credentials, "connect", str(error))
            self.close()
            raise ApiError(str(error), 503) from None
        head.caller = self.caller

    def answer(self, head: Request, body: bytes | bytearray) -> tuple[int, bytes]:
        caller, route = head.caller, head.route
        assert caller is not None
        try:
            if route is not None and head.raw in self.known:
                values: Data = {}
            else:
                route, values = self._route(head, caller)
            endpoint = route.endpoint
            if endpoint.method == "POST":
                values = _fields.read_body(body, head.content_type, self._settings.max_batch_items)
            call = Call(caller, self._settings, {**route.captured})
            data = endpoint.call(call, values)
        except spi.WouldBlock as block:
            # Threads are shared out among callers, and one address may stand for many.
            block.caller = block.caller or f"token {hash(self._token)}"
            raise
        if call.unaudited_error:
            self._service.refuse(caller.credentials, _action(head), call.unaudited_error.reason)
        if data is None:
            return 204, b""
        self._count += 1
        warnings = _encode(call.warnings) if call.warnings else b"null"
        return call.status, _ENVELOPE % (self._id, self._count, _encode(data), warnings)

    def _route(self, head: Request, caller: Caller) -> tuple[Route, Data]:
        """Its route and its query."""
        path, query = _split_target(head.target)
        _check_headers(head)
        method = _method(head.method, query)
        if method == "LIST":
            path = path.removesuffix("/") + "/"
        if f"{path}/".startswith(self._mount):
            route = _mounted.find(caller, method, path[len(self._mount) :])
        elif path.startswith(("sys/", "auth/")):
            route = _system.find(caller, method, path)
        else:
            raise ApiError(
                f'no handler for route "{printable(path)}". route entry not found.',
                404,
                "no such mount",
            )
        head.route = route
        if query and method == "POST":
            raise _fields.unknown_parameter(f"?{next(iter(query))}")
        if route.fixed and head.whole and not query and len(head.raw) <= _KNOWN_HEAD_BYTES:
            if len(self.known) >= _KNOWN_HEADS:
                del self.known[next(iter(self.known))]
            self.known[head.raw] = head
        return route, query

    def audit(self, api_error: ApiError, head: Request | None) -> ApiError:
        """Record a refusal of the transport's own. Returns the error for the caller."""
        if not api_error.is_audited():
            caller = head.caller if head else None  # never an earlier request's
            credentials = caller.credentials if caller else self._connection.credentials()
            try:
                self._service.refuse(credentials, _action(head), api_error.reason)
            except Error as error:
                return translate(error)
        return api_error


def _action(head: Request | None) -> str:
    # The audit log shows this name, so renaming a handler changes what operators see.
    return head.route.endpoint.handler.__name__ if head and head.route else "unknown"


def _split_target(target: bytes) -> tuple[str, Data]:
    """The path below /v1/, still percent-encoded, and the query."""
    path, _, query = target.partition(b"?")
    text = path.decode(errors="replace")
    if text.startswith("http"):  # as sent to a proxy
        with contextlib.suppress(ValueError):
            text = urlsplit(text).path
    if not text.startswith("/v1/"):
        raise ApiError("", 404)
    return text[4:], _fields.read_form(query) if query else {}


def _method(verb: str, query: Data) -> str:
    if verb in ("GET", "LIST") and "list" in query:
        try:
            return "LIST" if _fields.boolean(query.pop("list")) else verb
        except ValueError:
            raise ApiError("", 400, "list is neither true nor false") from None
    return "POST" if verb == "PUT" else verb


def _check_headers(head: Head) -> None:
    headers = head.headers
    if headers.get(b"x-vault-wrap-ttl"):
        raise unsupported("the header X-Vault-Wrap-TTL", "ask without response wrapping")
    if headers.get(b"x-vault-namespace", b"").strip(b"/") not in (b"", b"root"):
        raise unsupported("the header X-Vault-Namespace", "each identity has its own keys")
