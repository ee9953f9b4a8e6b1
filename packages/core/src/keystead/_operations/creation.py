"""New keys, generated or imported: stored, ephemeral, or for a slot."""

from typing import Any

from keystead._formats.key_import import ParsedKey
from keystead._kernel.backends.router import Router
from keystead._kernel.kms.service import check_room
from keystead._kernel.mediator.names import NameResolver
from keystead._kernel.mediator.routes import Route, for_callers
from keystead._kernel.mediator.session import Session
from keystead._model.algorithms import Algorithm
from keystead._model.errors import Unsupported
from keystead._operations import checks
from keystead._operations.key_factory import (
    KeyFactory,
    Target,
    new_record,
    parsed,
    short_secret_notice,
)
from keystead._operations.slots import Slots
from keystead._requests.base import Opened
from keystead._requests.lifecycle import CreateKey, ImportKey


class CreationHandlers:
    def __init__(
        self, factory: KeyFactory, router: Router, names: NameResolver, slots: Slots
    ) -> None:
        self._factory = factory
        self._router = router
        self._names = names
        self._slots = slots

    def routes(self) -> list[Route]:
        return [
            for_callers(CreateKey, self.create_key),
            for_callers(ImportKey, self.import_key),
        ]

    def create_key(self, session: Session, request: CreateKey) -> Opened:
        target = self._factory.find_target(session, request.name)
        algorithm = self._router.algorithm(request.algorithm)
        return self._create(session, request, target, algorithm, None)

    def import_key(self, session: Session, request: ImportKey) -> Opened:
        target, spelling = self._factory.find_target(session, request.name), request.algorithm
        check_room(0, request.number)
        if target.slot and spelling is None:
            spelling = self._slots.declared[target.slot].algorithm
        algorithm = None if spelling is None else self._router.algorithm(spelling)
        with parsed(request.data, algorithm, request.passphrase) as imported:
            return self._create(session, request, target, imported.algorithm, imported)

    def _create(
        self,
        session: Session,
        request: CreateKey | ImportKey,
        target: Target,
        algorithm: Algorithm,
        imported: ParsedKey | None,
    ) -> Opened:
        rotate_every = checks.period(getattr(request, "rotate_every", None))
        if not target.owner and (rotate_every or request.keep_valid or request.protected):
            raise Unsupported(
                "only a stored key rotates or is protected; give it a name of its own"
            )
        if target.slot:
            notice = self._slots.provision(session, request, target.slot, algorithm, imported)
            notice = ". ".join(filter(None, (notice, short_secret_notice(imported)))) or None
            return session.open(self._names.resolve(session, target.name), notice, load=True)
        settings: dict[str, Any] = (
            {"labels": checks.labels(request.labels)} if request.labels else {}
        )
        key = new_record(
            target,
            algorithm,
            request.operations,
            exportable=request.exportable,
            rotate_every=rotate_every,
            keep_valid=request.keep_valid,
            protected=request.protected,
            **settings,
        )
        return self._factory.create(
            session,
            request,
            key,
            algorithm,
            imported,
            provider=request.provider,
            required=request.operations is not None and not (imported and imported.secret is None),
            number=getattr(request, "number", None),
        )
