"""Typed, sealed records on any store, changed in transactions that keep the indexes true."""

import json
import math
import random
import threading
import time
from collections import UserDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from keystead._contracts.store import Change, Conflict, Record, Store
from keystead._model.blocking import leave_loop
from keystead._model.errors import Error, NotFound, StoreError, Unavailable, quote
from keystead._storage import records, timeline
from keystead._storage.records import ONLY, ROOT, Identity, KeyRecord, Kind, Pointer, Root
from keystead._storage.root_key import RootKey

R = TypeVar("R")
Notices = Sequence[tuple[str, str]]

_MANY_VERSIONS = 100
_LARGE_RECORD_BYTES = 64 * 1024
_TRIES = 100
_PAGE = 500
_UNSEAL_SECONDS = 5.0


class SealedStore:
    def __init__(
        self, store: Store, root: RootKey, unseal: Callable[[], bytearray] | None = None
    ) -> None:
        """`unseal` gets the root key anew, after another process has rotated it."""
        self._store = store
        self.root = root
        self.before_commit: Callable[[Transaction], None] = lambda _: None
        self.on_commit: Callable[[Notices | None], None] = lambda _: None
        self.locked_out: str | None = None
        """Why this process cannot follow a rotation of the root key."""
        self.root_record: tuple[bytes | None, Root | None] = None, None
        self._unseal = unseal
        self._roots = [root]
        self._root_lock = threading.Lock()
        self._next_unseal = 0.0
        self.follow_root()

    @property
    def store(self) -> Store:
        leave_loop()  # any call to it may wait
        return self._store

    def seal(self, kind: Kind, name: str, record: object, root: RootKey | None = None) -> bytes:
        fields = records.to_json(record)
        # `json` lets other threads run only while it calls back: here, for each version.
        if len(getattr(record, "versions", ())) > _MANY_VERSIONS:
            fields["versions"] = [UserDict(each) for each in fields["versions"]]
        text = json.dumps(fields, separators=(",", ":"), default=lambda version: version.data)
        return (root or self.root).seal_record(kind.name, name, text.encode())

    def unseal(self, kind: Kind, name: str, value: bytes | None) -> Any:
        if value is None:
            return None
        try:
            text = self.root.open_record(kind.name, name, value)
        except StoreError:
            self.follow_root()
            text = self.root.open_record(kind.name, name, value)
        pause = (lambda fields: fields) if len(text) > _LARGE_RECORD_BYTES else None  # as in `seal`
        return records.from_json(kind.type, json.loads(text, object_hook=pause))

    def expect_root(self, root: RootKey) -> None:
        """Before this process commits a rotation to that key."""
        self._roots.append(root)

    def follow_root(self) -> None:
        """Come up to date with the root key's record, and with the key if it was rotated."""
        store = self.store
        with self._root_lock:
            if (value := store.get(ROOT.name, ONLY)) == self.root_record[0]:
                self.locked_out = None
                return
            old, record = self.root, None
            fitting = (
                r for r in (old, self._roots[-1]) if r.try_record(ROOT.name, ONLY, value or b"")
            )
            root = next(fitting, None) or self._unsealed()
            if value:
                record = records.from_json(
                    Root, json.loads(root.open_record(ROOT.name, ONLY, value))
                )
                root.follow(record)
            # In this order: a transaction that has the new record must have the new key.
            self.root = root
            self.root_record, self.locked_out = (value, record), None
        if root is not old:
            self.on_commit(None)

    def _unsealed(self) -> RootKey:
        if self._unseal is None:
            return self.root
        if time.monotonic() >= self._next_unseal:
            try:
                self._roots.append(root := self.root.like(self._unseal()))
                return root
            except Error as error:
                self._next_unseal = time.monotonic() + _UNSEAL_SECONDS
                self.locked_out = (
                    "the store's root key has changed, and this process must be restarted with the "
                    f"present seal: {error}"
                )
        raise StoreError(self.locked_out)

    def close(self) -> None:
        self.store.close()
        for root in self._roots:
            root.close()

    def get(self, kind: Kind, name: str) -> Any:
        return self.unseal(kind, name, self.store.get(kind.name, name))

    def scan(
        self, kind: Kind, prefix: str = "", after: str = "", *, page: int = _PAGE
    ) -> Iterator[Record]:
        """Still sealed, a page at a time."""
        while found := self.store.scan(kind.name, prefix, after, page):
            yield from found
            if len(found) < page:
                return
            after = found[-1].name

    def items(self, kind: Kind, prefix: str = "", after: str = "") -> Iterator[tuple[str, Any]]:
        for found in self.scan(kind, prefix, after):
            yield found.name, self.unseal(kind, found.name, found.value)

    def update(self, change: Callable[["Transaction"], R]) -> R:
        """Run `change` and commit, afresh for as long as another writer gets in between."""
        for attempt in range(_TRIES):
            transaction = Transaction(self)
            result = change(transaction)
            if not transaction.notices():
                return result
            self.before_commit(transaction)
            try:
                self.store.commit(transaction.changes())
            except Conflict:
                self.follow_root()
                time.sleep(random.uniform(0, 0.002 * min(attempt, 25)))
                continue
            except Unavailable:  # it may have been committed all the same
                self.on_commit(transaction.notices())
                raise
            if (ROOT.name, ONLY) in transaction.notices():
                self.follow_root()
            self.on_commit(transaction.notices())
            for step in transaction.afterwards:
                step()
            return result
        raise Unavailable("others keep changing the same records; try again")


def due_entries(key: KeyRecord | None) -> set[str]:
    due = timeline.due(key) if key else math.inf
    return {f"{math.ceil(due):012d}:{key.resource}"} if key and due < math.inf else set()


class Transaction:
    """Commits only if every record that it read is unchanged."""

    def __init__(self, sealed: SealedStore, base: "Transaction | None" = None) -> None:
        """With `base`, it reads as if that had been committed, and cannot be committed itself."""
        self._sealed = sealed
        self._base = base
        # Nothing may be sealed under a root key that a rotation has left behind.
        value, root = self.root_record = sealed.root_record
        self._old: dict[tuple[str, str], bytes | None] = {(ROOT.name, ONLY): value}
        self._new: dict[tuple[str, str], bytes | None] = {}
        self._values: dict[tuple[str, str], Any] = {(ROOT.name, ONLY): root}
        self.afterwards: list[Callable[[], None]] = []
        """Called once it is committed. They do not raise."""

    def get(self, kind: Kind, name: str) -> Any:
        at = kind.name, name
        if at not in self._old:
            based = self._base is not None and at in self._base._new
            self._old[at] = (
                self._base._new[at] if self._base and based else self._sealed.store.get(*at)
            )
            self._values[at] = self._sealed.unseal(kind, name, self._old[at])
        return self._values[at]

    def put(self, kind: Kind, name: str, record: object) -> None:
        """None deletes. Keys and identities have methods of their own."""
        if self.get(kind, name) != record:
            self._values[kind.name, name] = record
            sealed = None if record is None else self._sealed.seal(kind, name, record)
            self._new[kind.name, name] = sealed

    def replace(self, change: Change) -> None:
        """Add a change to a record as it is stored."""
        self._old[change.kind, change.name] = change.old
        self._new[change.kind, change.name] = change.new

    def changes(self) -> list[Change]:
        return [Change(*at, old, self._new.get(at, old)) for at, old in self._old.items()]

    def notices(self) -> Notices:
        return [at for at, new in self._new.items() if new != self._old[at]]

    def identity(self, name: str) -> Identity:
        found: Identity | None = self.get(records.IDENTITY, name)
        if found is None:
            raise NotFound(f"there is no identity {quote(name)}; see `keystead identity list`")
        return found

    def put_identity(self, identity: Identity) -> None:
        for each, pointer in (
            (self.get(records.IDENTITY, identity.name), None),
            (identity, Pointer(names=(identity.name,))),
        ):
            if each and each.token_hash:  # a revoked one too, so that its holder is told so
                self.put(records.BY_TOKEN, each.token_hash, pointer)
            if each and each.uid is not None and not each.revoked:
                self.put(records.BY_UID, str(each.uid), pointer)
        self.put(records.IDENTITY, identity.name, identity)

    def put_key(self, resource: str, key: KeyRecord | None) -> None:
        """For the eraser alone, which sees to it that no secret is dropped."""
        old: KeyRecord | None = self.get(records.KEY, resource)
        self.put(records.KEY, resource, key)
        owner, name = resource.split(":")
        before, after = ({v.id for v in each.versions} if each else set() for each in (old, key))
        for version_id in before ^ after:
            entry = f"{owner}:{version_id}"
            names = [n for n in (self.get(records.BY_ID, entry) or Pointer()).names if n != name]
            names += [name] if version_id in after else []
            self.put(records.BY_ID, entry, Pointer(names=tuple(names)) if names else None)
        before, after = (set(each.grants if each else ()) for each in (old, key))
        for grantee in before ^ after:
            pointer = Pointer() if grantee in after else None
            self.put(records.BY_GRANTEE, f"{grantee}:{resource}", pointer)
        before, after = due_entries(old), due_entries(key)
        for entry in before ^ after:
            self.put(records.BY_DUE, entry, Pointer() if entry in after else None)
