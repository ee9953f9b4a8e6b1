"""The SQLite store's files: making them, telling them from others, and connecting to them.

Only SQLite may open the database: closing any other descriptor of it drops the process's locks.
"""

import errno
import os
import sqlite3
import stat
from contextlib import closing, suppress
from pathlib import Path

from keystead import StoreError
from keystead._builtin import sqlite_schema
from keystead._builtin.sqlite_errors import damaged, diagnose, primary_code
from keystead.spi import quote

BUSY_SECONDS = 30
CHECKED_BYTES = 8 * 2**20  # a larger store would slow every command that opens it

Identity = tuple[tuple[int, int] | None, ...]


def exists(path: Path) -> bool:
    return _stat(path) is not None


def log_bytes(path: Path) -> int:
    status = _stat(f"{path}-wal")
    return status.st_size if status else 0


def identity(path: Path) -> Identity:
    found = (_stat(f"{path}{suffix}") for suffix in ("", "-wal"))
    return tuple(status and (status.st_dev, status.st_ino) for status in found)


def check_in_place(path: Path, opened: Identity) -> None:
    """SQLite would go on committing to a file that no longer has a name."""
    if any(then and then != now for then, now in zip(opened, identity(path), strict=True)):
        raise StoreError(
            f"the store {quote(path)} or its -wal file was moved, replaced or deleted while in "
            "use, and nothing was written; put it back, or take a backup now and restart"
        )


def connect(path: Path, *, write: bool) -> sqlite3.Connection:
    """A reader never changes the database, not even by folding in the log that a crash left."""
    if write and not os.access(path, os.W_OK, effective_ids=True):
        # SQLite would fall back to reading, and copy the file's mode to the log.
        raise diagnose(path) or PermissionError(errno.EACCES, "not writable", path)
    connection = _connect(path, "mode=rw" if write else "mode=ro")
    try:
        connection.execute("PRAGMA trusted_schema = OFF")
        connection.execute("PRAGMA cell_size_check = ON")
        connection.execute("PRAGMA temp_store = MEMORY")
        if write:
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("PRAGMA fullfsync = ON")  # on macOS, fsync stops at the disk's cache
            connection.execute("PRAGMA secure_delete = ON")
            connection.execute("PRAGMA journal_mode = WAL")  # a copy by VACUUM INTO has lost it
    except BaseException:
        connection.close()
        raise
    return connection


def create(path: Path) -> None:
    """Build the store under another name, then link it: it appears whole, and replaces nothing."""
    if log_bytes(path) and not exists(path):
        raise StoreError(
            f"the store {quote(path)} is missing, but its -wal file is there and may hold keys; "
            "put the store back, or move that file away"
        )
    draft = path.with_name(f".{path.name}.{os.urandom(6).hex()}.tmp")
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        try:
            os.fchmod(descriptor, 0o600)  # whatever the umask; the side files copy this mode
            with closing(_connect(draft, "mode=rw")) as connection:
                connection.execute(f"PRAGMA page_size = {sqlite_schema.PAGE_SIZE}")
                connection.execute("PRAGMA journal_mode = MEMORY")
                connection.execute("PRAGMA auto_vacuum = NONE")
                connection.execute(f"PRAGMA application_id = {sqlite_schema.APPLICATION_ID}")
                sqlite_schema.migrate(connection, path)
                connection.execute("PRAGMA journal_mode = WAL")
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
        with suppress(FileExistsError):
            os.link(draft, path)
    finally:
        draft.unlink()
    descriptor = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def inspect(path: Path) -> None:
    """Refuse what is not a whole store, before SQLite's recovery can touch it or its log."""
    status = _stat(path)
    if status is None:
        raise StoreError(f"there is no store at {quote(path)}; run `keystead init`")
    if not stat.S_ISREG(status.st_mode):
        raise StoreError(f"the store {quote(path)} is not a file; check `path` under [store]")
    if status.st_size == 0:
        raise damaged(path, "the file is empty")
    with closing(_connect(path, "immutable=1")) as connection:
        connection.execute("PRAGMA writable_schema = ON")  # lets a short file's header be read
        if connection.execute("PRAGMA application_id").fetchone()[0] != (
            sqlite_schema.APPLICATION_ID
        ):
            raise StoreError(
                f"{quote(path)} is not a Keystead store, and was left as it is; "
                "check `path` under [store], or use `keystead restore FILE --replace-store`"
            )
    if not _is_short(path):
        return
    # A checkpoint that is under way, or was killed, also leaves it short: the log has the rest.
    if not log_bytes(path) and _is_short(path):
        raise damaged(path, "the file is cut short")
    with closing(connect(path, write=False)) as connection:
        if connection.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
            raise damaged(path, "the file is cut short")


def check_structure(path: Path) -> None:
    """A damaged index fails no seal: its records would just seem not to exist."""
    with closing(connect(path, write=False)) as connection:
        if connection.execute("PRAGMA integrity_check(1)").fetchall() != [("ok",)]:
            raise damaged(path, "its pages do not agree with each other")


def tidy(path: Path) -> None:
    """Have SQLite remove the empty side files, which a read-only connection leaves behind."""
    with suppress(OSError, sqlite3.Error):
        log = _stat(f"{path}-wal")
        if log and log.st_size == 0:
            with closing(_connect(path, "mode=rw")) as connection:
                connection.execute("PRAGMA user_version")


def _is_short(path: Path) -> bool:
    with closing(_connect(path, "immutable=1")) as connection:
        try:
            connection.execute("PRAGMA user_version")  # compares the size with the header's
        except sqlite3.DatabaseError as error:
            if primary_code(error) != sqlite3.SQLITE_CORRUPT:
                raise
            return True
        page_size: int = connection.execute("PRAGMA page_size").fetchone()[0]
    return path.stat().st_size % page_size != 0


def _connect(path: Path, options: str) -> sqlite3.Connection:
    return sqlite3.connect(
        f"{path.as_uri()}?{options}",
        uri=True,
        timeout=BUSY_SECONDS,
        isolation_level=None,
        check_same_thread=False,
    )


def _stat(path: Path | str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except FileNotFoundError:
        return None
