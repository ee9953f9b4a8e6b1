"""What requests answer with. Fields may be added, with defaults; none is removed."""

from datetime import datetime

import attrs


@attrs.frozen(kw_only=True)
class VersionInfo:
    number: int
    id: str
    status: str
    """valid, retained, expired or revoked."""
    valid_from: datetime
    provider: str
    active: bool = False
    """Whether this is the version that signs, MACs and encrypts now."""
    has_secret: bool = True
    destroyed: bool = False
    alias: str | None = None
    """The identifier, such as a JWT `kid`, that an imported version had elsewhere."""


@attrs.frozen(kw_only=True)
class SetAside:
    """Something of a key that cannot be used, and is kept in case it is needed again."""

    what: str
    """key, version, secret, operations, copy or slot key."""
    description: str
    until: datetime | None
    """It is erased no earlier. None: it is kept for as long as the key is protected."""
    version: int | str | None = None
    """What `Key.recover` takes to bring it back."""
    undo: str | None = None
    """The command that brings it back. None if it is revoked."""


@attrs.frozen(kw_only=True)
class Deletion:
    until: datetime | None
    """It is erased no earlier. None: it is erased already, as the wait is 0."""
    last_used: datetime | None = None
    """By this host's audit log."""
    searched_from: datetime | None = None
    """How far back that log was searched, if no use was found."""


@attrs.frozen(kw_only=True)
class KeyInfo:
    name: str | None
    """As the caller would write it: `owner:name` for another identity's key."""
    algorithm: str
    provider: str
    versions: list[VersionInfo]
    origin: str = "stored"
    """stored, slot or ephemeral."""
    owner: str | None = None
    operations: list[str] = attrs.Factory(list)
    exportable: bool = False
    rotate_every: float | None = None
    """Seconds."""
    keep_valid: bool = False
    protected: bool = False
    min_produce_version: int = 0
    min_accept_version: int = 0
    labels: dict[str, str] = attrs.Factory(dict)
    grants: dict[str, list[str]] = attrs.Factory(dict)
    """Shown to the owner and the admin."""
    disabled: bool = False
    deleted: bool = False
    set_aside: list[SetAside] = attrs.Factory(list)


@attrs.frozen(kw_only=True)
class ProviderStatus:
    type: str
    state: str
    """pending, ready or unusable."""
    reason: str | None = None
    hardware: bool = False
    algorithms: dict[str, list[str]] = attrs.Factory(dict)


@attrs.frozen(kw_only=True)
class Status:
    clients: int
    live_keys: int
    contexts: int
    providers: dict[str, ProviderStatus]
    cached_keys: int = 0
    """The stored and slot keys among `live_keys`."""
    slot_users: dict[str, int] = attrs.Factory(dict)
    workers: int = 1
    ready: bool = True
    reason: str | None = None
    """Why requests are being refused, when not `ready`."""


@attrs.frozen(kw_only=True)
class IdentityInfo:
    name: str
    uid: int | None = None
    expires: datetime | None = None
    revoked: bool = False
    admin: bool = False
    token: str | None = attrs.field(default=None, repr=False)
    """Set only in the answer that issues it."""


@attrs.frozen(kw_only=True)
class AuditReport:
    records: int
    writers: int
    problem: str | None = None
    """The first edited, removed or reordered record, by file and line. None: the log is sound."""
    notes: list[str] = attrs.Factory(list)


@attrs.frozen(kw_only=True)
class BackupReport:
    keys: int
    identities: int
    by_reference: list[str] = attrs.Factory(list)
    """Keys with a version whose secret stays in a backend, and so is not in the file."""
    changed: int = 0
    """Keys and identities that a restore added or altered."""
    notes: list[str] = attrs.Factory(list)
    added: list[str] = attrs.Factory(list)
    """What a dry run would add, set aside and refuse. A real run has the last two in `notes`."""
    set_aside: list[str] = attrs.Factory(list)
    refused: list[str] = attrs.Factory(list)


@attrs.frozen(kw_only=True)
class RollbackReport:
    lost: list[str] = attrs.Factory(list)
    """The changes that the audit log shows, and the store no longer has."""
    repeated: list[str] = attrs.Factory(list)
    """What is revoked, withdrawn, disabled or deleted again."""
    notes: list[str] = attrs.Factory(list)


@attrs.frozen(kw_only=True)
class Finding:
    check: str
    level: str
    """ok, warning or error."""
    message: str
    remedy: str | None = None
