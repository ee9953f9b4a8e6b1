"""Opening, describing and releasing keys."""

import re

from keystead._formats.public_keys import write_public_key
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.references import KeyReference
from keystead._kernel.kms.service import key_destroyed_error
from keystead._kernel.kms.views import QUICK_VERSIONS
from keystead._kernel.mediator.enforcer import Enforcer
from keystead._kernel.mediator.names import NameResolver
from keystead._kernel.mediator.routes import Route, for_callers, on_key, quick
from keystead._kernel.mediator.session import Session
from keystead._model import names
from keystead._model.blocking import COMPUTING, leave_loop
from keystead._model.errors import NotFound, Unsupported, quote
from keystead._model.reports import KeyInfo
from keystead._operations.descriptions import Descriptions
from keystead._requests import lifecycle as requests
from keystead._requests.base import Opened
from keystead._storage import records
from keystead._storage.sealed_store import SealedStore


def _without_colons(id: str) -> str:
    """OpenSSL prints a key identifier as 20 bytes with colons between them."""
    owner, printed = id[:-59], id[-59:]
    if re.fullmatch("[0-9A-Fa-f]{2}(:[0-9A-Fa-f]{2}){19}", printed):
        return owner + printed.replace(":", "")
    return id


class LookupHandlers:
    def __init__(
        self,
        sealed: SealedStore,
        cache: RecordCache,
        enforcer: Enforcer,
        names: NameResolver,
        descriptions: Descriptions,
    ) -> None:
        self._sealed = sealed
        self._cache = cache
        self._enforcer = enforcer
        self._names = names
        self._descriptions = descriptions

    def routes(self) -> list[Route]:
        return [
            quick(for_callers(requests.OpenKey, self.open_key)),
            for_callers(requests.FindKey, self.find_key),
            on_key(requests.PinVersion, self.pin_version),
            quick(for_callers(requests.Release, self.release)),
            quick(on_key(requests.DescribeKey, self.describe_key)),
            on_key(requests.PublicKey, self.public_key),
        ]

    def open_key(self, session: Session, request: requests.OpenKey) -> Opened:
        key = self._names.resolve(session, request.name)
        session.set_key(key)
        if request.anchor not in (None, key.view.resource):
            if key.view.origin != "stored" or not key.view.has(request.anchor):
                raise key_destroyed_error()
            key.anchor = request.anchor
        if request.version is not None:
            key.pinned = key.view.version(request.version).uid
        return session.open(key, load=True)

    def find_key(self, session: Session, request: requests.FindKey) -> Opened:
        caller = session.caller
        owner, wanted = names.split_name(_without_colons(request.id))
        wanted = wanted.lower()
        session.set_resource(f"{owner or caller.name}:{wanted}")
        namespace = owner or caller.identity
        pointer = self._sealed.get(records.BY_ID, f"{namespace}:{wanted}") if namespace else None
        for name in pointer.names if pointer else ():
            view = self._names.reachable(session.caller, f"{namespace}:{name}")
            if view and self._cache.drop_if_stale(view):
                view = self._names.reachable(session.caller, view.resource)
            if view:
                key = self._names.reference(session.caller, view)
                session.set_key(key)
                key.pinned = view.version(wanted).uid
                return session.open(key, load=True)
        if owner and not self._enforcer.owns(caller, owner):
            raise self._enforcer.unreachable(caller, request.id)
        raise NotFound(f"no stored key has a version {quote(request.id)}; see `keystead key show`")

    def pin_version(
        self, session: Session, request: requests.PinVersion, key: KeyReference
    ) -> Opened:
        version = (
            key.selected_version() if request.version is None else key.view.version(request.version)
        )
        return session.open(key.copy(version.uid))

    def release(self, session: Session, request: requests.Release) -> None:
        session.release(request.handles)

    def describe_key(
        self, session: Session, request: requests.DescribeKey, key: KeyReference
    ) -> KeyInfo:
        if len(key.view.key.versions) > QUICK_VERSIONS:
            leave_loop(COMPUTING)
        return self._descriptions.key(session.caller, key.name, key.view)

    def public_key(self, session: Session, request: requests.PublicKey, key: KeyReference) -> bytes:
        version, algorithm = key.selected_version(), key.view.algorithm
        if version.public_key is None:
            raise Unsupported(f"{algorithm.name} keys have no public part; use an asymmetric key")
        if not key.pinned and key.view.active is None:
            version = key.output_version()  # never a withdrawn one by default
        return write_public_key(
            algorithm, version.public_key or b"", request.format, version.alias or version.id
        )
