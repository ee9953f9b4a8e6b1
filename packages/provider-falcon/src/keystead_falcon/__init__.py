"""Falcon signatures for Keystead, in the encoding of c-fn-dsa."""

from collections.abc import Iterable

import py_fn_dsa as fndsa  # type: ignore[import-untyped]

from keystead import InvalidArgument, InvalidSignature, Unsupported, spi
from keystead_falcon._encoding import pkcs8, spki, without_armour
from keystead_falcon._pairwise_test import is_pair

__all__ = ["FalconProvider"]

# The logarithm of the degree, and the bytes of a signing key and of a verifying key.
_PARAMETERS = {"Falcon-512": (9, 1345, 897), "Falcon-1024": (10, 2369, 1793)}


def _parameters(spec: spi.KeySpec) -> tuple[int, int, int]:
    if spec.algorithm.name not in _PARAMETERS:
        raise Unsupported("it has Falcon keys only; choose another provider")
    return _PARAMETERS[spec.algorithm.name]


def _not_a_key(spec: spi.KeySpec) -> InvalidArgument:
    return InvalidArgument(
        f"this is no {spec.algorithm.name} key in the encoding of c-fn-dsa; "
        "pass an intact, unencrypted key file that Keystead wrote"
    )


class _PublicKey(spi.KeyHandle):
    def __init__(self, spec: spi.KeySpec, public_key: bytes) -> None:
        logn, _, public_bytes = _parameters(spec)
        self._public = fndsa.VerifyKey(logn, public_key[-public_bytes:])
        if public_key != spki(logn, self._public.key_data):
            raise _not_a_key(spec)

    def verify(self, signature: bytes, data: bytes, scheme: spi.SignatureScheme) -> None:
        if not fndsa.verify(self._public, bytes(signature), bytes(data)):
            raise InvalidSignature("the signature does not match; check the data and the key")


class _PrivateKey(_PublicKey):
    def __init__(self, spec: spi.KeySpec, blob: memoryview) -> None:
        logn, secret_bytes, public_bytes = _parameters(spec)
        super().__init__(spec, spki(logn, bytes(blob[-public_bytes:])))
        self._blob = blob
        self._secret = blob[-secret_bytes - public_bytes : -public_bytes]

    def sign(self, data: bytes, scheme: spi.SignatureScheme) -> bytes:
        return bytes(fndsa.sign(fndsa.SigningKey(self._public.logn, self._secret), bytes(data)))

    def export(self) -> bytearray:
        return bytearray(self._blob)

    def release(self) -> None:
        del self._blob, self._secret


class FalconProvider(spi.Provider):
    """Falcon-512 and Falcon-1024 keys, in this process. It has no settings.

    A blob is PKCS#8 DER that holds the signing key and then the verifying key. The methods take,
    return and raise what `keystead.spi.Provider` documents.
    """

    def algorithms(self) -> Iterable[spi.Algorithm]:
        return [spi.Algorithm(name, frozenset({"sign", "verify"})) for name in _PARAMETERS]

    def generate(self, spec: spi.KeySpec) -> spi.KeyData:
        logn, _, _ = _parameters(spec)
        public, secret = fndsa.keygen(logn)
        blob = spi.take_secret(pkcs8(logn, secret.key_data + public.key_data))
        return spi.KeyData(blob, spki(logn, public.key_data))

    def import_key(self, spec: spi.KeySpec, secret: memoryview) -> spi.KeyData:
        logn, secret_bytes, public_bytes = _parameters(spec)
        der = without_armour(bytes(secret))
        public_key = spki(logn, der[-public_bytes:])
        if der == public_key:
            return spi.KeyData(None, public_key)
        pair = der[-secret_bytes - public_bytes :]
        if der != pkcs8(logn, pair) or not is_pair(logn, pair, secret_bytes):
            raise _not_a_key(spec)
        return spi.KeyData(bytearray(der), public_key)

    def load(self, spec: spi.KeySpec, blob: memoryview, public_key: bytes | None) -> spi.KeyHandle:
        return _PrivateKey(spec, blob)

    def load_public(self, spec: spi.KeySpec, public_key: bytes) -> spi.KeyHandle:
        return _PublicKey(spec, public_key)


@spi.hookimpl
def keystead_provider() -> spi.Plugin[spi.Provider]:
    """Register the provider type `falcon`.

    Returns:
        The plugin that creates a `FalconProvider`.
    """
    return spi.Plugin(contract=1, create=lambda settings, context: FalconProvider())
