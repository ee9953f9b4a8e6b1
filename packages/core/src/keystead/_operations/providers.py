"""Requests to providers that name no key: random bytes, emptying their caches, rebinding."""

import time

from keystead._kernel.backends.router import Router
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.mediator.routes import Route, for_admin, for_callers, quick
from keystead._kernel.mediator.session import Session
from keystead._model import limits
from keystead._model.blocking import LARGE, leave_loop
from keystead._model.errors import InvalidArgument, LimitExceeded, Unsupported
from keystead._requests import administration as requests
from keystead._storage.records import PURGE, SIGNAL, Pointer
from keystead._storage.sealed_store import SealedStore

_QUICK_BYTES = 64 * limits.KIB


class ProviderHandlers:
    def __init__(self, router: Router, sealed: SealedStore, cache: RecordCache) -> None:
        self._router = router
        self._sealed = sealed
        self._cache = cache

    def routes(self) -> list[Route]:
        return [
            quick(for_callers(requests.Random, self.random)),
            for_admin(requests.PurgeCache, self.purge_cache),
            for_admin(requests.RebindProvider, self.rebind_provider),
        ]

    def random(self, session: Session, request: requests.Random) -> bytes:
        if request.count < 0:
            raise InvalidArgument("the number of random bytes is negative; ask for 0 or more")
        if request.count > limits.RANDOM_BYTES:
            raise LimitExceeded(
                f"one call gives at most {limits.RANDOM_BYTES} random bytes; ask again"
            )
        *others, last = self._router.for_random(request.provider)
        if not (first := (*others, last)[0]).quick:
            leave_loop(first.registry.lane)
        if request.count > _QUICK_BYTES:
            leave_loop(LARGE)
        for backend in others:
            try:
                with backend.provider_call() as provider:
                    return provider.random(request.count)
            except Unsupported:
                continue
        with last.provider_call() as provider:
            return provider.random(request.count)

    def purge_cache(self, session: Session, request: requests.PurgeCache) -> int:
        session.audit_before_change(request)
        purged = sum(backend.registry.purge() for backend in self._router.all)
        if self._cache.watched:
            self._sealed.update(lambda t: t.put(SIGNAL, PURGE, Pointer(written=time.time())))
        return purged

    def rebind_provider(self, session: Session, request: requests.RebindProvider) -> None:
        backend = self._router.named(request.name)
        session.set_resource(f"provider:{backend.name}")
        session.audit_before_change(request)
        backend.connect(wait=True, accept_any=True)
        backend.ready()
