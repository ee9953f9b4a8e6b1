"""Making a stored or an ephemeral key, for every request that has one as its result."""

import contextlib
from collections.abc import Iterator
from typing import Any

import attrs

from keystead._formats.key_import import ParsedKey, read_key
from keystead._kernel.backends.router import Router
from keystead._kernel.kms.ephemeral import ephemeral_key
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.service import KeyService
from keystead._kernel.mediator.enforcer import Enforcer
from keystead._kernel.mediator.names import NameResolver
from keystead._kernel.mediator.session import Session
from keystead._model import lazy_attrs, names
from keystead._model.algorithms import Algorithm
from keystead._model.errors import InvalidArgument, NotFound, quote
from keystead._model.zeroization import wipe
from keystead._operations import checks
from keystead._operations.slots import Slots
from keystead._requests.base import HandleRequest, Opened, Request
from keystead._storage.records import KeyRecord

_SHORT_SECRET_BYTES = 16


@lazy_attrs.frozen
class Target:
    """Where a new key goes. With no owner and no slot it is ephemeral."""

    owner: str = ""
    name: str = ""
    slot: str | None = None


def new_record(
    target: Target, algorithm: Algorithm, operations: list[str] | None = None, **settings: Any
) -> KeyRecord:
    chosen = tuple(sorted(algorithm.operations))
    if operations is not None:
        # An owner may always import, and `exportable` decides the other.
        implied = {"import", "export"} if settings.get("exportable") else {"import"}
        asked = [operation for operation in operations if operation not in implied]
        if "export" in asked:
            raise InvalidArgument("export needs an exportable key; create it as one")
        chosen = checks.operations(asked, chosen, algorithm.name)
    return KeyRecord(
        owner=target.owner,
        name=target.name,
        algorithm=algorithm.name,
        operations=chosen,
        **settings,
    )


def short_secret_notice(imported: ParsedKey | None) -> str | None:
    if imported and imported.algorithm.symmetric:
        size = len(imported.secret or b"")
        if size < _SHORT_SECRET_BYTES:
            return f"a secret of {size} bytes can be guessed; use at least {_SHORT_SECRET_BYTES}"
    return None


@contextlib.contextmanager
def parsed(
    data: bytearray, algorithm: Algorithm | None, passphrase: bytearray | None = None
) -> Iterator[ParsedKey]:
    key = read_key(data, algorithm, passphrase)
    try:
        yield key
    finally:
        wipe(key.secret)


class KeyFactory:
    def __init__(
        self,
        kms: KeyService,
        router: Router,
        cache: RecordCache,
        enforcer: Enforcer,
        names: NameResolver,
        slots: Slots,
    ) -> None:
        self._kms = kms
        self._router = router
        self._cache = cache
        self._enforcer = enforcer
        self._names = names
        self._slots = slots

    def find_target(self, session: Session, name: str | None) -> Target:
        """Raises unless the caller may create this key."""
        caller = session.caller
        session.require_room()
        if name is None:
            return Target()
        owner, bare = names.split_name(name)
        if owner is None and (slot := self._slots.target(session, bare)):
            return Target(name=bare, slot=slot)
        session.set_resource(resource := f"{owner or caller.name}:{bare}")
        owner = self._enforcer.check_creation(caller, owner)
        if self._cache.identity(owner) is None:
            raise NotFound(f"there is no identity {quote(owner)}; create it first")
        found = self._cache.key(resource)
        if found and self._cache.drop_if_stale(found):
            found = self._cache.key(resource)
        self._kms.check_free(found.key if found else None)
        return Target(owner, bare)

    def create(
        self,
        session: Session,
        request: Request[Any],
        key: KeyRecord,
        algorithm: Algorithm,
        imported: ParsedKey | None,
        *,
        provider: str | None = None,
        required: bool = False,
        number: int | None = None,
    ) -> Opened:
        """A stored or ephemeral key. If `required`, its provider must have all its operations."""
        persistent = bool(key.owner)
        backend = self._router.choose(
            provider, algorithm, key.operations if required else (), persistent=persistent
        )
        notice = short_secret_notice(imported)
        if not (imported and imported.secret is None):
            # A public key would else encrypt what its provider can never decrypt.
            able = backend.algorithms[algorithm.name].operations
            key = attrs.evolve(
                key, operations=tuple(each for each in key.operations if each in able)
            )
        if not persistent:
            with self._kms.place(backend, key, algorithm, imported, persistent=False) as placed:
                reference = ephemeral_key(self._kms, key, placed, 1 if number is None else number)
            if isinstance(request, HandleRequest):  # a use of the key that it comes from
                try:
                    session.audit_now(request, into=reference.view.resource)
                except BaseException:
                    reference.release()
                    raise
            session.set_resource(reference.view.resource)
            return session.open(reference, notice)
        session.audit_before_change(
            request,
            number=number,
            algorithm=algorithm.name,
            provider=backend.name,
            exportable=key.exportable,
        )
        with self._kms.place(backend, key, algorithm, imported) as placed:
            numbered = {} if number is None else {"number": number}
            self._kms.create([(key, placed)], alias=imported and imported.alias, **numbered)
        return session.open(self._names.resolve(session, key.resource), notice, load=True)
