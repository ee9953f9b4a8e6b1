"""The service itself: its state, its providers, its cache and its audit log."""

import time
from collections import Counter

import attrs

from keystead._engine.mediator import Session
from keystead._engine.routes import for_admin, for_callers
from keystead._engine.upkeep import PURGE
from keystead._model import limits
from keystead._model.errors import InvalidArgument, LimitExceeded, Unsupported
from keystead._model.reports import AuditReport, Status
from keystead._requests import administration as requests
from keystead._storage.records import SIGNAL, Pointer

_DAEMON_PATIENCE = 2.0
_EMBEDDED_PATIENCE = 30.0  # nobody else would ask again
_COUNTS = ("clients", "live_keys", "contexts", "cached_keys", "workers")
_STATES = ("ready", "pending", "unusable")


@for_callers(requests.Random)
def random(session: Session, request: requests.Random) -> bytes:
    if request.count < 0:
        raise InvalidArgument("the number of random bytes is negative; ask for 0 or more")
    if request.count > limits.RANDOM_BYTES:
        raise LimitExceeded(f"one call gives at most {limits.RANDOM_BYTES} random bytes; ask again")
    *others, last = session.engine.router.for_random(request.provider)
    for backend in others:
        try:
            with backend.calling() as provider:
                return provider.random(request.count)
        except Unsupported:
            continue
    with last.calling() as provider:
        return provider.random(request.count)


@for_admin(requests.GetStatus)
def status(session: Session, request: requests.GetStatus) -> Status:
    engine = session.engine
    total = engine.status(_EMBEDDED_PATIENCE if engine.embedded else _DAEMON_PATIENCE)
    for other in engine.siblings():
        users = Counter(total.slot_users)
        users.update(other.slot_users)
        worse = {
            name: each
            for name, each in other.providers.items()
            if _STATES.index(each.state) > _STATES.index(total.providers.get(name, each).state)
        }
        total = attrs.evolve(
            total,
            **{name: getattr(total, name) + getattr(other, name) for name in _COUNTS},
            providers=total.providers | worse,
            slot_users=dict(users),
            ready=total.ready and other.ready,
            reason=total.reason or other.reason,
        )
    return total


@for_admin(requests.PurgeCache)
def purge_cache(session: Session, request: requests.PurgeCache) -> int:
    engine = session.engine
    session.announce(request)
    purged = sum(backend.registry.purge() for backend in engine.router.all)
    if engine.directory.watched:
        engine.sealed.update(lambda t: t.put(SIGNAL, PURGE, Pointer(written=time.time())))
    return purged


@for_admin(requests.RebindProvider)
def rebind_provider(session: Session, request: requests.RebindProvider) -> None:
    backend = session.engine.router.named(request.name)
    session.about(f"provider:{backend.name}")
    session.announce(request)
    backend.connect(wait=True, accept_any=True)
    backend.ready()


@for_admin(requests.ReadAudit)
def read_audit(session: Session, request: requests.ReadAudit) -> requests.AuditPage:
    from keystead._audit.reading import read_page

    page = read_page(session.engine.audit_folder, request)
    if request.cursor and request.cursor == session.audit_cursor:
        session.already_on_record()  # or a follower would be shown its own polls, for ever
    session.audit_cursor = page.cursor
    return page


@for_admin(requests.VerifyAudit)
def verify_audit(session: Session, request: requests.VerifyAudit) -> AuditReport:
    from keystead._audit.verifying import verify

    engine = session.engine
    return verify(engine.audit_folder, engine.sealed.root.audit_key())
