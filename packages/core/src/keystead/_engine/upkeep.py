"""What the engine does unasked. Whatever may wait for a store or a backend has its own thread."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from keystead._engine.intents import LEASE_SECONDS
from keystead._model.errors import Error, NotFound
from keystead._storage import records
from keystead._storage.sealed_store import Notices, Transaction, due_entries

if TYPE_CHECKING:
    from keystead._engine.engine import Engine

PURGE = "purge"

_SCHEDULE_SECONDS = 0.25
_DUE_PAGE = 8
_ERASED_AT_START = 100
_RETRY_SECONDS = 5.0
_STOP_SECONDS = 5.0
_log = logging.getLogger("keystead")


class Upkeep:
    def __init__(self, engine: "Engine") -> None:
        self._engine = engine
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []
        self._due_lock = threading.Lock()
        self._next_due = 0.0
        self._waits_changed = threading.Event()
        self._next_sweep = 0.0
        self._unchecked = False
        engine.directory.listeners.append(self._changed)

    def start(self) -> None:
        engine = self._engine
        if not engine.embedded:  # a short command connects only to what it needs
            for backend in engine.router.backends.values():
                backend.probe()
        with contextlib.suppress(Error):  # a short command ends before its threads have begun
            engine.eraser.sweep(_ERASED_AT_START)
        self._repeat("erasure", _SCHEDULE_SECONDS, self._erase)
        self._repeat("housekeeping", 1.0, self._keep_house)
        self._repeat("providers", 0.25, self._probe)
        self._repeat("rotation", _SCHEDULE_SECONDS, self._rotate)
        self._repeat("intents", LEASE_SECONDS / 10, self._sweep)
        if engine.directory.watched:
            self._repeat("watching the store", 0, self._watch)

    def stop(self) -> None:
        self._stopping.set()
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join(max(deadline - time.monotonic(), 0))

    def _repeat(self, name: str, seconds: float, job: Callable[[], None]) -> None:
        def run() -> None:
            problem = None
            while not self._stopping.wait(max(seconds, 0.2 if problem else 0)):
                last, problem = problem, None
                try:
                    job()
                except Exception as error:
                    problem = str(error) if isinstance(error, Error) else type(error).__name__
                if problem and not last and not self._stopping.is_set():
                    _log.warning("%s is held up: %s", name, problem)
                elif last and not problem:
                    _log.info("%s works again", name)

        self._threads.append(threading.Thread(target=run, name=f"keystead {name}", daemon=True))
        self._threads[-1].start()

    def _keep_house(self) -> None:
        engine = self._engine
        engine.telemetry.look_for_sdk()
        engine.audit.maintain()
        engine.strangers.tick()
        if not (engine.directory.watched or engine.embedded):  # SQLite can be restored online
            engine.history.check()

    def _watch(self) -> None:
        engine = self._engine
        self._unchecked |= engine.directory.poll()
        if self._unchecked or engine.history.problem or engine.sealed.locked_out:
            if engine.sealed.locked_out:
                engine.sealed.follow_root()
            engine.watch_history()
            self._unchecked = False

    def _erase(self) -> None:
        """The store is read only when a wait may have ended."""
        now = time.clock_gettime(time.CLOCK_BOOTTIME)
        if self._waits_changed.is_set() or now >= self._next_sweep:
            self._waits_changed.clear()
            self._next_sweep = now + _RETRY_SECONDS
            if not self._engine.history.problem:
                self._next_sweep = now + self._engine.eraser.sweep()

    def _probe(self) -> None:
        for backend in self._engine.router.all:
            if backend.wanted:
                backend.probe()
            backend.registry.expire(time.monotonic())

    def _sweep(self) -> None:
        engine = self._engine
        if any(backend.provider.external for backend in engine.router.backends.values()):
            engine.intents.renew()
            engine.router.discard(engine.intents.abandoned())

    def _look_again_by(self, moment: float) -> None:
        with self._due_lock:
            self._next_due = min(self._next_due, moment)

    def _rotate(self) -> None:
        """The store is read only when something in it is known to be due."""
        with self._due_lock:
            if time.time() < self._next_due:
                return
            self._next_due = math.inf
        try:
            # Every daemon of a fleet looks after every rotation, and most find nothing to do.
            for entry in self._engine.sealed.scan(records.BY_DUE, page=_DUE_PAGE):
                due, resource = entry.name.split(":", 1)
                if int(due) > time.time() or self._stopping.is_set():
                    self._look_again_by(int(due))
                    return
                self._catch_up(entry.name, resource)
        except Exception:
            self._look_again_by(time.time() + _RETRY_SECONDS)
            raise

    def _catch_up(self, entry: str, resource: str) -> None:
        def drop_if_stale(transaction: Transaction) -> None:  # 0.1.0 worked out other times
            if entry not in due_entries(transaction.get(records.KEY, resource)):
                transaction.put(records.BY_DUE, entry, None)

        try:
            done = True
            with contextlib.suppress(NotFound):
                done = self._engine.kms.catch_up(resource).due > time.time()
            if done:
                self._engine.sealed.update(drop_if_stale)
        except Error:  # one damaged record must not hold up the others
            done = False
        if not done:
            self._look_again_by(time.time() + _RETRY_SECONDS)

    def _changed(self, notices: Notices | None) -> None:
        backends = self._engine.router.backends
        if notices is None:
            self._look_again_by(0)
            self._waits_changed.set()
        for kind, name in notices or ():
            if kind == records.BY_DUE.name:
                self._look_again_by(int(name.partition(":")[0]))
            elif kind == records.BY_WAIT.name:
                self._waits_changed.set()
            elif kind == records.ROOT.name:
                with contextlib.suppress(Error):
                    self._engine.sealed.follow_root()
            elif kind == records.PROVIDER.name and name in backends:
                backends[name].try_again()
            elif (kind, name) == (records.SIGNAL.name, PURGE):
                for backend in self._engine.router.all:
                    backend.registry.purge()
