"""What requests answer with. Fields may be added, with defaults; none is removed."""

from datetime import datetime

import attrs

from keystead._model import lazy_attrs


@lazy_attrs.frozen(kw_only=True)
class VersionInfo:
    """One version of a key.

    Attributes:
        number: Its number, which AEAD ciphertexts name.
        id: Its identifier in hex: the X.509 subject key identifier, or random for a symmetric key.
        status: `valid`, `retained` (it only verifies and decrypts), `expired` or `revoked`.
        valid_from: When it starts, or started, to be used.
        provider: The provider that holds it.
        active: Whether it is the version that signs, MACs and encrypts now.
        has_secret: False if it is only a public key, or its secret is set aside or erased.
        destroyed: Whether it was destroyed, so that only this record is left.
        alias: The identifier, such as a JWT `kid`, that an imported version had elsewhere.
    """

    number: int
    id: str
    status: str
    valid_from: datetime
    provider: str
    active: bool = False
    has_secret: bool = True
    destroyed: bool = False
    alias: str | None = None


@lazy_attrs.frozen(kw_only=True)
class SetAside:
    """A part of a key that cannot be used, and is kept for a while so that it can be recovered.

    Attributes:
        what: `key`, `version`, `secret`, `operations`, `copy` or `slot key`.
        description: The same for people, such as "the signing secret of version 1".
        until: It is erased no earlier than this. None while the key's protection keeps it.
        version: What to pass to `Key.recover` to bring it back.
        undo: The command that brings it back, or None if it is revoked.
    """

    what: str
    description: str
    until: datetime | None
    version: int | str | None = None
    undo: str | None = None


@lazy_attrs.frozen(kw_only=True)
class Deletion:
    """The outcome of `Key.delete`.

    Attributes:
        until: It is erased no earlier than this. None if the wait is 0, so that it is gone already.
        last_used: The key's last use in this host's audit log, if one was found.
        searched_from: How far back that log was searched, if no use was found.
    """

    until: datetime | None
    last_used: datetime | None = None
    searched_from: datetime | None = None


@lazy_attrs.frozen(kw_only=True)
class KeyInfo:
    """A key's settings and versions.

    Attributes:
        name: As the caller would write it: `owner:name` for another identity's key, and None for an
            ephemeral one.
        algorithm: The algorithm's standard name.
        provider: The provider of the active version, or else of the newest.
        versions: Its versions, oldest first. Empty for a slot whose key cannot be read.
        origin: `stored`, `slot` or `ephemeral`.
        owner: The identity that owns a stored key.
        operations: What the key may do. The caller may have been granted less.
        exportable: Whether the secret may be exported or wrapped.
        rotate_every: The seconds between automatic rotations, or None.
        keep_valid: Whether superseded versions stay valid instead of becoming retained.
        protected: Whether it refuses to be deleted or destroyed.
        min_produce_version: The lowest number that may sign, MAC or encrypt, or 0 for any.
        min_accept_version: The lowest number that may verify or decrypt, or 0 for any.
        labels: The owner's names and values.
        grants: The operations granted to each identity. Only the owner and the admin see them.
        disabled: Whether it refuses every use until `Key.enable`.
        deleted: Whether it waits to be erased.
        set_aside: What `Key.recover` can bring back, and what waits to be erased.
    """

    name: str | None
    algorithm: str
    provider: str
    versions: list[VersionInfo]
    origin: str = "stored"
    owner: str | None = None
    operations: list[str] = attrs.Factory(list)
    exportable: bool = False
    rotate_every: float | None = None
    keep_valid: bool = False
    protected: bool = False
    min_produce_version: int = 0
    min_accept_version: int = 0
    labels: dict[str, str] = attrs.Factory(dict)
    grants: dict[str, list[str]] = attrs.Factory(dict)
    disabled: bool = False
    deleted: bool = False
    set_aside: list[SetAside] = attrs.Factory(list)


@lazy_attrs.frozen(kw_only=True)
class ProviderStatus:
    """The state of one configured provider.

    Attributes:
        type: The name of its plugin.
        state: `ready`, `pending` (it is tried again) or `unusable` (it needs the operator).
        reason: Why it is not ready.
        hardware: Whether a request for `hardware` may go to it.
        algorithms: The operations that it has for each algorithm.
    """

    type: str
    state: str
    reason: str | None = None
    hardware: bool = False
    algorithms: dict[str, list[str]] = attrs.Factory(dict)


@lazy_attrs.frozen(kw_only=True)
class Status:
    """The state of the service. Counts are summed over its workers.

    Attributes:
        clients: The connected clients.
        live_keys: The keys that are loaded in key memory.
        contexts: The open streams, backups and restores.
        providers: Each provider's state, by name.
        cached_keys: The stored and slot keys among `live_keys`.
        slot_users: How many keys and streams are open on each slot.
        workers: The processes that answered.
        ready: Whether requests are being served.
        reason: Why requests are being refused, when not `ready`.
    """

    clients: int
    live_keys: int
    contexts: int
    providers: dict[str, ProviderStatus]
    cached_keys: int = 0
    slot_users: dict[str, int] = attrs.Factory(dict)
    workers: int = 1
    ready: bool = True
    reason: str | None = None


@lazy_attrs.frozen(kw_only=True)
class IdentityInfo:
    """An identity: a caller, and the namespace of its keys.

    Attributes:
        name: Its name, as the audit log has it.
        uid: The Unix user who is authenticated as it without a token.
        expires: When it stops being accepted, or None for never.
        revoked: Whether it was revoked.
        admin: Whether it is the admin.
        token: Its token, only in the answer that issues it.
    """

    name: str
    uid: int | None = None
    expires: datetime | None = None
    revoked: bool = False
    admin: bool = False
    token: str | None = attrs.field(default=None, repr=False)


@lazy_attrs.frozen(kw_only=True)
class AuditReport:
    """The outcome of `Client.verify_audit`.

    Attributes:
        records: How many records were checked.
        writers: How many chains of records there are: one for each process that wrote at once.
        problem: The first edited, removed or reordered record, by file and line. None if the log is
            sound.
        notes: What else the operator should know.
    """

    records: int
    writers: int
    problem: str | None = None
    notes: list[str] = attrs.Factory(list)


@lazy_attrs.frozen(kw_only=True)
class BackupReport:
    """The outcome of a backup or a restore.

    Attributes:
        keys: How many keys the file holds.
        identities: How many identities it holds.
        by_reference: Keys with a version whose secret stays in a backend, and so is not in the
            file.
        changed: How many keys and identities a restore added or altered.
        notes: What else the operator should know, such as what a restore set aside or refused.
        added: What a dry run would add.
        set_aside: What a dry run would set aside.
        refused: What a dry run would refuse.
    """

    keys: int
    identities: int
    by_reference: list[str] = attrs.Factory(list)
    changed: int = 0
    notes: list[str] = attrs.Factory(list)
    added: list[str] = attrs.Factory(list)
    set_aside: list[str] = attrs.Factory(list)
    refused: list[str] = attrs.Factory(list)


@lazy_attrs.frozen(kw_only=True)
class RollbackReport:
    """The outcome of `accept_rollback`.

    Attributes:
        lost: The changes that the audit log shows, and the store no longer has.
        repeated: What is revoked, withdrawn, disabled or deleted again.
        notes: What else the operator should know.
    """

    lost: list[str] = attrs.Factory(list)
    repeated: list[str] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)


@lazy_attrs.frozen(kw_only=True)
class Finding:
    """The result of one of the checks of `doctor`.

    Attributes:
        check: What was checked.
        level: `ok`, `warning` or `error`.
        message: What was found.
        remedy: What to do about it, if anything.
    """

    check: str
    level: str
    message: str
    remedy: str | None = None
