"""Requests about the service itself. Times are seconds since the epoch."""

from typing import Any

import attrs

from keystead._model.reports import AuditReport, BackupReport, IdentityInfo, Status
from keystead._requests.base import HandleRequest, Request, request


@attrs.frozen
class AuditPage:
    records: list[dict[str, Any]]
    cursor: str
    more: bool
    """False at the present end of the log. The cursor then serves to follow it."""


@request("random")
class Random(Request[bytes]):
    count: int
    provider: str | None = None


@request("whoami")
class WhoAmI(Request[IdentityInfo]):
    pass


@request("status")
class GetStatus(Request[Status]):
    pass


@request("purge_cache")
class PurgeCache(Request[int]):
    pass


@request("rebind_provider")
class RebindProvider(Request[None]):
    name: str


@request("reseal", repeatable=False, secret=True)
class Reseal(Request[str]):
    passphrase: bytearray | None = None
    provider: str | None = None


@request("rotate_root_key", repeatable=False, secret=True, slow=True)
class RotateRootKey(Request[str]):
    passphrase: bytearray | None = None


@request("add_recovery_key", repeatable=False)
class AddRecoveryKey(Request[None]):
    public_key: bytes
    replace: bool = False


@request("create_identity", repeatable=False, secret=True)
class CreateIdentity(Request[IdentityInfo]):
    name: str
    uid: int | None = None
    lifetime: float | None = None


@request("reissue_token", repeatable=False, secret=True)
class ReissueToken(Request[IdentityInfo]):
    name: str
    lifetime: float | None = None


@request("revoke_identity")
class RevokeIdentity(Request[None]):
    name: str


@request("list_identities")
class ListIdentities(Request[list[IdentityInfo]]):
    after: str = ""


@request("read_audit")
class ReadAudit(Request[AuditPage]):
    cursor: str | None = None
    identity: str | None = None
    key: str | None = None
    allowed: bool | None = None
    since: float | None = None
    until: float | None = None


@request("verify_audit", slow=True)
class VerifyAudit(Request[AuditReport]):
    pass


@request("begin_backup", secret=True)
class BeginBackup(Request[int]):
    passphrase: bytearray


@request("read_backup", repeatable=False)
class ReadBackup(HandleRequest[bytes]):
    """Answers with the next part of the file, and with nothing at its end."""


@request("begin_restore", secret=True)
class BeginRestore(Request[int]):
    passphrase: bytearray


@request("write_restore", repeatable=False)
class WriteRestore(HandleRequest[None]):
    data: bytes


@request("finish_backup", repeatable=False)
class FinishBackup(HandleRequest[BackupReport]):
    pass


@request("finish_restore", repeatable=False, slow=True)
class FinishRestore(HandleRequest[BackupReport]):
    revive: list[str] | None = None


@request("plan_restore", repeatable=False, slow=True)
class PlanRestore(HandleRequest[BackupReport]):
    """A request of its own, since an older daemon would pass over a field and restore."""

    revive: list[str] | None = None
