"""One caller's state: who it is, its handles, and the audit record of its current request."""

import contextlib
import copy
import math
import time
from collections.abc import Collection
from typing import Any, TypeVar

from keystead._audit.writer import NO_RESOURCE, AuditLog, caller_fields, resource_field
from keystead._contracts.transport import Credentials
from keystead._kernel.data_manager import DataManager, Node
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.references import KeyReference
from keystead._kernel.kms.service import KeyService, key_destroyed_error
from keystead._kernel.mediator.callers import Caller
from keystead._kernel.mediator.enforcer import Enforcer
from keystead._kernel.mediator.key_source import KeySource
from keystead._model.errors import AccessDenied, Error, NotFound, quote
from keystead._requests.base import Opened, Request
from keystead._storage.history import History

R = TypeVar("R")

RECHECK_SECONDS = 0.5
"""How long a decision is relied on. A change that this process has heard of ends it sooner."""


class Session:
    """Serves one request at a time, so a caller with several in flight has `twin`s of it.

    Handlers call its methods; the dispatcher reads its fields.
    """

    def __init__(
        self,
        credentials: Credentials,
        caller: Caller,
        *,
        data: DataManager,
        enforcer: Enforcer,
        source: KeySource,
        cache: RecordCache,
        kms: KeyService,
        history: History,
        audit: AuditLog,
    ) -> None:
        self._data = data
        self._enforcer = enforcer
        self._source = source
        self._cache = cache
        self._kms = kms
        self._history = history
        self._audit = audit
        self.client = data.add_client(caller.name)
        self.client.identity = caller.identity
        self.credentials = credentials
        self.caller = caller
        self.audit_caller = caller_fields(caller.name, credentials.source)
        self.epoch, self.until = -1, 0.0
        """`caller` is trusted while the cache has this epoch, and until this monotonic time."""
        # Of the current request:
        self.borrowed: dict[int, Node] = {}
        self.resource = NO_RESOURCE
        self.key: KeyReference | None = None
        self.new_handle: int | None = None
        self.audited = False
        self.history_tag: dict[str, Any] | None = None

    def twin(self) -> "Session":
        """With the same handles. It authenticates at its first request."""
        twin = copy.copy(self)
        twin.borrowed, twin.epoch = {}, -1
        return twin

    def authenticated(self, caller: Caller, epoch: int) -> None:
        """Take the result of checking the credentials again."""
        # A bare UID may be given an identity. An identity's handles never pass to another.
        if (identity := self.client.identity) not in (None, caller.identity):
            raise AccessDenied(
                f"this connection no longer acts as {quote(identity)}; ask the admin"
            )
        self.client.identity = caller.identity
        self.audit_caller = caller_fields(caller.name, self.credentials.source)
        self.caller, self.epoch = caller, epoch
        self.until = time.monotonic() + min(RECHECK_SECONDS, caller.expires - time.time())

    def close(self) -> None:
        self.key = None
        self._data.delete_client(self.client)

    # The audit record. Unless a handler writes it, the dispatcher does when the handler returns.

    def set_resource(self, resource: str) -> None:
        """Name the request's subject in its audit record."""
        self.resource = resource_field(resource)

    def set_key(self, key: KeyReference) -> None:
        """Name this key in the request's audit record and errors."""
        self.key, self.resource = key, key.view.audit

    def audit_before_change(
        self,
        request: Request[Any],
        /,
        *,
        number: int | None = None,
        pinned: str | None = None,
        **details: object,
    ) -> None:
        """Write and sync the record of a change before it is made. A failure adds a second one.

        `number` is that of a version which it adds. `pinned` is the uid of one that it names.
        Both go into the history tag, from which a change is reapplied after a rollback.
        """
        history, key = self._history, self.key
        if self._cache.watched and not self._cache.outage:
            # So that the tag counts other processes' commits. If this fails, so will the change.
            with contextlib.suppress(Error):
                history.check()
        tag = history.tag(number=number)
        if key and key.view.origin == "stored" and key.view.audit == self.resource:
            tag = history.tag(number=number, key=key.anchor, version=pinned or key.pinned)
        details = {name: value for name, value in details.items() if value is not None}
        self.write_audit(request, allowed=True, details=details, store=tag, sync=True)
        self.audited, self.history_tag = True, tag

    def audit_now(self, request: Request[Any], **details: object) -> None:
        """Write the record of a use now, with these details. A failure adds a second one."""
        self.write_audit(request, allowed=True, details=details)
        self.audited, self.history_tag = True, None

    def skip_audit_record(self) -> None:
        """For a request that continues one which has a record. A failure still adds one."""
        self.audited, self.history_tag = True, None

    def write_audit(self, request: Request[Any], **outcome: Any) -> None:
        self._audit.write(self.audit_caller, request.action, self.resource, **outcome)

    # Handles

    def require_room(self) -> None:
        """Raise unless the caller may open another handle."""
        self._data.check_room(self.client)

    def add(self, node: Node) -> int:
        """Give the caller a handle to a node, which is released if there is no room."""
        self.new_handle = self._data.add(self.client, node)
        self.borrowed[self.new_handle] = node
        return self.new_handle

    def open(self, key: KeyReference, notice: str | None = None, *, load: bool = False) -> Opened:
        """Give the caller a handle to a key, if it may reach the key.

        With `load`, the key is loaded if that needs no backend. Any trouble shows at first use.
        """
        try:
            self.refresh(key)
            view, selected = key.view, key.selected_version()
            local = not (view.origin == "ephemeral" or selected.external or view.suspended)
            if load and local and view.accepts(selected):
                with contextlib.suppress(Error):
                    key.use(selected, public=True).end_use()
        except BaseException:
            key.release()
            raise
        anchor, version = None if key.name is None else key.anchor, key.pinned and selected.id
        return Opened(self.add(key), key.name, view.key.algorithm, anchor, version, notice)

    def node(self, handle: int, kind: type[R]) -> R:
        """It is this request's alone, until the dispatcher gives back what was `borrowed`."""
        node = self.borrowed.get(handle) or self._data.lend(self.client, handle)
        if node is not None:
            self.borrowed[handle] = node
        if not isinstance(node, kind):
            raise NotFound(f"this client has no such handle {handle} open; open the key again")
        return node

    def release(self, handles: Collection[int]) -> None:
        self._data.delete(self.client, handles)

    # Rights

    def authorize(self, key: KeyReference, *rights: str) -> None:
        """Raise unless the caller has these rights on the key as it is now."""
        if key.epoch != self.epoch or time.monotonic() >= key.until:
            self.refresh(key)
        if key.view.origin == "ephemeral":
            key.require_alive()
        for right in rights:
            if right not in key.rights:
                raise self._enforcer.refusal(self.caller, key.view, right)

    def refresh(self, key: KeyReference) -> None:
        """Give a reference the key's current view, and the caller's current rights on it."""
        view, until = key.view, math.inf
        key.rights = frozenset()  # so that any failure below leaves it with none
        if view.origin == "ephemeral":
            key.require_alive()
        elif view.from_source:
            # Rights first: the source's errors tell things about the key.
            if not self._source.rights(self.caller, view.key.name):
                raise self._enforcer.unreachable(self.caller, key.name or "")
            view, until = self._source.view(view.key.name), time.monotonic() + RECHECK_SECONDS
        else:
            found = self._cache.key(view.resource)
            if found is None or not found.has(key.anchor):  # or its name is another key's now
                raise key_destroyed_error()
            view = found if found.due > time.time() else self._kms.apply_schedule(view.resource)
            change = min(view.until, view.due) - time.time()
            until = time.monotonic() + (change if 0 < change < RECHECK_SECONDS else RECHECK_SECONDS)
        if view is not key.view:
            key.update_view(view)
        rights = self._enforcer.rights(self.caller, view)
        if not rights:
            raise self._enforcer.unreachable(self.caller, key.name or "")
        key.rights, key.epoch, key.until = rights, self.epoch, until


class Context(Node):
    """Work that spans several requests, such as a stream or a backup."""

    __slots__ = ()
    is_context = True
    prepaid = True
    """Whether its next request is exempt from the rate limit, so that it is not cut off."""

    def authorize(self, session: Session) -> None:
        """Called before each of them: raise unless the caller still has the right."""
        raise NotImplementedError
