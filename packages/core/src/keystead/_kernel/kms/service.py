"""The key management service: keys are created, loaded or shared, changed and ended here."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import attrs

from keystead._audit.writer import AuditLog, caller_fields
from keystead._formats.key_import import ParsedKey
from keystead._kernel.backends.backend import Backend
from keystead._kernel.backends.intents import Intents, new_id
from keystead._kernel.backends.registry import Entry
from keystead._kernel.backends.router import Router
from keystead._kernel.kms.erasure import Eraser, fingerprint_of
from keystead._kernel.kms.key_placement import PlacedKey, place
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.views import KeyView, entry_name, key_spec, no_secret_error
from keystead._model import limits
from keystead._model.algorithms import ALGORITHMS, Algorithm
from keystead._model.blocking import CHANGES, READS, leave_loop, off_loop, provider_lane
from keystead._model.errors import (
    AlreadyExists,
    Error,
    InvalidState,
    LimitExceeded,
    NotFound,
    StoreError,
    quote,
)
from keystead._model.names import SYSTEM
from keystead._model.zeroization import wiped
from keystead._storage import records, set_aside, timeline
from keystead._storage.history import History, is_in_doubt
from keystead._storage.records import LOST, ONLY, ROLLBACKS, Identity, KeyRecord, Lost, Version
from keystead._storage.sealed_store import Notices, SealedStore, Transaction

Edit = Callable[[Transaction, KeyRecord], KeyRecord]

_RETRY_SECONDS = 5.0
_log = logging.getLogger("keystead")


def check_room(versions: int, number: int) -> None:
    """For one more version, of this number."""
    if versions >= limits.VERSIONS or not 0 <= number <= limits.LAST_VERSION_NUMBER:
        raise LimitExceeded(
            f"a key has at most {limits.VERSIONS} versions, with numbers up to "
            f"{limits.LAST_VERSION_NUMBER}; create a new key"
        )


def key_destroyed_error() -> NotFound:
    return NotFound("it was destroyed; open or create another")


def require_undeleted(key: KeyRecord) -> None:
    if key.deleted:
        raise InvalidState("it is deleted; `keystead key recover` brings it back")


def _present(key: KeyRecord, owner: Identity | None) -> Identity:
    if owner is None:
        raise StoreError(f"its owner {quote(key.owner)} is not in the store; restore a backup")
    return owner


class KeyService:
    def __init__(
        self,
        sealed: SealedStore,
        cache: RecordCache,
        router: Router,
        intents: Intents,
        audit: AuditLog,
        eraser: Eraser,
        history: History,
    ) -> None:
        self._sealed = sealed
        self._cache = cache
        self._router = router
        self._intents = intents
        self._audit = audit
        self._eraser = eraser
        self._history = history
        self._not_before: dict[str, float] = {}
        self._failures: dict[str, str] = {}
        cache.listeners.append(self._changed)

    # Loading

    def load(self, view: KeyView, version: Version, *, public: bool) -> Entry:
        """Hold the version's entry, which is shared if it is loaded already."""
        if version.external or view.load:
            leave_loop(provider_lane(version.provider) if version.external else READS)
        if not public and version.secret is None:
            raise no_secret_error(view, version)
        if not public and view.load:
            return view.load(view, version)
        standard = view.algorithm.name in ALGORITHMS
        backend = self._router.public if public and standard else self._router.holder(version)
        name, spec = entry_name(version, public=public), view.spec(version)
        if entry := backend.registry.share(name):
            return entry
        if not (backend.quick and standard and view.algorithm.symmetric):
            leave_loop(READS if backend.quick else backend.registry.lane)
        epoch = self._cache.epoch  # no lock is held while loading, so look again afterwards
        if public:
            spki, provider = version.public_key or b"", backend.provider
            entry = backend.registry.add(
                name, view.resource, None, lambda _: provider.load_public(spec, spki)
            )
        else:
            with self.opened_secret(view.key, version) as blob, backend.provider_call() as provider:
                entry = backend.registry.add(
                    name,
                    view.resource,
                    blob,
                    lambda at: provider.load(spec, at, version.public_key),
                )
        if epoch != self._cache.epoch and view.origin == "stored":
            # It may have been destroyed meanwhile.
            off_loop(SYSTEM, functools.partial(self._reconcile, view.resource))
        return entry

    def opened_secret(self, key: KeyRecord, version: Version) -> AbstractContextManager[bytearray]:
        """A version's secret, which is wiped when the `with` ends."""
        owner = _present(key, self._cache.identity(key.owner))
        return wiped(self._sealed.root.open_secret(owner, key, version.uid, version.secret or b""))

    def fingerprint(self, key: KeyRecord, version: Version) -> str | None:
        return fingerprint_of(version, lambda: self.opened_secret(key, version))

    def _changed(self, notices: Notices | None) -> None:
        if notices is None:  # Reading every cached key again would hold up the next notices.
            for backend in self._router.all:
                backend.registry.purge(in_use_too=True)
        for kind, resource in notices or ():
            if kind == records.KEY.name:
                self._reconcile(resource)

    def _reconcile(self, resource: str) -> None:
        """Wipe the entries of secrets that the key no longer has, used again or not."""
        registries = [each.registry for each in self._router.all if each.registry.holds(resource)]
        keep: set[str] = set()
        if registries and not self._cache.outage:
            with contextlib.suppress(Error):
                view = self._cache.key(resource)
                for version in view.key.versions if view and not view.suspended else ():
                    if not version.destroyed:
                        keep.add(entry_name(version, public=True))
                    if version.secret is not None:
                        keep.add(entry_name(version, public=False))
        for registry in registries:
            registry.retire(resource, keep)

    # Creating

    def place(
        self,
        backend: Backend,
        key: KeyRecord,
        algorithm: Algorithm,
        imported: ParsedKey | None = None,
        *,
        persistent: bool = True,
    ) -> AbstractContextManager[PlacedKey]:
        """Generate or import a secret in a backend. It is destroyed unless a record claims it."""
        spec = key_spec(key, algorithm, new_id(), persistent)
        return place(backend, self._intents, spec, imported)

    def check_free(self, found: KeyRecord | None) -> None:
        if found is None:
            return
        name = quote(found.resource.removeprefix("admin:"))
        if found.deleted:
            raise AlreadyExists(
                f"the key {name} is deleted, and keeps its name until its wait is over; recover "
                "it, or choose another name"
            )
        raise AlreadyExists(
            f"the key {name} exists already; use it, rotate it or choose another name"
        )

    def create(self, keys: Sequence[tuple[KeyRecord, PlacedKey]], **version: Any) -> None:
        """Record new keys, all or none."""

        def insert(transaction: Transaction) -> None:
            for key, placed in keys:
                self.check_free(transaction.get(records.KEY, key.resource))
                key = attrs.evolve(key, public_only=placed.data.blob is None)
                key = self.extended(transaction, key, placed, **version)
                self.write(transaction, None, key)

        self._sealed.update(insert)

    def extended(
        self, transaction: Transaction, key: KeyRecord, placed: PlacedKey, **fields: Any
    ) -> KeyRecord:
        """The key with one more version: by default the next, valid from now."""
        require_undeleted(key)
        following = self.highest_number(transaction, key.resource, key) + 1
        # After a rollback, skip the numbers that lost changes may have given to other secrets.
        if rollbacks := transaction.get(ROLLBACKS, ONLY):
            lost: Lost = transaction.get(LOST, key.resource) or Lost()
            if skipped := rollbacks.skip - lost.skipped:
                following += skipped if key.versions or lost.highest else 0
                lost = attrs.evolve(lost, highest=following - 1, skipped=rollbacks.skip)
                transaction.put(LOST, key.resource, lost)
        version = placed.version(**({"number": following, "valid_from": time.time()} | fields))
        check_room(sum(not each.is_copy for each in key.versions), version.number)
        return set_aside.with_versions(key, self.sealed_version(transaction, key, version, placed))

    def highest_number(self, transaction: Transaction, resource: str, key: KeyRecord | None) -> int:
        """Of the key's versions, and of those that it is known to have lost."""
        lost: Lost = transaction.get(LOST, resource) or Lost()
        return max(lost.highest, key.versions[-1].number if key and key.versions else 0)

    def sealed_version(
        self, transaction: Transaction, key: KeyRecord, version: Version, placed: PlacedKey
    ) -> Version:
        """The version with its secret, sealed for the key. The transaction now owns the object."""
        placed.claim(transaction)
        owner, blob = transaction.identity(key.owner), placed.data.blob
        if blob is None:
            return version
        secret = self._sealed.root.seal_secret(owner, key, version.uid, blob)
        return attrs.evolve(version, secret=secret)

    # Changing

    def edit(self, views: Sequence[KeyView], change: Edit) -> list[KeyRecord | None]:
        """Change keys together, from their state in the store. None stands for one that is gone."""

        def apply(transaction: Transaction) -> list[KeyRecord | None]:
            results = []
            for view in views:
                old: KeyRecord | None = transaction.get(records.KEY, view.resource)
                if old is None or not any(view.has(version.uid) for version in old.versions):
                    raise key_destroyed_error()
                changed = change(transaction, timeline.settled(old, time.time()))
                results.append(self.write(transaction, old, changed))
            return results

        return self._sealed.update(apply)

    def write(
        self, transaction: Transaction, old: KeyRecord | None, new: KeyRecord
    ) -> KeyRecord | None:
        """Write a key in a transaction. `new` has its secrets sealed as `old` has."""
        if old and old.operations != new.operations:  # they are in the associated data
            root, versions = self._sealed.root, []
            owner = _present(new, transaction.get(records.IDENTITY, new.owner))
            for version in new.versions:
                if version.secret is not None:
                    with wiped(root.open_secret(owner, old, version.uid, version.secret)) as blob:
                        secret = root.seal_secret(owner, new, version.uid, blob)
                    version = attrs.evolve(version, secret=secret)
                versions.append(version)
            new = attrs.evolve(new, versions=tuple(versions))
        now = time.time()  # not before a new `valid_from`, so that it is recorded as started
        new = timeline.stamped(old, timeline.settled(new, now), now)
        return self._eraser.put_key(transaction, new)

    def rotate(
        self,
        views: Sequence[KeyView],
        provider: str | None,
        *,
        needed: Callable[[KeyRecord], bool] | None = None,
        **version: Any,
    ) -> list[str]:
        """Add a version to each key, all or none, and return their uids.

        With `needed` it is done unasked, and so leaves a version that somebody has planned.
        """
        with contextlib.ExitStack() as stack:
            made = {
                view.resource: stack.enter_context(
                    self.place(self.successor_of(view, provider), view.key, view.algorithm)
                )
                for view in views
            }

            def add(transaction: Transaction, key: KeyRecord) -> KeyRecord:
                if needed and not needed(key):
                    return key
                key = attrs.evolve(key, public_only=False)
                planned = timeline.upcoming(key) if needed else []
                key = self.extended(transaction, key, made[key.resource], **version)
                rank = key.versions[-1].number
                return set_aside.with_versions(key, *(attrs.evolve(v, rank=rank) for v in planned))

            self.edit(views, add)
        return [placed.spec.object_id for placed in made.values()]

    def successor_of(self, view: KeyView, provider: str | None) -> Backend:
        """Where a key's next version goes: unless told otherwise, where its newest is."""
        if provider is None:
            provider = self._router.holder(view.key.versions[-1]).name
        # Its public key would encrypt wherever it is, so the provider must be able to decrypt.
        encrypts = "encrypt" in view.key.operations and not view.key.public_only
        return self._router.choose(provider, view.algorithm, ["decrypt"] if encrypts else ())

    def auto_rotate(self, view: KeyView, why: str, needed: Callable[[KeyRecord], bool]) -> None:
        """Rotate unasked. Of several daemons that find it `needed`, one does."""
        caller, recorded, wanted = caller_fields(SYSTEM, "schedule"), False, False
        tag = self._history.tag()

        def record(reason: str, **more: bool) -> None:
            self._audit.write(
                caller,
                "rotate_key",
                view.audit,
                allowed=True,
                reason=reason,
                store=tag | more,
                sync=True,
            )

        def on_record(key: KeyRecord) -> bool:
            nonlocal recorded, wanted
            if (wanted := needed(key)) and not recorded:
                record(why)
                recorded = True
            return wanted

        try:
            self.rotate([view], None, needed=on_record)
        except Error as error:
            if recorded or self._failures.get(view.resource) != str(error):  # it is tried often
                record(f"due, and failed: {error}", failed=not (recorded and is_in_doubt(error)))
                self._failures[view.resource] = str(error)
            raise
        self._failures.pop(view.resource, None)
        if recorded and not wanted:
            record("not done, as it had been rotated meanwhile", failed=True)

    def apply_schedule(self, resource: str, *, report: bool = False) -> KeyView:
        """Write down what time has brought about, and rotate if that is due.

        Unless asked to `report` it, a failure is logged, and the key goes on as it is.
        """
        view = self._cache.key(resource)
        if view is None:
            raise key_destroyed_error()
        if view.due > time.time():
            return view
        if not report and time.monotonic() < self._not_before.get(resource, 0):
            return view
        leave_loop(CHANGES)
        try:
            self._not_before[resource] = time.monotonic() + _RETRY_SECONDS
            # `edit` itself records the versions that have started or ended by now.
            (key,) = self.edit([view], lambda _, key: key)
            if key and timeline.renewal_due(key) <= time.time():
                why = "rotate_every has passed"
                if timeline.active(key) is None:
                    why = "no valid version was left, so a new one was generated"
                self.auto_rotate(view, why, lambda key: timeline.renewal_due(key) <= time.time())
            self._not_before.pop(resource, None)
        except Error as error:
            if report:
                raise
            _log.warning("key %s is due to rotate, and cannot: %s", quote(resource), error)
        latest = self._cache.key(resource)  # it may be another key of that name by now
        return latest if latest and latest.has(view.key.versions[0].uid) else view
