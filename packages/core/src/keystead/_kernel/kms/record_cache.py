"""The store's keys and identities as this process knows them, and how it learns of changes."""

import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from keystead._kernel.kms.views import KeyView
from keystead._model.algorithms import Algorithm
from keystead._model.blocking import leave_loop
from keystead._model.errors import Error, Unavailable
from keystead._storage import records
from keystead._storage.records import Identity, KeyRecord, Kind
from keystead._storage.sealed_store import Notices, SealedStore

T = TypeVar("T")

POLL_SECONDS = 0.25
_IDENTITIES = 16_384


class _Cache(Generic[T]):
    """The most recently used, and whatever is still referred to. An absence is never kept."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._recent: OrderedDict[str, T] = OrderedDict()
        self._alive: weakref.WeakValueDictionary[str, T] = weakref.WeakValueDictionary()
        self._loading: dict[str, object] = {}

    def get(self, name: str, load: Callable[[str], T | None]) -> T | None:
        with self._lock:
            if (value := self._alive.get(name)) is not None:
                return self._keep(name, value)
            leave_loop()
            ticket = self._loading.setdefault(name, object())
        try:
            value = load(name)
        finally:
            with self._lock:
                if self._loading.get(name) is ticket:  # else it changed while it was being read
                    del self._loading[name]
                    if value is not None:
                        self._alive[name] = self._keep(name, value)
        return value

    def replace(self, name: str, old: T, new: T) -> None:
        with self._lock:
            if self._alive.get(name) is old:
                self._alive[name] = self._keep(name, new)

    def forget(self, name: str | None) -> None:
        with self._lock:
            for table in (self._recent, self._alive, self._loading):
                if name is None:
                    table.clear()
                else:
                    table.pop(name, None)

    def _keep(self, name: str, value: T) -> T:
        self._recent[name] = value
        self._recent.move_to_end(name)
        if len(self._recent) > self._size:
            self._recent.popitem(last=False)
        return value


class RecordCache:
    def __init__(
        self,
        sealed: SealedStore,
        algorithm_of: Callable[[KeyRecord], Algorithm],
        size: int,
        offline_seconds: float | None,
    ) -> None:
        """`offline_seconds` is None where no other process writes."""
        self.watched = offline_seconds is not None
        self.epoch = 0
        """Goes up after anything was forgotten: what was derived earlier is to be checked."""
        self.outage: str | None = None
        """Why the store could not be read at the last attempt."""
        self.listeners: list[Callable[[Notices | None], None]] = []
        self.after_reading: Callable[[], object] = lambda: None
        """May raise, so that what was just read is not used."""
        self._sealed = sealed
        self._algorithm_of = algorithm_of
        self._offline_seconds = offline_seconds
        self._reached = time.monotonic()
        self._lock = threading.Lock()
        self._views: _Cache[KeyView] = _Cache(size)
        self._caches: dict[str, _Cache[Any]] = {
            kind.name: _Cache(_IDENTITIES)
            for kind in (records.IDENTITY, records.BY_UID, records.BY_TOKEN)
        } | {records.KEY.name: self._views}
        sealed.on_commit = self.changed

    def key(self, resource: str) -> KeyView | None:
        """The current view of the stored key `owner:name`, if there is one."""
        self.require_fresh()
        view = self._views.get(resource, self._read_key)
        if view is not None and (now := time.time()) >= view.until:
            leave_loop()  # a key with many versions takes long to unseal
            later = self.view_of(resource, view.sealed, now)
            assert later is not None
            self._views.replace(resource, view, later)
            return later
        return view

    def identity(self, name: str) -> Identity | None:
        found: Identity | None = self._record(records.IDENTITY, name)
        return found

    def identity_by(self, index: Kind, name: str) -> Identity | None:
        pointer = self._record(index, name)
        found = self.identity(pointer.names[0]) if pointer else None
        if found and index is records.BY_TOKEN and found.token_hash != name and self.watched:
            # Another process has just reissued its token, and the notice is on its way.
            self.changed([(index.name, name), (records.IDENTITY.name, found.name)])
            return self.identity(found.name)
        return found

    def view_of(self, resource: str, sealed: bytes | None, now: float) -> KeyView | None:
        key: KeyRecord | None = self._sealed.unseal(records.KEY, resource, sealed)
        if key is None:
            return None
        return KeyView("stored", resource, key, self._algorithm_of(key), now, sealed=sealed)

    def drop_if_stale(self, view: KeyView) -> bool:
        """Whether the store has a newer record, whose notice may still be on its way."""
        try:
            return self.confirm(view)
        except Error:
            return False

    def has_newer(self, view: KeyView) -> bool:
        """Whether a stored key has changed since this view. Raises if that cannot be told."""
        try:
            self.confirm(view)
        except Error:
            if self.key(view.resource) is view:
                raise
        return self.key(view.resource) not in (view, None)

    def confirm(self, view: KeyView) -> bool:
        """`drop_if_stale` that raises if the store cannot be asked."""
        if not self.watched or view.origin != "stored":
            return False
        if outage := self.outage:
            raise Unavailable(outage)
        try:
            if self._sealed.store.get(records.KEY.name, view.resource) == view.sealed:
                return False
        except Error as error:
            self.outage = str(error)  # until the next poll that succeeds
            raise
        self.changed([(records.KEY.name, view.resource)])
        return True

    def changed(self, notices: Notices | None) -> None:
        """None: anything may have changed."""
        everything = [(kind, None) for kind in self._caches]
        relevant = [n for n in (everything if notices is None else notices) if n[0] in self._caches]
        for kind, name in relevant:
            self._caches[kind].forget(name)
        if relevant:
            self.bump_epoch()
        for listener in self.listeners:
            listener(notices)

    def bump_epoch(self) -> None:
        with self._lock:
            self.epoch += 1

    def poll(self) -> bool:
        """Whether anything may have changed."""
        began = time.monotonic()
        try:
            notices = self._sealed.store.poll(POLL_SECONDS)
        except Error as error:
            self.outage = str(error)
            raise
        self.outage = None
        if notices is None or notices:
            self.changed(notices)
        self._reached = began  # not now: a change during the poll may not be among the notices
        return notices != []

    def require_fresh(self) -> None:
        """Raise if the store has been out of reach for so long that a revocation may be missed."""
        allowed = self._offline_seconds
        if allowed is not None and time.monotonic() - self._reached > max(allowed, 1):
            raise Unavailable(
                f"the store has been out of reach for over {allowed:g} s, so cached keys and "
                f"rights are no longer trusted: {self.outage or 'it does not answer; check it'}"
            )

    def _record(self, kind: Kind, name: str) -> Any:
        self.require_fresh()
        return self._caches[kind.name].get(
            name, lambda name: self._sealed.unseal(kind, name, self._read(kind, name))
        )

    def _read(self, kind: Kind, name: str) -> bytes | None:
        value = self._sealed.store.get(kind.name, name)
        self.after_reading()
        return value

    def _read_key(self, resource: str) -> KeyView | None:
        return self.view_of(resource, self._read(records.KEY, resource), time.time())
