"""Appending records to this process's chain."""

import contextlib
import errno
import os
import threading
import time
import weakref
from binascii import hexlify
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from keystead._audit import records, retention
from keystead._audit.folder import LogFile, chains, day_of, last_record
from keystead._audit.log_files import OpenFile, claim
from keystead._model.blocking import CHANGES, leave_loop, this_thread
from keystead._model.errors import Unavailable, quote, remedy
from keystead._model.files import sync_folder
from keystead._model.names import SYSTEM

_DAY_SECONDS = 86_400
_LINE = b"%b" + records.CLOSING
_ALLOWED = records.outcome(True, None, None, None)
_REMEDIES = {
    errno.EROFS: "mount it for writing, or set another path under [audit]",
    errno.EUSERS: "end some of them",
}

Entry = tuple[bytes, str, bytes, bytes, bool]
"""A record's caller, action, resource and outcome, and whether it tells of a failure."""


def caller_fields(identity: str, source: str) -> bytes:
    return b'"identity":%b,"source":%b' % (records.text(identity, 128), records.text(source, 256))


def resource_field(resource: str | None) -> bytes:
    return b'"resource":' + records.text(resource, 400)


_SELF = caller_fields(SYSTEM, "audit")
NO_RESOURCE = resource_field(None)


class AuditLog:
    """Opening never fails: `problem` says what is wrong, and every record tries again."""

    def __init__(
        self, folder: Path, key: bytes, retention_days: int, clock: Callable[[], float] = time.time
    ) -> None:
        self._folder, self._key, self._clock = folder, bytes(key), clock
        self._retention_days = retention_days
        self._closed = False
        self._reset()
        _OPEN_LOGS.add(self)
        self.maintain()

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._sync_lock = threading.Lock()  # taken before the other
        self._claim: OpenFile | None = None
        self._file: OpenFile | None = None
        self._name: LogFile | None = None
        self._descriptor = self._writer = -1
        self._sequence, self._link = 0, records.FIRST_LINK
        self._second = 0.0
        self._stamp = b""
        self._templates: dict[str, bytes] = {}  # for each action, its line in this second
        self._checked = False  # whether the file was looked at in this second
        self._in_doubt = False  # whether a write was cut short
        self._named: OpenFile | None = None  # the last file whose name was synced
        self._file_empty = self._pruned = False
        self._problem: str | None = None
        self._refused = self._dropped = 0

    def write_allowed(
        self, caller: bytes, action: str, resource: bytes, at_once: bool = False
    ) -> None:
        """`write`, for a plain allowed request."""
        if at_once or (group := this_thread.records) is None:
            self.write_group(((caller, action, resource, _ALLOWED, False),))
        else:
            group.append((caller, action, resource, _ALLOWED, False))

    def write(
        self,
        caller: bytes,
        action: str,
        resource: bytes,
        *,
        allowed: bool,
        reason: str | None = None,
        count: int | None = None,
        details: Mapping[str, object] | None = None,
        store: Mapping[str, object] | None = None,
        sync: bool = False,
    ) -> None:
        """On the event loop, the record joins the group that is written before answers leave."""
        outcome = records.outcome(allowed, reason, count, details, store)
        entry = caller, action, resource, outcome, reason is not None
        if sync:
            leave_loop(CHANGES)
            self._write_synced(entry)
        elif (group := this_thread.records) is None:
            self.write_group((entry,))
        else:
            group.append(entry)

    def write_group(self, entries: Sequence[Entry]) -> None:
        """All or none, in one write."""
        with self._lock:
            if self._closed:
                raise Unavailable(self._problem)
            try:
                now = self._clock()
                ready = self._checked and 0.0 <= now - self._second < 1.0
                self._append(now if ready else self._prepare(), entries)
            except BaseException as error:
                self._refuse(error, len(entries))
                raise

    def _write_synced(self, entry: Entry) -> None:
        """Other records are written while this waits for the disk."""
        # One at a time, since a failed write-back is reported to only one of those who sync.
        with self._sync_lock:
            descriptor = -1
            try:
                with self._lock:
                    if self._closed:
                        raise Unavailable(self._problem)
                    self._append(self._prepare(), (entry,))
                    descriptor, file = os.dup(self._descriptor), self._file
                self._sync(descriptor, file)
            except BaseException as error:
                with self._lock:
                    self._refuse(error, 1)
                raise
            finally:
                if descriptor >= 0:
                    os.close(descriptor)

    def _sync(self, descriptor: int, file: OpenFile | None) -> None:
        os.fdatasync(descriptor)
        if self._named is not file:
            sync_folder(self._folder)
            self._named = file

    def problem(self) -> str | None:
        """Why records cannot be written now."""
        self.maintain()
        return self._problem

    def maintain(self) -> None:
        """Rotate, prune, follow a moved file and recover, without waiting for a request."""
        with self._lock:
            if self._closed:
                return
            try:
                self._prepare()
            except OSError as error:
                self._note(error)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._problem = "the audit log is closed; open Keystead again"
            self._close_files()

    def _close_files(self) -> None:
        held, self._file, self._claim = (self._file, self._claim), None, None
        for file in filter(None, held):
            with contextlib.suppress(OSError):
                file.close()

    def _held(self) -> OpenFile:
        assert self._file is not None
        return self._file

    def _note(self, error: BaseException) -> None:
        self._checked, self._in_doubt = False, True
        if isinstance(error, OSError):
            usual = remedy(error, "check the folder, its owner and its disk")
            step = _REMEDIES.get(error.errno or 0, usual)
            self._problem = (
                f"cannot write the audit log in {quote(self._folder)} ({error.strerror}), so "
                f"requests are refused; {step}, and service resumes by itself"
            )

    def _refuse(self, error: BaseException, requests: int) -> None:
        """Also for an interrupt, which may fall between a write and the counting of it."""
        self._note(error)
        if isinstance(error, OSError):
            self._refused += requests
            raise Unavailable(self._problem) from None

    def _template(self, action: str) -> bytes:
        name = records.text(action, 64).replace(b"%", b"%%")
        time_field = b'%%d,"time":"%b.%%06dZ",' % self._stamp
        template = records.OPENING + time_field + b'%b,"action":' + name + b",%b,%b"
        self._templates[action] = template
        return template

    def _append(self, now: float, entries: Sequence[Entry]) -> None:
        sequence, link, micros = self._sequence, self._link, int((now - self._second) * 1e6)
        lines: list[bytes] = []
        for caller, action, resource, outcome, _ in entries:
            sequence += 1
            template = self._templates.get(action) or self._template(action)
            body = template % (sequence, micros, caller, resource, outcome)
            if self._file_empty and not lines:  # lets it be checked once earlier files are pruned
                body += b',"previous":"%b"' % link
            digest = self._keyed.copy()  # `records.link`, less a call
            digest.update(link + body)
            link = hexlify(digest.digest())
            lines.append(_LINE % (body, link))
        text = b"".join(lines)
        if (written := os.write(self._descriptor, text)) != len(text):
            self._held().complete(text, written)
        self._sequence, self._link, self._file_empty = sequence, link, False

    def _prepare(self) -> float:
        """Make the right file ready for a record, and return that record's time."""
        now, self._checked = self._clock(), False
        self._templates.clear()
        self._second = now // 1.0
        self._stamp = records.second_text(self._second)
        if not (self._claim and self._claim.in_place()):
            self._take_number()
        if self._in_doubt and self._file:
            self._dropped += self._file.repair_last_line()
            self._resume_chain(self._file.path)
        self._in_doubt = False
        name = self._name_for(now)
        if not (self._file and name == self._name and self._file.in_place()):
            self._open(name)
        self._file_empty = not self._held().size()
        self._account(now)
        self._checked = True
        return now

    def _take_number(self) -> None:
        self._close_files()
        writer, lock = claim(self._folder, [self._writer] if self._writer >= 0 else [])
        try:
            if writer != self._writer:
                self._keyed = records.chain_hash(self._key, writer)
                self._writer, self._name = writer, None
                self._sequence, self._link = 0, records.FIRST_LINK
            if chain := chains(self._folder).get(writer):
                self._open(chain[-1])
                for file in reversed(chain):
                    if self._resume_chain(self._folder / file.name):
                        break
        except BaseException:
            lock.close()
            raise
        self._claim = lock

    def _resume_chain(self, path: Path) -> bool:
        """Go on from a file's last record. Never back, which would cover up a removal."""
        last = last_record(path) if path.exists() else None
        if last and last.sequence > self._sequence:
            self._sequence, self._link = last.sequence, last.link
        return last is not None

    def _name_for(self, now: float) -> LogFile:
        today, name = day_of(now), self._name
        if name is None or today > name.day:
            return LogFile(self._writer, name.era if name else 0, today)
        if day_of(now + _DAY_SECONDS) < name.day:
            return LogFile(self._writer, name.era + 1, today)
        return name  # also when the clock was set back a little, across midnight

    def _open(self, name: LogFile) -> None:
        if self._file:  # so that a power cut leaves no gap before the next file
            os.fdatasync(self._descriptor)
        old, new = self._file, OpenFile(self._folder / name.name)
        self._file, self._descriptor, self._name = new, new.descriptor, name
        self._pruned = False
        if old:
            old.close()
        self._dropped += new.repair_last_line()

    def _account(self, now: float) -> None:
        """Put on record what happened to the log itself."""

        def record(action: str, details: Mapping[str, object], sync: bool = False) -> None:
            outcome = records.outcome(True, None, None, details)
            self._append(now, ((_SELF, action, NO_RESOURCE, outcome, False),))
            if sync:
                self._sync(self._descriptor, self._file)

        if self._problem:
            # As long as a request's record, or readiness would return while those still fail.
            record("resume_audit", {"refused": self._refused, "problem": self._problem})
            self._problem, self._refused = None, 0
        if self._dropped:
            record("mend_audit", {"dropped_bytes": self._dropped})
            self._dropped = 0
        if not self._pruned:
            self._pruned = True
            try:
                retention.prune(
                    self._folder,
                    self._writer,
                    self._retention_days,
                    lambda details: record(records.PRUNE, details, sync=True),
                )
            except OSError as error:  # a file that will not go is no reason to refuse requests
                self._held().repair_last_line()
                record("prune_audit_failed", {"file": error.filename, "cause": error.strerror})


_OPEN_LOGS: "weakref.WeakSet[AuditLog]" = weakref.WeakSet()


def _leave_chains_to_parent() -> None:
    for log in _OPEN_LOGS:
        log._close_files()
        log._reset()


os.register_at_fork(after_in_child=_leave_chains_to_parent)
