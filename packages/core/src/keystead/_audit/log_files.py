"""The files that a writer holds open: the lock on its number, and the file of the day."""

import errno
import fcntl
import os
from collections.abc import Iterable
from pathlib import Path

from keystead._audit import records
from keystead._audit.folder import BLOCK_BYTES, last_line_start

WRITERS = 1024


class OpenFile:
    def __init__(self, path: Path) -> None:
        flags = os.O_RDWR | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW
        self.path = path
        self.descriptor = os.open(path, flags, 0o600)
        try:
            self._status = os.fstat(self.descriptor)
            owner = path.parent.stat()
            # A command run by root must not lock the service out of its own log.
            if self._status.st_uid == 0 != owner.st_uid and not self._status.st_size:
                os.fchown(self.descriptor, owner.st_uid, owner.st_gid)
        except BaseException:
            self.close()
            raise

    def in_place(self) -> bool:
        """Whether its path still leads to it."""
        try:
            return os.path.samestat(self._status, self.path.stat())
        except FileNotFoundError:
            return False

    def size(self) -> int:
        return os.fstat(self.descriptor).st_size

    def repair_last_line(self) -> int:
        """Make the file end with a whole line, and return the number of bytes dropped."""
        size = self.size()
        start = last_line_start(self.descriptor, size)
        if start == size:
            return 0
        if records.parse(os.pread(self.descriptor, BLOCK_BYTES, start) + b"\n"):
            os.write(self.descriptor, b"\n")
            return 0
        os.ftruncate(self.descriptor, start)
        return size - start

    def complete(self, line: bytes, written: int) -> None:
        """After a short write: write the rest, or take back the part and raise the cause."""
        try:
            while written < len(line):
                written += os.write(self.descriptor, line[written:])
        except OSError:
            os.ftruncate(self.descriptor, max(0, self.size() - written))
            raise

    def close(self) -> None:
        os.close(self.descriptor)


def try_claim(folder: Path, writer: int) -> OpenFile | None:
    """The lock on a writer's number, unless a process has it."""
    lock = OpenFile(folder / f".{writer}.lock")
    try:
        fcntl.flock(lock.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        lock.close()
        if isinstance(error, BlockingIOError):
            return None
        raise
    return lock


def claim(folder: Path, preferred: Iterable[int]) -> tuple[int, OpenFile]:
    """The lowest free number, unless a preferred one is free."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for writer in (*preferred, *range(WRITERS)):
        if lock := try_claim(folder, writer):
            return writer, lock
    raise OSError(errno.EUSERS, f"{WRITERS} processes are writing to it, which is the limit")
