"""Reading and verifying the audit log."""

from pathlib import Path

from keystead._kernel.mediator.refusals import Refusals
from keystead._kernel.mediator.routes import Route, for_admin
from keystead._kernel.mediator.session import Session
from keystead._model.reports import AuditReport
from keystead._requests import administration as requests
from keystead._storage.sealed_store import SealedStore


class AuditHandlers:
    def __init__(self, sealed: SealedStore, audit_folder: Path, refusals: Refusals) -> None:
        self._refusals = refusals
        self._sealed = sealed
        self._audit_folder = audit_folder

    def routes(self) -> list[Route]:
        return [
            for_admin(requests.ReadAudit, self.read_audit),
            for_admin(requests.VerifyAudit, self.verify_audit),
        ]

    def read_audit(self, session: Session, request: requests.ReadAudit) -> requests.AuditPage:
        from keystead._audit.reader import read_page

        if request.cursor is None:
            self._refusals.flush()
        page = read_page(self._audit_folder, request)
        if request.cursor and request.cursor == session.client.audit_cursor:
            session.skip_audit_record()  # or a follower would be shown its own polls, for ever
        session.client.audit_cursor = page.cursor
        return page

    def verify_audit(self, session: Session, request: requests.VerifyAudit) -> AuditReport:
        from keystead._audit.verifier import verify

        return verify(self._audit_folder, self._sealed.root.audit_key())
