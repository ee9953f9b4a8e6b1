"""Merging one key of a backup with the store's key of that name."""

import contextlib
import math
import time
from collections.abc import Collection, Iterator, Mapping

import attrs

from keystead._features.backup import restore_rules
from keystead._features.backup.backup_file import BackupCipher
from keystead._kernel.backends import possession_proof
from keystead._kernel.backends.router import Router
from keystead._kernel.kms.erasure import Eraser, fingerprint_of
from keystead._kernel.kms.service import KeyService
from keystead._kernel.kms.views import key_spec
from keystead._model import lazy_attrs
from keystead._model.errors import Error, InvalidState, NotFound, StoreError, quote
from keystead._model.reports import SetAside
from keystead._operations.descriptions import describe_set_aside
from keystead._storage import record_merge, restrictions, set_aside, timeline
from keystead._storage.records import KEY, LOST, SLOT_KEY, TOMBSTONE, Binding, KeyRecord, Version
from keystead._storage.sealed_store import SealedStore, Transaction


@lazy_attrs.define
class Outcome:
    """Of one transaction."""

    remarks: list[tuple[str, str]] = attrs.Factory(list)
    """Each with its field in the report of a dry run."""
    changed: list[tuple[str, int]] = attrs.Factory(list)
    """Each resource, with its highest version number."""
    revoked: list[tuple[str, Version | None]] = attrs.Factory(list)

    def note(self, field: str, text: str) -> None:
        self.remarks.append((field, text))


def _shown(key: KeyRecord) -> str:
    return key.resource.removeprefix("admin:")


def _named(key: KeyRecord) -> str:
    return f"the key {quote(_shown(key))}"


def _overlap(one: KeyRecord, other: KeyRecord) -> list[Version]:
    uids = {version.uid for version in other.versions}
    return [version for version in one.versions if version.uid in uids]


def _what(item: SetAside) -> tuple[str, object]:
    """Without the version's selector, which a merge may turn from a number into a uid."""
    return item.description, item.until


def _versions(numbers: Collection[int]) -> str:
    return f"version {min(numbers)}" + f" and {len(numbers) - 1} more" * (len(numbers) > 1)


class KeyMerger:
    def __init__(
        self,
        kms: KeyService,
        router: Router,
        sealed: SealedStore,
        eraser: Eraser,
        cipher: BackupCipher,
        revive: Collection[str],
        dry_run: bool,
    ) -> None:
        self._kms = kms
        self._router = router
        self._sealed = sealed
        self._eraser = eraser
        self._cipher = cipher
        self._revive = revive
        self._dry_run = dry_run
        self._homes: dict[str, str] = {}
        # One secret that was imported twice has two uids. These hold owners and fingerprints.
        self._revoked_there: set[tuple[str, str | None]] = set()
        self._revoked_here: set[tuple[str, str | None]] = set()

    # Before anything is changed

    def survey(self, theirs: KeyRecord) -> None:
        """Raises if a secret does not open."""
        for version in theirs.versions:
            if version.secret is not None:
                with self._cipher.opened_secret(version.uid, version.secret):
                    pass
            if version.status == "revoked":
                self._revoked_there.add((theirs.owner, self._fingerprint(version)))

    def survey_store(self) -> None:
        """Leaves the revocations that only one side knows of."""
        sealed, here = self._sealed, set()
        for kind in (KEY, TOMBSTONE):
            for found in sealed.scan(kind):
                with contextlib.suppress(StoreError):  # a damaged one must not hold up the others
                    key = sealed.unseal(kind, found.name, found.value)
                    revoked = (each for each in key.versions if each.status == "revoked")
                    here |= {(key.owner, self._kms.fingerprint(key, v)) for v in revoked}
        there = self._revoked_there
        self._revoked_here = {each for each in here - there if each[1]}
        self._revoked_there = {each for each in there - here if each[1]}

    def protects(self, ours: KeyRecord | None, tombstone: KeyRecord) -> str | None:
        """Why the restore is refused, if it is."""
        if not (ours and ours.protected and ours.resource not in self._revive):
            return None
        after = restore_rules.with_tombstone(ours, tombstone)
        pairs = zip(ours.versions, after.versions, strict=True)
        if after.deleted == ours.deleted and all(a.deleted == b.deleted for a, b in pairs):
            return None
        return (
            f"{_named(ours)} is protected here, and destroyed in the backup, so restoring would "
            "delete it; configure it with protected off first, or restore into an empty store"
        )

    def recognize_backends(self, bindings: Mapping[str, Binding]) -> Iterator[str]:
        """Two stores that use one backend have each bound it under a name of their own."""
        external = [b for b in self._router.backends.values() if b.provider.external]
        for backend in external if bindings else ():
            try:
                known = [home for home, each in bindings.items() if backend.is_known_by(each)]
            except Error as error:
                yield f"{error}; if it holds keys of the backup, restore again later"
                continue
            used = {each.home for each in external}
            self._homes |= {home: backend.home or home for home in known if home not in used}

    # Merging

    def merge_tombstone(
        self, transaction: Transaction, outcome: Outcome, name: str, tombstone: KeyRecord
    ) -> None:
        ours = left = transaction.get(KEY, tombstone.resource)
        if refusal := self.protects(ours, tombstone):  # it may have been protected just now
            if not self._dry_run:
                raise InvalidState(refusal)
            outcome.note("refused", f"the whole restore: {refusal}")
            return
        if ours and ours.resource in self._revive and _overlap(ours, tombstone):
            return
        ended = ours and self._with_revocations(outcome, ours, ours, tombstone)
        if ours and (ended := restore_rules.with_tombstone(ended, tombstone)) != ours:
            left = self._put(transaction, outcome, ours, ended)
            shared = _overlap(left or ours, tombstone)
            if left is None or (shared and all(version.destroyed for version in shared)):
                rest = "; only the versions that were added here are left" if left else ""
                outcome.note(
                    "notes", f"{_named(ours)} was destroyed in the backup, and now is here{rest}"
                )
        if left and not all(version.destroyed for version in _overlap(left, tombstone)):
            return  # its tombstone is written when its wait is over
        if left and (surviving := record_merge.surviving(left, [tombstone])):
            self._eraser.put_key(transaction, surviving)
        known = transaction.get(TOMBSTONE, name)
        transaction.put(TOMBSTONE, name, record_merge.merge_keys(known or tombstone, tombstone))

    def add_slot_key(self, transaction: Transaction, outcome: Outcome, theirs: KeyRecord) -> None:
        key = restore_rules.with_new_waits(theirs, self._eraser.settings.seconds)
        self._eraser.put_replaced_key(
            transaction, SLOT_KEY, self._resealed(transaction, key, None, theirs)
        )
        outcome.note("added", f"an earlier key of the slot {quote(key.name)}, as set aside")

    def merge(
        self, transaction: Transaction, outcome: Outcome, ours: KeyRecord | None, given: KeyRecord
    ) -> None:
        resource = given.resource
        given = restore_rules.with_new_waits(given, self._eraser.settings.seconds)
        given = attrs.evolve(given, versions=tuple(map(self._with_local_home, given.versions)))
        lost = transaction.get(LOST, resource)
        its_own = [
            r for r in (lost.restrictions if lost else ()) if restrictions.is_about(r, given)
        ]
        given, taken = restrictions.applied(given, its_own)
        # Read in the transaction, this one also catches a tombstone that comes after the scan.
        transaction.get(TOMBSTONE, f"{resource}:{given.versions[0].uid}")
        tombstones = dict(self._sealed.items(TOMBSTONE, f"{resource}:"))
        reviving = resource in self._revive
        theirs = given if reviving else record_merge.surviving(given, tombstones.values())
        if theirs is None:
            outcome.note("refused", f"{_named(given)} was destroyed, and stays so")
            return
        if ours and (obstacle := record_merge.obstacle(ours, theirs)):
            outcome.note(
                "refused",
                f"{_named(ours)} was left alone, and the backup's was not restored: {obstacle}; "
                + ("destroy the deleted one and restore again, or " if ours.deleted else "")
                + "restore into an empty store to use it",
            )
            return
        base = ours
        if reviving:
            base, theirs = self._revived(transaction, outcome, ours, theirs, tombstones)
            if base and ours and _overlap(ours, given):  # not a later key of that name
                base = set_aside.undeleted(base)
            theirs = theirs and set_aside.undeleted(theirs)
        if theirs is None:
            return
        key, protected = restore_rules.merged(base, theirs) if base else (theirs, [])
        for what in protected:
            outcome.note("refused", f"{_named(key)} is protected here, so {what} was not deleted")
        if reviving:
            key = restore_rules.with_operations_of(given, set_aside.undeleted(key))
            key = key if self._eraser.settings.seconds else set_aside.widened(key)
        key = self._with_revocations(outcome, key, ours, theirs)
        key = self._moved(outcome, key, base)
        unprotects = base and base.protected and not key.protected
        # Without it a wait would begin, now or when a planned version takes over.
        if unprotects and any(set_aside.items(timeline.settled(key, math.inf))):
            key = attrs.evolve(key, protected=True)
            outcome.note("refused", f"{_named(key)} stays protected, to keep what is set aside")
        key = self._resealed(transaction, key, ours, given)
        if key != ours:
            if reviving:  # a change that was made here, and so later than any restriction
                key = timeline.stamped(ours, key, time.time())
            new = self._put(transaction, outcome, ours, key)
            for what in taken if new != ours else ():
                outcome.note("notes", f"{_named(key)}: {what}, as before the rollback")
            for what in record_merge.consequences(ours, theirs, new) if ours and new else ():
                outcome.note("notes", f"{_named(key)} {what}")

    def _put(
        self, transaction: Transaction, outcome: Outcome, ours: KeyRecord | None, key: KeyRecord
    ) -> KeyRecord | None:
        new = self._eraser.put_key(transaction, timeline.settled(key, time.time()))
        if new == ours:
            return new
        outcome.changed.append((key.resource, key.versions[-1].number))
        old = {v.uid for v in ours.versions if v.status == "revoked"} if ours else set()
        revoked = (v for v in key.versions if v.status == "revoked" and v.uid not in old)
        outcome.revoked += [(key.resource, version) for version in revoked]
        if new and ours:
            had = {version.uid for version in ours.versions if not version.destroyed}
            added = [v for v in new.versions if not (v.uid in had or v.destroyed or v.is_copy)]
            if added:
                outcome.note("added", f"{_versions([v.number for v in added])} of {_named(key)}")
            before = set(map(_what, describe_set_aside("", ours)))
            arrived = {each for version in added for each in (version.number, version.uid)}
            for each in describe_set_aside(_shown(key), new):
                if _what(each) not in before and each.version not in arrived:
                    undo = f"; to undo it: {each.undo}" if each.undo else ""
                    outcome.note(
                        "set_aside", f"of {_named(key)}, {each.description} is set aside{undo}"
                    )
        elif new:
            outcome.note("added", _named(key) + ", as deleted" * bool(new.deleted))
        return new

    def _revived(
        self,
        transaction: Transaction,
        outcome: Outcome,
        ours: KeyRecord | None,
        theirs: KeyRecord,
        tombstones: Mapping[str, KeyRecord],
    ) -> tuple[KeyRecord | None, KeyRecord | None]:
        """Both sides, with the backup's versions in the place of those that were erased here."""
        ended = {name: each for name, each in tombstones.items() if _overlap(each, theirs)}

        def is_there(version: Version) -> bool:
            if problem := version.external and version.secret and self._check_copy(theirs, version):
                outcome.note(
                    "refused",
                    f"version {version.number} of {_named(theirs)} was not revived: {problem}",
                )
            return not problem

        back = restore_rules.revived([*ended.values(), *filter(None, [ours])], theirs, is_there)
        if not back:
            if not (
                ours and (ours.deleted or restore_rules.with_operations_of(theirs, ours) != ours)
            ):
                known = (v for key in filter(None, [ours, *ended.values()]) for v in key.versions)
                why = ", and a revocation is final" * any(v.status == "revoked" for v in known)
                outcome.note(
                    "refused", f"the backup has nothing of {_named(theirs)} to revive{why}"
                )
            return ours, record_merge.surviving(theirs, ended.values())
        theirs = set_aside.with_versions(theirs, *back.values())
        for name, tombstone in ended.items():  # it has the last settings, and the revocations
            transaction.put(TOMBSTONE, name, None)
            stubs = tuple(each for each in tombstone.versions if each.uid not in back)
            remains = attrs.evolve(tombstone, versions=stubs)
            theirs = set_aside.recounted(
                restore_rules.merged(remains, set_aside.undeleted(theirs))[0]
            )
        outcome.note(
            "notes", f"{_named(theirs)} has {_versions([v.number for v in back.values()])} again"
        )
        if ours:
            kept = tuple(v for v in ours.versions if v.uid not in back or v.secret is not None)
            ours = attrs.evolve(ours, versions=kept)
        return ours, theirs

    def _with_revocations(
        self, outcome: Outcome, key: KeyRecord, ours: KeyRecord | None, theirs: KeyRecord
    ) -> KeyRecord:
        """A secret that one side has revoked is revoked under any uid that the other gave it."""
        held = {version.uid: version for version in ours.versions} if ours else {}
        brought = {version.uid: version for version in theirs.versions}

        def fingerprint(version: Version) -> str | None:
            old, new = held.get(version.uid), brought.get(version.uid)
            known = self._kms.fingerprint(ours, old) if ours and old else None
            return known or (self._fingerprint(new) if new else None)

        before = {version.uid for version in key.versions if version.status != "revoked"}
        for version in (v for v in key.versions if v.uid in before and not v.is_copy):
            elsewhere = self._revoked_there if version.uid in held else self._revoked_here
            shared = version.uid in held and version.uid in brought
            if elsewhere and not shared and (key.owner, fingerprint(version)) in elsewhere:
                key = set_aside.with_versions(key, timeline.advanced(version, "revoked"))
        key = set_aside.revoked_alike(key, fingerprint)
        for version in key.versions:
            if version.status == "revoked" and version.uid in before - held.keys():
                what = f"version {version.number} of {_named(key)}"
                outcome.note("refused", f"{what} was revoked here, and stays so")
        return key

    def _fingerprint(self, theirs: Version) -> str | None:
        return fingerprint_of(
            theirs, lambda: self._cipher.opened_secret(theirs.uid, theirs.secret or b"")
        )

    def _moved(self, outcome: Outcome, key: KeyRecord, ours: KeyRecord | None) -> KeyRecord:
        """A version moves only to a copy that is seen to work, and leaves ours set aside."""
        held = {version.uid: version for version in ours.versions} if ours else {}
        for version in key.versions:
            old = held.get(version.uid)
            if old is None or old.object_id == version.object_id or old.secret is None:
                continue
            if problem := self._check_copy(key, version):
                outcome.note(
                    "refused",
                    f"version {version.number} of {_named(key)} stays where it is, although the "
                    f"backup has it moved: {problem}",
                )
                key = set_aside.with_versions(key, set_aside.with_location(version, old))
            else:
                returned = set_aside.left_behind(version).uid
                key = set_aside.with_versions(key, set_aside.left_behind(old), without=returned)
        return key

    def _check_copy(self, key: KeyRecord, theirs: Version) -> Error | None:
        """Why the backup's version does not work where it is said to be."""
        router = self._router
        try:
            spec = key_spec(key, router.algorithm_of(key), theirs.object_id, True)
            with (
                self._cipher.opened_secret(theirs.uid, theirs.secret or b"") as blob,
                router.holder(theirs).provider_call() as provider,
            ):
                if not possession_proof.works(provider, spec, blob, theirs.public_key):
                    raise NotFound("the copy there is another key")
        except Error as error:
            return error
        return None

    def _resealed(
        self, transaction: Transaction, key: KeyRecord, ours: KeyRecord | None, theirs: KeyRecord
    ) -> KeyRecord:
        """Each secret sealed for this store, and each place called as this store calls it."""
        owner = transaction.identity(key.owner)
        held = {v.object_id: v for v in ours.versions if v.secret is not None} if ours else {}
        brought = {v.object_id: v for v in theirs.versions if v.secret is not None}
        same_terms = ours and (ours.operations, ours.exportable) == (key.operations, key.exportable)
        versions = []
        for version in map(self._with_local_home, key.versions):
            if version.secret is not None:
                old, new = held.get(version.object_id), brought.get(version.object_id, version)
                secret = old.secret if old else None
                if not (old and same_terms):
                    with (
                        self._kms.opened_secret(ours, old)
                        if ours and old
                        else self._cipher.opened_secret(new.uid, new.secret or b"")
                    ) as blob:
                        secret = self._sealed.root.seal_secret(owner, key, version.uid, blob)
                version = attrs.evolve(version, secret=secret)
            versions.append(version)
        return attrs.evolve(key, versions=tuple(versions))

    def _with_local_home(self, version: Version) -> Version:
        home = self._homes.get(version.home)
        return attrs.evolve(version, home=home) if home else version
