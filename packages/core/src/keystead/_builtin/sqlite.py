"""The default store: one SQLite file in write-ahead mode."""

import os
import sqlite3
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

import attrs

from keystead import StoreError, Unavailable
from keystead._builtin import sqlite_file, sqlite_schema
from keystead._builtin.sqlite_claim import Claim
from keystead._builtin.sqlite_errors import translated
from keystead.spi import Change, Conflict, Plugin, PluginContext, Record, Store, hookimpl, quote

LOG_ENTRIES = 10_000
_POLL_SECONDS = 0.04
_SCRUB_WAIT_MS = 250
_SCRUB_BACKOFF_SECONDS = 5

# The casts make a row that was edited by hand fail its seal, not a type check.
_GET = "SELECT CAST(value AS BLOB) FROM records WHERE kind = ? AND name = ?"
_RECORDS = "SELECT kind, CAST(name AS TEXT), CAST(value AS BLOB) FROM records"

_inherited: list[object] = []  # SQLite forbids even closing a connection that crossed a fork


@attrs.frozen
class Settings:
    """The default store: one SQLite file on a local file system.

    Attributes:
        path: The database. Its folder must exist. Default: the default place.
    """

    path: Path | None = None


@attrs.define(eq=False, repr=False)
class _Session:
    """What lives from `open` to `close`: two connections, however many threads call."""

    reader: sqlite3.Connection
    watch: bool
    files: sqlite_file.Identity
    page_size: int
    polled: int
    writer: sqlite3.Connection | None = None
    snapshots: set[sqlite3.Connection] = attrs.Factory(set)
    reading: "threading.Lock" = attrs.Factory(threading.Lock)
    writing: "threading.Lock" = attrs.Factory(threading.Lock)
    pid: int = attrs.Factory(os.getpid)
    closed: bool = False
    scrub_owed: bool = False
    scrub_patient_at: float = 0.0


class SqliteStore(Store):
    def __init__(self, path: Path) -> None:
        # SQLite keeps its side files beside a link's target, and so must the claim.
        self._path = Path(os.path.realpath(path))
        self.location = str(path)
        self._claim = Claim(self._path)
        self._session: _Session | None = None

    def exists(self) -> bool:
        with translated(self._path):
            return sqlite_file.exists(self._path)

    def claim(self, holder: str) -> None:
        with translated(self._path):
            self._claim.take(holder)

    def open(self, *, create: bool = False, watch: bool = False) -> None:
        self._disconnect()
        with translated(self._path):
            if create and not sqlite_file.exists(self._path):
                sqlite_file.create(self._path)
            sqlite_file.inspect(self._path)
            reader = sqlite_file.connect(self._path, write=False)
            try:
                if self._path.stat().st_size <= sqlite_file.CHECKED_BYTES:
                    sqlite_file.check_structure(self._path)
                if sqlite_schema.is_behind(reader, self._path):
                    with closing(sqlite_file.connect(self._path, write=True)) as writer:
                        sqlite_schema.migrate(writer, self._path)
                self._session = _Session(
                    reader,
                    watch,
                    sqlite_file.identity(self._path),
                    page_size=reader.execute("PRAGMA page_size").fetchone()[0],
                    polled=reader.execute("SELECT max(sequence) FROM changes").fetchone()[0] or 0,
                )
            except BaseException:
                reader.close()
                sqlite_file.tidy(self._path)
                raise

    def get(self, kind: str, name: str) -> bytes | None:
        with self._using(write=False) as session:
            return _value(session.reader, kind, name)

    def scan(self, kind: str, prefix: str = "", after: str = "", limit: int = 1000) -> list[Record]:
        # One lower bound, so that the index is entered at the right place.
        bound = "name >= ?" if prefix > after else "name > ?"
        query = f"{_RECORDS} WHERE kind = ? AND {bound} ORDER BY name LIMIT ?"
        with (
            self._using(write=False) as session,
            closing(session.reader.cursor()) as rows,
        ):
            rows.execute(query, (kind, max(prefix, after), max(limit, 0)))
            return [Record(*row) for row in takewhile(lambda row: row[1].startswith(prefix), rows)]

    def commit(self, changes: Sequence[Change]) -> None:
        writes = [change for change in changes if change.old != change.new]
        with self._using(write=bool(writes)) as session:
            if not writes:
                with sqlite_schema.transaction(session.reader, "DEFERRED"):
                    _check(session.reader, changes)
                return
            sqlite_file.check_in_place(self._path, session.files)
            if session.writer is None:
                # A crash may have come between a commit and its scrub.
                session.scrub_owed = sqlite_file.log_bytes(self._path) > 0
                session.writer = sqlite_file.connect(self._path, write=True)
            try:
                with sqlite_schema.transaction(session.writer, "IMMEDIATE"):
                    _check(session.writer, changes)
                    _write(session, session.writer, writes)
            except sqlite3.Error:
                # A connection that was opened on a read-only file would stay read-only.
                session.writer.close()
                session.writer = None
                raise
            session.scrub_owed |= any(change.old is not None for change in writes)
            _scrub(session)

    def snapshot(self) -> Generator[Record, None, None]:
        with self._using(write=False) as session:
            connection = sqlite_file.connect(self._path, write=False)
            session.snapshots.add(connection)
        rows = connection.cursor()
        try:
            with translated(self._path):
                sqlite_file.check_structure(self._path)
            with self._using(write=False, session=session):
                rows.execute(f"{_RECORDS} ORDER BY kind, name")
            while True:
                with self._using(write=False, session=session):
                    page = rows.fetchmany(200)
                if not page:
                    return
                yield from (Record(*row) for row in page)
        finally:
            # No lock is waited for: the garbage collector may run this inside another call.
            with suppress(KeyError):
                session.snapshots.remove(connection)
                rows.close()
                connection.close()
            _scrub_if_idle(session)

    def poll(self, timeout: float) -> list[tuple[str, str]] | None:
        deadline = time.monotonic() + timeout
        while True:
            with self._using(write=False) as session:
                if not session.watch:
                    raise StoreError("poll needs a store that was opened with watch=True")
                rows = session.reader.execute(
                    "SELECT sequence, kind, name FROM changes WHERE sequence > ? ORDER BY sequence",
                    (session.polled,),
                ).fetchall()
            _scrub_if_idle(session)
            if rows:
                outrun = rows[0][0] != session.polled + 1
                session.polled = rows[-1][0]
                return None if outrun else list(dict.fromkeys(row[1:] for row in rows))
            if (left := deadline - time.monotonic()) <= 0:
                return []
            time.sleep(min(left, _POLL_SECONDS))

    def close(self) -> None:
        try:
            self._disconnect()
        finally:
            self._claim.release()

    def _disconnect(self) -> None:
        session, self._session = self._session, None
        if session is None:
            return
        if session.pid != os.getpid():
            _inherited.append(session)
            return
        with session.writing, session.reading:
            session.closed = True
            with suppress(KeyError):
                while True:
                    session.snapshots.pop().close()
            _scrub(session)
            session.reader.close()
            if session.writer is None:
                sqlite_file.tidy(self._path)
            else:
                session.writer.close()  # the last to close folds the log into the database

    @contextmanager
    def _using(self, *, write: bool, session: _Session | None = None) -> Iterator[_Session]:
        session = session or self._session
        if session is not None:
            if session.pid != os.getpid():
                raise StoreError(
                    f"the store {quote(self.location)} was opened before this process was forked; "
                    "open it after the fork"
                )
            lock = session.writing if write else session.reading
            if not lock.acquire(timeout=sqlite_file.BUSY_SECONDS):
                raise Unavailable(
                    f"the store {quote(self.location)} has been busy for "
                    f"{sqlite_file.BUSY_SECONDS} s; check its disk, and try again"
                )
            try:
                if not session.closed:
                    with translated(self._path):
                        yield session
                    return
            finally:
                lock.release()
        raise StoreError(f"the store {quote(self.location)} is closed; open it first")


def _value(connection: sqlite3.Connection, kind: str, name: str) -> bytes | None:
    rows = connection.execute(_GET, (kind, name)).fetchall()
    return rows[0][0] if rows else None


def _check(connection: sqlite3.Connection, changes: Sequence[Change]) -> None:
    for change in changes:
        if _value(connection, change.kind, change.name) != change.old:
            raise Conflict(
                f"the {change.kind} record {quote(change.name)} was changed meanwhile; try again"
            )


def _write(session: _Session, writer: sqlite3.Connection, writes: list[Change]) -> None:
    for change in writes:
        key = (change.kind, change.name)
        if change.new is None:
            writer.execute("DELETE FROM records WHERE kind = ? AND name = ?", key)
            continue
        padding = sqlite_schema.padding(session.page_size, *key, change.new)
        writer.execute(
            "INSERT INTO records (padding, value, kind, name) VALUES (zeroblob(?), ?, ?, ?)"
            if change.old is None
            else "UPDATE records SET padding = zeroblob(?), value = ? WHERE kind = ? AND name = ?",
            (padding, change.new, *key),
        )
    if session.watch:
        writer.executemany(
            "INSERT INTO changes (kind, name) VALUES (?, ?)",
            ((change.kind, change.name) for change in writes),
        )
        writer.execute(
            "DELETE FROM changes WHERE sequence <= (SELECT max(sequence) FROM changes) - ?",
            (LOG_ENTRIES,),
        )


def _scrub(session: _Session) -> None:
    """Overwrite old values in the database, and empty the log that holds their copies.

    A reader of an older state, or a full disk, puts this off. The commit stands regardless.
    """
    if not session.scrub_owed or session.writer is None or session.snapshots:
        return
    patient = time.monotonic() >= session.scrub_patient_at
    with suppress(sqlite3.Error):
        session.writer.execute(f"PRAGMA busy_timeout = {_SCRUB_WAIT_MS if patient else 0}")
        try:
            blocked = session.writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()[0][0]
        finally:
            session.writer.execute(f"PRAGMA busy_timeout = {sqlite_file.BUSY_SECONDS * 1000}")
        session.scrub_owed = bool(blocked)
        if blocked and patient:  # another process's long read must not slow every commit
            session.scrub_patient_at = time.monotonic() + _SCRUB_BACKOFF_SECONDS


def _scrub_if_idle(session: _Session) -> None:
    if session.scrub_owed and session.pid == os.getpid() and session.writing.acquire(False):
        try:
            if not session.closed:
                _scrub(session)
        finally:
            session.writing.release()


def _create(settings: Settings, context: PluginContext) -> Store:
    return SqliteStore(settings.path or context.state_folder / "store.db")


@hookimpl
def keystead_store() -> Plugin[Store]:
    return Plugin(contract=1, create=_create, settings=Settings)
