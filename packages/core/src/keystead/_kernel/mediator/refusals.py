"""The audit records of refusals, whose repeats are counted so that no caller can fill the disk.

A run is a caller's equal refusals, with no second's pause between them. Its first has an ordinary
record, and the rest a counted record each second. A caller pays for each run and second from an
allowance. Without that, its refusals join a run for their action, whatever else they differ in,
unless they must be `exact`.
"""

import contextlib
import json
import logging
import re
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from keystead._audit.records import Repeats, outcome
from keystead._audit.writer import NO_RESOURCE, AuditLog, caller_fields
from keystead._contracts.transport import Credentials
from keystead._model.errors import Error

UNKNOWN = "unknown"
"""The identity of a caller who was not authenticated."""
ALLOWANCE = 200
REFILL = 10
"""What each second adds to an allowance."""
ACTIONS = 16
"""The runs of a caller without allowance. One more takes all other actions."""
STRANGERS = 64
"""The unauthenticated peers that have an allowance each. All others share one."""
EXAMPLES = 8

_MIXED: dict[str, Any] = {"resource": NO_RESOURCE, "items": None} | dict.fromkeys(
    ("source", "origin", "action", "reason"), "various"
)
_OF_ONE_CONNECTION = re.compile(r" (?:pid|port)=\d+")
_log = logging.getLogger("keystead")


class _Refusal(NamedTuple):
    source: str
    origin: str
    """The source, less what changes with each connection."""
    action: str
    resource: bytes
    reason: str
    items: int | None
    allowed: bool


class _Run:
    """The refusals of a run that are not on record yet."""

    __slots__ = ("active", "first", "last", "new", "repeats", "sample", "values")

    def __init__(self, sample: _Refusal) -> None:
        self.new, self.active = True, False
        self.repeats = 0
        self.first = self.last = 0.0
        self.sample = sample
        self.values: list[list[Any]] = []
        """For each field, its first few values."""

    def add(self, refusal: _Refusal, now: float) -> None:
        if not self.repeats:
            self.sample, self.first, self.values = refusal, now, [[value] for value in refusal]
        elif refusal != self.sample:
            for seen, value in zip(self.values, refusal, strict=True):
                if len(seen) < EXAMPLES and value not in seen:
                    seen.append(value)
        self.repeats += 1
        self.active, self.last = True, now


class _Account:
    """One caller's runs."""

    __slots__ = ("allowance", "equal", "mixed")

    def __init__(self) -> None:
        self.allowance = ALLOWANCE
        self.equal: dict[object, _Run] = {}
        self.mixed: dict[object, _Run] = {}

    def next_second(self) -> None:
        """End the runs that have paused or cannot be paid for, unless they hold a count."""
        self.allowance = min(self.allowance + REFILL, ALLOWANCE)
        for runs in (self.equal, self.mixed):
            for key, run in list(runs.items()):
                if run.active and runs is self.equal and not run.new:
                    run.active = self.allowance > 0
                    self.allowance -= run.active
                if not (run.new or run.active or run.repeats):
                    del runs[key]
                run.new = run.active = False


class Refusals:
    """Safe for several threads. A repeat costs no system call."""

    def __init__(self, audit: AuditLog, clock: Callable[[], float] = time.time) -> None:
        self._audit = audit
        self._clock = clock
        self._lock = threading.Lock()
        self._identities: dict[str, _Account] = {}
        self._strangers: dict[str, _Account] = {}
        self._closed = False

    def record(
        self,
        identity: str,
        credentials: Credentials,
        action: str,
        reason: str,
        resource: bytes = NO_RESOURCE,
        *,
        items: int | None = None,
        allowed: bool = False,
        exact: bool = False,
    ) -> None:
        """Raises `Unavailable` if a run's first record cannot be written. It is then counted.

        One that is `exact` is counted only with its equals. That is for a caller who could fill the
        log with allowed requests anyway, and must not be able to hide a key among other names.
        """
        # Cut a character after the log does, which then still marks the cut.
        source, action, reason = credentials.source[:257], action[:65], reason[:501]
        origin = _OF_ONE_CONNECTION.sub("", source)
        refusal = _Refusal(source, origin, action, resource, reason, items, allowed)
        key: object = refusal[1:]
        with self._lock:
            account = self._account(identity, credentials.peer)
            runs = account.equal
            if key not in runs and not account.allowance:
                if exact:
                    self._write(identity, refusal)
                    return
                runs, key = account.mixed, (action, allowed)
                if key not in runs and len(runs) >= ACTIONS:
                    key = allowed
            if run := runs.get(key):
                run.add(refusal, self._clock())
                if self._closed:  # nothing else would write it
                    self._write_count(identity, run)
                return
            if runs is account.equal:
                account.allowance -= 1
            run = runs[key] = _Run(refusal)
            try:
                # So that a caller's records are in order, as long as it can well afford that.
                for earlier in runs.values():
                    if earlier.repeats and account.allowance > ALLOWANCE // 2:
                        self._write_count(identity, earlier)
                        account.allowance -= 1
                self._write(identity, refusal)
            except Error:
                run.add(refusal, self._clock())
                raise

    def flush(self) -> None:
        """Write the counts. If that raises, those that were not written are kept."""
        for identity, run in sorted(self._runs(), key=lambda each: each[1].last):
            with self._lock:  # for one record at a time, since the event loop may be waiting
                if run.repeats:
                    self._write_count(identity, run)

    def tick(self) -> None:
        """Once a second. While the log fails no allowance grows, and so neither does memory."""
        with contextlib.suppress(Error):
            self.flush()
            with self._lock:
                for accounts in (self._identities, self._strangers):
                    for name, account in list(accounts.items()):
                        account.next_second()
                        if account.allowance == ALLOWANCE and not (account.equal or account.mixed):
                            del accounts[name]

    def close(self) -> None:
        self._closed = True
        try:
            self.flush()
        except Error as error:
            lost = sum(run.repeats for _, run in self._runs())
            _log.error("%d refusals are missing from the audit log: %s", lost, error)

    def _account(self, identity: str, peer: str) -> _Account:
        accounts, name = self._identities, identity
        if identity == UNKNOWN:
            accounts = self._strangers
            name = peer if peer in accounts or len(accounts) < STRANGERS else ""
        return accounts.get(name) or accounts.setdefault(name, _Account())

    def _runs(self) -> list[tuple[str, _Run]]:
        with self._lock:
            strangers = [(UNKNOWN, account) for account in self._strangers.values()]
            return [
                (identity, run)
                for identity, account in (*self._identities.items(), *strangers)
                for run in (*account.equal.values(), *account.mixed.values())
            ]

    def _write_count(self, identity: str, run: _Run) -> None:
        self._write(identity, *_counted(run))
        run.repeats = 0

    def _write(self, identity: str, refusal: _Refusal, repeats: Repeats | None = None) -> None:
        """Never with the event loop's group of records, whose failure would not be seen here."""
        caller = caller_fields(identity, refusal.source)
        ending = outcome(refusal.allowed, refusal.reason, refusal.items, None, repeats=repeats)
        self._audit.write_group([(caller, refusal.action, refusal.resource, ending, True)])


def _counted(run: _Run) -> tuple[_Refusal, Repeats]:
    """What holds for all of a run's refusals, and examples of what does not."""
    varied = {
        name: seen for name, seen in zip(_Refusal._fields, run.values, strict=True) if seen[1:]
    }
    common = run.sample._replace(**{name: _MIXED[name] for name in varied})
    if "origin" not in varied and "source" in varied:
        common = common._replace(source=common.origin)
    varied.pop("origin", None)
    if "resource" in varied:
        varied["resource"] = [json.loads(b"{%b}" % each)["resource"] for each in varied["resource"]]
    if "items" in varied:
        varied["count"] = varied.pop("items")
    return common, Repeats(run.repeats, run.first, run.last, varied)
