"""A client's reference to a key: which version an operation gets, and the entries that it holds."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from keystead._contracts.key_handle import KeyHandle
from keystead._kernel.backends.registry import Entry
from keystead._kernel.data_manager import Node
from keystead._kernel.kms.service import KeyService
from keystead._kernel.kms.views import KeyView, entry_name, no_secret_error
from keystead._model.blocking import COMPUTING, leave_loop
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

R = TypeVar("R")

_LOADS = 8
_QUICK_VERSIONS = 8


class KeyReference(Node):
    """Used by one thread at a time. The mediator keeps `view` and `rights` current."""

    __slots__ = (
        *("_held", "_kms", "_output_entry", "anchor", "epoch", "name", "pinned", "rights", "until"),
        *("version", "view"),
    )

    def __init__(
        self, kms: KeyService, name: str | None, view: KeyView, pinned: str | None = None
    ) -> None:
        self.name = name
        self.view = view
        self.pinned = pinned
        """The uid of the one version that it is limited to, if any."""
        self.anchor = view.key.versions[0].uid if view.origin == "stored" else view.resource
        """Tells this key from a later one of the same name."""
        self.rights: frozenset[str] = frozenset()
        self.epoch, self.until = -1, 0.0
        """`view` and `rights` hold for this epoch of the cache, until this monotonic time."""
        self.version = view.key.versions[-1]
        """The one that `use_for_output` last gave."""
        self._kms = kms
        self._held: dict[str, Entry] = {}
        self._output_entry: Entry | None = None

    @property
    def counted_as(self) -> str | None:
        return self.view.key.name if self.view.from_source else None

    def update_view(self, view: KeyView) -> None:
        self.view, self._output_entry = view, None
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
            for entry in list(self._held.values()):
                entry.registry.hold(entry)
                twin.own(entry)
        return twin

    @property
    def quick(self) -> bool:
        held = list(self._held.values())
        return len(held) <= _QUICK_VERSIONS and not any(e.lane or e.afterwards for e in held)

    def twin(self) -> "KeyReference":
        return self.copy(self.pinned)

    def release(self) -> None:
        held, self._held, self._output_entry = self._held, {}, None
        for entry in held.values():
            entry.registry.release(entry)

    def delete_entries(self) -> None:
        for entry in self._held.values():
            entry.delete()

    def require_alive(self) -> None:
        if not all(entry.is_loaded for entry in self._held.values()):
            raise NotFound("it was destroyed; create another")

    def selected_version(self) -> Version:
        """The pinned version, else the active one, else the newest."""
        view = self.view
        return view.version(self.pinned) if self.pinned else view.active or view.key.versions[-1]

    def use_for_output(self) -> Entry:
        """`use` of the `output_version`, which is remembered until the view changes."""
        entry = self._output_entry
        if entry is None or not entry.begin_use():
            entry = self._output_entry = self.use(self.output_version())
        return entry

    def output_version(self) -> Version:
        """The version that signs, MACs or encrypts. Raises if it may not."""
        version = self.selected_version()
        if not self.pinned and self.view.active is None and not self.view.key.public_only:
            self.update_view(self._kms.apply_schedule(self.view.resource, report=True))
            version = self.selected_version()
        if version.status != "valid" or not version.started:
            raise self._forbidden(version, "use the key without pinning a version")
        if version.number < self.view.key.min_produce_version:
            raise InvalidState(
                f"version {version.number} is below its min_produce_version; use a newer one"
            )
        self.version = version
        return version

    def accepted_versions(self) -> Sequence[Version]:
        """The versions that verify and decrypt, newest first."""
        return [self.derivation_version()] if self.pinned else self.view.index.accepted

    def derivation_version(self) -> Version:
        """For an operation that must be repeatable with an old version, such as derivation."""
        if not self.pinned:
            return self.output_version()
        version = self.selected_version()
        if not self.view.accepts(version):
            raise self._forbidden(version, "see `keystead key show`")
        return version

    def use(self, version: Version, *, public: bool = False) -> Entry:
        """A version's entry, loaded. Use it in a `with`, which gives the provider's handle.

        With `public`, the entry may lack the secret.
        """
        view = self.view
        if view.origin == "ephemeral":
            if version.secret is None and not public:
                raise no_secret_error(view, version)
            entry = self._held.get(version.object_id)
            if entry is None or not entry.begin_use():
                raise NotFound("it was destroyed; create another")
            return entry
        public = public and (version.external or version.secret is None)
        name = entry_name(version, public=public)
        for _ in range(_LOADS):  # a crowded cache may evict it before its use begins
            if (entry := self._held.get(name)) is not None:
                if entry.begin_use():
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
        for tried, version in enumerate(versions):
            try:
                with self.use(version, public=public) as handle:
                    if tried == _QUICK_VERSIONS:
                        leave_loop(COMPUTING)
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
