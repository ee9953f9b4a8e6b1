"""What the audit log shows of changes that the store has lost, and making up for them.

Only what takes a right away is done again, and nothing is erased: what was destroyed is deleted.
"""

import functools
from collections import defaultdict
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import attrs

from keystead._audit.searching import records_of
from keystead._engine.kms import KeyService
from keystead._model import names
from keystead._model.algorithms import PERMISSIONS
from keystead._model.errors import quote
from keystead._model.reports import RollbackReport
from keystead._storage import merging, restrictions, set_aside
from keystead._storage.records import (
    IDENTITY,
    KEY,
    LOST,
    STATUSES,
    TOMBSTONE,
    Identity,
    KeyRecord,
    Lost,
    Restriction,
    Version,
)
from keystead._storage.restrictions import MINIMUMS, OPERATIONS, PROTECTED, WITHDRAWN
from keystead._storage.sealed_store import SealedStore, Transaction
from keystead._storage.set_aside import DELETED, DISABLED

Record = dict[str, Any]

_ADDING = {
    *("create_key", "import_key", "unwrap", "derive_key", "derive_child"),
    *("rotate_key", "import_version", "create_domain", "rotate_domain"),
}
_CHANGES = _ADDING | {
    *("set_status", "destroy_key", "delete_key", "recover_key", "disable_key", "enable_key"),
    *("migrate_key", "configure_key", "grant", "withdraw", "share_domain"),
    *("restore", "finish_restore"),
    *("create_identity", "reissue_token", "revoke_identity"),
    *("reseal", "rotate_root_key", "add_recovery_key"),
}
_LISTED = 1000
_IN_FLIGHT = 64
"""A change is announced before it is made, and this many others may be committed in between."""


class _Addition(NamedTuple):
    versions: int
    number: int
    written: float
    sure: bool


class _KeyChanges:
    """What the changes took from the key of one name, less what later ones gave back."""

    def __init__(self) -> None:
        self.additions: list[_Addition] = []
        self.restrictions: dict[Restriction, bool] = {}
        """Each with whether the store is known to have lost it."""

    def add(self, record: Record, details: Record, tag: Record, *, sure: bool) -> None:
        action, anchor, written = record["action"], tag.get("key", ""), record["time"].timestamp()
        version, to = str(tag.get("version", details.get("version", ""))), details.get("to", "")
        operations = {each.strip().lower() for each in details.get("operations") or ()}

        def take(what: str, subject: str = "", values: Any = ()) -> None:
            fields = {"what": what, "subject": subject, "values": tuple(sorted(values))}
            self.restrictions[Restriction(written=written, anchor=anchor, **fields)] = sure  # type: ignore[arg-type]

        if action in _ADDING or (action == "restore" and not details):
            self.additions.append(_Addition(action in _ADDING, tag.get("number", 0), written, sure))
        elif action in ("set_status", "restore") and version and details["status"] in STATUSES:
            take(details["status"], version)
        elif action in ("destroy_key", "delete_key"):
            take(DELETED, version)
        elif action == "recover_key" and version:
            self.give_back(anchor, {DELETED, "retained", "expired"}, {"", version})
        elif action == "recover_key":
            self.give_back(anchor, {DELETED, OPERATIONS})
        elif action == "disable_key":
            take(DISABLED)
        elif action == "enable_key":
            self.give_back(anchor, {DISABLED})
        elif action == "withdraw":
            take(WITHDRAWN, to, operations or PERMISSIONS)
        elif action in ("grant", "share_domain"):
            if action == "share_domain":
                operations |= {"mac"} if "sign" in operations else set()
                take(WITHDRAWN, to, PERMISSIONS)
            self.restrictions = {
                attrs.evolve(each, values=tuple(op for op in each.values if op not in operations))
                if (each.what, each.subject, each.anchor) == (WITHDRAWN, to, anchor)
                else each: lost
                for each, lost in self.restrictions.items()
            }
        elif action == "configure_key":
            self.give_back(anchor, {PROTECTED, *MINIMUMS} & details.keys())
            if operations:
                take(OPERATIONS, values=operations)
            if details.get(PROTECTED):
                take(PROTECTED)
            for name in filter(details.get, MINIMUMS):
                take(name, str(details[name]))

    def highest(self, known: list[Version], highest: int) -> int:
        """No lower than any number that the lost changes used. 0 if they used none."""
        newest = max((version.written for version in known), default=0.0)
        unsure = [each for each in self.additions if not each.sure and each.written > newest]
        # These may have been counted after an earlier rollback, so they are not added to that.
        floor = max((version.number for version in known), default=0) if unsure else 0
        for each in unsure:
            floor = max(floor + each.versions, each.number)
        for each in (each for each in self.additions if each.sure):
            floor = max(max(floor, highest) + each.versions, each.number)
        return floor

    def give_back(
        self, anchor: str | None, kinds: Container[str], subjects: Container[str] | None = None
    ) -> None:
        self.restrictions = {
            each: sure
            for each, sure in self.restrictions.items()
            if anchor not in (None, each.anchor)
            or each.what not in kinds
            or (subjects is not None and each.subject not in subjects)
        }


class LostChanges:
    """A change that is not known to be lost counts if its record has not been written since."""

    def __init__(
        self, sealed: SealedStore, folder: Path, store_ids: Container[str], since: int | None
    ) -> None:
        """`since` is the place that the store went back to. Without it, times decide."""
        self._sealed = sealed
        self._keys: dict[str, _KeyChanges] = defaultdict(_KeyChanges)
        self._revoked: set[str] = set()
        self._reissued: dict[str, float] = {}
        self._lost: list[str] = []
        self._count = 0
        self.complete = False
        """Whether the log reaches back to that place."""
        latest = 0.0 if since else self._last_write()
        for record in _made(folder, store_ids):
            tag, details = record.get("store") or {}, record.get("details") or {}
            lost = near = record["time"].timestamp() > latest and not since
            if tag and since is not None:
                self.complete |= tag["at"] <= since
                lost, near = tag["at"] >= since, tag["at"] >= since - _IN_FLIGHT
            final = record["action"] == "revoke_identity" or details.get("status") == "revoked"
            if lost and not (record["action"] == "restore" and details):
                self._list(record, details, tag)
            if near or (tag and (final or since is None)):
                self._add(record, details, tag, sure=lost)

    def _last_write(self) -> float:
        found = (key for kind in (KEY, TOMBSTONE) for _, key in self._sealed.items(kind))
        keys = (max(key.written, *(each.written for each in key.versions)) for key in found)
        identities = (each.written for _, each in self._sealed.items(IDENTITY))
        return float(max(max(keys, default=0.0), max(identities, default=0.0)))

    def _list(self, record: Record, details: Record, tag: Record) -> None:
        self._count += 1
        if self._count <= _LISTED:
            number = tag.get("number", details.get("version"))
            about = [quote(record["resource"])] if record["resource"] else []
            about += [f"version {number}"] * (number is not None)
            about += [quote(details[each]) for each in ("status", "to") if each in details]
            what = " ".join([record["action"], ", ".join(about)]).strip()
            self._lost.append(
                f"{record['time']:%Y-%m-%dT%H:%M:%SZ} {what}, by {quote(record['identity'])}"
            )

    def _add(self, record: Record, details: Record, tag: Record, *, sure: bool) -> None:
        action, resource = record["action"], record["resource"] or ""
        owner, _, name = resource.partition(":")
        for revived in self._keys.keys() & set(details.get("revive") or ()):
            self._keys[revived].give_back(None, {DELETED})
        if action == "revoke_identity" or (owner == "identity" and "status" in details):
            self._revoked.add(name)
        elif action == "create_identity":  # so the one that was revoked was another store's
            self._revoked.discard(name)
        elif action == "reissue_token":
            self._reissued[name] = record["time"].timestamp()
        elif name and owner not in names.RESERVED[1:]:
            parts = [f"/{each}" for each in names.DOMAIN_KEYS]
            if action in ("create_domain", "rotate_domain") and not sure:  # few have every key
                parts = [each for each in parts if self._sealed.get(KEY, resource + each)]
            for part in parts if action.endswith("_domain") else [""]:
                self._keys[resource + part].add(record, details, tag, sure=sure)

    def make_up(self, kms: KeyService, *, dry_run: bool = False) -> RollbackReport:
        """Safe to run again."""
        identities = {*self._revoked, *self._reissued}
        steps = [functools.partial(self._mend_identity, name) for name in identities]
        steps += [functools.partial(self._mend_key, kms, name) for name in self._keys]
        repeated: list[str] = []
        for step in steps:
            repeated += step(Transaction(self._sealed)) if dry_run else self._sealed.update(step)
        more = [f"{self._count - _LISTED} more changes were lost"] * (self._count > _LISTED)
        return RollbackReport(lost=self._lost, repeated=sorted(repeated), notes=more)

    def _mend_identity(self, name: str, transaction: Transaction) -> list[str]:
        # One that was lost altogether is made again, or a backup would bring its token back.
        old: Identity | None = transaction.get(IDENTITY, name)
        old = old or Identity(name=name, kek=self._sealed.root.new_kek(name))
        if old.revoked:
            return []
        if name in self._revoked:
            transaction.put_identity(attrs.evolve(old, revoked=True))
            return [f"the identity {quote(name)} is revoked"]
        # Just before the last token's time, so that a backup with that one still wins.
        if old.written < (reissued := self._reissued[name]):
            transaction.put_identity(attrs.evolve(old, token_hash=None, written=reissued))
            return [f"the old token of {quote(name)} is ended; reissue it"]
        return []

    def _mend_key(self, kms: KeyService, resource: str, transaction: Transaction) -> list[str]:
        changes, old = self._keys[resource], transaction.get(KEY, resource)
        ended = [each for _, each in self._sealed.items(TOMBSTONE, f"{resource}:")]
        known = [version for key in filter(None, [old, *ended]) for version in key.versions]
        floor = changes.highest(known, kms.highest_number(transaction, resource, old))

        def applies(each: Restriction, record: KeyRecord | Version) -> bool:
            meant = not each.anchor or any(each.anchor == v.uid for v in old.versions)
            return (changes.restrictions[each] and meant) or restrictions.predates(each, record)

        key, done = restrictions.applied(old, changes.restrictions, applies) if old else (old, [])
        if done:
            key = set_aside.revoked_alike(key, functools.partial(kms.fingerprint, old))
            kms.write(transaction, old, key)
        uids = {version.uid for version in known}
        kept = tuple(
            each
            for each, sure in changes.restrictions.items()
            if sure or done or (each.what == "revoked" and each.subject not in uids)
        )
        lost = transaction.get(LOST, resource) or Lost()
        lost = merging.merge_losses(lost, Lost(highest=floor, restrictions=kept))
        transaction.put(LOST, resource, None if lost == Lost() else lost)
        return [f"the key {quote(resource.removeprefix('admin:'))}: {what}" for what in done]


def _made(folder: Path, store_ids: Container[str]) -> Iterator[Record]:
    """The records of changes to these stores, less those that are known to have failed."""
    tags = (record.get("store") or {} for record in records_of(folder, _CHANGES))
    failed = {(tag["at"], tag["change"]) for tag in tags if tag.get("failed")}
    for record in records_of(folder, _CHANGES):
        if tag := record.get("store"):
            made = "failed" not in tag and (tag["at"], tag["change"]) not in failed
            made &= tag["id"] in store_ids
        else:  # a refusal, or as 0.1.0 wrote it
            made = not record["reason"] or record["source"] == "schedule"
        # Making a key from another has a second record, under the new key's name.
        stored = "into" not in (record.get("details") or {})
        if made and stored and not str(record["resource"]).startswith("ephemeral:"):
            yield record


def place_of_backup(folder: Path, restored_in: Path) -> tuple[str, int] | None:
    """Of the backup that the log `restored_in` names: its store, and how far that had come."""
    backups = {each["details"]["backup"] for each in records_of(restored_in, {"finish_restore"})}
    for record in records_of(folder, {"begin_backup"}):
        if (record.get("details") or {}).get("backup") in backups and "store" in record:
            return record["store"]["id"], record["store"]["at"]
    return None
