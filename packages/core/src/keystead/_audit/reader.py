"""Pages of records, from all writers in the order of time."""

import heapq
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from keystead._audit import records
from keystead._audit.folder import BLOCK_BYTES, LogFile, chains, day_of, lines, unreadable
from keystead._model import limits
from keystead._model.errors import InvalidArgument
from keystead._requests.administration import AuditPage, ReadAudit

PAGE_BYTES = limits.MIB
SCAN_BYTES = 4 * limits.MIB  # for one page, however few records match
_DAY_SECONDS = 86_400
_LAST_SECOND = 253_402_300_799 - _DAY_SECONDS  # keeps years to four digits
_PLACE = re.compile(r"(\d{1,4})-(\d{1,9})-(\d{1,8})-(\d{1,20})-(\d{1,18})", re.ASCII)
_FIRST = re.compile(rb',"repeats":\d+,"first":"([^"]+)"')


class _Place(NamedTuple):
    """How far one writer has been read."""

    file: LogFile
    inode: int
    offset: int


def _places(cursor: str | None) -> dict[int, _Place]:
    found = {}
    for part in cursor.split(",", 10_000) if cursor else ():
        if not (match := _PLACE.fullmatch(part)):
            raise InvalidArgument("this is not a cursor of the audit log; start again without one")
        writer, era, day, inode, offset = map(int, match.groups())
        found[writer] = _Place(LogFile(writer, era, day), inode, offset)
    return found


def _cursor(places: dict[int, _Place]) -> str:
    return ",".join("-".join(map(str, (*at.file, at.inode, at.offset))) for at in places.values())


def _moment(given: float | None, default: float) -> float:
    if given is not None and math.isnan(given):
        raise InvalidArgument("a time to filter the audit log by is not a number; give a date")
    return default if given is None else min(max(given, 0), _LAST_SECOND)


class _Filter:
    def __init__(self, request: ReadAudit) -> None:
        if max(len(request.identity or ""), len(request.key or "")) > limits.FILTER_CHARACTERS:
            raise InvalidArgument("no identity or key has so long a name; check the filter")
        since, until = _moment(request.since, 0), _moment(request.until, _LAST_SECOND)
        self._since, self._until = records.time_text(since), records.time_text(until)
        # A file may also hold the day before its own, if the clock was set back.
        self.days = range(day_of(since), day_of(until + _DAY_SECONDS) + 1)
        self._identity, self._allowed = request.identity, request.allowed
        self._key = request.key and unicodedata.normalize("NFC", request.key)
        # What a matching line must hold; that spares the others from being decoded.
        texts = (self._identity, self._key)
        self._needles = [records.text(text, 400)[1:-1] for text in texts if text]
        if self._allowed is not None:
            self._needles.append(b'"allowed":true' if self._allowed else b'"allowed":false')

    def select(self, time: bytes, line: bytes) -> dict[str, Any] | None:
        if time < self._since or (time > self._until and not self._began_in_time(line)):
            return None
        for needle in self._needles:
            if needle not in line:
                return None
        record = records.fields(line)
        matches = (
            self._identity in (None, record.get("identity"))
            and self._allowed in (None, record.get("allowed"))
            and self._is_about_key(record.get("resource"))
        )
        return record if matches else None

    def _began_in_time(self, line: bytes) -> bool:
        """A counted record is written after the refusals that it stands for."""
        counted = _FIRST.search(line)
        return counted is not None and counted[1] <= self._until

    def _is_about_key(self, resource: object) -> bool:
        if self._key is None or self._key == resource:
            return True
        bare = ":" not in self._key
        return bare and isinstance(resource, str) and resource.partition(":")[2] == self._key


def _chain_lines(
    folder: Path, chain: list[LogFile], place: _Place | None, days: range
) -> Iterator[tuple[bytes, _Place, bytes]]:
    """Each line with its time, which is empty if it is no record, and the place after it."""
    for file in chain:
        if file.day not in days or (place and file < place.file):
            continue
        try:
            status = (folder / file.name).stat()
        except FileNotFoundError:
            continue
        same = place and place[:2] == (file, status.st_ino) and place.offset <= status.st_size
        offset = place.offset if place and same else 0
        for line in lines(folder / file.name, offset):
            if not line.endswith(b"\n") and len(line) < BLOCK_BYTES:
                break  # torn, or still being written
            offset += len(line)
            record = records.parse(line)
            yield record.time if record else b"", _Place(file, status.st_ino, offset), line


def read_page(folder: Path, request: ReadAudit) -> AuditPage:
    """Lines that are no records are passed over; it is `verify` that reports them."""
    places, wanted = _places(request.cursor), _Filter(request)
    found: list[dict[str, Any]] = []
    scanned = size = 0
    try:
        sources = [
            _chain_lines(folder, chain, places.get(writer), wanted.days)
            for writer, chain in chains(folder).items()
        ]
        for time, place, line in heapq.merge(*sources):
            if len(found) >= limits.PAGE_ITEMS or size >= PAGE_BYTES or scanned >= SCAN_BYTES:
                return AuditPage(found, _cursor(places), more=True)
            places[place.file.writer] = place
            scanned += max(len(line), 128)
            if record := wanted.select(time, line):
                found.append(record)
                size += len(line)
    except OSError as error:
        raise unreadable(folder, error) from None
    return AuditPage(found, _cursor(places), more=False)
