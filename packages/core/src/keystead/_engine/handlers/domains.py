"""Domains: stored keys named `domain/NAME/ALG` that are made, rotated and shared together."""

import contextlib

from keystead._engine import naming
from keystead._engine.enforcer import MANAGE
from keystead._engine.handlers import checks, creation, policy
from keystead._engine.mediator import Session
from keystead._engine.routes import for_callers
from keystead._engine.views import KeyView
from keystead._model import names
from keystead._model.algorithms import ALGORITHMS, Algorithm, find_algorithm
from keystead._model.errors import (
    AlreadyExists,
    InvalidArgument,
    InvalidState,
    NotFound,
    Unsupported,
    quote,
)
from keystead._model.names import DOMAIN_KEYS as JOSE
from keystead._model.reports import KeyInfo
from keystead._requests.lifecycle import CreateDomain, DescribeDomain, RotateDomain, ShareDomain
from keystead._storage.records import KeyRecord
from keystead._storage.sealed_store import Transaction

_POSITION = "domain.position"


def _jose(spelling: str) -> tuple[str, Algorithm]:
    algorithm = find_algorithm(spelling)
    for name, standard in JOSE.items():
        if name.lower() == spelling.strip().lower():
            return name, ALGORITHMS[standard]
    if algorithm and algorithm.family == "rsa":
        return "RS256", algorithm
    for name, standard in JOSE.items():
        if algorithm and algorithm.name == standard:
            return name, algorithm
    raise Unsupported(f"a domain cannot hold {quote(spelling, 40)}; use some of {', '.join(JOSE)}")


def _find(session: Session, name: str) -> tuple[str, list[KeyView]]:
    """What its keys' names start with, and those that the caller can reach."""
    owner, bare = names.split_name(name)
    stem = f"{owner or session.caller.name}:domain/{bare}"
    session.about(stem)
    known = session.caller.identity is not None
    found = [naming.reachable(session, f"{stem}/{each}") for each in JOSE] if known else []
    return stem, sorted(filter(None, found), key=lambda view: view.key.labels.get(_POSITION, ""))


def _members(session: Session, name: str, *rights: str) -> list[KeyView]:
    enforcer, (stem, views) = session.engine.enforcer, _find(session, name)
    if not views and enforcer.owns(session.caller, stem.partition(":")[0]):
        raise NotFound(f"there is no domain {quote(name)}; create it")
    if not views:
        raise enforcer.unreachable(session.caller, name)
    for view in views:
        for right in set(rights) - enforcer.rights(session.caller, view):
            raise enforcer.refusal(session.caller, view, right)
    return views


@for_callers(CreateDomain)
def create_domain(session: Session, request: CreateDomain) -> None:
    engine, (stem, present) = session.engine, _find(session, request.name)
    engine.enforcer.check_creation(session.caller, names.split_name(request.name)[0])
    if present:
        raise AlreadyExists(f"the domain {quote(request.name)} exists already; choose another name")
    members = dict(map(_jose, request.algorithms))
    if not members:
        raise InvalidArgument(f"a domain needs an algorithm; use some of {', '.join(JOSE)}")
    planned = []
    for position, (name, algorithm) in enumerate(members.items()):
        operations = ["mac"] if algorithm.symmetric else ["sign", "verify"]
        target = creation.find_target(session, f"{stem}/{name}")
        key = creation.new_record(target, algorithm, operations, labels={_POSITION: str(position)})
        planned.append((engine.router.choose(request.provider, algorithm), key, algorithm))
    session.about(stem)
    session.announce(request, algorithms=list(members))
    with contextlib.ExitStack() as stack:
        engine.kms.create([(p[1], stack.enter_context(engine.kms.place(*p))) for p in planned])


@for_callers(DescribeDomain)
def describe_domain(session: Session, request: DescribeDomain) -> list[KeyInfo]:
    views = _members(session, request.name)
    return [naming.describe(session, naming.shown(session, view), view) for view in views]


@for_callers(RotateDomain)
def rotate_domain(session: Session, request: RotateDomain) -> None:
    views, start = _members(session, request.name, MANAGE), checks.moment(request.valid_from)
    for view in (each for each in views if each.key.deleted):
        raise InvalidState(
            f"its key {quote(view.key.name)} is deleted; recover or destroy that first"
        )
    session.announce(request, provider=request.provider, valid_from=request.valid_from)
    session.engine.kms.rotate(views, request.provider, **start)


@for_callers(ShareDomain)
def share_domain(session: Session, request: ShareDomain) -> None:
    views, grantee = _members(session, request.name, MANAGE), names.identity_name(request.identity)
    asked = request.operations
    operations = checks.operations(asked, ("sign", "verify"), "domain") if asked else ()

    def share(transaction: Transaction, key: KeyRecord) -> KeyRecord:
        signing = "mac" if "mac" in key.operations else "sign"
        granted = [signing if operation == "sign" else operation for operation in operations]
        return policy.with_grant(transaction, key, grantee, granted)

    session.announce(request, to=grantee, operations=operations)
    session.engine.kms.edit(views, share)
