"""The routes of all but the everyday requests. A new file of handlers gets a line here.

Embedded use imports this at the first such request, so a short command does not pay for it.
"""

from collections.abc import Callable
from pathlib import Path

from keystead._audit.writer import AuditLog
from keystead._config.config import Config
from keystead._features.backup.handlers import BackupHandlers
from keystead._features.domains.handlers import DomainHandlers
from keystead._kernel.backends.intents import Intents
from keystead._kernel.backends.router import Router
from keystead._kernel.kms.erasure import Eraser
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.service import KeyService
from keystead._kernel.mediator.enforcer import Enforcer
from keystead._kernel.mediator.health import Health
from keystead._kernel.mediator.names import NameResolver
from keystead._kernel.mediator.refusals import Refusals
from keystead._kernel.mediator.routes import Route
from keystead._operations.audit_log import AuditHandlers
from keystead._operations.creation import CreationHandlers
from keystead._operations.deletion import DeletionHandlers
from keystead._operations.derivation import DerivationHandlers
from keystead._operations.descriptions import Descriptions
from keystead._operations.identities import IdentityHandlers
from keystead._operations.key_factory import KeyFactory
from keystead._operations.migration import MigrationHandlers
from keystead._operations.policy import PolicyHandlers
from keystead._operations.providers import ProviderHandlers
from keystead._operations.seal import SealHandlers
from keystead._operations.slots import Slots
from keystead._operations.versions import VersionHandlers
from keystead._storage.history import History
from keystead._storage.sealed_store import SealedStore


def routes(
    *,
    config: Config,
    sealed: SealedStore,
    history: History,
    intents: Intents,
    router: Router,
    audit: AuditLog,
    folder: Path,
    cache: RecordCache,
    eraser: Eraser,
    kms: KeyService,
    enforcer: Enforcer,
    health: Health,
    refusals: Refusals,
    slots: Slots,
    names: NameResolver,
    descriptions: Descriptions,
    passphrase: Callable[[], str],
) -> list[Route]:
    factory = KeyFactory(kms, router, cache, enforcer, names, slots)
    migration = MigrationHandlers(kms, router, sealed)
    return [
        # A key's life cycle
        *CreationHandlers(factory, router, names, slots).routes(),
        *DerivationHandlers(router, factory).routes(),
        *PolicyHandlers(kms).routes(),
        *VersionHandlers(kms, cache, descriptions).routes(),
        *migration.routes(),
        *DeletionHandlers(kms, eraser, migration, slots, folder).routes(),
        # Administration
        *IdentityHandlers(sealed, enforcer).routes(),
        *SealHandlers(
            config, sealed, router, intents, eraser, cache, history.store_id, passphrase
        ).routes(),
        *ProviderHandlers(router, sealed, cache).routes(),
        *AuditHandlers(sealed, folder, refusals).routes(),
        # Features
        *DomainHandlers(kms, router, enforcer, names, factory, descriptions).routes(),
        *BackupHandlers(
            kms, router, sealed, eraser, history, audit, enforcer, health, slots
        ).routes(),
    ]
