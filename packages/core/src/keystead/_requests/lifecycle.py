"""Requests that find, make, change and end keys. Times are seconds since the epoch."""

import attrs

from keystead._model.reports import Deletion, KeyInfo, VersionInfo
from keystead._requests.base import HandleRequest, Opened, Request, request


@attrs.frozen
class KeyPage:
    keys: list[KeyInfo]
    cursor: str | None = None


@request("open_key")
class OpenKey(Request[Opened]):
    name: str
    anchor: str | None = None
    version: str | None = None


@request("find_key")
class FindKey(Request[Opened]):
    id: str


@request("pin_version")
class PinVersion(HandleRequest[Opened]):
    version: int | str | None = None


@request("release")
class Release(Request[None]):
    handles: list[int]


@request("list_keys")
class ListKeys(Request[KeyPage]):
    prefix: str = ""
    cursor: str | None = None


@request("describe_key")
class DescribeKey(HandleRequest[KeyInfo]):
    pass


@request("public_key")
class PublicKey(HandleRequest[bytes]):
    format: str = "pem"


@request("create_key", repeatable=False)
class CreateKey(Request[Opened]):
    name: str | None
    algorithm: str
    provider: str | None = None
    operations: list[str] | None = None
    exportable: bool = False
    rotate_every: float | None = None
    keep_valid: bool = False
    protected: bool = False
    labels: dict[str, str] | None = None
    replace: bool = True


@request("import_key", repeatable=False, secret=True)
class ImportKey(Request[Opened]):
    name: str | None
    data: bytearray
    algorithm: str | None = None
    passphrase: bytearray | None = None
    provider: str | None = None
    operations: list[str] | None = None
    exportable: bool = False
    keep_valid: bool = False
    protected: bool = False
    labels: dict[str, str] | None = None
    number: int = 1


@request("import_version", repeatable=False, secret=True)
class ImportVersion(HandleRequest[VersionInfo]):
    data: bytearray
    passphrase: bytearray | None = None
    retained: bool = False
    alias: str | None = None
    number: int | None = None


@request("export_key", secret=True)
class ExportKey(HandleRequest[bytearray]):
    format: str | None = None
    passphrase: bytearray | None = None
    user_id: str | None = None


@request("rotate_key", repeatable=False)
class RotateKey(HandleRequest[VersionInfo]):
    valid_from: float | None = None
    provider: str | None = None
    keep_valid: bool = False


@request("set_status")
class SetStatus(HandleRequest[None]):
    status: str


@request("migrate_key", slow=True)
class MigrateKey(HandleRequest[None]):
    provider: str


@request("destroy_key", repeatable=False)
class DestroyKey(HandleRequest[None]):
    pass


@request("delete_key")
class DeleteKey(HandleRequest[Deletion]):
    pass


@request("recover_key", repeatable=False)
class RecoverKey(HandleRequest[None]):
    version: int | str | None = None


@request("disable_key")
class DisableKey(HandleRequest[None]):
    pass


@request("enable_key")
class EnableKey(HandleRequest[None]):
    pass


@request("configure_key")
class ConfigureKey(HandleRequest[None]):
    """A field that is None stays as it is."""

    operations: list[str] | None = None
    rotate_every: float | None = None
    keep_valid: bool | None = None
    protected: bool | None = None
    min_produce_version: int | None = None
    min_accept_version: int | None = None
    labels: dict[str, str | None] | None = None


@request("grant")
class Grant(HandleRequest[None]):
    identity: str
    operations: list[str]


@request("withdraw")
class Withdraw(HandleRequest[None]):
    identity: str
    operations: list[str] | None = None


@request("create_domain", repeatable=False)
class CreateDomain(Request[None]):
    name: str
    algorithms: list[str]
    provider: str | None = None


@request("describe_domain")
class DescribeDomain(Request[list[KeyInfo]]):
    name: str


@request("rotate_domain", repeatable=False)
class RotateDomain(Request[None]):
    name: str
    valid_from: float | None = None
    provider: str | None = None


@request("share_domain")
class ShareDomain(Request[None]):
    """Sets what an identity may do with tokens: sign, verify, both or neither."""

    name: str
    identity: str
    operations: list[str]
