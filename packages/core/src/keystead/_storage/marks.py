"""The mark: a file outside a store that says how far the store's history has come.

It is written after each commit, so it may lag and is never ahead. There are two copies, one beside
the state and one beside the audit log, since people put back whole folders.
"""

import contextlib
import fcntl
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path

import attrs

from keystead._config.config import Config
from keystead._config.places import STORE_NAME
from keystead._model import lazy_attrs
from keystead._model.errors import quote
from keystead._model.files import write_atomically

_PREFIX = ".mark-"
_FORMAT = 1
_BYTES = 8192
_log = logging.getLogger("keystead")


@lazy_attrs.frozen(kw_only=True, order=True)
class Mark:
    accepted: int = 0
    """How many rollbacks this host has made up for."""
    sequence: int = 0
    commit: str = ""
    written: float = 0.0
    location: str = ""

    def encode(self) -> bytes:
        return json.dumps({"format": _FORMAT, **attrs.asdict(self)}).encode() + b"\n"


def _decode(content: bytes) -> Mark | None:
    with contextlib.suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError):
        fields = json.loads(content.partition(b"\n")[0])
        if fields.pop("format") == _FORMAT:
            mark = Mark(**fields)
            if all(type(getattr(mark, each.name)) is each.type for each in attrs.fields(Mark)):
                return mark
    return None


@contextlib.contextmanager
def _locked(path: Path, flags: int) -> Iterator[tuple[int, Mark | None]]:
    descriptor = os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield descriptor, _decode(os.pread(descriptor, _BYTES, 0))
    finally:
        os.close(descriptor)


def _read(path: Path) -> Mark | None:
    with contextlib.suppress(OSError), _locked(path, os.O_RDONLY) as (_, mark):
        return mark
    return None


def _folders(config: Config) -> list[Path]:
    return list(dict.fromkeys([config.places.state, config.audit_folder]))


def place_of(location: str) -> str:
    return os.path.realpath(location) if os.path.isabs(location) else location


def stores_at(config: Config, location: str) -> set[str]:
    """The ids of the stores that were last opened at this place."""
    return {id for id, place in known_stores(config).items() if place == place_of(location)}


def known_stores(config: Config) -> dict[str, str]:
    """The id and the place of each store that has been opened with these folders."""
    paths = (path for folder in _folders(config) for path in folder.glob(f"{_PREFIX}*"))
    return {p.name.removeprefix(_PREFIX): mark.location for p in paths if (mark := _read(p))}


def neighbours(config: Config, location: str) -> list[str]:
    """Other stores that may count on this configuration's seal key and audit folder."""
    usual = config.places.state / STORE_NAME
    places = {*known_stores(config).values(), *([place_of(str(usual))] if usual.exists() else [])}
    others = places - {place_of(location)}
    return sorted(each for each in others if not os.path.isabs(each) or os.path.exists(each))


class MarkFiles:
    def __init__(self, config: Config, store_id: str) -> None:
        self._paths = [folder / f"{_PREFIX}{store_id}" for folder in _folders(config)]
        self._failing: set[Path] = set()

    def read(self) -> Mark:
        found = [mark for path in self._paths if (mark := _read(path))]
        if not found and (there := [path for path in self._paths if os.path.lexists(path)]):
            _log.warning(
                "%s cannot be read, so an earlier rollback goes unnoticed", quote(there[0])
            )
        return max(found, default=Mark())

    def outdate(self) -> None:
        """The store's history goes on in another, so every copy of it has lost something."""
        mark = self.read()
        self.write(attrs.evolve(mark, sequence=mark.sequence + 1, commit="replaced"))

    def write(self, mark: Mark) -> None:
        """Never back, and never raising: the commit has been made."""
        for path in self._paths:
            try:
                if not os.path.lexists(path):
                    path.parent.mkdir(0o700, parents=True, exist_ok=True)
                    with contextlib.suppress(FileExistsError):
                        write_atomically(path, mark.encode(), replace=False)
                with _locked(path, os.O_RDWR) as (descriptor, old):
                    if old is None or (old != mark and _place(old) <= _place(mark)):
                        os.pwrite(descriptor, mark.encode(), 0)  # what follows its line is not read
                self._failing.discard(path)
            except OSError as error:
                if path not in self._failing:
                    self._failing.add(path)
                    _log.warning("cannot write the mark %s: %s", quote(path), error.strerror)


def _place(mark: Mark) -> tuple[int, int]:
    return mark.accepted, mark.sequence
