"""The files of the log: their names, their order, and reading them while they grow."""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from keystead._audit import records
from keystead._model.errors import Unavailable, quote, remedy
from keystead._model.limits import KIB

BLOCK_BYTES = 64 * KIB  # more than any record
ARCHIVE = "replaced-"
"""How the folders start that hold the logs of earlier stores."""
APART = "store-"
"""The same for stores that found another's log in their audit folder."""

_NAME = re.compile(r"(0|[1-9]\d{0,3})-(\d{8})(?:\.([1-9]\d{0,8}))?\.jsonl", re.ASCII)


class LogFile(NamedTuple):
    """Sorts in the order of the chain."""

    writer: int
    era: int
    """How often the clock was set back by days, so that dates alone no longer give the order."""
    day: int
    """YYYYMMDD."""

    @property
    def name(self) -> str:
        return f"{self.writer}-{self.day:08}{f'.{self.era}' if self.era else ''}.jsonl"


def day_of(moment: float) -> int:
    return int(records.second_text(moment)[:10].replace(b"-", b""))


def chains(folder: Path) -> dict[int, list[LogFile]]:
    """Each writer's files, oldest first."""
    try:
        matches = filter(None, map(_NAME.fullmatch, os.listdir(folder)))
    except FileNotFoundError:
        return {}
    found: dict[int, list[LogFile]] = {}
    for file in sorted(LogFile(int(m[1]), int(m[3] or 0), int(m[2])) for m in matches):
        found.setdefault(file.writer, []).append(file)
    return found


def lines(path: Path, offset: int = 0) -> Iterator[bytes]:
    """The lines up to the file's present end. One that is longer than a block comes in pieces."""
    try:
        end = path.stat().st_size
        while offset < end:
            # Opened anew for each block, so that merging many writers takes one descriptor.
            with path.open("rb", buffering=0) as file:
                block = os.pread(file.fileno(), min(BLOCK_BYTES, end - offset), offset)
            if not block:
                return
            whole = block[: block.rfind(b"\n") + 1] or block
            yield from io.BytesIO(whole)
            offset += len(whole)
    except FileNotFoundError:
        return  # pruned meanwhile


def last_line_start(descriptor: int, end: int) -> int:
    """The offset after the last line feed that lies before `end`."""
    while end > 0:
        start = max(0, end - BLOCK_BYTES)
        if (found := os.pread(descriptor, end - start, start).rfind(b"\n")) >= 0:
            return start + found + 1
        end = start
    return 0


def last_record(path: Path) -> records.Record | None:
    with path.open("rb", buffering=0) as file:
        end = os.fstat(file.fileno()).st_size
        while end:
            start = last_line_start(file.fileno(), end - 1)
            line = os.pread(file.fileno(), min(end - start, BLOCK_BYTES), start)
            if record := records.parse(line):
                return record
            end = start
    return None


def unreadable(folder: Path, error: OSError) -> Unavailable:
    return Unavailable(
        f"cannot read the audit log {quote(error.filename or folder)}: {error.strerror}; "
        + remedy(error, "check its owner and permissions")
    )
