"""What a name means to a caller, and how a key is described to one."""

import shlex
from collections import Counter
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from keystead._engine import slot_keys
from keystead._engine.references import KeyReference
from keystead._engine.slots import RESOURCE_PREFIX
from keystead._engine.views import KeyView
from keystead._model import names
from keystead._model.errors import Error, NotFound, quote
from keystead._model.reports import KeyInfo, SetAside, VersionInfo
from keystead._storage import set_aside
from keystead._storage.records import KeyRecord, Version

if TYPE_CHECKING:
    from keystead._engine.mediator import Session


def resolve(session: "Session", name: str) -> KeyReference:
    """The resource map, then the slots that the caller may use, then its own namespace."""
    engine, caller = session.engine, session.caller
    owner, bare = names.split_name(name)
    if owner is None and (slot := engine.enforcer.slot_for(caller, bare)):
        session.about(RESOURCE_PREFIX + slot)
        if not engine.enforcer.slot_rights(caller, slot):
            raise engine.enforcer.unreachable(caller, bare)
        return KeyReference(engine.kms, bare, engine.slots.view(slot, fresh=True))
    resource = f"{owner or caller.identity or caller.name}:{bare}"
    session.about(resource)
    if owner is None and caller.identity is None:
        raise engine.enforcer.unreachable(caller, name)
    if view := reachable(session, resource):
        return KeyReference(engine.kms, shown(session, view), view)
    barred_slot = caller.admin and owner is None and bare in engine.enforcer.slots
    if barred_slot or not engine.enforcer.owns(caller, resource.partition(":")[0]):
        raise engine.enforcer.unreachable(caller, name)
    raise NotFound(f"there is no key {quote(name)}; create it, or see `keystead key list`")


def reachable(session: "Session", resource: str) -> KeyView | None:
    directory, rights = session.engine.directory, session.engine.enforcer.rights
    view = directory.key(resource)
    if view and not rights(session.caller, view) and directory.is_behind(view):
        view = directory.key(resource)  # granted a moment ago, on another daemon
    return view if view and rights(session.caller, view) else None


def shown(session: "Session", view: KeyView) -> str:
    """A stored key's name, as this caller would write it."""
    key, caller = view.key, session.caller
    own = key.owner == caller.identity and not session.engine.enforcer.slot_for(caller, key.name)
    return key.name if own else view.resource


def describe_version(session: "Session", view: KeyView, version: Version) -> VersionInfo:
    return VersionInfo(
        number=version.number,
        id=version.id,
        status=version.status,
        valid_from=datetime.fromtimestamp(version.valid_from, UTC),
        provider=session.engine.router.name_of(version),
        active=view.active is not None and version.uid == view.active.uid,
        has_secret=version.secret is not None,
        destroyed=version.destroyed,
        alias=version.alias,
    )


def _describe_versions(session: "Session", view: KeyView) -> list[VersionInfo]:
    versions = view.key.versions
    if len(versions) == 1:  # not worth an index
        return [describe_version(session, view, versions[0])]
    homes, index = [backend.homes for backend in session.engine.router.all], view.index
    if index.described[0] != homes:
        index.described = homes, [describe_version(session, view, each) for each in versions]
    return list(index.described[1])


def _undo(name: str, version: int | str | None) -> str:
    option = "" if version is None else f" --version {version}"
    if name.startswith("-"):
        return f"keystead key recover{option} -- {shlex.quote(name)}"
    return f"keystead key recover {shlex.quote(name)}{option}"


def describe_set_aside(name: str, key: KeyRecord) -> list[SetAside]:
    """`name` is the key's, as the reader would write it."""
    found, items = [], list(set_aside.items(key))
    versions = {each.uid: each for each in key.versions if items and not each.is_copy}
    numbers = Counter(each.number for each in versions.values())
    for item in items:
        version = versions.get(item.version.original) if item.version else None
        selector: int | str | None = None
        if version:  # after a merge, a number may stand for several
            selector = version.number if numbers[version.number] == 1 else version.uid
        which = f"version {version.number}" if version else ""
        description = {
            "key": "the whole key",
            "operations": f"the right to {' and '.join(', '.join(key.withheld).rsplit(', ', 1))}",
            "version": which,
            "secret": f"the signing secret of {which}",
            "copy": f"the copy of {which} in {quote(item.version and item.version.provider)}",
        }[item.what]
        if item.version and (able := item.version.abilities):
            more = f" and {len(able) - 4} more" if able[4:] else ""
            description += f", which alone is good for {', '.join(able[:4])}{more}"
        timed = item.wait.until and not set_aside.is_held(key, item)
        found.append(
            SetAside(
                what=item.what,
                description=description,
                until=datetime.fromtimestamp(item.wait.until, UTC) if timed else None,
                version=selector,
                undo=None if version and version.status == "revoked" else _undo(name, selector),
            )
        )
    return found


def earlier_slot_keys(session: "Session", slot: str) -> list[SetAside]:
    """For those who may provision the slot. Its own key is served without the store."""
    engine = session.engine
    declared = engine.enforcer.slots.get(slot)
    if declared is None or session.caller.uid not in declared.allowed_write_uids:
        return []
    try:
        earlier = [] if engine.directory.outage else slot_keys.earlier(engine.sealed, slot)
    except Error:
        return []
    return [
        SetAside(
            what="slot key",
            description=f"the key that was replaced on {quote(key.labels.get(slot_keys.HOST))} at "
            f"{datetime.fromtimestamp(key.written, UTC):%Y-%m-%dT%H:%M:%SZ}",
            until=datetime.fromtimestamp(key.deleted.until if key.deleted else 0, UTC),
            version=key.versions[0].uid,
            undo=_undo(slot, key.versions[0].uid),
        )
        for key in earlier
    ]


def describe(session: "Session", name: str | None, view: KeyView) -> KeyInfo:
    key, stored = view.key, view.origin == "stored"
    grants = key.grants if session.engine.enforcer.owns(session.caller, key.owner) else {}
    return KeyInfo(
        name=name,
        algorithm=key.algorithm,
        provider=session.engine.router.name_of(view.active or key.versions[-1]),
        versions=_describe_versions(session, view),
        origin=view.origin,
        owner=key.owner if stored else None,
        operations=list(key.operations),
        exportable=key.exportable,
        rotate_every=key.rotate_every,
        keep_valid=key.keep_valid,
        protected=key.protected,
        min_produce_version=key.min_produce_version,
        min_accept_version=key.min_accept_version,
        labels=dict(key.labels),
        grants={identity: list(granted) for identity, granted in grants.items()},
        disabled=key.disabled,
        deleted=key.deleted is not None,
        set_aside=(
            earlier_slot_keys(session, key.name)
            if view.origin == "slot"
            else describe_set_aside(name or "", view.record)
        ),
    )
