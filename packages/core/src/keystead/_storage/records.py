"""The records of a store, and their JSON. Times are seconds since the epoch."""

import binascii
import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, TypeVar

import attrs

from keystead._model import lazy_attrs
from keystead._model.errors import StoreError

T = TypeVar("T")

STATUSES = ("valid", "retained", "expired", "revoked")
"""In the order in which a version passes through them. Only a recovery leads back."""

_NOTHING: Mapping[str, Any] = MappingProxyType({})


@lazy_attrs.frozen(kw_only=True, weakref_slot=False, order=True)
class Wait:
    """How long something that was set aside is kept. Both clocks must say that it is over."""

    until: float = 0.0
    """By the host's clock."""
    seconds: float = 0.0
    ends: float = 0.0
    """By the store's `Clock`. 0 until this store has begun to count."""


@lazy_attrs.frozen(kw_only=True, weakref_slot=False)
class Version:
    uid: str
    """Random. Unlike `id` and `number`, it is never shared with another version."""
    number: int
    id: str
    valid_from: float
    provider: str
    """The provider's name when the secret was placed there."""
    home: str
    """What outlasts a renaming: a binding's name, or `type:` and a software provider's type."""
    object_id: str
    status: str = "valid"
    secret: bytes | None = attrs.field(default=None, repr=False)
    """The provider's blob, sealed under the owner's key-encryption key."""
    public_key: bytes | None = None
    external: bool = False
    started: bool = False
    """`valid_from` has been seen to come, so a clock that steps back changes nothing."""
    keep_valid: bool = False
    """Its start leaves the older versions valid."""
    destroyed: bool = False
    alias: str | None = None
    oaep_hash: str | None = None
    moved: float = 0.0
    """When it last changed places. A merge must not follow a later status to an emptied place."""
    written: float = 0.0
    aside: Wait | None = None
    """Its secret cannot be used, and is erased when this is over."""
    deleted: bool = False
    """When `aside` is over, the whole version is destroyed."""
    was: str | None = None
    """The status to go back to, if the deletion is undone."""
    recoveries: int = 0
    """In a merge, the state after more recoveries is the later."""
    rank: int = 0
    """The number of a scheduled version that was added while this one waited, and yields to it."""
    fingerprint: str | None = None
    """Of a symmetric secret that the store cannot read, to know it again if it is revoked."""
    abilities: tuple[str, ...] = ()
    """Of a copy that a migration left behind: what it can do, and the moved version cannot."""

    @property
    def original(self) -> str:
        """Its uid or, for the copy that a migration left behind, that of the version that moved."""
        return self.uid.partition("/")[0]

    @property
    def is_copy(self) -> bool:
        return "/" in self.uid


@lazy_attrs.frozen(kw_only=True, weakref_slot=False)
class KeyRecord:
    owner: str
    name: str
    algorithm: str
    operations: tuple[str, ...]
    versions: tuple[Version, ...] = ()
    """Oldest first, in the order of `timeline.age`."""
    exportable: bool = False
    public_only: bool = False
    """It came in as somebody's public key, so no version is ever generated unasked."""
    rotate_every: float | None = None
    keep_valid: bool = False
    protected: bool = False
    min_produce_version: int = 0
    min_accept_version: int = 0
    labels: Mapping[str, str] = attrs.field(factory=lambda: _NOTHING)
    grants: Mapping[str, tuple[str, ...]] = attrs.field(factory=lambda: _NOTHING)
    written: float = 0.0
    """When anything but the versions last changed."""
    disabled: bool = False
    deleted: Wait | None = None
    withheld: tuple[str, ...] = ()
    """Operations that were taken away, and can be given back during `withheld_wait`."""
    withheld_wait: Wait | None = None
    recoveries: Mapping[str, int] = attrs.field(factory=lambda: _NOTHING)
    """How often `deleted`, `disabled` and the withholding of each operation were undone."""

    @property
    def resource(self) -> str:
        return f"{self.owner}:{self.name}"


@lazy_attrs.frozen(kw_only=True)
class Identity:
    name: str
    kek: bytes = attrs.field(repr=False)
    """Its key-encryption key, sealed under the root key."""
    uid: int | None = None
    token_hash: str | None = attrs.field(default=None, repr=False)
    expires: float | None = None
    revoked: bool = False
    written: float = 0.0


@lazy_attrs.frozen(kw_only=True)
class Binding:
    """How a backend is known again: by a key in it or, if it takes none, by its serial."""

    type: str
    serial: str | None = None
    algorithm: str | None = None
    object_id: str = ""
    blob: bytes = b""
    public_key: bytes | None = None
    witness: bytes = b""


@lazy_attrs.frozen(kw_only=True)
class Intent:
    """An object that may be in a backend while no record owns it. Named by its object id."""

    home: str
    algorithm: str
    persistent: bool = True
    holder: str | None = None
    """The run that is making or using it. None: it is to be destroyed."""
    lease: float = 0.0
    aside: Wait | None = None
    """It is left alone until this is over."""


@lazy_attrs.frozen(kw_only=True)
class Pointer:
    """An entry of an index. Of several names, the first was recorded first."""

    names: tuple[str, ...] = ()
    written: float = 0.0


@lazy_attrs.frozen(kw_only=True)
class Usage:
    reserved: int
    """No fewer than the encryptions that any daemon has made under a version."""


@lazy_attrs.frozen(kw_only=True)
class Clock:
    """Time that is known to have passed, whatever the hosts' clocks have done."""

    elapsed: float
    boot: str
    """The boot of the host that wrote this, and that host's two clocks just then."""
    uptime: float
    written: float


@lazy_attrs.frozen(kw_only=True)
class Rollbacks:
    """Places in the store's history are the sequence numbers of its commits."""

    accepted: tuple[int, ...] = ()
    """For each rollback that was accepted, the place that the store had gone back to."""
    pending: int | None = None
    """The same for one that is not accepted yet."""
    reached: int = 0
    """The furthest place that the store had reached before the last one."""
    skip: int = 0
    """How many version numbers the lost commits may have used for any one key, in all."""


@lazy_attrs.frozen(kw_only=True, order=True)
class Restriction:
    """Something that a lost change took away from a key."""

    written: float
    """When it was audited. A record that was written later has it, or has undone it."""
    what: str
    """A status, `deleted`, `disabled`, `protected`, `withdrawn`, `operations` or a minimum."""
    subject: str = ""
    """A version's uid or number, or a grantee."""
    values: tuple[str, ...] = ()
    anchor: str = ""
    """The uid of one of the key's versions, since its name may pass to another key."""


@lazy_attrs.frozen(kw_only=True)
class Lost:
    """What rollbacks took from the key of one name."""

    highest: int = 0
    """No lower than any version number that the audit log shows it had."""
    skipped: int = 0
    """How much of `Rollbacks.skip` its numbers have made up for."""
    restrictions: tuple[Restriction, ...] = ()
    """Oldest first. A backup from before them must not give back what they took."""


@lazy_attrs.frozen(kw_only=True)
class Root:
    """Exists once the root key has been rotated, or has a recovery key."""

    audit_key: bytes = attrs.field(repr=False)
    """That of the first root key, so that the audit log stays one chain."""
    previous: bytes | None = attrs.field(default=None, repr=False)
    """The old root key, sealed under the new, until every record has been sealed again."""
    recovery: tuple[str, ...] = ()
    """The public parts of the recovery keys, in hex."""


@lazy_attrs.frozen
class Kind:
    name: str
    type: type
    namespace: str = ""
    """For keys that have no owner: what stands in its place in the audit log."""

    @property
    def noun(self) -> str:
        return self.name.replace("-", " ")

    def resource(self, key: KeyRecord) -> str:
        return f"{self.namespace or key.owner}:{key.name}"


KEY = Kind("key", KeyRecord)  # owner:name
TOMBSTONE = Kind("tombstone", KeyRecord)  # owner:name:uid, the uid of its first version
IDENTITY = Kind("identity", Identity)  # name
BINDING = Kind("binding", Binding)  # random
PROVIDER = Kind("provider", Pointer)  # a provider's name, to its bindings
INTENT = Kind("intent", Intent)  # object id
USAGE = Kind("usage", Usage)  # a version's uid
SIGNAL = Kind("signal", Pointer)  # what every daemon is asked to do
SLOT_KEY = Kind("slot-key", KeyRecord, "slot")  # slot:id, of a key that the slot had earlier
COMMIT = Kind("commit", Pointer)  # a sequence number that counts down, and a random part
CLOCK = Kind("clock", Clock)  # ONLY
ROLLBACKS = Kind("rollbacks", Rollbacks)  # ONLY
ROOT = Kind("root", Root)  # ONLY
LOST = Kind("lost", Lost)  # owner:name
BY_WAIT = Kind("by-wait", Pointer)  # the store's clock in ms:kind:name
BY_ID = Kind("by-id", Pointer)  # owner:id, to keys' names
BY_GRANTEE = Kind("by-grantee", Pointer)  # grantee:owner:name
BY_DUE = Kind("by-due", Pointer)  # time:owner:name
BY_UID = Kind("by-uid", Pointer)  # UID, to an identity
BY_TOKEN = Kind("by-token", Pointer)  # a token's hash, to an identity

ONLY = "store"
"""The name of a record of which there is one."""

PURGE = "purge"
"""The name of the signal to empty the key caches."""

KINDS = {kind.name: kind for kind in list(globals().values()) if isinstance(kind, Kind)}


def _base64(value: bytes) -> str:
    return binascii.b2a_base64(value, newline=False).decode()


_Convert = Callable[[Any], Any]


def _each(cls: type) -> tuple[_Convert, _Convert]:
    return (
        lambda records: [to_json(record) for record in records],
        lambda records: tuple(from_json(cls, record) for record in records),
    )


_CONVERSIONS: dict[object, tuple[_Convert, _Convert]] = {
    bytes: (_base64, binascii.a2b_base64),
    bytes | None: (_base64, binascii.a2b_base64),
    tuple[str, ...]: (list, tuple),
    tuple[int, ...]: (list, tuple),
    Mapping[str, str]: (dict, dict),
    Mapping[str, int]: (dict, dict),
    Wait | None: (lambda wait: to_json(wait), lambda fields: from_json(Wait, fields)),
    Mapping[str, tuple[str, ...]]: (dict, lambda held: {k: tuple(v) for k, v in held.items()}),
    tuple[Version, ...]: _each(Version),
    tuple[Restriction, ...]: _each(Restriction),
}


@functools.cache
def _fields(cls: type) -> list[tuple[str, object, tuple[_Convert, _Convert] | None]]:
    return [(f.name, f.default, _CONVERSIONS.get(f.type)) for f in attrs.fields(cls)]


def to_json(record: Any) -> dict[str, Any]:
    """Fields that hold their default are left out."""
    return {
        name: convert[0](value) if convert else value
        for name, default, convert in _fields(type(record))  # type: ignore[arg-type]
        if (value := getattr(record, name)) != default and value is not _NOTHING
    }


def from_json(cls: type[T], fields: dict[str, Any]) -> T:
    """Takes `fields` over. An unknown one might narrow a right, so it is refused, not dropped."""
    for name, _, convert in _fields(cls):  # type: ignore[arg-type]
        if convert and name in fields:
            fields[name] = convert[1](fields[name])
    try:
        return cls(**fields)
    except TypeError:
        raise StoreError("a record was written by a newer Keystead; upgrade this one") from None
