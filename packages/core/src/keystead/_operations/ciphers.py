"""Encrypting and decrypting: AEAD under a header that names the version, and RSA-OAEP."""

import contextlib
import os
from collections.abc import Sequence

from keystead._kernel.kms.references import KeyReference
from keystead._kernel.kms.usage import UsageCounter
from keystead._kernel.mediator.enforcer import Enforcer
from keystead._kernel.mediator.routes import Route, on_key, quick
from keystead._kernel.mediator.session import Session
from keystead._model import limits
from keystead._model.errors import DecryptionFailed, InvalidArgument, Unsupported
from keystead._model.zeroization import take_secret, wipe
from keystead._operations import checks
from keystead._requests import operations as requests
from keystead._storage.records import Version

FORMAT = b"\1"
_NONCE = slice(5, 17)
_QUICK_DECRYPTIONS = 100
_TRIAL = b"keystead"
_OVERHEAD = _NONCE.stop + 16


def _no_plaintext(what: str = "the ciphertext") -> DecryptionFailed:
    return DecryptionFailed(
        f"{what} could not be decrypted; check the key, the associated data, and that its "
        "version is still in use"
    )


def _oaep_hash(key: KeyReference, asked: str | None) -> str | None:
    if asked is not None and key.view.algorithm.symmetric:
        raise InvalidArgument("a hash is for RSA keys; leave it out")
    return None if asked is None else checks.hash_name(asked, "sha1")


def _rsa_encrypt(
    key: KeyReference, items: Sequence[bytes], aad: bytes, asked: str | None
) -> list[bytes]:
    version = key.output_version()
    default = version.oaep_hash or "sha256"
    hash = asked or default
    with key.use(version, public=True) as handle:
        boxes = [handle.oaep_encrypt(item, hash, aad) for item in items]
        if not (version.external and version.secret is not None and (aad or hash != default)):
            return boxes
        trial = handle.oaep_encrypt(_TRIAL, hash, aad)
    # The public key takes any hash and label, also those that its backend could never open.
    with contextlib.suppress(DecryptionFailed), key.use(version) as handle:
        if handle.oaep_decrypt(trial, hash, aad) == _TRIAL:
            return boxes
    raise Unsupported(
        "its backend could not decrypt with this hash and associated data; leave them out, or "
        "use an AES-256-GCM key"
    )


def _decrypt(
    key: KeyReference,
    box: bytes,
    aad: bytes,
    *,
    nonce: bytes | None = None,
    hash: str | None = None,
    versions: Sequence[Version] | None = None,
) -> bytes:
    view, data = key.view, memoryview(box)
    if not view.algorithm.symmetric:
        if nonce is not None:
            raise InvalidArgument("a nonce is for AEAD keys; leave it out")
        return key.first_that_works(
            key.accepted_versions() if versions is None else versions,
            lambda handle, v: handle.oaep_decrypt(box, hash or v.oaep_hash or "sha256", aad),
            _no_plaintext,
        )
    if nonce is not None:
        versions = key.accepted_versions()
    elif len(box) < _OVERHEAD or box[:1] != FORMAT:
        raise _no_plaintext()
    else:
        number, nonce, data = int.from_bytes(box[1:5]), box[_NONCE], data[_NONCE.stop :]
        if versions is None and not key.pinned:
            versions = view.index.accepted_by_number.get(number, ())
        else:
            versions = [
                each for each in versions or key.accepted_versions() if each.number == number
            ]
    return key.first_that_works(
        versions, lambda handle, _: handle.decrypt(nonce, data, aad), _no_plaintext
    )


class CipherHandlers:
    def __init__(self, usage: UsageCounter, enforcer: Enforcer) -> None:
        self._usage = usage
        self._enforcer = enforcer

    def routes(self) -> list[Route]:
        return [
            quick(on_key(requests.Encrypt, self.encrypt, "encrypt")),
            quick(on_key(requests.EncryptMany, self.encrypt_many, "encrypt")),
            quick(on_key(requests.Decrypt, self.decrypt, "decrypt")),
            quick(on_key(requests.DecryptMany, self.decrypt_many, "decrypt")),
            quick(on_key(requests.DataKey, self.data_key, "encrypt")),
            quick(on_key(requests.OpenDataKey, self.open_data_key, "decrypt")),
            quick(on_key(requests.Rewrap, self.rewrap, "encrypt", "decrypt")),
        ]

    def encrypt(self, session: Session, request: requests.Encrypt, key: KeyReference) -> bytes:
        hash = _oaep_hash(key, request.hash)
        return self._encrypt(key, (checks.message(request.data),), request.aad, hash)[0]

    def encrypt_many(
        self, session: Session, request: requests.EncryptMany, key: KeyReference
    ) -> list[bytes]:
        return self._encrypt(key, checks.batch(request.items), request.aad)

    def decrypt(self, session: Session, request: requests.Decrypt, key: KeyReference) -> bytes:
        box, aad = checks.message(request.data, _OVERHEAD), checks.small(request.aad, "aad")
        return _decrypt(key, box, aad, nonce=request.nonce, hash=_oaep_hash(key, request.hash))

    def decrypt_many(
        self, session: Session, request: requests.DecryptMany, key: KeyReference
    ) -> list[bytes]:
        aad, plaintexts = checks.small(request.aad, "aad"), list[bytes]()
        try:
            for box in checks.batch(request.items, _OVERHEAD):
                plaintexts.append(_decrypt(key, box, aad))
                if len(plaintexts) == 1:
                    checks.leave_loop_for(request.items, _QUICK_DECRYPTIONS, aad)
        except DecryptionFailed:
            raise _no_plaintext(f"item {len(plaintexts)} (counted from 0)") from None
        return plaintexts

    def data_key(
        self, session: Session, request: requests.DataKey, key: KeyReference
    ) -> list[bytearray]:
        if not 1 <= request.length <= limits.RAW_KEY_BYTES:
            raise InvalidArgument(f"a data key has 1 to {limits.RAW_KEY_BYTES} bytes; ask for 32")
        plaintext = os.urandom(request.length)
        try:
            (box,) = self._encrypt(key, (plaintext,), request.aad)
        finally:
            secret = take_secret(plaintext)
        return [secret, bytearray(box)]

    def open_data_key(
        self, session: Session, request: requests.OpenDataKey, key: KeyReference
    ) -> bytearray:
        box, aad = checks.small(request.data, "the box"), checks.small(request.aad, "aad")
        return take_secret(_decrypt(key, box, aad))

    def rewrap(self, session: Session, request: requests.Rewrap, key: KeyReference) -> bytes:
        """A pin chooses the version to move to, not the one to move from."""
        box, aad = checks.message(request.data, _OVERHEAD), checks.small(request.aad, "aad")
        view = key.view
        versions = view.index.accepted if key.pinned else None
        if self._enforcer.may_rewrap_withdrawn(session.caller):
            withdrawn = [
                v for v in view.key.versions if v.secret and v.status in ("expired", "revoked")
            ]
            versions = [*view.index.accepted, *withdrawn] if withdrawn else versions
        plaintext = _decrypt(key, box, aad, versions=versions)
        try:
            return self._encrypt(key, (plaintext,), aad)[0]
        finally:
            wipe(take_secret(plaintext))

    def _encrypt(
        self, key: KeyReference, items: Sequence[bytes], aad: bytes, hash: str | None = None
    ) -> list[bytes]:
        checks.small(aad, "the associated data")
        if not key.view.algorithm.symmetric:
            return _rsa_encrypt(key, items, aad, hash)
        entry = key.use_for_output()
        try:
            if len(items) > 1:
                checks.leave_loop_for(items, aad=aad)
            self._usage.spend(key.view, key.version, len(items))
        except BaseException:
            entry.end_use()
            raise
        header = FORMAT + key.version.number.to_bytes(4)
        with entry as handle:
            return [b"".join((header, *handle.encrypt(item, aad))) for item in items]
