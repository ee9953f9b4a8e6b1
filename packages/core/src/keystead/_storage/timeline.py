"""What time does to a key's versions. Pure functions of a record and a moment."""

import math

import attrs

from keystead._model.algorithms import ALGORITHMS
from keystead._model.limits import CLOCK_SKEW_SECONDS
from keystead._storage.records import STATUSES, KeyRecord, Version, Wait

UNDATED = Wait()
"""Sets something aside. The configured wait takes its place when the record is written."""


def age(version: Version) -> tuple[int, float, str]:
    """Sorts the newest last. Only a merge makes two versions share a number."""
    return version.number, version.valid_from, version.uid


def advanced(version: Version, status: str) -> Version:
    """At `status`, or where it is if that is further on."""
    if STATUSES.index(status) <= STATUSES.index(version.status):
        return version
    return attrs.evolve(version, status=status, was=version.was and status)


def _successors_first(key: KeyRecord) -> list[Version]:
    versions = list(reversed(key.versions))
    if any(version.rank for version in versions):
        versions.sort(key=lambda each: (max(each.number, each.rank), each.rank > 0), reverse=True)
    return versions


def only_signs(key: KeyRecord) -> bool:
    """Whether nothing that was made with the key needs its secret again."""
    standard = ALGORITHMS.get(key.algorithm)
    if standard and standard.symmetric:
        return False
    needless = {"sign", "verify"}
    if standard and standard.family == "rsa" and not key.exportable:
        needless.add("encrypt")  # an exportable one may be meant to decrypt elsewhere
    return set(key.operations) <= needless


def settled(key: KeyRecord, now: float) -> KeyRecord:
    """With the versions started whose time has come, and all that follows from that."""
    versions, superseded, signs = {}, False, only_signs(key)
    for version in _successors_first(key):
        if superseded and version.status == "valid":
            version = advanced(version, "retained")
        if version.status == "valid" and not version.started and version.valid_from <= now:
            version = attrs.evolve(version, started=True)
            superseded = not (version.keep_valid or key.keep_valid)
        needless = signs and version.secret and version.public_key and version.status != "valid"
        if bool(needless) != bool(version.aside) and not (version.deleted or version.is_copy):
            version = attrs.evolve(version, aside=UNDATED if needless else None)
        versions[version.uid] = version
    result = tuple(versions[version.uid] for version in key.versions)
    return key if result == key.versions else attrs.evolve(key, versions=result)


def stamped(old: KeyRecord | None, new: KeyRecord, now: float) -> KeyRecord:
    """With the times by which a merge tells the later write. They never step back."""

    def after(written: float) -> float:
        return max(now, written + 0.001)

    before = {version.uid: version for version in old.versions} if old else {}
    versions = tuple(
        each if before.get(each.uid) == each else attrs.evolve(each, written=after(each.written))
        for each in new.versions
    )
    same_settings = old and attrs.evolve(new, versions=old.versions) == old
    written = new.written if same_settings else after(new.written)
    return attrs.evolve(new, versions=versions, written=written)


def active(key: KeyRecord) -> Version | None:
    """The version of a settled key that signs, MACs and encrypts."""
    lowest = max(key.min_produce_version, key.min_accept_version)
    for version in _successors_first(key):
        if version.status == "valid" and version.started:
            return version if version.number >= lowest else None
    return None


def upcoming(key: KeyRecord) -> list[Version]:
    return [v for v in key.versions if v.status == "valid" and not v.started]


def accepts(key: KeyRecord, version: Version, now: float) -> bool:
    """Whether the version verifies and decrypts."""
    if version.number < key.min_accept_version:
        return False
    if version.status == "valid":
        return version.started or version.valid_from - CLOCK_SKEW_SECONDS <= now
    return version.status == "retained"


def renewal_due(key: KeyRecord) -> float:
    """When the key gets a new version unasked."""
    if key.public_only or key.disabled or key.deleted:
        return math.inf
    current = active(key)
    if current is None:
        return 0.0
    return math.inf if key.rotate_every is None else current.valid_from + key.rotate_every


def due(key: KeyRecord) -> float:
    """When the record next has to be written."""
    return min([renewal_due(key), *(version.valid_from for version in upcoming(key))])
