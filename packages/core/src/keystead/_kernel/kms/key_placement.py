"""Putting a new secret into a provider, so that it ends up either owned by a record or gone."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from keystead._contracts.key_handle import KeySpec
from keystead._contracts.provider import KeyData
from keystead._formats.key_import import ParsedKey
from keystead._formats.public_keys import key_identifier
from keystead._kernel.backends.backend import Backend
from keystead._kernel.backends.intents import Intents
from keystead._kernel.kms.erasure import fingerprint
from keystead._model import lazy_attrs, limits
from keystead._model.errors import Error, LimitExceeded
from keystead._model.zeroization import wipe
from keystead._storage.records import Version
from keystead._storage.sealed_store import Transaction


@lazy_attrs.define
class PlacedKey:
    """A secret that is in a provider, and that no record owns yet."""

    backend: Backend
    spec: KeySpec
    data: KeyData
    _intents: Intents | None
    kept: bool = False
    """Set by a caller that will call `discard` itself."""
    fingerprint: str | None = None

    def version(self, **fields: Any) -> Version:
        """Its record, but for the sealed secret."""
        public_key, provider = self.data.public_key, self.backend.provider
        decrypts = self.spec.algorithm.family == "rsa"
        defaults = {
            "uid": self.spec.object_id,
            "id": key_identifier(public_key) if public_key else os.urandom(20).hex(),
            "oaep_hash": provider.oaep_hashes[0] if decrypts and provider.oaep_hashes else None,
        }
        return Version(**(defaults | fields), **self.location(), public_key=public_key)  # type: ignore[arg-type]

    def location(self) -> dict[str, Any]:
        backend = self.backend
        return {
            "provider": backend.name,
            "home": backend.home,
            "object_id": self.spec.object_id,
            "external": backend.provider.external,
            "fingerprint": self.fingerprint,
        }

    def claim(self, transaction: Transaction) -> None:
        """In the transaction that records the key."""
        if self._intents:
            self._intents.complete(transaction, self.spec.object_id)

    def discard(self) -> None:
        """Destroy it in the backend, unless it was claimed. What fails now is done later."""
        with contextlib.suppress(Error):
            if self._intents:
                if left := self._intents.forget(self.spec.object_id):
                    self.backend.discard(left)
            elif self.backend.provider.external and not self.spec.persistent:
                self.backend.provider.destroy(self.spec)


@contextlib.contextmanager
def place(
    backend: Backend, intents: Intents, spec: KeySpec, imported: ParsedKey | None = None
) -> Iterator[PlacedKey]:
    """Generate or import. The blob is wiped afterwards."""
    if imported and imported.secret is None:
        yield PlacedKey(backend, spec, KeyData(None, imported.public_key), None, kept=True)
        return
    provider = backend.provider
    recorded = provider.external and (spec.persistent or not provider.drops_ephemeral_keys)
    placed = PlacedKey(backend, spec, KeyData(None), intents if recorded else None)
    if provider.external:
        backend.confirm()  # a key must not be made in a token that was swapped in
    try:
        if recorded:  # first, so that a crash leaves no object that nothing knows of
            intents.record(backend.home or "", spec)
        with backend.provider_call():
            if imported and imported.secret is not None:
                with memoryview(imported.secret) as secret:
                    placed.data = provider.import_key(spec, secret)
                if provider.external and spec.algorithm.symmetric:
                    placed.fingerprint = fingerprint(imported.secret)
            else:
                placed.data = provider.generate(spec)
        if len(placed.data.blob or b"") > limits.SECRET_BYTES:
            raise LimitExceeded(f"a key has at most {limits.SECRET_BYTES} bytes; use a smaller one")
        yield placed
    finally:
        wipe(placed.data.blob)
        if provider.external and not placed.kept:
            placed.discard()
