"""Taking away again what a lost change took. Pure functions, none of which erases."""

from collections.abc import Callable, Iterable, Iterator

import attrs

from keystead._model.errors import quote
from keystead._storage import set_aside, timeline
from keystead._storage.records import STATUSES, KeyRecord, Restriction, Version
from keystead._storage.set_aside import DELETED, DISABLED

WITHDRAWN, OPERATIONS, PROTECTED = "withdrawn", "operations", "protected"
MINIMUMS = ("min_accept_version", "min_produce_version")

Applies = Callable[[Restriction, KeyRecord | Version], bool]


def predates(restriction: Restriction, record: KeyRecord | Version) -> bool:
    """Whether the record has not been written since. A revocation holds whenever that was."""
    final = restriction.what == "revoked" and not restriction.subject.isdecimal()
    return final or record.written < restriction.written


def is_about(restriction: Restriction, key: KeyRecord) -> bool:
    """And not about another key of its name."""
    uids = {version.uid for version in key.versions}
    return not restriction.anchor or bool(uids & {restriction.anchor, restriction.subject})


def applied(
    key: KeyRecord, restrictions: Iterable[Restriction], applies: Applies = predates
) -> tuple[KeyRecord, list[str]]:
    """The key, and a description of each thing that has changed."""
    done = []
    for restriction in restrictions:
        for changed, what in _steps(key, restriction, applies):
            if changed != key:
                key = changed
                done.append(what)
    return key, list(dict.fromkeys(done))


def _steps(key: KeyRecord, each: Restriction, applies: Applies) -> Iterator[tuple[KeyRecord, str]]:
    what, subject = each.what, each.subject
    if subject and (what in STATUSES or what == DELETED):
        for version in key.versions:
            named = subject in (version.uid, str(version.number)) and not version.is_copy
            if named and applies(each, version):
                if what == DELETED:
                    key = set_aside.deleted(key, version.uid)
                else:
                    key = set_aside.with_versions(key, timeline.advanced(version, what))
                yield key, f"version {version.number} is {what}"
    elif not applies(each, key):
        return
    elif what == DELETED and not key.protected:
        yield set_aside.deleted(key, None), "it is deleted"
    elif what in (DELETED, DISABLED):
        yield attrs.evolve(key, disabled=True), "it is disabled"
    elif what == PROTECTED and not key.deleted:
        yield attrs.evolve(key, protected=True), "it is protected"
    elif what == WITHDRAWN and subject in key.grants:
        left = tuple(op for op in key.grants[subject] if op not in each.values)
        grants = {name: held for name, held in {**key.grants, subject: left}.items() if held}
        yield attrs.evolve(key, grants=grants), f"{quote(subject)} has lost rights"
    elif what == OPERATIONS and (kept := set(each.values) & set(key.operations)):
        yield set_aside.narrowed(key, kept), "its operations are narrowed"
    elif what in MINIMUMS and subject.isdecimal() and int(subject) > getattr(key, what):
        yield attrs.evolve(key, **{what: int(subject)}), f"its {what} is {subject}"  # type: ignore[arg-type]
