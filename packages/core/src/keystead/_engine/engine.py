"""The parts of the engine, put together. To a transport, this is the `Service`."""

import contextlib
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from keystead._audit import sharing
from keystead._audit.writer import AuditLog, caller_fields, resource_field
from keystead._client.client import Client
from keystead._config.config import Config
from keystead._contracts.provider import Provider
from keystead._contracts.store import Store
from keystead._contracts.transport import Credentials
from keystead._engine import handlers  # noqa: F401  (fills the mediator's table)
from keystead._engine.callers import Strangers, identify
from keystead._engine.data_manager import DataManager
from keystead._engine.directory import Directory
from keystead._engine.enforcer import Enforcer
from keystead._engine.erasure import Eraser
from keystead._engine.history import History
from keystead._engine.intents import Intents
from keystead._engine.kms import KeyService
from keystead._engine.locks import outside
from keystead._engine.mediator import Session
from keystead._engine.router import Router
from keystead._engine.slots import RESOURCE_PREFIX, Slots
from keystead._engine.upkeep import Upkeep
from keystead._engine.usage import UsageCounter
from keystead._model.errors import AccessDenied, ConfigError, Error, Unavailable, quote
from keystead._model.names import SYSTEM
from keystead._model.reports import RollbackReport, Status
from keystead._model.telemetry import Telemetry
from keystead._slots.catalog import Catalog
from keystead._storage import marks
from keystead._storage.root_key import RootKey
from keystead._storage.sealed_store import SealedStore


class Engine:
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
    ) -> None:
        """Takes over the open store, the root key and the providers. Serves after `start`.

        `watch`: others write too. `unseal` gets the root key anew, and `passphrase` the seal's.
        """
        self.config = config
        self.embedded = embedded
        self.closed = False
        self.siblings: Callable[[], Iterable[Status]] = tuple
        """The other workers of this daemon."""
        self.telemetry = Telemetry()
        self.sealed = SealedStore(outside(store), root, unseal)
        self.passphrase = passphrase
        self.history = History(config, self.sealed)
        self.intents = Intents(self.sealed, run)
        self.router = Router(config, providers, self.sealed, self.intents)
        self.directory = Directory(
            self.sealed,
            self.router.algorithm_of,
            config.key_memory.cache_size,
            config.offline_seconds if watch else None,
        )
        self.history.on_change = lambda: self.directory.changed(None)
        if store.shared:  # after a failover, a read may come before the next look at the history
            self.directory.after_reading = self.history.check
        self.enforcer = Enforcer(config)
        self.data = DataManager(config.limits)
        self.audit_folder = self._audit_folder()
        self.audit = AuditLog(
            self.audit_folder, self.sealed.root.audit_key(), config.audit.retention_days
        )
        self.strangers = Strangers(self.audit)
        self.eraser = Eraser(self.sealed, self.router, self.audit, config.deletion)
        self.kms = KeyService(
            self.sealed,
            self.directory,
            self.router,
            self.intents,
            self.audit,
            self.eraser,
            self.history,
        )
        self.usage = UsageCounter(self.sealed, self.directory, self.kms)
        self.slots = Slots(self, config)
        self.upkeep = Upkeep(self)

    def _audit_folder(self) -> Path:
        """Records in another store's chain would keep either log from verifying."""
        config, store_id = self.config, self.history.store_id
        apart = sharing.folder_apart(config.audit_folder, store_id)
        if os.path.isdir(apart):
            return apart
        others = marks.known_stores(config).keys() - {store_id}
        shared = others or marks.neighbours(config, self.sealed.store.location)
        foreign = shared and sharing.is_foreign(config.audit_folder, self.sealed.root.audit_key())
        return apart if foreign else config.audit_folder

    def start(self) -> None:
        """Raises `RolledBack`."""
        self.watch_history()
        self.upkeep.start()

    def watch_history(self) -> None:
        def make_up(since: int) -> None:
            from keystead._engine.lost_changes import LostChanges, Place

            place = Place(self.history.store_id, since)
            changes = LostChanges(self.sealed, self.config.audit_folder, place)
            self.record_rollback(changes.make_up(self.kms))

        self.history.watch(make_up)

    def record_rollback(self, report: RollbackReport) -> None:
        details = {"lost": len(report.lost), "repeated": report.repeated}
        caller, nothing = caller_fields(SYSTEM, "rollback"), resource_field(None)
        self.audit.write(
            caller, "accept_rollback", nothing, allowed=True, details=details, sync=True
        )

    def session(self, credentials: Credentials) -> Session:
        self.require_open()
        try:
            caller = identify(credentials, self.enforcer, self.directory, embedded=self.embedded)
            return Session(self, credentials, caller)
        except Error as error:
            with contextlib.suppress(Unavailable):
                self.strangers.record(credentials, "authenticate", str(error))
            raise

    def client(self, credentials: Credentials) -> Client:
        return Client(lambda: self.session(credentials))

    def refuse(self, credentials: Credentials, action: str, reason: str) -> None:
        with contextlib.suppress(Error):  # the request is refused either way
            try:
                name = identify(credentials, self.enforcer, self.directory, embedded=False).name
            except (AccessDenied, Unavailable):
                self.strangers.record(credentials, action, reason)
            else:
                who = caller_fields(name, credentials.source)
                self.audit.write(who, action, resource_field(None), allowed=False, reason=reason)

    def not_ready(self) -> str | None:
        try:
            self.require_open()
            self.directory.require_fresh()
        except Unavailable as error:
            return str(error)
        return self.audit.problem()

    def require_open(self) -> None:
        if self.closed:
            raise Unavailable("Keystead is stopping; connect again")
        if problem := self.history.problem or self.sealed.locked_out:
            raise Unavailable(problem)

    def status(self, patience: float = 0) -> Status:
        """Of this process. Waits that long for providers that have not answered yet."""
        providers = self.router.status(patience)
        clients, contexts, slot_users = self.data.counts()
        cached = sum(backend.registry.cached for backend in self.router.all)
        reason = self.not_ready()
        return Status(
            clients=clients,
            live_keys=cached + self.router.ephemeral.used,
            contexts=contexts,
            providers=providers,
            cached_keys=cached,
            slot_users={name: slot_users[name] for name in self.enforcer.slots},
            ready=reason is None,
            reason=reason,
        )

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
        self.slots, self.enforcer = Slots(self, config), Enforcer(config)
        self.eraser.settings = config.deletion
        self.directory.advance()
        for backend in self.router.all:
            backend.try_again()
            for resource in backend.registry.resources():
                if resource.startswith(RESOURCE_PREFIX):
                    backend.registry.retire(resource)

    def close(self) -> None:
        if self.closed:
            return
        self.closed = True
        self.directory.advance()
        self.upkeep.stop()
        for client in self.data.clients():
            self.data.delete_client(client)
        with contextlib.suppress(Error):
            self.strangers.tick()
        self.router.close()
        self.audit.close()
        self.sealed.close()
