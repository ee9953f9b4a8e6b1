"""Builds the parts of one process, and gives each the others that it uses."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from keystead._audit import shared_folder
from keystead._audit.writer import AuditLog
from keystead._config.config import Config
from keystead._contracts.provider import Provider
from keystead._contracts.store import Store
from keystead._features.rollback.recovery import RollbackRecovery
from keystead._features.slots.catalog import Catalog
from keystead._features.slots.reader import SlotReader
from keystead._features.slots.service import SlotService
from keystead._features.slots.source import SlotSource
from keystead._host.background_tasks import BackgroundTasks
from keystead._host.jobs import BackendMonitor, ErasureSchedule, RotationSchedule, StoreWatcher
from keystead._kernel.backends.intents import LEASE_SECONDS, Intents
from keystead._kernel.backends.router import Router
from keystead._kernel.data_manager import DataManager
from keystead._kernel.kms.erasure import Eraser
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.service import KeyService
from keystead._kernel.kms.usage import UsageCounter
from keystead._kernel.locks import outside
from keystead._kernel.mediator.authentication import Authenticator
from keystead._kernel.mediator.dispatch import Dispatcher
from keystead._kernel.mediator.enforcer import Enforcer
from keystead._kernel.mediator.health import Health
from keystead._kernel.mediator.names import NameResolver
from keystead._kernel.mediator.rate_limit import RateLimit
from keystead._kernel.mediator.refusals import Refusals
from keystead._kernel.mediator.routes import Route
from keystead._kernel.mediator.service import Mediator
from keystead._kernel.mediator.session import Session
from keystead._model.errors import ConfigError, Error, quote
from keystead._model.reports import Status
from keystead._model.telemetry import Telemetry
from keystead._operations import signatures
from keystead._operations.ciphers import CipherHandlers
from keystead._operations.descriptions import Descriptions
from keystead._operations.key_list import KeyListHandlers
from keystead._operations.lookup import LookupHandlers
from keystead._operations.status import StatusHandlers
from keystead._operations.streams import StreamHandlers
from keystead._storage import marks
from keystead._storage.history import History
from keystead._storage.root_key import RootKey
from keystead._storage.sealed_store import SealedStore

_ERASED_AT_START = 100


class Engine:
    """Only the host sees it. Transports get its `mediator`, and handlers single parts."""

    def __init__(
        self,
        config: Config,
        store: Store,
        root: RootKey,
        providers: Mapping[str, Provider],
        *,
        run: str,
        embedded: bool,
        watch: bool,
        unseal: Callable[[], bytearray],
        passphrase: Callable[[], str],
        rate_limit: RateLimit | None,
    ) -> None:
        """Takes over the open store, the root key and the providers. Serves after `start`.

        `watch`: others write too. `unseal` gets the root key anew, and `passphrase` the seal's.
        """
        self.config = config
        self.siblings: Callable[[], Iterable[Status]] = tuple
        """The status of each other worker of this daemon."""
        self._embedded = embedded
        self._tasks = BackgroundTasks()
        self._telemetry = Telemetry()

        # Storage and backends
        self.sealed = sealed = SealedStore(outside(store), root, unseal)
        self.history = history = History(config, sealed)
        self._intents = intents = Intents(sealed, run)
        self._router = router = Router(config, providers, sealed, intents)
        self._audit_folder = folder = _audit_folder(config, sealed, history.store_id)
        self.audit = audit = AuditLog(folder, sealed.root.audit_key(), config.audit.retention_days)

        # The key management service
        size, offline = config.key_memory.cache_size, config.offline_seconds if watch else None
        self._cache = cache = RecordCache(sealed, router.algorithm_of, size, offline)
        history.on_change = lambda: cache.changed(None)
        if store.shared:  # after a failover, a read may come before the next look at the history
            cache.after_reading = history.check
        self.eraser = Eraser(sealed, router, audit, config.deletion)
        self.kms = kms = KeyService(sealed, cache, router, intents, audit, self.eraser, history)
        self.rollback = RollbackRecovery(sealed, history, kms, audit, config.audit_folder)
        self._source = source = SlotSource(
            config, lambda new: SlotReader(new, kms, router, intents, cache)
        )

        # The mediator
        self._data = DataManager(config.limits)
        self._enforcer = enforcer = Enforcer(config.general.admin_uids, source)
        self._health = health = Health(sealed, history, cache, audit)
        self._refusals = refusals = Refusals(audit)
        authenticator = Authenticator(cache, enforcer, source, embedded=embedded)
        self._slots = SlotService(source, kms, router, sealed, self.eraser, cache)
        self._status = StatusHandlers(
            router, self._data, health, self._slots, embedded, lambda: self.siblings()
        )
        names = NameResolver(enforcer, source, cache, kms)
        descriptions = Descriptions(router, enforcer, self._slots)
        dispatcher = Dispatcher(
            self._routes(names, descriptions),
            lambda: self._management_routes(names, descriptions, passphrase),
            data=self._data,
            authenticator=authenticator,
            enforcer=enforcer,
            source=source,
            cache=cache,
            health=health,
            audit=audit,
            refusals=refusals,
            rate_limit=rate_limit,
        )
        if not embedded:
            dispatcher.load_routes()
        new_session = functools.partial(
            Session,
            data=self._data,
            enforcer=enforcer,
            source=source,
            cache=cache,
            kms=kms,
            history=history,
            audit=audit,
        )
        self.mediator = Mediator(
            dispatcher,
            new_session,
            authenticator=authenticator,
            refusals=refusals,
            health=health,
            telemetry=self._telemetry,
        )

        # Background jobs, which listen for changes from now on
        self._rotation = RotationSchedule(sealed, kms, cache, self._tasks.stopping)
        self._erasure = ErasureSchedule(self.eraser, history, cache)
        self._watcher = StoreWatcher(sealed, history, cache, self.rollback)
        self._backends = BackendMonitor(router, intents, cache)

    def _routes(self, names: NameResolver, descriptions: Descriptions) -> list[Route]:
        """The everyday requests: finding a key and using it."""
        sealed, cache, enforcer = self.sealed, self._cache, self._enforcer
        return [
            *signatures.routes(),
            *CipherHandlers(UsageCounter(sealed, cache, self.kms), enforcer).routes(),
            *StreamHandlers(cache, self._source).routes(),
            *LookupHandlers(sealed, cache, enforcer, names, descriptions).routes(),
            *KeyListHandlers(
                sealed, cache, names, descriptions, self._source, self._slots
            ).routes(),
            *self._status.routes(),
        ]

    def _management_routes(
        self, names: NameResolver, descriptions: Descriptions, passphrase: Callable[[], str]
    ) -> list[Route]:
        from keystead._host import management_routes

        return management_routes.routes(
            config=self.config,
            sealed=self.sealed,
            history=self.history,
            intents=self._intents,
            router=self._router,
            audit=self.audit,
            folder=self._audit_folder,
            cache=self._cache,
            eraser=self.eraser,
            kms=self.kms,
            enforcer=self._enforcer,
            health=self._health,
            refusals=self._refusals,
            slots=self._slots,
            names=names,
            descriptions=descriptions,
            passphrase=passphrase,
        )

    def start(self) -> None:
        """Raises `RolledBack`."""
        self.rollback.check()
        if not self._embedded:  # a short command connects only to what it needs
            for backend in self._router.backends.values():
                backend.probe()
        with contextlib.suppress(Error):  # a short command ends before its threads have begun
            self.eraser.sweep(_ERASED_AT_START)
        repeat = self._tasks.repeat
        repeat("erasure", 0.25, self._erasure.run)
        repeat("housekeeping", 1.0, self._every_second)
        repeat("providers", 0.25, self._backends.probe)
        repeat("rotation", 0.25, self._rotation.run)
        repeat("intents", LEASE_SECONDS / 10, self._backends.sweep_intents)
        if self._cache.watched:
            repeat("watching the store", 0, self._watcher.run)

    def _every_second(self) -> None:
        self._telemetry.look_for_sdk()
        self.audit.maintain()
        self._refusals.tick()
        if not (self._cache.watched or self._embedded):  # SQLite can be restored online
            self.history.check()

    def status(self) -> Status:
        """Of this process."""
        return self._status.of_process()

    @staticmethod
    def check_reload(running: Config, config: Config) -> None:
        Catalog(config)
        for name, slot in config.slots.items():
            if absent := [each for each in slot.providers if each not in running.providers]:
                raise ConfigError(
                    f"the slot {quote(name)} names the new provider {quote(absent[0])}; restart "
                    "the daemon to add one"
                )

    def reload(self, config: Config) -> None:
        """Put new slots and policy in force, or raise and keep the old."""
        self.check_reload(self.config, config)
        self._source.reload(config)
        self._enforcer.admin_uids = frozenset(config.general.admin_uids)
        self.eraser.settings = config.deletion
        self._cache.bump_epoch()  # after those, so that every decision is made again under them
        for backend in self._router.all:
            backend.try_again()
            for resource in backend.registry.resources():
                if resource.startswith(self._source.prefix):
                    backend.registry.retire(resource)

    def close(self) -> None:
        if self._health.stopping:
            return
        self._health.stop()
        self._tasks.stop()
        for client in self._data.clients():  # while the providers can still destroy their keys
            self._data.delete_client(client)
        self._refusals.close()
        self._router.close()
        self.audit.close()
        self.sealed.close()


def _audit_folder(config: Config, sealed: SealedStore, store_id: str) -> Path:
    """Records in another store's chain would keep either log from verifying."""
    own = shared_folder.own_folder(config.audit_folder, store_id)
    if os.path.isdir(own):
        return own
    others = marks.known_stores(config).keys() - {store_id}
    shared = others or marks.neighbours(config, sealed.store.location)
    foreign = shared and shared_folder.is_foreign(config.audit_folder, sealed.root.audit_key())
    return own if foreign else config.audit_folder
