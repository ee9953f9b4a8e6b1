"""Use cryptographic keys by name, and never hold them.

with keystead.connect() as ks:
    signature = ks.key("release").sign(b"data")
"""

from typing import TYPE_CHECKING

from keystead._model.errors import (
    AccessDenied,
    AlreadyExists,
    ConfigError,
    DecryptionFailed,
    Error,
    InvalidArgument,
    InvalidSignature,
    InvalidState,
    KeysteadWarning,
    LimitExceeded,
    NotFound,
    PassphraseNeeded,
    StoreBusy,
    StoreError,
    Unavailable,
    Unsupported,
)
from keystead._model.lazy_names import module_hooks as _module_hooks
from keystead._model.reports import (
    AuditReport,
    BackupReport,
    Deletion,
    Finding,
    IdentityInfo,
    KeyInfo,
    ProviderStatus,
    RollbackReport,
    SetAside,
    Status,
    VersionInfo,
)

if TYPE_CHECKING:
    from keystead._client.asynchronous import (
        AsyncClient,
        AsyncDomain,
        AsyncKey,
        AsyncStream,
        connect_async,
    )
    from keystead._client.client import Client
    from keystead._client.discovery import connect
    from keystead._client.domain import Domain
    from keystead._client.key import Key
    from keystead._client.stream import Stream
    from keystead._host.daemon import serve
    from keystead._host.doctor.checkup import doctor
    from keystead._host.embedded import init, open
    from keystead._host.repair import accept_rollback, recover_seal, replace_store
    from keystead._host.store_copy import copy_store

__version__ = "0.1.0"

# Imported at first use: an application that only connects pays for no engine and no asyncio.
_LAZY = {
    "AsyncClient": "_client.asynchronous",
    "AsyncDomain": "_client.asynchronous",
    "AsyncKey": "_client.asynchronous",
    "AsyncStream": "_client.asynchronous",
    "connect_async": "_client.asynchronous",
    "Client": "_client.client",
    "connect": "_client.discovery",
    "Key": "_client.key",
    "Stream": "_client.stream",
    "Domain": "_client.domain",
    "copy_store": "_host.store_copy",
    "serve": "_host.daemon",
    "doctor": "_host.doctor.checkup",
    "init": "_host.embedded",
    "open": "_host.embedded",
    "accept_rollback": "_host.repair",
    "recover_seal": "_host.repair",
    "replace_store": "_host.repair",
}

__all__ = [
    "AccessDenied",
    "AlreadyExists",
    "AsyncClient",
    "AsyncDomain",
    "AsyncKey",
    "AsyncStream",
    "AuditReport",
    "BackupReport",
    "Client",
    "ConfigError",
    "DecryptionFailed",
    "Deletion",
    "Domain",
    "Error",
    "Finding",
    "IdentityInfo",
    "InvalidArgument",
    "InvalidSignature",
    "InvalidState",
    "Key",
    "KeyInfo",
    "KeysteadWarning",
    "LimitExceeded",
    "NotFound",
    "PassphraseNeeded",
    "ProviderStatus",
    "RollbackReport",
    "SetAside",
    "Status",
    "StoreBusy",
    "StoreError",
    "Stream",
    "Unavailable",
    "Unsupported",
    "VersionInfo",
    "accept_rollback",
    "connect",
    "connect_async",
    "copy_store",
    "doctor",
    "init",
    "open",
    "recover_seal",
    "replace_store",
    "serve",
]

# Tracebacks and pickles then give the name by which an error is imported.
for _class in list(globals().values()):
    if isinstance(_class, type) and issubclass(_class, Exception):
        _class.__module__ = __name__

if not TYPE_CHECKING:
    __getattr__, __dir__ = _module_hooks(globals(), _LAZY)
