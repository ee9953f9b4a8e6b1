"""Requests about the service itself. Times are seconds since the epoch."""

from typing import Any

from keystead._model import lazy_attrs
from keystead._model.reports import AuditReport, BackupReport, IdentityInfo, Status
from keystead._requests.base import HandleRequest, Request, request


@lazy_attrs.frozen
class AuditPage:
    """The reply to `ReadAudit`.

    Attributes:
        records: The next records that match. There may be none, and still be `more`.
        cursor: Where the next page starts.
        more: False at the present end of the log. The cursor then serves to follow it.
    """

    records: list[dict[str, Any]]
    cursor: str
    more: bool


@request("random")
class Random(Request[bytes]):
    """`Client.random`.

    Attributes:
        count: How many bytes.
    """

    count: int
    provider: str | None = None


@request("whoami")
class WhoAmI(Request[IdentityInfo]):
    """`Client.whoami`."""


@request("status")
class GetStatus(Request[Status]):
    """`Client.status`."""


@request("purge_cache")
class PurgeCache(Request[int]):
    """`Client.purge_cache`."""


@request("rebind_provider", repeatable=False)
class RebindProvider(Request[None]):
    """`Client.rebind_provider`."""

    name: str


@request("reseal", repeatable=False, secret=True)
class Reseal(Request[str]):
    """`Client.reseal`."""

    passphrase: bytearray | None = None
    provider: str | None = None


@request("rotate_root_key", repeatable=False, secret=True, slow=True)
class RotateRootKey(Request[str]):
    """`Client.rotate_root_key`."""

    passphrase: bytearray | None = None


@request("add_recovery_key", repeatable=False)
class AddRecoveryKey(Request[None]):
    """`Client.add_recovery_key`.

    Attributes:
        public_key: The recovery key's public part: the ML-KEM key, and then the X25519 key.
    """

    public_key: bytes
    replace: bool = False


@request("create_identity", repeatable=False, secret=True)
class CreateIdentity(Request[IdentityInfo]):
    """`Client.create_identity`.

    Attributes:
        lifetime: The seconds until the identity expires.
    """

    name: str
    uid: int | None = None
    lifetime: float | None = None


@request("reissue_token", repeatable=False, secret=True)
class ReissueToken(Request[IdentityInfo]):
    """`Client.reissue_token`.

    Attributes:
        lifetime: The seconds until the identity expires.
    """

    name: str
    lifetime: float | None = None


@request("revoke_identity", repeatable=False)
class RevokeIdentity(Request[None]):
    """`Client.revoke_identity`."""

    name: str


@request("list_identities")
class ListIdentities(Request[list[IdentityInfo]]):
    """A page of `Client.identities`. The page after the last is empty.

    Attributes:
        after: The last name on the previous page.
    """

    after: str = ""


@request("read_audit")
class ReadAudit(Request[AuditPage]):
    """A page of `Client.audit`.

    Attributes:
        cursor: That of the previous page.
    """

    cursor: str | None = None
    identity: str | None = None
    key: str | None = None
    allowed: bool | None = None
    since: float | None = None
    until: float | None = None


@request("verify_audit", slow=True)
class VerifyAudit(Request[AuditReport]):
    """`Client.verify_audit`."""


@request("begin_backup", secret=True)
class BeginBackup(Request[int]):
    """The first step of `Client.backup`. The reply is a handle for the others."""

    passphrase: bytearray


@request("read_backup", repeatable=False)
class ReadBackup(HandleRequest[bytes]):
    """Get the next part of a backup file. The reply is empty at its end."""


@request("begin_restore", secret=True)
class BeginRestore(Request[int]):
    """The first step of `Client.restore`. The reply is a handle for the others."""

    passphrase: bytearray


@request("write_restore", repeatable=False)
class WriteRestore(HandleRequest[None]):
    """Send the next part of a backup file.

    Attributes:
        data: The part.
    """

    data: bytes


@request("finish_backup", repeatable=False)
class FinishBackup(HandleRequest[BackupReport]):
    """End a backup that was read to its end."""


@request("finish_restore", repeatable=False, slow=True)
class FinishRestore(HandleRequest[BackupReport]):
    """The last step of `Client.restore`, which checks the file and merges it."""

    revive: list[str] | None = None


@request("plan_restore", repeatable=False, slow=True)
class PlanRestore(HandleRequest[BackupReport]):
    """The last step of `Client.restore` in a dry run.

    It is a request of its own, since an older daemon would ignore a field and restore.
    """

    revive: list[str] | None = None
