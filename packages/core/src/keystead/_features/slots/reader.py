"""From a slot's files to a view of its key, which is kept while the files are unchanged."""

import contextlib
import functools
import hashlib
import logging
import time
from collections.abc import Iterator

import attrs

from keystead._config.config import Config
from keystead._contracts.key_handle import KeyHandle
from keystead._features.slots.catalog import Catalog
from keystead._features.slots.deployment import Deployment
from keystead._features.slots.material import in_backend, read_material
from keystead._features.slots.writer import writing
from keystead._kernel.backends.backend import Backend
from keystead._kernel.backends.intents import Intents, new_id
from keystead._kernel.backends.registry import Entry
from keystead._kernel.backends.router import Router
from keystead._kernel.kms.key_placement import PlacedKey
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.references import KeyReference
from keystead._kernel.kms.service import KeyService
from keystead._kernel.kms.views import KeyView, entry_name, key_spec
from keystead._kernel.mediator.key_source import KeyReplaced
from keystead._model import lazy_attrs
from keystead._model.algorithms import OPERATIONS, Algorithm
from keystead._model.blocking import leave_loop
from keystead._model.errors import Error, Unavailable, Unsupported, quote
from keystead._model.zeroization import take_secret, wipe
from keystead._storage.records import SLOT_KEY, KeyRecord, Version

RESOURCE_PREFIX = f"{SLOT_KEY.namespace}:"

_SHARED_SECONDS = 0.1  # one look at the files serves all the handles that ask within it
_log = logging.getLogger("keystead")


@lazy_attrs.define
class _Loaded:
    """A view, and all that it was made from."""

    name: str
    deployment: Deployment
    backend: Backend
    algorithm: Algorithm
    view: KeyView = attrs.field(init=False)
    kek: KeyView | None = None
    passed_over: tuple[Backend, ...] = ()
    """Earlier providers, which were down."""
    read_at: float = 0.0
    epoch: int = -1
    outdated: bool = False


def _digest(*parts: bytes | bytearray) -> str:
    digest = hashlib.sha256(b"keystead slot")
    for part in parts:
        digest.update(len(part).to_bytes(4))
        digest.update(part)
    return digest.hexdigest()[:40]


class SlotReader:
    """Takes no lock: of two threads that read one slot at once, either is right."""

    def __init__(
        self, config: Config, kms: KeyService, router: Router, intents: Intents, cache: RecordCache
    ) -> None:
        """Raises `ConfigError` for slots that cannot work. A reload builds a new one."""
        self._kms = kms
        self._router = router
        self._intents = intents
        self._cache = cache
        self.catalog = Catalog(config)
        self._loaded: dict[str, _Loaded] = {}
        self._warned: dict[str, list[tuple[str, str]]] = {}

    def view(self, name: str, *, fresh: bool = False, chain: tuple[str, ...] = ()) -> KeyView:
        """The same object for as long as the deployment is unchanged.

        `chain` holds the slots that wait for this one as their KEK.
        """
        known, epoch, now = self._loaded.get(name), self._cache.epoch, time.monotonic()
        if known and not fresh and known.epoch == epoch and now < known.read_at + _SHARED_SECONDS:
            return known.view
        leave_loop()
        try:
            loaded = self._read(name, known, (*chain, name))
        except Error:
            self._loaded.pop(name, None)
            self._retire(name)
            raise
        loaded.read_at, loaded.epoch = now, epoch
        if loaded is not known:
            self._loaded[name] = loaded
            self._retire(name, loaded.view.key.versions[0])
        return loaded.view

    def record(self, name: str, algorithm: Algorithm) -> KeyRecord:
        allowed = self.catalog.settings(name).allowed_operations
        return KeyRecord(
            owner="",
            name=name,
            algorithm=algorithm.name,
            operations=tuple(sorted(OPERATIONS.intersection(allowed))),
            exportable="export" in allowed,
        )

    @contextlib.contextmanager
    def kek_handle(self, view: KeyView) -> Iterator[KeyHandle]:
        """A KEK's handle. The caller of the slot beneath it needs no right to it."""
        reference = KeyReference(self._kms, view.key.name, view)
        try:
            with reference.use_for_output() as handle:
                yield handle
        finally:
            reference.release()

    def _read(self, name: str, known: _Loaded | None, chain: tuple[str, ...]) -> _Loaded:
        for _ in range(3):
            with contextlib.suppress(KeyReplaced):
                return self._read_once(name, known, chain)
        return self._read_once(name, known, chain)

    def _read_once(self, name: str, known: _Loaded | None, chain: tuple[str, ...]) -> _Loaded:
        deployment = self.catalog.deployment(name)
        if deployment.key_file not in (None, deployment.fields.key_path):
            with contextlib.suppress(Error), writing(self.catalog.files[name], wait=0):
                deployment = self.catalog.deployment(name)  # taking the lock has settled it
        if known and self._is_current(known, deployment, chain):
            return known
        warnings = list(self.catalog.warnings(name, deployment))
        if warnings != self._warned.get(name, []):
            self._warned[name] = warnings
            for problem, remedy in warnings:
                _log.warning("slot %s: %s; %s", quote(name), problem, remedy)
        return self._from_first_provider(name, deployment, chain)

    def _is_current(self, known: _Loaded, deployment: Deployment, chain: tuple[str, ...]) -> bool:
        if known.outdated or known.deployment != deployment or known.backend.state != "ready":
            return False
        if any(backend.state == "ready" for backend in known.passed_over):
            return False
        return known.kek is None or known.kek is self._kek(deployment, chain)

    def _kek(self, deployment: Deployment, chain: tuple[str, ...]) -> KeyView | None:
        if (kek := deployment.fields.kek) is None:
            return None
        self.catalog.check_kek(chain, kek, "unwrap")
        return self.view(kek.slot, fresh=True, chain=chain)

    def _from_first_provider(
        self, name: str, deployment: Deployment, chain: tuple[str, ...]
    ) -> _Loaded:
        router, slot = self._router, self.catalog.settings(name)
        algorithm = router.algorithm(slot.algorithm)
        backends = [router.named(each) for each in slot.providers]
        problems: list[Error] = []
        for number, backend in enumerate(backends):
            loaded = _Loaded(name, deployment, backend, algorithm)
            try:
                if backend.state != "ready" and not backend.expected:  # a background task probes it
                    raise Unavailable(
                        f"provider {quote(backend.name)} is {backend.state}: {backend.reason}"
                    )
                router.check(backend, algorithm, (), persistent=False)
                with self._placed(loaded, chain) as (placed, uid):
                    loaded.view = self._view_of(loaded, placed, uid)
            except KeyReplaced:
                raise
            except (Unavailable, Unsupported) as problem:
                problems.append(problem)
                continue
            loaded.passed_over = tuple(b for b in backends[:number] if b.state != "ready")
            if loaded.passed_over:
                _log.warning(
                    "slot %s is read from provider %s: %s",
                    *(quote(name), quote(backend.name), problems[0]),
                )
            return loaded
        raise next((each for each in problems if isinstance(each, Unavailable)), problems[0])

    @contextlib.contextmanager
    def _placed(self, loaded: _Loaded, chain: tuple[str, ...]) -> Iterator[tuple[PlacedKey, str]]:
        """The key in its provider's form, and what names that key in every process."""
        backend, algorithm, fields = loaded.backend, loaded.algorithm, loaded.deployment.fields
        key = self.record(loaded.name, algorithm)
        spec = key_spec(key, algorithm, fields.held.object_id if fields.held else new_id(), True)
        with backend.provider_call() as provider:
            data = in_backend(provider, backend.type, spec, fields)
        if data:
            try:
                uid = _digest(
                    (backend.home or "").encode(), data.blob or b"", data.public_key or b""
                )
                yield PlacedKey(backend, spec, data, None, kept=True), uid
            finally:
                wipe(data.blob)
            return
        loaded.kek = kek = loaded.kek or self._kek(loaded.deployment, chain)

        def unwrap(nonce: bytes, box: memoryview) -> bytearray:
            assert kek is not None
            with self.kek_handle(kek) as handle:
                return take_secret(handle.decrypt(nonce, box, b""))

        files = self.catalog.files[loaded.name]
        parsed = read_material(files, loaded.deployment, algorithm, unwrap)
        try:
            uid = _digest(parsed.secret or parsed.public_key or b"")
            with self._kms.place(backend, key, algorithm, parsed, persistent=False) as placed:
                yield placed, uid
        finally:
            wipe(parsed.secret)

    def _view_of(self, loaded: _Loaded, placed: PlacedKey, uid: str) -> KeyView:
        name, deployment, now = loaded.name, loaded.deployment, time.time()
        since, public_only = deployment.fields.provisioned_at, placed.data.blob is None
        version = placed.version(
            uid=uid,
            number=1,
            valid_from=max(0, min(since.timestamp() if since else deployment.modified, now)),
            started=True,
            secret=None if public_only else b"",
        )
        version = attrs.evolve(
            version,
            id=version.id if version.public_key else uid,
            object_id=_digest(repr((name, version.provider, loaded.algorithm.name, uid)).encode())[
                :32
            ],
        )
        key = attrs.evolve(
            self.record(name, loaded.algorithm), versions=(version,), public_only=public_only
        )
        load = functools.partial(self._load, loaded)
        return KeyView("slot", RESOURCE_PREFIX + name, key, loaded.algorithm, now, load=load)

    def _load(self, loaded: _Loaded, view: KeyView, version: Version) -> Entry:
        backend = loaded.backend
        if entry := backend.registry.share(version.object_id):
            return entry
        with self._placed(loaded, (loaded.name,)) as (placed, uid):
            if uid != version.uid:
                loaded.outdated = True
                raise KeyReplaced("its key was replaced just now; try again")

            def load(blob: memoryview) -> KeyHandle:
                return backend.provider.load(placed.spec, blob, placed.data.public_key)

            copied = backend.provider.external and not placed.kept
            afterwards = functools.partial(self._remove_copy, placed) if copied else None
            with backend.provider_call():
                entry = backend.registry.add(
                    version.object_id, view.resource, placed.data.blob, load, afterwards
                )
            placed.kept = True
        return entry

    def _remove_copy(self, placed: PlacedKey) -> None:
        """Remove a key file's copy from a backend, or leave that to the next connection."""
        if placed.backend.state == "ready":
            placed.discard()
        else:
            with contextlib.suppress(Error):
                self._intents.forget(placed.spec.object_id)

    def _retire(self, name: str, current: Version | None = None) -> None:
        keep = {entry_name(current, public=each) for each in (False, True)} if current else set()
        for backend in self._router.all:
            backend.registry.retire(RESOURCE_PREFIX + name, keep)
