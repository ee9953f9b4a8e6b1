"""Signatures and MACs over a whole message."""

import functools
import hmac

from keystead._contracts.key_handle import KeyHandle, SignatureScheme
from keystead._kernel.kms.references import KeyReference
from keystead._kernel.mediator.callers import VERIFY_MAC
from keystead._kernel.mediator.routes import Route, on_key, quick
from keystead._kernel.mediator.session import Session
from keystead._model.algorithms import Algorithm
from keystead._model.errors import InvalidArgument, InvalidSignature, quote
from keystead._model.hashes import HASH_BYTES
from keystead._model.limits import DATA_BYTES
from keystead._operations import checks
from keystead._requests import operations as requests

_PADDINGS = ("pkcs1v15", "pss")
_QUICK_SIGNATURES = 8
_scheme = functools.cache(SignatureScheme)


def routes() -> list[Route]:
    return [
        quick(on_key(requests.Sign, sign, "sign")),
        quick(on_key(requests.SignMany, sign_many, "sign")),
        quick(on_key(requests.Verify, verify, "verify")),
        quick(on_key(requests.Mac, mac, "mac")),
        quick(on_key(requests.MacMany, mac_many, "mac")),
        quick(on_key(requests.VerifyMac, verify_mac, VERIFY_MAC)),
    ]


def mismatch() -> InvalidSignature:
    return InvalidSignature(
        "the signature or tag does not match; check the data, the key, the hash and padding, and "
        "that its version is still in use"
    )


def scheme_for(
    algorithm: Algorithm, hash: str | None, padding: str | None, prehashed: bool = False
) -> SignatureScheme:
    if algorithm.hash is None and (hash is not None or prehashed):
        raise InvalidArgument(
            f"{algorithm.name} takes the whole message; leave hash and prehashed out"
        )
    if algorithm.family == "rsa":
        padding = _PADDINGS[0] if padding is None else padding.lower()
        if padding not in _PADDINGS:
            raise InvalidArgument(f"there is no padding {quote(padding, 40)}; use pkcs1v15 or pss")
    elif padding is not None:
        raise InvalidArgument("a padding is for RSA keys; leave it out")
    return _scheme(algorithm.hash if hash is None else checks.hash_name(hash), padding, prehashed)


def _signable(data: bytes, scheme: SignatureScheme) -> bytes:
    if scheme.prehashed and scheme.hash and len(data) != HASH_BYTES[scheme.hash]:
        raise InvalidArgument(
            f"a {scheme.hash} digest has {HASH_BYTES[scheme.hash]} bytes, not {len(data)}; name "
            "the hash that made it"
        )
    return checks.message(data)


def verify_with(key: KeyReference, signature: bytes, data: bytes, scheme: SignatureScheme) -> None:
    key.first_that_works(
        key.accepted_versions(),
        lambda handle, _: handle.verify(signature, data, scheme),
        mismatch,
        public=True,
    )


def check_tag(computed: bytes, given: bytes) -> None:
    if not hmac.compare_digest(computed, given):
        raise mismatch()


def _tag(handle: KeyHandle, algorithm: Algorithm, data: bytes, hash: str | None) -> bytes:
    if hash is not None and algorithm.family != "hmac":
        raise InvalidArgument(f"{algorithm.name} takes no hash; leave it out")
    if hash is None or (hash := checks.hash_name(hash)) == algorithm.hash:
        return handle.mac(data)
    return handle.hmac(data, hash)


def verify_tag(key: KeyReference, tag: bytes, data: bytes, hash: str | None = None) -> None:
    algorithm = key.view.algorithm
    key.first_that_works(
        key.accepted_versions(),
        lambda handle, _: check_tag(_tag(handle, algorithm, data, hash), tag),
        mismatch,
    )


def sign(session: Session, request: requests.Sign, key: KeyReference) -> bytes:
    scheme = scheme_for(key.view.algorithm, request.hash, request.padding, request.prehashed)
    data = _signable(request.data, scheme)
    with key.use_for_output() as handle:
        return handle.sign(data, scheme)


def sign_many(session: Session, request: requests.SignMany, key: KeyReference) -> list[bytes]:
    scheme = scheme_for(key.view.algorithm, request.hash, request.padding, request.prehashed)
    items = [_signable(item, scheme) for item in checks.batch(request.items)]
    with key.use_for_output() as handle:
        checks.leave_loop_for(items, _QUICK_SIGNATURES)
        return [handle.sign(item, scheme) for item in items]


def verify(session: Session, request: requests.Verify, key: KeyReference) -> None:
    scheme = scheme_for(key.view.algorithm, request.hash, request.padding, request.prehashed)
    verify_with(key, checks.message(request.signature), _signable(request.data, scheme), scheme)


def mac(session: Session, request: requests.Mac, key: KeyReference) -> bytes:
    data = request.data
    if len(data) > DATA_BYTES:
        raise checks.too_large(len(data))
    with key.use_for_output() as handle:
        if request.hash is None:
            return handle.mac(data)
        return _tag(handle, key.view.algorithm, data, request.hash)


def mac_many(session: Session, request: requests.MacMany, key: KeyReference) -> list[bytes]:
    items = checks.batch(request.items)
    with key.use_for_output() as handle:
        checks.leave_loop_for(items)
        return handle.mac_many(items)


def verify_mac(session: Session, request: requests.VerifyMac, key: KeyReference) -> None:
    verify_tag(key, request.tag, checks.message(request.data), request.hash)
