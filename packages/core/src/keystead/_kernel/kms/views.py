"""A key as of one moment, indexed for use. A view never changes: a newer one replaces it."""

import math
from collections.abc import Callable

from keystead._audit.writer import resource_field
from keystead._contracts.key_handle import KeySpec
from keystead._kernel.backends.registry import Entry
from keystead._model.algorithms import Algorithm
from keystead._model.blocking import COMPUTING, leave_loop
from keystead._model.errors import (
    Error,
    InvalidArgument,
    InvalidState,
    NotFound,
    Unsupported,
    quote,
)
from keystead._model.limits import CLOCK_SKEW_SECONDS
from keystead._model.reports import VersionInfo
from keystead._storage import set_aside, timeline
from keystead._storage.records import KeyRecord, Version

QUICK_VERSIONS = 256
"""How many the event loop may index or describe."""


def _rank(version: Version) -> tuple[bool, bool, bool]:
    return version.secret is None, version.aside is None, version.destroyed


class _Index:
    __slots__ = ("accepted", "accepted_by_number", "by_name", "by_number", "described")

    def __init__(self, key: KeyRecord, now: float) -> None:
        self.accepted = [v for v in reversed(key.versions) if timeline.accepts(key, v, now)]
        self.accepted_by_number: dict[int, list[Version]] = {}
        self.by_number: dict[int, list[Version]] = {}
        self.by_name: dict[str, Version] = {}
        self.described: tuple[object, list[VersionInfo]] = None, []
        """The versions' descriptions, and the state of the router that they were made in."""
        for version in self.accepted:
            self.accepted_by_number.setdefault(version.number, []).append(version)
        for version in reversed(key.versions):  # so that the first recorded has the last word
            self.by_number.setdefault(version.number, []).append(version)
            self.by_name[version.alias or version.id] = version
        # Two stores that imported one key pair gave it one id, which names the more useful version.
        for version in reversed(sorted(key.versions, key=_rank)):  # noqa: C413
            self.by_name[version.id] = self.by_name[version.uid] = version


class KeyView:
    __slots__ = (
        *("__weakref__", "_index", "_now", "active", "algorithm", "audit", "due", "key"),
        *("from_source", "load", "origin", "record", "resource", "sealed", "until"),
    )

    def __init__(
        self,
        origin: str,
        resource: str,
        key: KeyRecord,
        algorithm: Algorithm,
        now: float,
        *,
        sealed: bytes | None = None,
        load: "Callable[[KeyView, Version], Entry] | None" = None,
    ) -> None:
        self.origin = origin
        """`stored`, `ephemeral`, or the key source's word for its keys."""
        self.resource = resource
        self.audit = resource_field(resource)
        """`resource`, encoded once for every audit record."""
        self.algorithm = algorithm
        self.sealed = sealed
        """The record as the store has it, to tell cheaply whether it has changed."""
        self.from_source = load is not None
        self.load = load
        """Set by the key source, for its keys: loads a version's secret and holds its entry."""
        self.due = self.until = math.inf
        """When the record must next be written, and when this view becomes wrong without that."""
        if origin == "stored":
            self.due = timeline.due(key)
            key = timeline.settled(key, now)
            starts = [version.valid_from for version in timeline.upcoming(key)]
            moments = [*starts, *(start - CLOCK_SKEW_SECONDS for start in starts)]
            self.until = min((moment for moment in moments if moment > now), default=math.inf)
        self.record = key
        """With the secrets that are set aside."""
        self.key = key = set_aside.in_use(key)
        """`record` without them, which is what operations may use."""
        self.active = timeline.active(key)
        self._now = now
        self._index: _Index | None = None

    @property
    def index(self) -> _Index:
        if self._index is None:
            if len(self.key.versions) > QUICK_VERSIONS:
                leave_loop(COMPUTING)
            self._index = _Index(self.key, self._now)
        return self._index

    @property
    def suspended(self) -> bool:
        return bool(self.key.disabled or self.key.deleted)

    def has(self, uid: str) -> bool:
        return self.key.versions[0].uid == uid or uid in self.index.by_name

    def accepts(self, version: Version) -> bool:
        return timeline.accepts(self.key, version, self._now)

    def version(self, selector: int | str) -> Version:
        """By number, identifier or alias."""
        if isinstance(selector, str):
            found = self.index.by_name.get(selector) or self.index.by_name.get(selector.lower())
            matches = [found] if found else []
        else:
            matches = self.index.by_number.get(selector, [])
        if not matches:
            if isinstance(selector, str) and selector in map(str, self.index.by_number):
                raise NotFound(f"no version has the id {quote(selector)}; pass a number as an int")
            raise NotFound(f"it has no version {quote(selector, 80)}; see `keystead key show`")
        if len(matches) > 1:
            matches = [each for each in matches if not (each.destroyed or each.deleted)] or matches
        if len(matches) > 1:
            alike = len({version.id for version in matches}) < len(matches)  # one key pair, twice
            ids = " or ".join(version.uid if alike else version.id for version in matches)
            raise InvalidArgument(f"a merge left several versions {selector}; name one by {ids}")
        return matches[0]

    def spec(self, version: Version) -> KeySpec:
        return key_spec(self.key, self.algorithm, version.object_id, self.origin != "ephemeral")


def key_spec(key: KeyRecord, algorithm: Algorithm, object_id: str, persistent: bool) -> KeySpec:
    label = key.resource if key.owner and key.name else key.name or "ephemeral"
    return KeySpec(algorithm, object_id, label, key.exportable, persistent)


def entry_name(version: Version, *, public: bool) -> str:
    return f"public:{version.uid}" if public else version.object_id


def no_secret_error(view: KeyView, version: Version) -> Error:
    if view.key.public_only:
        return Unsupported("it is a public key alone; import the private key for this")
    if version.aside and version.status != "revoked":
        return InvalidState(
            f"version {version.number} has no secret part in use; use a newer version, or "
            "`keystead key recover` it"
        )
    return InvalidState(f"version {version.number} has no secret part; use a newer version")
