"""One configured provider: pending, ready or unusable, and the ways between."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator, Mapping

from keystead._config.config import DEFAULT_PROVIDER
from keystead._config.settings import KeyMemorySettings
from keystead._contracts.provider import BackendDown, Provider
from keystead._kernel.backends.binding import Binder, Homes, WrongBackend, software_home
from keystead._kernel.backends.intents import Intents
from keystead._kernel.backends.key_memory import KeyMemory
from keystead._kernel.backends.registry import Registry
from keystead._kernel.locks import outside
from keystead._model.algorithms import Algorithm
from keystead._model.blocking import COMPUTING, leave_loop, provider_lane
from keystead._model.errors import (
    ConfigError,
    DecryptionFailed,
    Error,
    InvalidSignature,
    NotFound,
    Unavailable,
    quote,
)
from keystead._model.reports import ProviderStatus
from keystead._storage.records import Binding, Intent
from keystead._storage.sealed_store import SealedStore

FIRST_BACKOFF_SECONDS = 0.25
LONGEST_BACKOFF_SECONDS = 5.0
HEARTBEAT_SECONDS = 15.0

_log = logging.getLogger("keystead")


class Backend:
    def __init__(
        self,
        name: str,
        type: str,
        provider: Provider,
        sealed: SealedStore,
        intents: Intents,
        settings: KeyMemorySettings,
        ephemeral: KeyMemory,
    ) -> None:
        self.name = name
        self.type = type
        self.provider = outside(provider)
        # Of any other provider than the default it is not known whether it computes or waits.
        lane = COMPUTING if type in (DEFAULT_PROVIDER, "") else provider_lane(name)
        self.registry = Registry(
            settings, ephemeral, self.failed, lane=lane, external=provider.external
        )
        self.quick = lane == COMPUTING and not provider.external
        """Whether the event loop may load a symmetric key in it, or ask it for random bytes."""
        self.homes: Homes = () if provider.external else (software_home(type),)
        self.algorithms: dict[str, Algorithm] = {}
        self.state = "pending"
        self.reason: str | None = "it has not answered yet"
        self.expected = True
        """No attempt has failed since it was last ready, so one is worth waiting for."""
        self.wanted = False
        """Something has needed it, so it is kept connected in the background."""
        self._intents = intents
        self._binder = Binder(name, type, self.provider, sealed, intents)
        self._connecting = threading.Lock()
        self._next_probe = 0.0
        self._backoff = FIRST_BACKOFF_SECONDS

    @property
    def home(self) -> str | None:
        """What a new key is recorded under. None until the backend is bound."""
        return self.homes[0] if self.homes else None

    def ready(self) -> Provider:
        """The provider, connected. Raises `Unavailable` if it cannot be."""
        if self.state != "ready":
            self.connect(wait=self.expected)
            if self.state != "ready":
                raise Unavailable(f"provider {quote(self.name)} is {self.state}: {self.reason}")
        return self.provider

    @contextlib.contextmanager
    def provider_call(self) -> Iterator[Provider]:
        """`ready`, for calls whose errors may show that the backend is down."""
        provider = self.ready()
        try:
            yield provider
        except Error as error:
            self.failed(error)
            raise

    def confirm(self) -> None:
        """Before making or destroying: the backend may have been swapped while nobody looked."""
        for last in (False, True):
            try:
                with self.provider_call() as provider:
                    if provider.external:
                        self._binder.confirm()
                return
            except BackendDown as down:
                if last or not down.retry:
                    raise

    def is_known_by(self, binding: Binding) -> bool:
        """Whether this is also the backend that another store bound."""
        with self.provider_call():
            return self._binder.proves(binding)

    def failed(self, error: Error) -> None:
        """Learn from a provider's error, and put the provider's name into it."""
        if isinstance(error, BackendDown | WrongBackend):
            self._mark_down(error, at_once=isinstance(error, BackendDown) and error.retry)
        elif isinstance(error, NotFound) and self.provider.external and self.state == "ready":
            try:
                self._binder.confirm()
            except Unavailable as worse:
                self.failed(worse)
                raise worse from None
        if not isinstance(error, InvalidSignature | DecryptionFailed):
            error.args = (f"provider {quote(self.name)}: {error}",)

    def connect(self, *, wait: bool, accept_any: bool = False) -> None:
        """One attempt, if one is due."""
        leave_loop(self.registry.lane)
        self.wanted = True
        if not self._connecting.acquire(blocking=wait):
            return
        try:
            if accept_any or (self.state != "ready" and time.monotonic() >= self._next_probe):
                self._connect(accept_any)
        finally:
            self._connecting.release()

    def probe(self) -> threading.Thread | None:
        """Connect, or check a ready backend, in the background and if that is due."""
        if time.monotonic() < self._next_probe or self._connecting.locked():
            return None
        self.wanted = True
        if self.state == "ready":
            self._next_probe = time.monotonic() + HEARTBEAT_SECONDS
        thread = threading.Thread(target=self._probe, name="keystead-probe", daemon=True)
        thread.start()
        return thread

    def wait_for_first_attempt(self, deadline: float) -> None:
        if self.expected and self.state != "ready":
            if thread := self.probe():
                thread.join(max(deadline - time.monotonic(), 0))
            if self._connecting.acquire(timeout=max(deadline - time.monotonic(), 0)):
                self._connecting.release()

    def try_again(self) -> None:
        """The operator has changed something."""
        if self.state != "ready":
            self._binder.forget()
            self._next_probe, self._backoff = 0.0, FIRST_BACKOFF_SECONDS

    def discard(self, intents: Mapping[str, Intent]) -> None:
        """Destroy this backend's share of these objects. What fails now is done later."""
        with contextlib.suppress(Error):
            self.confirm()
            with self.provider_call():
                self._destroy_abandoned(intents)

    def status(self) -> ProviderStatus:
        return ProviderStatus(
            type=self.type,
            state=self.state,
            reason=self.reason,
            hardware=self.provider.hardware,
            algorithms={name: sorted(each.operations) for name, each in self.algorithms.items()},
        )

    def close(self) -> None:
        self.state, self.reason, self._next_probe = "unusable", "it is closed", math.inf
        self.registry.purge(in_use_too=True)
        self.provider.close()

    def _probe(self) -> None:
        with contextlib.suppress(Error):
            self.confirm()

    def _destroy_abandoned(self, intents: Mapping[str, Intent]) -> None:
        self._intents.destroy_objects(
            self.provider, (*self.homes, self._binder.unbound_home), intents
        )

    def _connect(self, accept_any: bool) -> None:
        provider = self.provider
        if accept_any:
            self.state, self.reason, self.expected = "pending", "it is being bound again", True
            self.registry.purge(in_use_too=True)
        try:
            provider.connect()
            self.algorithms = {algorithm.name: algorithm for algorithm in provider.algorithms()}
            if provider.external:
                self.homes = self._binder.bind(accept_any=accept_any)
                with contextlib.suppress(Error):
                    self._destroy_abandoned(self._intents.abandoned())
        except Error as error:
            self._mark_down(error, at_once=False)
        except Exception as error:  # its text might hold a secret
            self._mark_down(
                ConfigError(f"its plugin failed with {type(error).__name__}"), at_once=False
            )
        else:
            if not self.expected:
                _log.info("provider %s is ready", quote(self.name))
            self._backoff = FIRST_BACKOFF_SECONDS
            self._next_probe = (
                time.monotonic() + HEARTBEAT_SECONDS if provider.external else math.inf
            )
            self.state, self.reason, self.expected = "ready", None, True

    def _mark_down(self, error: Error, *, at_once: bool) -> None:
        if self.state == "unusable" and isinstance(error, BackendDown) and error.retry:
            return  # a late error of an earlier call must not cause another try of a wrong PIN
        state = "unusable" if isinstance(error, ConfigError | WrongBackend) else "pending"
        if (state, str(error)) != (self.state, self.reason) and not at_once:
            _log.warning("provider %s is %s: %s", quote(self.name), state, error)
        if at_once:
            self._next_probe = 0.0
        elif isinstance(error, ConfigError):
            self._next_probe = math.inf
        else:  # also for a wrong backend, since the right one may be put back
            self._next_probe = time.monotonic() + self._backoff
            self._backoff = min(2 * self._backoff, LONGEST_BACKOFF_SECONDS)
        self.state, self.reason, self.expected = state, str(error), at_once
        self.registry.purge(in_use_too=True)  # no handle may reach a backend that is not proved
