"""A key as Transit sees it: numbered versions between two minimums.

The mediator decides what a version may do. The checks here find OpenBao's words for its answer,
and carry a version's state over to the keys that stand for it: derived keys and HMAC keys.
"""

import contextlib
import time
from collections.abc import Callable
from datetime import UTC, datetime

from keystead import Client, Key, KeyInfo, NotFound, VersionInfo, spi
from keystead_transit import _hmac_keys
from keystead_transit._errors import ApiError
from keystead_transit._key_types import key_type_of
from keystead_transit._labels import MIN_AVAILABLE

_HANDLES = 32
_RECHECK_SECONDS = 0.5
_TOO_OLD = "ciphertext or signature version is disallowed by policy (too old)"
_NO_CONTEXT = (
    "missing 'context' for key derivation; the key was created using a derived key, which means "
    "additional, per-request information must be included in order to perform operations with "
    "the key"
)


def is_usable(version: VersionInfo) -> bool:
    return version.status in ("valid", "retained") and not version.destroyed


def _next_change(info: KeyInfo, now: float) -> float:
    """Until when a description holds, if nobody changes the key."""
    if info.origin != "stored":  # a slot's file changes without notice
        return 0.0
    moments = [now + _RECHECK_SECONDS]
    for version in info.versions:
        start = version.valid_from.timestamp()
        if version.active and info.rotate_every:
            moments.append(start + info.rotate_every)
        # The margin is for a start so recent that the description may not show it.
        elif not version.active and start > now - _RECHECK_SECONDS:
            moments.append(start)
    return min(moments)


class TransitKey:
    def __init__(self, client: Client, handle: Key, revision: Callable[[], int]) -> None:
        self.handle = handle
        self._client = client
        self._revision = revision
        self._pinned: dict[str, Key] = {}
        self._hmac_keys: dict[str, Key] = {}
        self._info: KeyInfo | None = None
        # What holds for as long as `info` does:
        self._info_revision, self._since, self._until = 0, 0.0, 0.0
        self._by_number: dict[int, list[VersionInfo]] = {}
        self._producers: dict[int, VersionInfo] = {}
        self._highest = self._latest = 0
        self.type = key_type_of(self.info)
        self.is_plain_aead = self.type.algorithm.family == "aead" and not self.type.derived
        """Whether Keystead's ciphertexts name the version, so that `info` is not needed."""

    def info_is_current(self) -> bool:
        """Whether the mediator would describe the key as it did last time."""
        return self._since <= time.time() < self._until and self._info_revision == self._revision()

    def invalidate_info(self) -> None:
        """Read `info` anew when it is next needed."""
        self._info, self._until = None, 0.0

    @property
    def info(self) -> KeyInfo:
        return self._info or self._describe()

    def _describe(self) -> KeyInfo:
        revision, now = self._revision(), time.time()  # first, so that a change meanwhile shows
        info = self._info = self.handle.info()
        self._info_revision, self._since, self._until = revision, now, _next_change(info, now)
        self._by_number, self._producers = {}, {}
        for version in info.versions:
            self._by_number.setdefault(version.number, []).append(version)
        self._highest = max(self._by_number, default=0)
        self._latest = next((v.number for v in info.versions if v.active), self._highest)
        return info

    @property
    def latest(self) -> int:
        """The version in use. One that is set to start later is not yet the latest."""
        _ = self.info
        return self._latest

    @property
    def highest(self) -> int:
        _ = self.info
        return self._highest

    @property
    def min_decryption(self) -> int:
        return max(self.info.min_accept_version, 1)

    @property
    def min_available(self) -> int:
        """Where the last trim ended, or a lower version that has been recovered since."""
        usable = [version.number for version in self.info.versions if is_usable(version)]
        return min([int(self.info.labels.get(MIN_AVAILABLE, 0)), *usable])

    @property
    def soft_deleted(self) -> bool:
        info = self.info
        return info.disabled or info.deleted

    def require_enabled(self, error_type: type[ApiError] = ApiError, prefix: str = "") -> None:
        info = self._info or self._describe()
        if info.disabled or info.deleted:
            raise error_type(prefix + "refusing to use soft-deleted key")

    def listed_versions(self) -> list[VersionInfo]:
        lowest = self.min_decryption
        return [v for v in self.info.versions if v.number >= lowest and is_usable(v)]

    def version_to_produce(
        self, number: int, purpose: str, error_type: type[ApiError] = ApiError
    ) -> VersionInfo:
        """The version that `key_version` asks for; 0 is the latest."""
        if self._info is None or number not in self._producers:
            version = self._find_producer(number or self.latest, purpose, error_type)
            self._producers[number] = version
        return self._producers[number]

    def _find_producer(self, number: int, purpose: str, error_type: type[ApiError]) -> VersionInfo:
        asked = f"requested version for {purpose} is"
        if number < 0:
            raise error_type(f"{asked} negative")
        if self._is_too_new(number):
            raise error_type(f"{asked} higher than the latest key version")
        if number < self.info.min_produce_version:
            raise error_type(f"{asked} less than the minimum encryption key version")
        if number < self.min_decryption:
            raise error_type("no such key version")
        version = max(self._numbered(number), key=lambda version: version.active)
        if version.status != "valid":
            raise ApiError(f"key version {number} is {version.status}; use the latest")
        if not version.active and version.valid_from > datetime.now(UTC):
            raise ApiError(f"key version {number} is not valid yet; use the latest")
        return version

    def versions_to_accept(
        self, number: int, what: str, too_old: str = _TOO_OLD
    ) -> list[VersionInfo]:
        """The versions to try: after a restore has merged two stores, several share a number."""
        if self._is_too_new(number):
            raise ApiError(f"invalid {what}: version is too new")
        if number < self.min_decryption:
            raise ApiError(too_old)
        return self._numbered(number)

    def pinned(self, version: VersionInfo) -> Key:
        if version.id not in self._pinned:
            _keep(self._pinned, version, self.handle.version(version.id))
        return self._pinned[version.id]

    def working_key(
        self, version: VersionInfo, context: bytes
    ) -> contextlib.AbstractContextManager[Key]:
        """The key that works for a version and a context."""
        if not self.type.derived:
            return contextlib.nullcontext(self.pinned(version))
        if not context:
            raise ApiError(_NO_CONTEXT)
        return self._derive(self.pinned(version), context)

    def _derive(self, master: Key, context: bytes) -> Key:
        algorithm = self.type.algorithm.name
        if not self.type.counter:
            return master.derive_key(algorithm, info=context)
        # One block: the counter, the context and the length in bits.
        secret = spi.take_secret(master.mac(bytes(4) + context + (256).to_bytes(4)))
        try:
            return self._client.import_key(None, secret, algorithm)
        finally:
            spi.wipe(secret)

    def require_context(self, context: bytes, error_type: type[ApiError], prefix: str) -> None:
        if self.type.derived and not context:
            raise error_type(prefix + _NO_CONTEXT)

    def hmac_key(self, version: VersionInfo, *, create: bool) -> Key | None:
        self.require_enabled()  # the mediator takes an HMAC key for a key of its own
        if self.type.name == "hmac":
            return self.pinned(version)
        if version.id not in self._hmac_keys:
            spi.leave_loop()
            get = _hmac_keys.ensure if create else _hmac_keys.find
            if (handle := get(self._client, self.info, version)) is None:
                return None
            _keep(self._hmac_keys, version, handle)
        return self._hmac_keys[version.id]

    def _is_too_new(self, number: int) -> bool:
        """Another daemon may just have made it. Asking for it makes this one look in the store."""
        if self.highest < number < 2**32:
            with contextlib.suppress(NotFound):
                self.handle.version(number).close()
                self.invalidate_info()
        return number > self.highest

    def _numbered(self, number: int) -> list[VersionInfo]:
        _ = self.info
        versions = self._by_number.get(number, [])
        if usable := [version for version in versions if is_usable(version)]:
            return usable
        if not versions or versions[0].destroyed:
            raise ApiError("no such key version")
        raise ApiError(f"key version {number} is {versions[0].status}, and cannot be used again")


def _keep(handles: dict[str, Key], version: VersionInfo, handle: Key) -> None:
    if len(handles) >= _HANDLES:
        del handles[next(iter(handles))]
    handles[version.id] = handle
