"""Opening, listing, describing and releasing keys."""

import contextlib
import itertools
import re
import time
from collections.abc import Iterator

from keystead._engine import naming
from keystead._engine.kms import gone
from keystead._engine.mediator import Session
from keystead._engine.references import KeyReference
from keystead._engine.routes import for_callers, on_key
from keystead._formats.public_keys import write_public_key
from keystead._model import limits, names
from keystead._model.errors import Error, InvalidArgument, NotFound, Unsupported, quote
from keystead._model.reports import KeyInfo
from keystead._requests import lifecycle as requests
from keystead._requests.base import Opened
from keystead._storage import records

_PAGE_VERSIONS = 20_000
_AFTER_ANY_NAME = "\U0010ffff"


def opened(session: Session, key: KeyReference, notice: str | None = None) -> Opened:
    """A handle, with the key loaded if that needs no backend. Any trouble shows at first use."""
    answer, version = session.open(key, notice), key.chosen()
    if (
        key.view.origin != "ephemeral"
        and not (version.external or key.view.suspended)
        and key.view.accepts(version)
    ):
        with contextlib.suppress(Error):
            key.reading(version, public=True).unpin()
    return answer


@for_callers(requests.OpenKey)
def open_key(session: Session, request: requests.OpenKey) -> Opened:
    key = naming.resolve(session, request.name)
    session.working_on(key)
    if request.anchor not in (None, key.view.resource):
        if key.view.origin != "stored" or not key.view.has(request.anchor):
            raise gone()
        key.anchor = request.anchor
    if request.version is not None:
        key.pinned = key.view.version(request.version).uid
    return opened(session, key)


def _without_colons(id: str) -> str:
    """OpenSSL prints a key identifier as 20 bytes with colons between them."""
    owner, printed = id[:-59], id[-59:]
    if re.fullmatch("[0-9A-Fa-f]{2}(:[0-9A-Fa-f]{2}){19}", printed):
        return owner + printed.replace(":", "")
    return id


@for_callers(requests.FindKey)
def find_key(session: Session, request: requests.FindKey) -> Opened:
    engine, caller = session.engine, session.caller
    owner, wanted = names.split_name(_without_colons(request.id))
    wanted = wanted.lower()
    session.about(f"{owner or caller.name}:{wanted}")
    namespace = owner or caller.identity
    pointer = engine.sealed.get(records.BY_ID, f"{namespace}:{wanted}") if namespace else None
    for name in pointer.names if pointer else ():
        view = naming.reachable(session, f"{namespace}:{name}")
        if view and engine.directory.is_behind(view):
            view = naming.reachable(session, view.resource)
        if view:
            key = KeyReference(engine.kms, naming.shown(session, view), view)
            session.working_on(key)
            key.pinned = view.version(wanted).uid
            return opened(session, key)
    if owner and not engine.enforcer.owns(caller, owner):
        raise engine.enforcer.unreachable(caller, request.id)
    raise NotFound(f"no stored key has a version {quote(request.id)}; see `keystead key show`")


@on_key(requests.PinVersion)
def pin_version(session: Session, request: requests.PinVersion, key: KeyReference) -> Opened:
    version = key.chosen() if request.version is None else key.view.version(request.version)
    return session.open(key.copy(version.uid))


@for_callers(requests.Release)
def release(session: Session, request: requests.Release) -> None:
    session.engine.data.delete(session.client, request.handles)


@on_key(requests.DescribeKey)
def describe_key(session: Session, request: requests.DescribeKey, key: KeyReference) -> KeyInfo:
    return naming.describe(session, key.name, key.view)


@on_key(requests.PublicKey)
def public_key(session: Session, request: requests.PublicKey, key: KeyReference) -> bytes:
    version, algorithm = key.chosen(), key.view.algorithm
    if version.public_key is None:
        raise Unsupported(f"{algorithm.name} keys have no public part; use an asymmetric key")
    if not key.pinned and key.view.active is None:
        version = key.producer()  # never a withdrawn one by default
    return write_public_key(
        algorithm, version.public_key or b"", request.format, version.alias or version.id
    )


_Listed = Iterator[tuple[str, KeyInfo]]


def _slots(session: Session, prefix: str, after: str) -> _Listed:
    engine, caller = session.engine, session.caller
    mapped = {} if caller.uid is None else engine.enforcer.resources.get(caller.uid, {})
    for name in sorted({*engine.enforcer.slots, *mapped}):
        slot = engine.enforcer.slot_for(caller, name)
        if name <= after or not name.startswith(prefix) or slot is None:
            continue
        if engine.enforcer.slot_rights(caller, slot):
            try:
                yield name, naming.describe(session, name, engine.slots.view(slot))
            except Error:  # not deployed yet, or not available
                declared = engine.enforcer.slots[slot]
                yield (
                    name,
                    KeyInfo(
                        name=name,
                        algorithm=declared.algorithm,
                        provider=declared.providers[0],
                        versions=[],
                        origin="slot",
                        operations=list(declared.allowed_operations),
                        set_aside=naming.earlier_slot_keys(session, slot),
                    ),
                )


def _stored(session: Session, prefix: str, after: str) -> _Listed:
    # Past the cache, which a long listing would flush.
    for found in session.engine.sealed.scan(records.KEY, prefix, after):
        if view := session.engine.directory.view_of(found.name, found.value, time.time()):
            yield found.name, naming.describe(session, naming.shown(session, view), view)


def _own(session: Session, prefix: str, after: str) -> _Listed:
    if identity := session.caller.identity:
        yield from _stored(session, f"{identity}:{prefix.removeprefix(f'{identity}:')}", after)


def _foreign(session: Session, prefix: str, after: str) -> _Listed:
    own = f"{session.caller.identity}:"
    if session.caller.admin:
        if after < own:
            yield from itertools.takewhile(lambda k: k[0] < own, _stored(session, prefix, after))
        yield from _stored(session, prefix, max(after, own + _AFTER_ANY_NAME))
    elif session.caller.identity:
        for grant in session.engine.sealed.scan(records.BY_GRANTEE, own + prefix, own + after):
            if view := naming.reachable(session, resource := grant.name.removeprefix(own)):
                yield resource, naming.describe(session, resource, view)


@for_callers(requests.ListKeys)
def list_keys(session: Session, request: requests.ListKeys) -> requests.KeyPage:
    """A cursor is the number of a source of keys, and the last name taken from it."""
    cursor, prefix = request.cursor or "0", request.prefix
    too_long = max(len(cursor), len(prefix)) > limits.FILTER_CHARACTERS
    if too_long or cursor[0] not in "012" or "\0" in cursor + prefix:
        raise InvalidArgument("no name starts with this prefix, or the cursor is damaged; check it")
    keys, versions = [], 0
    for number, source in enumerate((_slots, _own, _foreign)):
        if number < int(cursor[0]):
            continue
        for position, info in source(session, prefix, cursor[1:] * (number == int(cursor[0]))):
            keys.append(info)
            versions += len(info.versions)
            if len(keys) >= limits.PAGE_ITEMS or versions >= _PAGE_VERSIONS:
                return requests.KeyPage(keys, f"{number}{position}")
    return requests.KeyPage(keys)
