"""What the audit log shows of changes that the store has lost, and making up for them.

Only what takes a right away is done again, and nothing is erased: what was destroyed is deleted.
"""

import functools
from collections import defaultdict
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import attrs

from keystead._audit.searching import records_of
from keystead._engine.kms import KeyService
from keystead._model import names
from keystead._model.errors import quote
from keystead._model.reports import RollbackReport
from keystead._storage import set_aside, timeline
from keystead._storage.records import (
    IDENTITY,
    KEY,
    LOST,
    STATUSES,
    TOMBSTONE,
    Identity,
    KeyRecord,
    Lost,
)
from keystead._storage.sealed_store import SealedStore, Transaction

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


@attrs.define
class _Limits:
    """What lost changes took from one key, less what later ones gave back."""

    statuses: dict[int | str, str] = attrs.Factory(dict)
    deleted: set[int | str | None] = attrs.Factory(set)
    disabled: bool = False
    withdrawn: dict[str, set[str] | None] = attrs.Factory(dict)
    """None: all but what is in `granted`."""
    granted: dict[str, set[str]] = attrs.Factory(lambda: defaultdict(set))
    settings: Record = attrs.Factory(dict)

    def add(self, action: str, details: Record, version: int | str | None) -> None:
        to, operations = details.get("to", ""), details.get("operations")
        if action == "set_status" and version is not None and details["status"] in STATUSES:
            self.statuses[version] = details["status"]
        elif action in ("destroy_key", "delete_key"):
            self.deleted.add(version)
        elif action == "recover_key" and version is None:
            self.deleted.clear()
            self.settings.pop("operations", None)
        elif action == "recover_key" and version is not None:
            self.deleted -= {None, version}
            self.statuses.pop(version, None)
        elif action in ("disable_key", "enable_key"):
            self.disabled = action == "disable_key"
        elif action == "grant":
            self.granted[to] |= set(operations or ())
        elif action == "withdraw" and operations:
            self.granted[to] -= set(operations)
            taken = self.withdrawn.get(to, set())
            self.withdrawn[to] = None if taken is None else taken | set(operations)
        elif action in ("withdraw", "share_domain"):
            kept = set(operations or ())
            self.withdrawn[to], self.granted[to] = (
                None,
                kept | ({"mac"} if "sign" in kept else set()),
            )
        elif action == "configure_key":
            self.settings |= details

    def applied(self, key: KeyRecord) -> Iterator[tuple[KeyRecord, str]]:
        """The key after each step, and what that step is called."""
        for version in (each for each in key.versions if not each.is_copy):
            names_of_it: set[int | str] = {version.uid, version.number}
            for status in (self.statuses[each] for each in names_of_it & self.statuses.keys()):
                key = set_aside.with_versions(key, version := timeline.advanced(version, status))
                yield key, f"version {version.number} is {status}"
            if names_of_it & self.deleted:
                yield (
                    (key := set_aside.deleted(key, version.uid)),
                    f"version {version.number} is deleted",
                )
        if self.disabled or (None in self.deleted and key.protected):
            yield (key := attrs.evolve(key, disabled=True)), "it is disabled"
        if None in self.deleted and not key.protected:
            yield (key := set_aside.deleted(key, None)), "it is deleted"
        for to, taken in self.withdrawn.items():
            held = key.grants.get(to, ())
            left = tuple(op for op in held if op in self.granted[to] or (taken and op not in taken))
            grants = {name: each for name, each in {**key.grants, to: left}.items() if each}
            if left != held:
                yield (key := attrs.evolve(key, grants=grants)), f"{quote(to)} has lost rights"
        if kept := set(self.settings.get("operations") or ()) & set(key.operations):
            yield (key := set_aside.narrowed(key, kept)), "its operations are narrowed"
        for name in ("min_accept_version", "min_produce_version"):
            if (lowest := self.settings.get(name, 0)) > getattr(key, name):
                yield (key := attrs.evolve(key, **{name: lowest})), f"its {name} is {lowest}"
        if self.settings.get("protected") and not key.deleted:
            yield attrs.evolve(key, protected=True), "it is protected"


class LostChanges:
    def __init__(
        self, sealed: SealedStore, folder: Path, store_ids: Container[str], since: int | None
    ) -> None:
        """`since` is the place that the store went back to. Without it, times decide."""
        self._sealed = sealed
        self._limits: dict[str, dict[str | None, _Limits]] = defaultdict(
            lambda: defaultdict(_Limits)
        )
        self._numbers: dict[str, list[tuple[int, int]]] = defaultdict(list)
        """For each key: how many versions each change added, and a number that it used."""
        self._revoked: set[str] = set()
        self._reissued: dict[str, float] = {}
        self._lost: list[str] = []
        self._count = 0
        self.complete = False
        """Whether the log reaches back to that place."""
        tags = (record.get("store") or {} for record in records_of(folder, _CHANGES))
        failed = {(tag["at"], tag["change"]) for tag in tags if tag.get("failed")}
        latest = 0.0 if since else self._last_write()
        for record in records_of(folder, _CHANGES):
            tag, later = record.get("store") or {}, record["time"].timestamp() > latest
            if not tag:  # a refusal, or as 0.1.0 wrote it
                lost = (
                    later and not since and (not record["reason"] or record["source"] == "schedule")
                )
            elif (
                tag["id"] not in store_ids
                or "failed" in tag
                or (tag["at"], tag["change"]) in failed
            ):
                continue
            else:
                self.complete |= since is not None and tag["at"] <= since
                lost = later if since is None else tag["at"] >= since
            details = record.get("details") or {}
            final = record["action"] == "revoke_identity" or details.get("status") == "revoked"
            # Making a key from another has a second record, under the new key's name.
            stored = "into" not in details and not str(record["resource"]).startswith("ephemeral:")
            if stored and (lost or (final and tag)):
                self._add(record, details, tag, listed=lost)

    def _last_write(self) -> float:
        found = (key for kind in (KEY, TOMBSTONE) for _, key in self._sealed.items(kind))
        keys = (max(key.written, *(each.written for each in key.versions)) for key in found)
        identities = (each.written for _, each in self._sealed.items(IDENTITY))
        return float(max(max(keys, default=0.0), max(identities, default=0.0)))

    def _add(self, record: Record, details: Record, tag: Record, *, listed: bool) -> None:
        action, resource = record["action"], record["resource"] or ""
        owner, _, name = resource.partition(":")
        number = tag.get("number", details.get("version"))
        self._count += listed
        if listed and self._count <= _LISTED:
            about = [quote(resource)] * bool(resource) + [f"version {number}"] * (
                number is not None
            )
            about += [quote(details[each]) for each in ("status", "to") if each in details]
            what = " ".join([action, ", ".join(about)]).strip()
            self._lost.append(
                f"{record['time']:%Y-%m-%dT%H:%M:%SZ} {what}, by {quote(record['identity'])}"
            )
        for revived in details.get("revive") or ():
            for limits in self._limits.get(revived, {}).values():
                limits.deleted.clear()
        if action == "revoke_identity":
            self._revoked.add(name)
        elif action == "reissue_token":
            self._reissued[name] = record["time"].timestamp()
        elif name and owner not in names.RESERVED[1:]:
            resources = [resource]
            if action.endswith("_domain"):
                resources = [f"{resource}/{each}" for each in names.DOMAIN_KEYS]
            for each in resources:
                if action in _ADDING or action == "restore":
                    self._numbers[each].append((action in _ADDING, tag.get("number", 0)))
                else:
                    version = tag.get("version", details.get("version"))
                    self._limits[each][tag.get("key")].add(action, details, version)

    def make_up(self, kms: KeyService, *, dry_run: bool = False) -> RollbackReport:
        """Safe to run again."""
        steps = [
            *(
                functools.partial(self._mend_identity, name)
                for name in {*self._revoked, *self._reissued}
            ),
            *(
                functools.partial(self._mend_key, kms, name)
                for name in {*self._limits, *self._numbers}
            ),
        ]
        repeated: list[str] = []
        for step in steps:
            repeated += step(Transaction(self._sealed)) if dry_run else self._sealed.update(step)
        more = [f"{self._count - _LISTED} more changes were lost"] * (self._count > _LISTED)
        return RollbackReport(lost=self._lost, repeated=sorted(repeated), notes=more)

    def _mend_identity(self, name: str, transaction: Transaction) -> list[str]:
        old: Identity | None = transaction.get(IDENTITY, name)
        if name in self._revoked and not (old and old.revoked):
            # One that was lost altogether is made as revoked, or a backup would bring it back.
            old = old or Identity(name=name, kek=self._sealed.root.new_kek(name))
            transaction.put_identity(attrs.evolve(old, revoked=True))
            return [f"the identity {quote(name)} is revoked"]
        if old and old.token_hash and not old.revoked and old.written < self._reissued.get(name, 0):
            # Just after the old token, so that a backup with the newer one still wins.
            transaction.put_identity(
                attrs.evolve(old, token_hash=None, written=old.written + 0.001)
            )
            return [f"the old token of {quote(name)} is ended; reissue it"]
        return []

    def _mend_key(self, kms: KeyService, resource: str, transaction: Transaction) -> list[str]:
        old: KeyRecord | None = transaction.get(KEY, resource)
        lost: Lost = transaction.get(LOST, resource) or Lost()
        highest = kms.highest_number(transaction, resource, old)
        for added, number in self._numbers.get(resource, ()):
            highest = max(highest + added, number)
            lost = attrs.evolve(lost, highest=highest)
        key, done, held = old, [], {version.uid for version in old.versions} if old else set()
        for anchor, limits in self._limits.get(resource, {}).items():
            revoked = (uid for uid, status in limits.statuses.items() if status == "revoked")
            absent = {uid for uid in revoked if isinstance(uid, str)} - held
            lost = attrs.evolve(lost, revoked=tuple(sorted({*lost.revoked, *absent})))
            for changed, what in limits.applied(key) if key and anchor in (None, *held) else ():
                if changed != key:
                    done.append(f"the key {quote(resource.removeprefix('admin:'))}: {what}")
                key = changed
        transaction.put(LOST, resource, None if lost == Lost() else lost)
        if old and key and done:
            kms.write(transaction, old, key)
        return done
