"""A supervisor, and the worker processes that share its listening sockets."""

import contextlib
import json
import logging
import mmap
import os
import signal
import struct
import time
import zlib
from collections.abc import Callable, Iterator, Sequence

import attrs

from keystead._config.config import Config, read_config
from keystead._contracts.transport import Transport
from keystead._host import process, serve_loop, startup
from keystead._host.engine import Engine
from keystead._host.heartbeat import Heartbeat, is_stopped
from keystead._kernel.mediator.rate_limit import RateLimit
from keystead._model.errors import Error, Unavailable
from keystead._model.reports import ProviderStatus, Status
from keystead._storage.root_key import RootKey

HUNG_SECONDS = 10.0
"""A worker without a heartbeat for this long is killed."""

_STALE_SECONDS = 2.0  # after which its status no longer counts
_SIGNALS = (*process.STOP, signal.SIGHUP)
_CELL_BYTES = 1024 * 1024
_HEADER = struct.Struct("II")
_LONGEST_BACKOFF = 5.0
_log = logging.getLogger("keystead")


class _StatusTable:
    """Shared memory in which each worker shows its status to the others."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._cells = mmap.mmap(-1, workers * _CELL_BYTES)

    def show(self, number: int, status: Status | None) -> None:
        fields = attrs.asdict(status) if status else None
        text = json.dumps(fields).encode()[: _CELL_BYTES - _HEADER.size] if fields else b""
        cell = _HEADER.pack(len(text), zlib.crc32(text)) + text
        self._cells[number * _CELL_BYTES : number * _CELL_BYTES + len(cell)] = cell

    def read(self, number: int) -> Status | None:
        start = number * _CELL_BYTES + _HEADER.size
        for _ in range(100):  # its writer may be halfway
            size, checksum = _HEADER.unpack_from(self._cells, start - _HEADER.size)
            text = self._cells[start : start + size]
            if zlib.crc32(text) == checksum:
                break
            time.sleep(0.001)
        try:
            fields = json.loads(text)
        except ValueError:
            return None
        providers = {name: ProviderStatus(**each) for name, each in fields["providers"].items()}
        return Status(**fields | {"providers": providers})

    def others(self, number: int | None) -> Iterator[Status]:
        return filter(None, (self.read(n) for n in range(self._workers) if n != number))


class Supervisor:
    """It starts no thread and opens no store, so that it can fork at any time."""

    def __init__(
        self,
        config: Config,
        root: RootKey,
        transports: Sequence[Transport],
        workers: int,
        passphrase: str | None,
    ) -> None:
        self._config = self._policy = config
        self._root = root
        self._passphrase = passphrase
        self._transports = transports
        self._statuses = _StatusTable(workers)
        self._run = os.urandom(16).hex()
        self._rate_limit = RateLimit.of(config.limits, shared=True)
        self._numbers: dict[int, int] = {}  # by process
        self._heartbeats: dict[int, Heartbeat] = {}  # likewise, until it is killed
        self._due = dict.fromkeys(range(workers), 0.0)
        self._started = dict.fromkeys(range(workers), 0.0)

    def run(self, signals: process.Signals, on_start: Callable[[], None]) -> None:
        serving_yet = False
        try:
            while True:
                self._start_due(signals)
                received = signals.wait(serve_loop.TICK_SECONDS)
                if received & set(process.STOP):
                    process.notify("STOPPING=1")
                    return
                if signal.SIGHUP in received:
                    self._reload()
                if self._reap() and not serving_yet:
                    raise Unavailable("a worker could not start; see the log above")
                self._kill_hung()
                if not serving_yet and len(list(self._statuses.others(None))) == len(self._started):
                    serving_yet = True
                    on_start()
                process.feed_watchdog()
        finally:
            self._stop()

    def _start_due(self, signals: process.Signals) -> None:
        for number in [n for n, due in self._due.items() if due <= time.monotonic()]:
            parent, self._started[number] = os.getpid(), time.monotonic()
            signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)  # until the child has its own pipe
            try:
                heartbeat = Heartbeat()
                child = os.fork()
                if child == 0:
                    self._be_worker(number, parent, signals, heartbeat)
                self._numbers[child], self._heartbeats[child] = number, heartbeat
                del self._due[number]
            except OSError as error:
                _log.error("cannot start worker %d: %s", number, error.strerror)
                self._due[number] = time.monotonic() + _LONGEST_BACKOFF
            finally:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)

    def _be_worker(
        self, number: int, parent: int, inherited: process.Signals, heartbeat: Heartbeat
    ) -> None:
        status = 1
        try:
            inherited.close()
            signals = process.Signals(*_SIGNALS)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
            process.stop_with_parent(parent)
            os.environ.pop("NOTIFY_SOCKET", None)
            self._work(number, signals, heartbeat)
            status = 0
        except BaseException as error:
            problem = error if isinstance(error, Error) else type(error).__name__
            _log.error("worker %d failed: %s", number, problem)
        finally:
            os._exit(status)

    def _work(self, number: int, signals: process.Signals, heartbeat: Heartbeat) -> None:
        config, statuses = self._config, self._statuses
        root = RootKey(self._root.secret, require_lock=config.key_memory.require_lock)
        self._root.close()  # this process's copy, which a fork leaves unlocked
        store, providers = startup.create_store(config), startup.create_providers(config)
        store.open(watch=True)
        engine = startup.new_engine(
            config,
            store,
            root,
            providers,
            self._passphrase,
            embedded=False,
            run=self._run,
            rate_limit=self._rate_limit,
        )
        with contextlib.ExitStack() as stopping, contextlib.closing(engine):
            if self._policy is not config:
                engine.reload(self._policy)
            engine.siblings = lambda: statuses.others(number)
            engine.start()

            def show() -> None:
                statuses.show(number, engine.status())
                heartbeat.beat()

            def reload(engine: Engine) -> None:
                with heartbeat.from_thread():
                    serve_loop.reload(engine)

            serve_loop.serve_until_stopped(
                engine,
                self._transports,
                signals,
                on_start=show,
                on_tick=show,
                on_reload=reload,
                on_stop=lambda: stopping.enter_context(heartbeat.from_thread()),
            )

    def _reload(self) -> None:
        with process.reloading():
            # For workers that start later. Each running one reads it too, and reports.
            with contextlib.suppress(Error):
                config = read_config(self._config.places)
                Engine.check_reload(self._config, config)
                self._policy = config
            for child in self._numbers:
                os.kill(child, signal.SIGHUP)

    def _kill_hung(self) -> None:
        for child, heartbeat in list(self._heartbeats.items()):
            number, silence = self._numbers[child], heartbeat.silence(child)
            if silence >= _STALE_SECONDS:
                self._statuses.show(number, None)
            if silence >= HUNG_SECONDS:
                how = "been stopped" if is_stopped(child) else "hung"
                _log.error(
                    "worker %d (process %d) has %s for %g s; killing it",
                    number,
                    child,
                    how,
                    HUNG_SECONDS,
                )
                os.kill(child, signal.SIGKILL)  # it could act on no other signal
                del self._heartbeats[child]

    def _reap(self, *, expected: bool = False) -> bool:
        ended = [child for child in self._numbers if os.waitpid(child, os.WNOHANG)[0]]
        for child in ended:
            number, now = self._numbers.pop(child), time.monotonic()
            self._heartbeats.pop(child, None)
            self._statuses.show(number, None)
            # One that dies as soon as it starts must not keep a core busy.
            self._due[number] = max(now, self._started[number] + 1)
            if not expected:
                _log.warning("worker %d (process %d) ended; another takes over", number, child)
        return bool(ended)

    def _stop(self) -> None:
        for transport in self._transports:
            transport.close()  # so that new callers are turned away, not left waiting
        for child in self._numbers:
            os.kill(child, signal.SIGTERM)
        deadline = time.monotonic() + self._config.general.drain_seconds + 10
        while self._numbers and time.monotonic() < deadline:
            self._reap(expected=True)
            time.sleep(0.01)
        for child in self._numbers:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
