"""Handles on private keys. Parsing one is slow, so OpenSSL holds it until the release."""

from collections.abc import Callable
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import (
    ec,
    ed25519,
    mldsa,
    mlkem,
    padding,
    rsa,
    utils,
    x25519,
)
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from keystead import DecryptionFailed, InvalidArgument, Unsupported, spi
from keystead_openssl._hashes import find_hash

CURVES: dict[str, ec.EllipticCurve] = {
    curve.name: curve for curve in (ec.SECP256R1(), ec.SECP384R1(), ec.SECP521R1(), ec.SECP256K1())
}
_GENERATORS: dict[str, Callable[[], PrivateKeyTypes]] = {
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "X25519": x25519.X25519PrivateKey.generate,
    "ML-DSA-44": mldsa.MLDSA44PrivateKey.generate,
    "ML-DSA-65": mldsa.MLDSA65PrivateKey.generate,
    "ML-DSA-87": mldsa.MLDSA87PrivateKey.generate,
    "ML-KEM-768": mlkem.MLKEM768PrivateKey.generate,
    "ML-KEM-1024": mlkem.MLKEM1024PrivateKey.generate,
}


def pkcs8(key: PrivateKeyTypes) -> bytearray:
    return spi.take_secret(
        key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, serialization.NoEncryption())
    )


def _spki(key: PrivateKeyTypes) -> bytes:
    return key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


def _parse(der: memoryview) -> PrivateKeyTypes:
    try:
        return serialization.load_der_private_key(der, None, unsafe_skip_rsa_key_validation=True)
    except (ValueError, TypeError, UnsupportedAlgorithm):  # TypeError: it is encrypted
        raise InvalidArgument(
            "the private key is damaged or of an unknown type; pass unencrypted PKCS#8"
        ) from None


class _Private(spi.PublicKeyHandle):
    __slots__ = ("_key", "quick")

    def __init__(self, spec: spi.KeySpec, key: PrivateKeyTypes) -> None:
        super().__init__(spec, _spki(key))  # refuses a key of another algorithm
        self._key: Any = key
        self.quick = spec.algorithm.name in ("Ed25519", "ECDSA-P256")

    def export(self) -> bytearray:
        return pkcs8(self._key)

    def release(self) -> None:
        del self._key


class _EdDsa(_Private):
    __slots__ = ()

    def sign(self, data: bytes, scheme: spi.SignatureScheme) -> bytes:
        signature: bytes = self._key.sign(data)
        return signature


class _MlDsaSigner:
    """FIPS 204 lets the message be hashed apart from the signature, so it need not be held."""

    def __init__(self, key: Any) -> None:
        self._key = key
        self._mu = mldsa.MLDSAMuHasher(key.public_key())

    def update(self, data: bytes) -> None:
        self._mu.update(data)

    def finalize(self) -> bytes:
        key, self._key = self._key, None
        signature: bytes = key.sign_mu(self._mu.finalize())
        return signature

    def abort(self) -> None:
        self._key = None


class _MlDsa(_Private):
    __slots__ = ()

    def sign(self, data: bytes, scheme: spi.SignatureScheme) -> bytes:
        signature: bytes = self._key.sign(data)
        return signature

    def sign_stream(self, scheme: spi.SignatureScheme) -> spi.Accumulator[bytes]:
        return _MlDsaSigner(self._key)


class _Ecdsa(_Private):
    __slots__ = ()
    _key: ec.EllipticCurvePrivateKey

    def sign(self, data: bytes, scheme: spi.SignatureScheme) -> bytes:
        hash = find_hash(scheme.hash)
        return self._key.sign(data, ec.ECDSA(utils.Prehashed(hash) if scheme.prehashed else hash))


class _Rsa(_Private):
    __slots__ = ()
    _key: rsa.RSAPrivateKey

    def sign(self, data: bytes, scheme: spi.SignatureScheme) -> bytes:
        hash = find_hash(scheme.hash)
        pad = (
            padding.PSS(padding.MGF1(hash), padding.PSS.DIGEST_LENGTH)  # the salt that JOSE wants
            if scheme.padding == "pss"
            else padding.PKCS1v15()
        )
        return self._key.sign(data, pad, utils.Prehashed(hash) if scheme.prehashed else hash)

    def oaep_decrypt(self, data: bytes, hash: str, label: bytes) -> bytes:
        digest = find_hash(hash)
        oaep = padding.OAEP(padding.MGF1(digest), digest, label or None)
        try:
            return self._key.decrypt(data, oaep)
        except UnsupportedAlgorithm:
            raise Unsupported(f"RSA-OAEP does not work with {hash}; use sha256") from None
        except ValueError:
            raise DecryptionFailed("the ciphertext does not open") from None


class _Agreement(_Private):
    __slots__ = ()

    def agree(self, peer_public_key: bytes) -> bytearray:
        how = (ec.ECDH(),) if isinstance(self._key, ec.EllipticCurvePrivateKey) else ()
        try:
            peer = serialization.load_der_public_key(peer_public_key)
            return spi.take_secret(self._key.exchange(*how, peer))
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise InvalidArgument(
                "the peer's public key is not a valid point on this key's curve; "
                "pass a public key of the same algorithm"
            ) from None

    def decapsulate(self, ciphertext: bytes) -> bytearray:
        raise Unsupported("only ML-KEM keys decapsulate; use agree")


class _MlKem(_Private):
    __slots__ = ()

    def agree(self, peer_public_key: bytes) -> bytearray:
        raise Unsupported("an ML-KEM key takes no peer's key; use encapsulate and decapsulate")

    def decapsulate(self, ciphertext: bytes) -> bytearray:
        try:
            return spi.take_secret(self._key.decapsulate(ciphertext))
        except ValueError:
            raise DecryptionFailed("the ciphertext does not open") from None


_HANDLES: dict[str, type[_Private]] = {
    "eddsa": _EdDsa,
    "ml-dsa": _MlDsa,
    "ecdsa": _Ecdsa,
    "rsa": _Rsa,
    "x25519": _Agreement,
    "ecdh": _Agreement,
    "ml-kem": _MlKem,
}


def generate(algorithm: spi.Algorithm) -> spi.KeyData:
    key: PrivateKeyTypes
    if algorithm.bits:
        key = rsa.generate_private_key(65537, algorithm.bits)
    elif algorithm.curve:
        key = ec.generate_private_key(CURVES[algorithm.curve])
    else:
        key = _GENERATORS[algorithm.name]()
    return spi.KeyData(pkcs8(key), _spki(key))


def import_key(spec: spi.KeySpec, der: memoryview) -> spi.KeyData:
    key = spi.load_private_key(spec, der)
    return spi.KeyData(pkcs8(key), _spki(key))


def load(spec: spi.KeySpec, der: memoryview) -> spi.KeyHandle:
    """The key was validated when it came in, and has been sealed since."""
    return _HANDLES[spec.algorithm.family](spec, _parse(der))
