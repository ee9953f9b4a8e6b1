"""From a configuration to a running engine."""

import contextlib
import logging
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import attrs

from keystead._config.config import Config, PluginTable
from keystead._config.plugins import create_plugin
from keystead._config.settings import StoreSettings
from keystead._contracts.provider import Provider
from keystead._contracts.store import Store
from keystead._host import seal_access
from keystead._host.engine import Engine
from keystead._kernel.mediator.rate_limit import RateLimit
from keystead._model.errors import AlreadyExists, StoreBusy, StoreError, quote
from keystead._model.zeroization import wipe
from keystead._storage.root_key import RootKey


def create_store(config: Config) -> Store:
    store: Store = create_plugin("store", config.store, config.places)
    return store


def with_sqlite_at(path: Path, config: Config) -> Config:
    table = attrs.evolve(config.store.table, values={"path": str(path)})
    return attrs.evolve(config, store=PluginTable("store", "sqlite", table, StoreSettings))


def create_providers(config: Config) -> dict[str, Provider]:
    return {
        name: create_plugin("provider", table, config.places)
        for name, table in config.providers.items()
    }


@contextlib.contextmanager
def store_and_providers(
    config: Config,
) -> Iterator[tuple[Store, dict[str, Provider], contextlib.ExitStack]]:
    """A store and the providers, closed afterwards unless the stack is emptied."""
    with contextlib.ExitStack() as stack:
        providers, store = create_providers(config), create_store(config)
        stack.callback(store.close)
        for provider in providers.values():
            stack.callback(provider.close)
        yield store, providers, stack


def make_folders(config: Config) -> None:
    try:
        # Others may pass through to a socket in it, and see nothing.
        config.places.state.mkdir(0o711, parents=True, exist_ok=True)
    except OSError as error:
        raise StoreError(
            f"cannot make {quote(config.places.state)}: {error.strerror}; mend the permissions, or "
            "set KEYSTEAD_HOME"
        ) from None


def _refuse_root_in_users_store(config: Config) -> None:
    """Root's files in a service user's folders would keep that user's daemon from starting."""
    with contextlib.suppress(OSError):
        if os.geteuid() == 0 and (owner := config.audit_folder.stat().st_uid) != 0:
            raise StoreError(
                f"this store is run by UID {owner}; start its daemon, or run this as that user"
            )


def claim(config: Config, store: Store, holder: str, *, create: bool, wait: float = 0) -> None:
    _refuse_root_in_users_store(config)
    if create:
        make_folders(config)
    elif not store.exists():
        raise seal_access.missing_store(store)
    deadline = time.monotonic() + wait
    while True:
        try:
            return store.claim(f"{holder} (process {os.getpid()})")
        except StoreBusy:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.02)


def unlock(
    config: Config,
    store: Store,
    providers: Mapping[str, Provider],
    passphrase: str | None,
    *,
    create: bool,
    inherited: bool = False,
) -> RootKey:
    """Open a claimed store, first setting it up if `create` allows and nothing seems lost."""
    if exists := store.exists():
        store.open(watch=store.shared)
    if not (exists and seal_access.is_set_up(store)):
        # The daemons of a fleet are given their seal key before any of them starts.
        lost = not exists and not store.shared and os.path.lexists(config.seal_key)
        if lost or not create:
            raise seal_access.missing_store(store)
        with contextlib.suppress(AlreadyExists):
            seal = seal_access.set_up(config, store, providers, passphrase)
            logging.getLogger("keystead.setup").info(
                "set up a new store at %s, sealed by %s", quote(store.location), quote(seal)
            )
        store.open(watch=store.shared)
    secret = seal_access.unseal(config, store, providers, passphrase)
    try:
        return RootKey(secret, require_lock=config.key_memory.require_lock, inherited=inherited)
    finally:
        wipe(secret)


def new_engine(
    config: Config,
    store: Store,
    root: RootKey,
    providers: Mapping[str, Provider],
    passphrase: str | None,
    *,
    embedded: bool,
    run: str | None = None,
    rate_limit: RateLimit | None = None,
) -> Engine:
    """`run` and `rate_limit` are given to the workers of one daemon."""
    return Engine(
        config,
        store,
        root,
        providers,
        run=run or os.urandom(16).hex(),
        embedded=embedded,
        watch=store.shared or run is not None,
        unseal=lambda: seal_access.unseal(config, store, providers, passphrase),
        passphrase=lambda: seal_access.find_passphrase(config, passphrase),
        rate_limit=rate_limit or RateLimit.of(config.limits, shared=False),
    )


def start_engine(
    config: Config,
    holder: str,
    passphrase: str | None,
    *,
    embedded: bool,
    create: bool = True,
    wait: float = 0,
    serving: bool = True,
) -> Engine:
    """The engine of a process that has no workers. Unless `serving`, it does nothing unasked."""
    with store_and_providers(config) as (store, providers, stack):
        claim(config, store, holder, create=create, wait=wait)
        root = unlock(config, store, providers, passphrase, create=create)
        stack.callback(root.close)
        engine = new_engine(config, store, root, providers, passphrase, embedded=embedded)
        stack.pop_all()
    try:
        if serving:
            engine.start()
    except BaseException:
        engine.close()
        raise
    return engine
