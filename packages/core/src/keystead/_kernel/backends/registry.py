"""One provider's live keys: shared, counted, wiped at the last release, and bounded as a cache."""

import enum
import heapq
import itertools
import logging
import time
from collections.abc import Callable, Container, Iterable
from types import TracebackType

from keystead._config.settings import KeyMemorySettings
from keystead._contracts.key_handle import KeyHandle
from keystead._kernel.backends.key_memory import KeyMemory
from keystead._kernel.locks import Level, make_lock, outside
from keystead._model.blocking import COMPUTING, leave_loop
from keystead._model.errors import Error, LimitExceeded

Load = Callable[[memoryview], KeyHandle]

_log = logging.getLogger("keystead")
_NO_KEY = KeyHandle()


class State(enum.Enum):
    EMPTY = enum.auto()
    FILLING = enum.auto()
    FULL = enum.auto()
    PENDING_DELETION = enum.auto()


_FULL = State.FULL


class Entry:
    """A loaded key. Holders keep it loaded while it is wanted; readers, whatever happens.

    After `begin_use`, `with entry as handle` runs an operation and ends the use.
    """

    __slots__ = (
        *("_cell", "_lock", "_memory", "afterwards", "handle", "holders", "loaded", "name"),
        *("lane", "readers", "registry", "resource", "state", "used"),
    )

    def __init__(self, registry: "Registry", name: str, resource: str | None) -> None:
        self.registry = registry
        self.name = name
        self.resource = resource
        """The key that it can be loaded from again. None for an ephemeral key."""
        self.state = State.EMPTY
        self.handle = _NO_KEY
        self.lane: str | None = None
        """Where in the pool it is used, unless the event loop may use it."""
        self.holders = 1  # under the registry's lock
        self.readers = 0
        self.loaded = self.used = time.monotonic()
        self.afterwards: Callable[[], None] | None = None
        self._lock = make_lock(Level.ENTRY)
        self._memory: KeyMemory | None = None
        self._cell = 0

    def fill(self, memory: KeyMemory, blob: bytearray | None, load: Load) -> None:
        size = len(blob or b"")
        self._cell, self._memory, self.state = memory.take(size), memory, State.FILLING
        try:
            view = memory.view(self._cell)[:size]
            view[:] = blob or b""
            self.handle = outside(load(view))
        except BaseException:
            self.state = State.EMPTY
            memory.free(self._cell)
            raise
        quick = getattr(self.handle, "quick", False) is True and not self.registry.external
        self.lane = None if quick else self.registry.lane
        self.state = _FULL

    @property
    def is_loaded(self) -> bool:
        return self.state is _FULL

    def begin_use(self) -> bool:
        """Become a reader, unless the key is gone or going."""
        if self.lane:
            leave_loop(self.lane)
        with self._lock:
            if self.state is not _FULL:
                return False
            self.readers += 1
        self.used = time.monotonic()
        return True

    def end_use(self) -> None:
        with self._lock:
            self.readers -= 1
            if self.state is _FULL or self.readers:
                return
        self._wipe()

    def __enter__(self) -> KeyHandle:
        return self.handle

    def __exit__(self, kind: object, error: BaseException | None, _: TracebackType | None) -> None:
        self.end_use()
        if error is not None and isinstance(error, Error):
            self.registry.failed(error)

    def delete(self) -> None:
        """Wipe it now, or when its last reader leaves."""
        with self._lock:
            if self.state is not _FULL:
                return
            self.state = State.PENDING_DELETION
            if self.readers:
                return
        self._wipe()

    def _wipe(self) -> None:
        handle, self.handle = self.handle, _NO_KEY
        try:
            handle.release()
        except Exception as error:
            _log.warning("a provider failed to release a key: %s", type(error).__name__)
        if self._memory:
            self._memory.free(self._cell)
        self.state = State.EMPTY
        if self.afterwards:
            self.afterwards()


class Registry:
    def __init__(
        self,
        settings: KeyMemorySettings,
        ephemeral: KeyMemory,
        failed: Callable[[Error], None],
        *,
        lane: str = COMPUTING,
        external: bool = False,
    ) -> None:
        """`lane` is where the provider's calls run in the pool."""
        self.lane = lane
        self.external = external
        self.failed = failed
        self._settings = settings
        self._ephemeral = ephemeral
        self._memory = KeyMemory(KeyMemorySettings(require_lock=settings.require_lock))
        self._lock = make_lock(Level.REGISTRY)
        self._cache: dict[str, Entry] = {}  # oldest load first
        self._by_resource: dict[str, set[Entry]] = {}
        # Use does not reorder this: an entry that turns out to have been used is put back.
        self._by_use: list[tuple[float, int, Entry]] = []
        self._tickets = itertools.count()

    @property
    def cached(self) -> int:
        """With those that wait for a reader to leave."""
        return self._memory.used

    def add_ephemeral(self, name: str, blob: bytearray | None, load: Load) -> Entry:
        entry = Entry(self, name, None)
        entry.fill(self._ephemeral, blob, load)
        return entry

    def share(self, name: str) -> Entry | None:
        """Hold the cached entry of this name."""
        with self._lock:
            if entry := self._cache.get(name):
                entry.holders += 1
            return entry

    def add(
        self,
        name: str,
        resource: str,
        blob: bytearray | None,
        load: Load,
        afterwards: Callable[[], None] | None = None,
    ) -> Entry:
        """Load and hold. If another thread was quicker, its entry is the one."""
        # Filled before the lock is taken: a slow provider must not hold up other keys.
        mine = Entry(self, name, resource)
        mine.fill(self._memory, blob, load)
        mine.afterwards = afterwards
        surplus: Entry | None = None
        with self._lock:
            if entry := self._cache.get(name):
                entry.holders += 1
                surplus = mine
            else:
                if len(self._cache) >= self._settings.cache_size:
                    surplus = self._least_used() or mine
                if surplus is not mine:
                    entry = self._link(mine)
        if surplus:  # outside the lock, since it calls the provider
            surplus.delete()
        if entry is None:
            raise LimitExceeded(
                f"all {self._settings.cache_size} keys in the cache are in use; close some "
                "streams, or raise [key_memory] cache_size"
            )
        return entry

    def hold(self, entry: Entry) -> None:
        with self._lock:
            entry.holders += 1

    def release(self, entry: Entry) -> None:
        with self._lock:
            entry.holders -= 1
            if entry.holders:
                return
            self._unlink(entry)
        entry.delete()

    def resources(self) -> list[str]:
        with self._lock:
            return list(self._by_resource)

    def holds(self, resource: str) -> bool:
        return resource in self._by_resource

    def retire(self, resource: str, keep: Container[str] = ()) -> None:
        """Delete a key's entries, except those with these names."""
        self._remove(lambda: (e for e in self._by_resource.get(resource, ()) if e.name not in keep))

    def expire(self, now: float) -> None:
        limit = now - self._settings.cache_seconds
        self._remove(lambda: itertools.takewhile(lambda e: e.loaded <= limit, self._cache.values()))

    def purge(self, *, in_use_too: bool = False) -> int:
        return self._remove(
            lambda: (e for e in self._cache.values() if in_use_too or not e.readers)
        )

    def _remove(self, select: Callable[[], Iterable[Entry]]) -> int:
        with self._lock:
            entries = list(select())
            for entry in entries:
                self._unlink(entry)
        for entry in entries:
            entry.delete()
        return len(entries)

    def _link(self, entry: Entry) -> Entry:
        assert entry.resource is not None
        if len(self._by_use) > 2 * len(self._cache) + 64:
            self._by_use = sorted((e.used, next(self._tickets), e) for e in self._cache.values())
        self._cache[entry.name] = entry
        self._by_resource.setdefault(entry.resource, set()).add(entry)
        heapq.heappush(self._by_use, (entry.used, next(self._tickets), entry))
        return entry

    def _unlink(self, entry: Entry) -> None:
        if entry.resource is not None and self._cache.get(entry.name) is entry:
            del self._cache[entry.name]
            siblings = self._by_resource[entry.resource]
            siblings.remove(entry)
            if not siblings:
                del self._by_resource[entry.resource]

    def _least_used(self) -> Entry | None:
        """Unlink the least recently used entry that has no reader."""
        busy, found = [], None
        while self._by_use and found is None:
            used, ticket, entry = heapq.heappop(self._by_use)
            if self._cache.get(entry.name) is not entry:
                continue
            if entry.readers:
                busy.append((entry.used, ticket, entry))
            elif entry.used != used:
                heapq.heappush(self._by_use, (entry.used, ticket, entry))
            else:
                self._unlink(found := entry)
        for item in busy:
            heapq.heappush(self._by_use, item)
        return found
