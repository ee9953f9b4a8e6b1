"""Keystead's algorithms and key encodings in KMIP's terms, and back."""

from enum import Enum

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding
from kmip.core.enums import CryptographicAlgorithm, KeyFormatType, RecommendedCurve, Tags
from kmip.core.enums import CryptographicUsageMask as Usage

from keystead import InvalidArgument, spi
from keystead_kmip import _objects
from keystead_kmip._connection import Connection
from keystead_kmip._errors import OperationFailed
from keystead_kmip._ttlv import Item, Malformed

CURVES: dict[str | None, tuple[ec.EllipticCurve, Enum]] = {
    "secp256r1": (ec.SECP256R1(), RecommendedCurve.P_256),
    "secp384r1": (ec.SECP384R1(), RecommendedCurve.P_384),
    "secp521r1": (ec.SECP521R1(), RecommendedCurve.P_521),
    "secp256k1": (ec.SECP256K1(), RecommendedCurve.SECP256K1),
}
_RSA_BYTES = 4096


def hmac_algorithm(hash: str | None) -> Enum:
    found: Enum = CryptographicAlgorithm[f"HMAC_{hash}".upper().replace("-", "_")]
    return found


def key_algorithm(algorithm: spi.Algorithm, version: tuple[int, int]) -> Enum:
    if algorithm.family == "hmac":
        return hmac_algorithm(algorithm.hash)
    curved = "EC" if version >= (1, 3) else "ECDSA"
    found: Enum = CryptographicAlgorithm[
        {"rsa": "RSA", "ecdsa": curved}.get(algorithm.family, "AES")
    ]
    return found


def key_bits(algorithm: spi.Algorithm) -> int:
    if algorithm.secret_bytes:
        return algorithm.secret_bytes * 8
    return algorithm.bits or CURVES[algorithm.curve][0].key_size


def secret_usage(algorithm: spi.Algorithm) -> list[Enum]:
    if "mac" in algorithm.operations:
        return [Usage.MAC_GENERATE, Usage.MAC_VERIFY]
    if algorithm.symmetric:
        return [Usage.ENCRYPT, Usage.DECRYPT]
    return [Usage.SIGN, Usage.DECRYPT] if algorithm.family == "rsa" else [Usage.SIGN]


def public_usage(algorithm: spi.Algorithm) -> list[Enum]:
    return [Usage.VERIFY, Usage.ENCRYPT] if algorithm.family == "rsa" else [Usage.VERIFY]


def _spki(key: PublicKeyTypes) -> bytes:
    return key.public_bytes(Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)


def public_half(spec: spi.KeySpec, secret: memoryview) -> bytes:
    return _spki(spi.load_private_key(spec, secret).public_key())


def _value(block: Item) -> Item:
    return block[Tags.KEY_VALUE][Tags.KEY_MATERIAL]


def fetch_public(connection: Connection, object_id: str, algorithm: spi.Algorithm) -> bytes:
    """A SubjectPublicKeyInfo, from whichever of the usual forms the server prefers."""
    value = _value(_objects.key_block(connection, object_id, Tags.PUBLIC_KEY))
    try:
        if not value.is_structure:  # X.509 or PKCS#1
            return _spki(serialization.load_der_public_key(value.octets()))
        if modulus := value.get(Tags.MODULUS):
            exponent = value[Tags.PUBLIC_EXPONENT].number(_RSA_BYTES)
            return _spki(rsa.RSAPublicNumbers(exponent, modulus.number(_RSA_BYTES)).public_key())
        curve, point = CURVES[algorithm.curve][0], value[Tags.Q_STRING].octets()
        return _spki(ec.EllipticCurvePublicKey.from_encoded_point(curve, point))
    except (ValueError, KeyError, UnsupportedAlgorithm):
        raise Malformed(f"the public key cannot be read as {algorithm.name}") from None


def fetch_secret(connection: Connection, object_id: str, spec: spi.KeySpec) -> bytearray:
    algorithm = spec.algorithm
    if algorithm.symmetric:
        block = _objects.key_block(connection, object_id, Tags.SYMMETRIC_KEY)
    else:
        try:
            form = KeyFormatType.PKCS_8
            block = _objects.key_block(connection, object_id, Tags.PRIVATE_KEY, form)
        except OperationFailed as failed:
            if failed.reason != "KEY_FORMAT_TYPE_NOT_SUPPORTED":
                raise
            block = _objects.key_block(connection, object_id, Tags.PRIVATE_KEY)
    try:
        value = _value(block)
        if algorithm.symmetric:
            return bytearray((value[Tags.KEY] if value.is_structure else value).view())
        key = spi.load_private_key(spec, value.view())
        form, clear = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        return spi.take_secret(key.private_bytes(Encoding.DER, form, clear))
    except (ValueError, TypeError, InvalidArgument):
        raise Malformed("the private key cannot be read") from None
    finally:
        block.wipe_message()
