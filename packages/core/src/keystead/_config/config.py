"""Reading the configuration file, and checking that its parts agree."""

import builtins
import os
import re
from pathlib import Path

import attrs

from keystead._config import settings
from keystead._config.places import DEFAULT_TRANSPORT_TYPE, ConfigPath, Places, find_places
from keystead._config.tables import Table
from keystead._config.toml_file import parse
from keystead._model import lazy_attrs, names
from keystead._model.algorithms import PERMISSIONS, find_algorithm
from keystead._model.errors import InvalidArgument, quote, suggest

DEFAULT_PROVIDER = "openssl"
DEFAULT_TRANSPORT = "local"

_TABLES = (
    *("store", "seal", "key_memory", "audit", "limits", "deletion"),
    *("providers", "transports", "slots", "resources"),
)


@lazy_attrs.frozen
class PluginTable:
    name: str
    type: str
    table: Table
    shared_settings: builtins.type = settings.PluginSettings


@lazy_attrs.frozen(kw_only=True)
class Config:
    places: Places
    general: settings.GeneralSettings
    default_provider: str
    one_off_provider: str
    store: PluginTable
    offline_seconds: float
    seal: settings.SealSettings
    key_memory: settings.KeyMemorySettings
    audit: settings.AuditSettings
    limits: settings.LimitSettings
    deletion: settings.DeletionSettings
    providers: dict[str, PluginTable]
    transports: dict[str, PluginTable]
    slots: dict[str, settings.SlotSettings]
    resources: dict[int, dict[str, str]]

    @property
    def seal_key(self) -> Path:
        return self.seal.path or self.places.seal_key

    @property
    def audit_folder(self) -> Path:
        return self.audit.path or self.places.audit


def plugin_tables(tables: Table, default: str, default_type: str) -> dict[str, PluginTable]:
    found = {}
    for name in dict.fromkeys([default, *tables.values]):
        table = tables.table(name)
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", name) or name in names.PREFERENCES:
            raise table.error(None, f"{quote(name)} cannot be a name here; use one such as 'hsm'")
        shared = table.read(settings.PluginSettings, beside=None)
        if shared.enabled:
            kind = shared.type or (default_type if name == default else name)
            found[name] = PluginTable(name, kind, table)
    return found


def socket_path(transports: Table) -> Path | None:
    """That of the first Unix socket under `[transports]`, if it has a path of its own."""
    for found in plugin_tables(transports, DEFAULT_TRANSPORT, DEFAULT_TRANSPORT_TYPE).values():
        if found.type == DEFAULT_TRANSPORT_TYPE:
            if isinstance(path := found.table.values.get("path"), str):
                return transports.file.parent / os.path.expanduser(path.strip())
            break
    return None


def _provider(table: Table, key: str, name: str, providers: dict[str, PluginTable]) -> str:
    if name not in providers:
        raise table.error(key, f"there is no provider {quote(name)}; {suggest(name, providers)}")
    return name


def _name(table: Table, name: str) -> str:
    try:
        return names.key_name(name)
    except InvalidArgument as error:
        raise table.error(name, str(error)) from None


def _slot(table: Table, providers: dict[str, PluginTable], default: str) -> settings.SlotSettings:
    slot = table.read(settings.SlotSettings)
    if ".." in Path(table.values["deployment_path"].strip()).parts:
        raise table.error(
            "deployment_path", "the path climbs out with '..'; give it in full, or from this folder"
        )
    algorithm = find_algorithm(slot.algorithm)
    possible = PERMISSIONS
    if algorithm:
        protects_files = {"wrap", "unwrap"} if algorithm.family == "aead" else set()
        possible = algorithm.operations | protects_files | {"import", "export"}
    for operation in slot.allowed_operations:
        if operation not in possible:
            raise table.error(
                "allowed_operations",
                f"{quote(slot.algorithm)} has no operation {quote(operation)}; "
                + suggest(operation, sorted(possible)),
            )
    ordered = slot.providers or ((default,) if default in providers else tuple(providers)[:1])
    return attrs.evolve(
        slot,
        algorithm=algorithm.name if algorithm else slot.algorithm,
        providers=tuple(_provider(table, "providers", name, providers) for name in ordered),
    )


def _slots(
    tables: Table, providers: dict[str, PluginTable], default: str
) -> dict[str, settings.SlotSettings]:
    slots = {}
    for spelling, table in tables.tables():
        if (name := _name(tables, spelling)) in slots:
            raise table.error(None, "another slot's name differs only in its encoding; rename one")
        slots[name] = _slot(table, providers, default)
    return slots


def _resources(tables: Table, slots: dict[str, settings.SlotSettings]) -> dict[int, dict[str, str]]:
    resources: dict[int, dict[str, str]] = {}
    for uid, table in tables.tables():
        if not re.fullmatch(r"[0-9]{1,10}", uid):
            raise table.error(
                None, f"{quote(uid)} is not a UID; use the number that `id -u` prints"
            )
        own_names = resources.setdefault(int(uid), {})
        for name, target in table.values.items():
            slot = _name(table, target.strip()) if isinstance(target, str) else None
            if slot is None or slot not in slots:
                hint = suggest(str(target), slots)
                raise table.error(name, f"there is no slot {quote(target)}; {hint}")
            own_names[_name(table, name)] = slot
    return resources


def read_config(places: Places) -> Config:
    top = parse(places)
    general = top.read(settings.GeneralSettings, beside=_TABLES)
    providers = plugin_tables(top.table("providers"), DEFAULT_PROVIDER, DEFAULT_PROVIDER)
    if not providers:
        raise top.error("providers", "every provider is disabled; enable one")
    only = next(iter(providers)) if len(providers) == 1 else DEFAULT_PROVIDER

    def chosen(key: str, given: str | None, otherwise: str) -> str:
        name = otherwise if given is None else given
        return name if name in names.PREFERENCES else _provider(top, key, name, providers)

    default = chosen("default_provider", general.default_provider, only)
    store = top.table("store").read(settings.StoreSettings, beside=None)
    seal = top.table("seal").read(settings.SealSettings)
    if seal.provider is not None:
        _provider(top.table("seal"), "provider", seal.provider, providers)
    slots = _slots(top.table("slots"), providers, default)
    return Config(
        places=places,
        general=general,
        default_provider=default,
        one_off_provider=chosen("one_off_provider", general.one_off_provider, default),
        store=PluginTable("store", store.type, top.table("store"), settings.StoreSettings),
        offline_seconds=store.offline_seconds,
        seal=seal,
        key_memory=top.table("key_memory").read(settings.KeyMemorySettings),
        audit=top.table("audit").read(settings.AuditSettings),
        limits=top.table("limits").read(settings.LimitSettings),
        deletion=top.table("deletion").read(settings.DeletionSettings),
        providers=providers,
        transports=plugin_tables(
            top.table("transports"), DEFAULT_TRANSPORT, DEFAULT_TRANSPORT_TYPE
        ),
        slots=slots,
        resources=_resources(top.table("resources"), slots),
    )


def load_config(config: ConfigPath = None) -> Config:
    return read_config(find_places(config))
