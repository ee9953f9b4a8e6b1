"""The settings that the core itself reads.

docs/reference/settings.md is generated from these docstrings and those of the plugins' settings.
A description that ends in "Default: ..." explains a default that is worked out at run time.
"""

import os
from pathlib import Path
from typing import Any, Literal

import attrs

from keystead._model import durations, lazy_attrs, limits
from keystead._model.errors import InvalidArgument


def _bounded(default: float, low: float, high: float = 2**32) -> Any:
    return attrs.field(default=default, metadata={"min": low, "max": high})


@lazy_attrs.frozen
class GeneralSettings:
    """The settings that come before the file's first table.

    Attributes:
        default_provider: Where a new stored key goes: a provider's name, or a preference
            (`hardware`, `software`, `hardware-preferred` or `software-preferred`). Default:
            `openssl`, or the only provider.
        one_off_provider: Where an ephemeral key goes. Default: `default_provider`.
        admin_uids: The users who are the admin. A list replaces the default, and root is not the
            admin unless listed. Default: the daemon's own UID.
        drain_seconds: How long a stopping daemon lets running requests finish.
    """

    default_provider: str | None = None
    one_off_provider: str | None = None
    admin_uids: tuple[int, ...] = attrs.Factory(lambda: (os.geteuid(),))
    drain_seconds: float = 10


@lazy_attrs.frozen
class PluginSettings:
    """What every `[providers.NAME]` and `[transports.NAME]` takes, beside its plugin's settings.

    Attributes:
        type: The plugin. Only plugins that are named are imported. Default: the table's name.
        enabled: `false` removes the table. That also works for the default provider `openssl` and
            the default transport `local`.
    """

    type: str | None = None
    enabled: bool = True


@lazy_attrs.frozen
class StoreSettings:
    """`[store]` chooses the database. It also takes the settings of that store's plugin.

    Attributes:
        type: The store plugin, such as `"sqlite"` or `"postgres"`.
        offline_seconds: How long cached keys and rights are trusted while a shared store is
            unreachable.
    """

    type: str = "sqlite"
    offline_seconds: float = 60


@lazy_attrs.frozen
class SealSettings:
    """`[seal]` says what protects the store's root key.

    Attributes:
        type: How a new store is sealed. An existing store knows its own seal, which `keystead seal
            change` changes.
        path: The seal key file. Default: the default place.
        passphrase_file: A file with the passphrase, on one line. `KEYSTEAD_PASSPHRASE_FILE` takes
            precedence.
        provider: With `type = "provider"`, the token or key server that holds the seal's key.
    """

    type: Literal["file", "passphrase", "provider"] = "file"
    path: Path | None = None
    passphrase_file: Path | None = None
    provider: str | None = None

    def __attrs_post_init__(self) -> None:
        if (self.type == "provider") != (self.provider is not None):
            raise ValueError('type = "provider" and provider = "NAME" go together; set both')


@lazy_attrs.frozen
class KeyMemorySettings:
    """`[key_memory]` bounds the memory that holds loaded keys.

    Attributes:
        mode: With `"dynamic"`, room for ephemeral keys grows and shrinks. `"static"` allocates
            `slots` cells of `slot_bytes` at start. `"hybrid"` has `slots` cells, whose bytes are
            allocated as needed.
        slots: Required for `"static"` and `"hybrid"`: the most ephemeral keys at once, for each
            worker. One more gets `LimitExceeded`. These are not the named slots of `[slots]`.
        slot_bytes: For `"static"`: the largest key. The default holds RSA-4096.
        cache_size: The most stored and slot keys that are loaded at once, for each provider.
        cache_seconds: How long a key stays loaded before it is wiped and read again.
        require_lock: Past the limit of locked memory, refuse keys. Otherwise Keystead warns once
            and goes on.
    """

    mode: Literal["dynamic", "static", "hybrid"] = "dynamic"
    slots: int | None = attrs.field(default=None, metadata={"min": 1, "max": 2**24})
    slot_bytes: int = _bounded(2560, 32, limits.SECRET_BYTES)
    cache_size: int = _bounded(4096, 1)
    cache_seconds: float = _bounded(300, 0.1)
    require_lock: bool = False

    def __attrs_post_init__(self) -> None:
        if self.mode != "dynamic" and self.slots is None:
            raise ValueError(f"mode {self.mode!r} needs a number of slots; add slots = N")
        if self.mode == "dynamic" and self.slots is not None:
            raise ValueError(
                'slots has no effect in mode "dynamic"; set mode = "hybrid" or "static"'
            )


@lazy_attrs.frozen
class AuditSettings:
    """`[audit]` says where the audit log is kept, and for how long.

    Attributes:
        path: The audit log's folder. Default: the default place.
        retention_days: How long its files are kept.
    """

    path: Path | None = None
    retention_days: int = _bounded(30, 1, 36500)


@lazy_attrs.frozen
class DeletionSettings:
    """`[deletion]` sets how long a mistake can be undone.

    Attributes:
        wait: How long a deleted key, or anything else that is set aside, is kept before it is
            erased. It needs a unit, as in `"12h"`. 0 erases at once.
        require_wait: Turn every `destroy` into a `delete`.
    """

    wait: str | int = "30d"
    require_wait: bool = False

    def __attrs_post_init__(self) -> None:
        if str(self.wait).isdecimal() and str(self.wait).strip("0"):  # days are the likelier
            raise ValueError(f'wait has no unit; write "{self.wait}d", or "{self.wait}s"')
        try:
            seconds = self.seconds
        except InvalidArgument as error:
            raise ValueError(f"wait: {error}") from None
        if self.require_wait and not seconds:
            raise ValueError('require_wait has no effect with a wait of 0; set one such as "30d"')

    @property
    def seconds(self) -> float:
        return durations.seconds(self.wait)


@lazy_attrs.frozen
class LimitSettings:
    """`[limits]` bounds what one caller may hold open, and how often it may call.

    Attributes:
        handles_per_client: The keys and streams that one connection may have open.
        clients_per_identity: The connections of one identity or UID, for each worker.
        calls_per_second: The calls of one identity or UID, the admin included, over all of a
            daemon's connections, transports and workers. One second's worth may come at once. 0
            sets no limit.
        threads: How many calls of one kind may wait at once in each worker: for one
            provider, for reads of the store, or for changes. One identity gets three quarters.
    """

    handles_per_client: int = _bounded(65_536, 1)
    clients_per_identity: int = _bounded(512, 1)
    calls_per_second: int = _bounded(0, 0, 1_000_000)
    threads: int = _bounded(32, 2, 1024)


@lazy_attrs.frozen
class SlotSettings:
    """Each `[slots.NAME]` declares a key that is deployed as a file, and who may use it.

    Attributes:
        algorithm: The key's algorithm.
        deployment_path: The descriptor file. The path may not contain `..`.
        providers: The providers to try, in this order. Only the first is written to. Default: the
            default provider.
        allowed_operations: Any of the algorithm's operations, and `export`. A key-encryption key
            needs `unwrap`, and also `wrap` to provision keys under it.
        allowed_uids: The users who may use the key. Default: nobody.
        allowed_write_uids: The users who may provision it. Default: nobody.
        deployment_format: The descriptor's format: `"kv"`, `"json"` or a plugin's.
    """

    algorithm: str
    deployment_path: Path
    providers: tuple[str, ...] = ()
    allowed_operations: tuple[str, ...] = ()
    allowed_uids: tuple[int, ...] = ()
    allowed_write_uids: tuple[int, ...] = ()
    deployment_format: str = "kv"
