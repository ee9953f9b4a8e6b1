"""A client's reference to a key: which version an operation gets, and the entries that it holds."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from keystead._contracts.key_handle import KeyHandle
from keystead._engine.data_manager import Node
from keystead._engine.registry import Entry
from keystead._engine.views import KeyView
from keystead._model.errors import (
    DecryptionFailed,
    Error,
    InvalidSignature,
    InvalidState,
    NotFound,
    Unavailable,
    Unsupported,
)
from keystead._storage.records import Version

if TYPE_CHECKING:
    from keystead._engine.kms import KeyService

R = TypeVar("R")

_LOADS = 8


class KeyReference(Node):
    """Used by one thread at a time. The mediator keeps `view` and `rights` current."""

    __slots__ = (
        *("_held", "_kms", "_producer", "anchor", "epoch", "name", "pinned", "rights", "until"),
        *("version", "view"),
    )

    def __init__(
        self, kms: "KeyService", name: str | None, view: KeyView, pinned: str | None = None
    ) -> None:
        self.name = name
        self.view = view
        self.pinned = pinned
        """A version's uid."""
        self.anchor = view.key.versions[0].uid if view.origin == "stored" else view.resource
        self.rights: frozenset[str] = frozenset()
        self.epoch = -1
        self.until = 0.0
        self.version = view.key.versions[-1]
        """The one that `producing` last gave."""
        self._kms = kms
        self._held: dict[str, Entry] = {}
        self._producer: Entry | None = None

    @property
    def slot(self) -> str | None:
        return self.view.key.name if self.view.origin == "slot" else None

    def follow(self, view: KeyView) -> None:
        self.view, self._producer = view, None
        for name in [name for name, entry in self._held.items() if not entry.is_loaded]:
            entry = self._held.pop(name)
            entry.registry.release(entry)

    def own(self, entry: Entry) -> None:
        """Take over the hold on an ephemeral key's entry."""
        self._held[entry.name] = entry

    def copy(self, pinned: str | None) -> "KeyReference":
        twin = KeyReference(self._kms, self.name, self.view, pinned)
        twin.anchor = self.anchor
        if self.view.origin == "ephemeral":
            for entry in self._held.values():
                entry.registry.hold(entry)
                twin.own(entry)
        return twin

    def release(self) -> None:
        held, self._held, self._producer = self._held, {}, None
        for entry in held.values():
            entry.registry.release(entry)

    def delete_entries(self) -> None:
        for entry in self._held.values():
            entry.delete()

    def require_alive(self) -> None:
        if not all(entry.is_loaded for entry in self._held.values()):
            raise NotFound("it was destroyed; create another")

    def chosen(self) -> Version:
        """The pinned version, else the active one, else the newest."""
        view = self.view
        return view.version(self.pinned) if self.pinned else view.active or view.key.versions[-1]

    def producing(self) -> Entry:
        """The pinned entry that signs, MACs or encrypts."""
        entry = self._producer
        if entry is None or not entry.pin():
            entry = self._producer = self.reading(self.producer())
        return entry

    def producer(self) -> Version:
        version = self.chosen()
        if not self.pinned and self.view.active is None and not self.view.key.public_only:
            self.follow(self._kms.catch_up(self.view.resource, report=True))
            version = self.chosen()
        if version.status != "valid" or not version.started:
            raise self._forbidden(version, "use the key without pinning a version")
        if version.number < self.view.key.min_produce_version:
            raise InvalidState(
                f"version {version.number} is below its min_produce_version; use a newer one"
            )
        self.version = version
        return version

    def accepted(self) -> Sequence[Version]:
        """The versions that verify and decrypt, newest first."""
        return [self.usable()] if self.pinned else self.view.index.accepted

    def usable(self) -> Version:
        """For an operation that must be repeatable with an old version, such as derivation."""
        if not self.pinned:
            return self.producer()
        version = self.chosen()
        if not self.view.accepts(version):
            raise self._forbidden(version, "see `keystead key show`")
        return version

    def reading(self, version: Version, *, public: bool = False) -> Entry:
        """A version's entry, pinned. With `public`, one that may lack the secret."""
        view = self.view
        if view.origin == "ephemeral":
            if version.secret is None and not public:
                raise no_secret(view, version)
            entry = self._held.get(version.object_id)
            if entry is None or not entry.pin():
                raise NotFound("it was destroyed; create another")
            return entry
        public = public and (version.external or version.secret is None)
        name = entry_name(version, public=public)
        for _ in range(_LOADS):  # a crowded cache may evict it before it is pinned
            if (entry := self._held.get(name)) is not None:
                if entry.pin():
                    return entry
                entry.registry.release(self._held.pop(name))
            self._held[name] = self._kms.load(view, version, public=public)
        raise Unavailable("it keeps being evicted; raise [key_memory] cache_size")

    def first_that_works(
        self,
        versions: Sequence[Version],
        attempt: Callable[[KeyHandle, Version], R],
        mismatch: Callable[[], Error],
        *,
        public: bool = False,
    ) -> R:
        """A version that could not be tried is reported before a mismatch: it may be the one."""
        untried: Error | None = None
        if not public and len(versions) > 1:  # one that came as a public key has opened nothing
            versions = [each for each in versions if each.secret is not None] or versions
        for version in versions:
            try:
                with self.reading(version, public=public) as handle:
                    return attempt(handle, version)
            except (InvalidSignature, DecryptionFailed):
                pass
            except (Unavailable, NotFound, Unsupported) as error:
                untried = untried or error
        raise untried or mismatch()

    def _forbidden(self, version: Version, advice: str) -> InvalidState:
        if version.status in ("retained", "expired") and version.aside:
            advice += f", or bring it back with `keystead key recover --version {version.number}`"
        if version.destroyed or version.deleted:
            why = "destroyed" if version.destroyed else "deleted"
        elif version.status != "valid":
            why = version.status
        else:
            why = "not valid yet"
        if (
            why in ("retained", "not valid yet")
            and version.number < self.view.key.min_accept_version
        ):
            why = "below its min_accept_version"
        return InvalidState(f"version {version.number} is {why}; {advice}")


def entry_name(version: Version, *, public: bool) -> str:
    return f"public:{version.uid}" if public else version.object_id


def no_secret(view: KeyView, version: Version) -> Error:
    if view.key.public_only:
        return Unsupported("it is a public key alone; import the private key for this")
    if version.aside and version.status != "revoked":
        return InvalidState(
            f"version {version.number} has no secret part in use; use a newer version, or "
            "`keystead key recover` it"
        )
    return InvalidState(f"version {version.number} has no secret part; use a newer version")
