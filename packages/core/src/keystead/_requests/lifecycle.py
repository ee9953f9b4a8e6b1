"""Requests that find, make, change and end keys. Times are seconds since the epoch."""

from keystead._model import lazy_attrs
from keystead._model.reports import Deletion, KeyInfo, VersionInfo
from keystead._requests.base import HandleRequest, Opened, Request, request


@lazy_attrs.frozen
class KeyPage:
    """The reply to `ListKeys`.

    Attributes:
        keys: The next keys.
        cursor: Where the next page starts, or None after the last.
    """

    keys: list[KeyInfo]
    cursor: str | None = None


@request("open_key")
class OpenKey(Request[Opened]):
    """`Client.key`. It also reopens a key on a new connection.

    Attributes:
        anchor: An earlier `Opened.anchor`, so that a later key of the same name is refused.
        version: An earlier `Opened.version`, to pin again.
    """

    name: str
    anchor: str | None = None
    version: str | None = None


@request("find_key")
class FindKey(Request[Opened]):
    """`Client.key_by_id`."""

    id: str


@request("pin_version")
class PinVersion(HandleRequest[Opened]):
    """`Key.version`.

    Attributes:
        version: Its number, identifier or alias.
    """

    version: int | str | None = None


@request("release")
class Release(Request[None]):
    """Close keys, streams, backups and restores.

    Attributes:
        handles: Their handles.
    """

    handles: list[int]


@request("list_keys")
class ListKeys(Request[KeyPage]):
    """A page of `Client.keys`.

    Attributes:
        cursor: That of the previous page.
    """

    prefix: str = ""
    cursor: str | None = None


@request("describe_key")
class DescribeKey(HandleRequest[KeyInfo]):
    """`Key.info`."""


@request("public_key")
class PublicKey(HandleRequest[bytes]):
    """`Key.public_key`."""

    format: str = "pem"


@request("create_key", repeatable=False)
class CreateKey(Request[Opened]):
    """`Client.create_key`."""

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
    """`Client.import_key`."""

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
    """`Key.import_version`."""

    data: bytearray
    passphrase: bytearray | None = None
    retained: bool = False
    alias: str | None = None
    number: int | None = None


@request("export_key", secret=True)
class ExportKey(HandleRequest[bytearray]):
    """`Key.export`."""

    format: str | None = None
    passphrase: bytearray | None = None
    user_id: str | None = None


@request("rotate_key", repeatable=False)
class RotateKey(HandleRequest[VersionInfo]):
    """`Key.rotate`."""

    valid_from: float | None = None
    provider: str | None = None
    keep_valid: bool = False


@request("set_status", repeatable=False)
class SetStatus(HandleRequest[None]):
    """`Key.retain`, `Key.expire` or `Key.revoke`.

    Attributes:
        status: `retained`, `expired` or `revoked`.
    """

    status: str


@request("migrate_key", repeatable=False, slow=True)
class MigrateKey(HandleRequest[None]):
    """`Key.migrate`."""

    provider: str


@request("destroy_key", repeatable=False)
class DestroyKey(HandleRequest[None]):
    """`Key.destroy`."""


@request("delete_key", repeatable=False)
class DeleteKey(HandleRequest[Deletion]):
    """`Key.delete`."""


@request("recover_key", repeatable=False)
class RecoverKey(HandleRequest[None]):
    """`Key.recover`."""

    version: int | str | None = None


@request("disable_key", repeatable=False)
class DisableKey(HandleRequest[None]):
    """`Key.disable`."""


@request("enable_key", repeatable=False)
class EnableKey(HandleRequest[None]):
    """`Key.enable`."""


@request("configure_key", repeatable=False)
class ConfigureKey(HandleRequest[None]):
    """`Key.configure`."""

    operations: list[str] | None = None
    rotate_every: float | None = None
    keep_valid: bool | None = None
    protected: bool | None = None
    min_produce_version: int | None = None
    min_accept_version: int | None = None
    labels: dict[str, str | None] | None = None


@request("grant", repeatable=False)
class Grant(HandleRequest[None]):
    """`Key.grant`."""

    identity: str
    operations: list[str]


@request("withdraw", repeatable=False)
class Withdraw(HandleRequest[None]):
    """`Key.withdraw`."""

    identity: str
    operations: list[str] | None = None


@request("create_domain", repeatable=False)
class CreateDomain(Request[None]):
    """`Client.create_domain`."""

    name: str
    algorithms: list[str]
    provider: str | None = None


@request("describe_domain")
class DescribeDomain(Request[list[KeyInfo]]):
    """`Domain.keys`.

    Attributes:
        name: The domain's name.
    """

    name: str


@request("rotate_domain", repeatable=False)
class RotateDomain(Request[None]):
    """`Domain.rotate`.

    Attributes:
        name: The domain's name.
    """

    name: str
    valid_from: float | None = None
    provider: str | None = None


@request("share_domain", repeatable=False)
class ShareDomain(Request[None]):
    """`Domain.share`.

    Attributes:
        name: The domain's name.
    """

    name: str
    identity: str
    operations: list[str]
