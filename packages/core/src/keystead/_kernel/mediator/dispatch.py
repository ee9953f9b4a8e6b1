"""The steps of every request: authenticate, authorize, run the handler, audit."""

import functools
import logging
import os
import threading
import time
import traceback
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import attrs

from keystead._audit.writer import NO_RESOURCE, AuditLog
from keystead._contracts.provider import BackendDown
from keystead._kernel.data_manager import DataManager
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.references import KeyReference
from keystead._kernel.kms.views import KeyView
from keystead._kernel.mediator.authentication import Authenticator
from keystead._kernel.mediator.callers import MANAGE
from keystead._kernel.mediator.enforcer import Enforcer
from keystead._kernel.mediator.health import Health
from keystead._kernel.mediator.key_source import KeyReplaced, KeySource
from keystead._kernel.mediator.rate_limit import RateLimit, is_free
from keystead._kernel.mediator.refusals import Refusals
from keystead._kernel.mediator.routes import Gate, Route
from keystead._kernel.mediator.session import Session
from keystead._model.blocking import (
    CHANGES,
    LISTINGS,
    READS,
    WouldBlock,
    off_loop,
    provider_lane,
    this_thread,
)
from keystead._model.errors import (
    AccessDenied,
    AlreadyExists,
    DecryptionFailed,
    Error,
    InvalidArgument,
    InvalidSignature,
    InvalidState,
    LimitExceeded,
    NotFound,
    RateLimited,
    Unavailable,
    Unsupported,
    quote,
    remedy,
)
from keystead._model.zeroization import wipe
from keystead._requests.base import Request
from keystead._requests.operations import Unwrap
from keystead._storage.history import is_in_doubt

R = TypeVar("R")

_log = logging.getLogger("keystead")
_monotonic = time.monotonic  # this and the next save a lookup in every request
_KEY = Gate.KEY
_MISMATCHES = (DecryptionFailed, InvalidSignature, NotFound)
_IF_STORED_KEY_IS_STALE = (*_MISMATCHES, AccessDenied, InvalidState)
_IF_SOURCE_KEY_IS_STALE = (*_MISMATCHES, Unavailable)
_DENIALS = (AccessDenied, RateLimited)
_REFUSALS = (
    *(AccessDenied, AlreadyExists, InvalidArgument, InvalidState),
    *(LimitExceeded, NotFound, Unsupported),
)
"""After any other error the key may have been used, so each has a record of its own."""
_TRIES = 4
_LISTINGS = ("list_keys", "list_identities", "read_audit", "verify_audit")


class Dispatcher:
    """Shared by all sessions, and keeps no state but its routes."""

    def __init__(
        self,
        routes: Iterable[Route],
        more_routes: Callable[[], Iterable[Route]],
        *,
        data: DataManager,
        authenticator: Authenticator,
        enforcer: Enforcer,
        source: KeySource,
        cache: RecordCache,
        health: Health,
        audit: AuditLog,
        refusals: Refusals,
        rate_limit: RateLimit | None,
    ) -> None:
        """`more_routes` is called by `load_routes`, or for the first request not in `routes`."""
        self._routes = _by_request(routes)
        self._more_routes, self._loading = more_routes, threading.Lock()
        self._take_back = data.take_back
        self._authenticator = authenticator
        self._enforcer = enforcer
        self._source = source
        self._cache = cache
        self._health = health
        self._write_allowed = audit.write_allowed
        self._refusals = refusals
        self._rate_limit = rate_limit

    def load_routes(self) -> dict[type, Route]:
        with self._loading:
            self._routes = _by_request([*self._routes.values(), *self._more_routes()])
            self._more_routes = tuple
        return self._routes

    def answer(self, session: Session, request: Request[R]) -> R:
        """Raises only `Error`, or on the event loop `WouldBlock`.

        It returns once the request is in the audit log, or in the loop's next group of records.
        """
        session.resource, session.key, session.audited = NO_RESOURCE, None, False
        session.new_handle = None
        route, tries = self._routes.get(type(request)), _TRIES
        try:
            if route is None:
                route = self.load_routes().get(type(request))
            while True:
                try:
                    reply: R = self._attempt(session, route, request, tries)
                    break
                except Error as error:
                    tries -= 1
                    if not (tries and self._should_retry(session, request, error, tries)):
                        raise
        except Exception as error:
            raise self._audit_failure(session, request, error) from None
        except WouldBlock as block:
            block.caller = session.caller.name
            raise
        finally:
            self._take_back(session.client, session.borrowed)
            if request.secret:
                for value in attrs.astuple(request, recurse=False):  # type: ignore[arg-type]
                    wipe(value if isinstance(value, bytearray) else None)
        if session.audited:
            return reply
        try:
            if route.batch:  # type: ignore[union-attr]
                session.write_audit(request, allowed=True, count=_count(request))
            else:
                # Not with the loop's group if a handle may have been opened or released.
                at_once = route.gate is not _KEY  # type: ignore[union-attr]
                self._write_allowed(session.audit_caller, request.action, session.resource, at_once)
        except Error:
            _withhold(session, reply)
            raise
        return reply

    def revision(self) -> int:
        return self._cache.epoch

    def _attempt(self, session: Session, route: Route | None, request: Any, tries: int) -> Any:
        now = _monotonic()
        if now >= session.until or session.epoch != self._cache.epoch:
            self._authenticate(session, request)
        if route is None:
            raise Unsupported("this Keystead does not know the request; upgrade it")
        if self._rate_limit and tries == _TRIES and not is_free(session.client, route, request):
            _name_key(session, request)
            self._rate_limit.charge(session.caller.name)
        if not route.quick and this_thread.records is not None:
            raise WouldBlock(_lane(session, request))
        if route.gate is _KEY:
            # `session.set_key` and `authorize`, inlined: most requests come this way.
            key = session.node(request.handle, KeyReference)
            session.key, session.resource = key, key.view.audit
            if now >= key.until or key.epoch != session.epoch:
                session.refresh(key)
            if not route.rights <= key.rights:
                session.authorize(key, *sorted(route.rights))
            return route.handler(session, request, key)
        if route.context is not None:
            context = session.node(request.handle, route.context)
            context.authorize(session)
            return route.handler(session, request, context)
        if route.gate is Gate.ADMIN:
            self._enforcer.check_admin(session.caller, request.action)
        return route.handler(session, request)

    def _authenticate(self, session: Session, request: Any) -> None:
        epoch = self._cache.epoch  # read first, so that a change during the check brings another
        session.epoch = -1  # which it stays if the caller is refused
        _name_key(session, request)
        self._health.require_open()
        session.authenticated(self._authenticator.identify(session.credentials), epoch)

    def _should_retry(
        self, session: Session, request: Request[Any], error: Error, tries: int
    ) -> bool:
        """Only a request that changed nothing, and only if its key or its backend has changed."""
        unopened = type(request) is Unwrap and isinstance(error, DecryptionFailed)  # nothing made
        route = self._routes.get(type(request))
        unchanged = route is not None and MANAGE in route.rights  # it audits before it changes
        harmless = request.repeatable or unopened or unchanged or isinstance(error, KeyReplaced)
        if session.audited or not harmless:
            return False
        key = session.key
        if key and isinstance(error, _IF_SOURCE_KEY_IS_STALE) and self._source_changed(key.view):
            key.until = 0.0
            return True
        if isinstance(error, BackendDown):  # two reconnections at most, as each may be slow
            return error.retry and tries >= _TRIES - 2
        if key and key.view.origin == "stored" and isinstance(error, _IF_STORED_KEY_IS_STALE):
            try:  # it may have rotated or moved under the request, here or on another daemon
                return self._cache.has_newer(key.view)
            except Error as outage:  # which may be over before `_audit_failure` looks
                raise _in_outage(error, key, str(outage)) from None
        return False

    def _source_changed(self, view: KeyView) -> bool:
        """Whether the source has another key, or another provider for it, by now."""
        try:
            return view.from_source and self._source.view(view.key.name, fresh=True) is not view
        except Error:
            return True  # the next attempt says why

    def _audit_failure(self, session: Session, request: Request[Any], cause: Exception) -> Error:
        """Returns the error for the caller."""
        key = session.key
        error = cause if isinstance(cause, Error) else _unexpected(request, cause)
        if key and (outage := self._cache.outage):
            error = _in_outage(error, key, outage)
        tag = None
        if session.audited and session.history_tag:
            tag = session.history_tag | {"failed": not is_in_doubt(error)}
        allowed, count = not isinstance(error, _DENIALS), _count(request)
        if isinstance(error, _REFUSALS) and not session.audited:
            self._refusals.record(
                session.caller.name,
                session.credentials,
                request.action,
                str(error),
                session.resource,
                items=count,
                allowed=allowed,
                exact=session.epoch >= 0 and not isinstance(error, RateLimited),
            )
        else:
            session.write_audit(request, allowed=allowed, reason=str(error), count=count, store=tag)
        if key:
            kind = key.view.origin if key.view.from_source else "key"
            name = f"{kind} {quote(key.name)}" if key.name else "the ephemeral key"
            error.args = (f"{name}: {error}",)
        return error


def _by_request(routes: Iterable[Route]) -> dict[type, Route]:
    table: dict[type, Route] = {}
    for route in routes:
        if table.setdefault(route.request, route) is not route:
            raise ValueError(f"{route.request.__name__} has two routes")
    return table


def _name_key(session: Session, request: Request[Any]) -> None:
    """So that the record of an early refusal names the key."""
    key = session.client.children.get(getattr(request, "handle", 0))
    if isinstance(key, KeyReference):
        session.resource = key.view.audit


def _lane(session: Session, request: Request[Any]) -> str:
    """So that a device which hangs, or a crowd of changes, does not hold up the rest."""
    node = session.client.children.get(getattr(request, "handle", 0))
    if isinstance(node, KeyReference) and (version := node.view.key.versions[-1]).external:
        return provider_lane(version.provider)
    if request.action in _LISTINGS:
        return LISTINGS
    return READS if request.repeatable and not request.slow else CHANGES


def _count(request: Request[Any]) -> int | None:
    items = getattr(request, "items", None)
    return None if items is None else len(items)


def _in_outage(error: Error, key: KeyReference, outage: str) -> Error:
    """Without the store, a mismatch with the versions that are known here proves nothing."""
    if isinstance(error, _MISMATCHES) and key.view.origin == "stored" and not key.pinned:
        return Unavailable(f"no version known here fits, and a newer one may exist: {outage}")
    return error


def _unexpected(request: Request[Any], cause: Exception) -> Error:
    if isinstance(cause, OSError) and (step := remedy(cause, "")):  # as from a late import
        return Unavailable(f"{request.action} failed: {os.strerror(cause.errno or 0)}; {step}")
    # Where, and not what: the text might quote a secret.
    where = "".join(traceback.format_tb(cause.__traceback__))
    _log.error("%s failed with %s at\n%s", request.action, type(cause).__name__, where)
    return Error(
        f"{request.action} failed with an unexpected {type(cause).__name__}; this is a "
        "fault of Keystead or a plugin, so report it with the daemon's log"
    )


def _withhold(session: Session, reply: object) -> None:
    """A request that could not be audited is refused, so the caller gets nothing of it."""
    if session.new_handle is not None:
        off_loop(session.caller.name, functools.partial(session.release, [session.new_handle]))
    for part in reply if isinstance(reply, list) else [reply]:
        wipe(part if isinstance(part, bytearray) else None)
