"""SQLite's and the file system's failures, as errors that name the cause and the next step."""

import errno
import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from keystead import Error, InvalidArgument, StoreError, Unavailable
from keystead.spi import quote

_NEARLY_FULL_BYTES = 64 * 1024
_DESCRIPTORS_NEEDED = 4  # the database, its two side files and its folder


def damaged(path: Path, how: str) -> StoreError:
    return StoreError(
        f"the store {quote(path)} is damaged ({how}) and was left as it is; "
        "restore a backup with `keystead restore FILE --replace-store`, which keeps this file"
    )


def primary_code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


@contextmanager
def translated(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise _from_sqlite(path, error) from None
    except OSError as error:
        raise _from_system(path, error.errno or errno.EIO, error.filename) from None
    except UnicodeDecodeError:  # SQLite's own message quotes the damage
        raise damaged(path, "its schema is garbled") from None
    except UnicodeEncodeError:
        raise InvalidArgument("a record's name is not valid Unicode; choose another") from None


def _from_sqlite(path: Path, error: sqlite3.Error) -> Error:
    code = primary_code(error)
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL):
        return Unavailable(
            f"another program keeps the store {quote(path)} locked; close it, and try again"
        )
    if code == sqlite3.SQLITE_FULL:
        return _from_system(path, errno.ENOSPC)
    if code == sqlite3.SQLITE_NOTADB:
        return damaged(path, "it is not a Keystead store, or its header is overwritten")
    if code in (0, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_CONSTRAINT):
        return damaged(path, quote(error, 100))
    return diagnose(path) or StoreError(
        f"cannot use the store {quote(path)}: {error} ({error.sqlite_errorname}); "
        "check the disk, its free space and quota, and the limit on file size"
    )


def diagnose(path: Path) -> Error | None:
    """SQLite reports "unable to open" or "I/O error" and keeps the reason, so look for it."""
    try:
        with ExitStack() as probes:
            for _ in range(_DESCRIPTORS_NEEDED):
                probes.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        disk = os.statvfs(path.parent)
    except OSError as error:
        return _from_system(path, error.errno or errno.EIO)
    if disk.f_flag & os.ST_RDONLY:
        return _from_system(path, errno.EROFS)
    for name in (path, f"{path}-wal", f"{path}-shm", path.parent):
        if os.path.exists(name) and not os.access(name, os.R_OK | os.W_OK, effective_ids=True):
            return _from_system(path, errno.EACCES, name)
    if disk.f_bavail * disk.f_frsize < _NEARLY_FULL_BYTES or (disk.f_files and not disk.f_favail):
        return _from_system(path, errno.ENOSPC)
    return None


def _from_system(path: Path, number: int, file: object = None) -> Error:
    start = f"cannot use the store {quote(path)}"
    if number in (errno.EMFILE, errno.ENFILE):
        return Unavailable(
            f"{start}: too many open files; close some clients, or raise the limit (ulimit -n)"
        )
    if number in (errno.ENOSPC, errno.EDQUOT):
        return StoreError(f"{start}: its disk is full; free some space, and try again")
    if number == errno.EROFS:
        return StoreError(f"{start}: its file system is read-only; mount it for writing")
    if number in (errno.EACCES, errno.EPERM):
        culprit = file if file and os.path.exists(str(file)) else path.parent
        return StoreError(
            f"{start}: {quote(culprit)} is read-only or closed to user {os.geteuid()}; "
            "correct its owner and permissions"
        )
    if number == errno.ENOENT and not path.parent.exists():
        return StoreError(f"{start}: its folder does not exist; create or mount it")
    return StoreError(f"{start}: {os.strerror(number)}; check the path and the disk")
