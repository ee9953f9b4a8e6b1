"""Which algorithm a key belongs to, and loading the keys of the supported ones."""

import hashlib

import attrs
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes

from keystead._formats import bounds, der, errors
from keystead._formats.unlocker import Unlocker
from keystead._model import lazy_attrs
from keystead._model.algorithms import ALGORITHMS, Algorithm
from keystead._model.errors import Unsupported
from keystead._model.zeroization import take_secret

_RSA = ("1.2.840.113549.1.1.1", "1.2.840.113549.1.1.10")
_EC = "1.2.840.10045.2.1"
_TYPES = {
    "1.3.101.110": "X25519",
    "1.3.101.111": "X448",
    "1.3.101.112": "Ed25519",
    "1.3.101.113": "Ed448",
    "1.2.840.10040.4.1": "DSA",
    "1.2.840.113549.1.3.1": "DH",
    "1.2.840.10046.2.1": "DH",
    "2.16.840.1.101.3.4.3.17": "ML-DSA-44",
    "2.16.840.1.101.3.4.3.18": "ML-DSA-65",
    "2.16.840.1.101.3.4.3.19": "ML-DSA-87",
    **{f"2.16.840.1.101.3.4.3.{arc}": "SLH-DSA" for arc in range(20, 32)},
    "2.16.840.1.101.3.4.4.1": "ML-KEM-512",
    "2.16.840.1.101.3.4.4.2": "ML-KEM-768",
    "2.16.840.1.101.3.4.4.3": "ML-KEM-1024",
}
_CURVES = {
    "1.2.840.10045.3.1.1": "ECDSA-P192 (P-192, secp192r1)",
    "1.3.132.0.33": "ECDSA-P224 (P-224, secp224r1)",
    "1.2.840.10045.3.1.7": "ECDSA-P256",
    "1.3.132.0.34": "ECDSA-P384",
    "1.3.132.0.35": "ECDSA-P521",
    "1.3.132.0.10": "ECDSA-secp256k1",
    "1.3.36.3.3.2.8.1.1.7": "ECDSA-brainpoolP256r1",
    "1.3.36.3.3.2.8.1.1.11": "ECDSA-brainpoolP384r1",
    "1.3.36.3.3.2.8.1.1.13": "ECDSA-brainpoolP512r1",
    "1.2.156.10197.1.301": "SM2",
}


@lazy_attrs.frozen
class Found:
    """One key or certificate in a file. An RSA private key has not been validated yet."""

    public_key: bytes
    private_key: PrivateKeyTypes | None = attrs.field(default=None, repr=False)
    subject: bytes | None = None
    issuer: bytes | None = None
    alias: str | None = None
    for_agreement: bool = False

    @classmethod
    def private(cls, key: PrivateKeyTypes) -> "Found":
        return cls(to_spki(key.public_key()), key)


def to_spki(key: PublicKeyTypes) -> bytes:
    return key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def to_pkcs8(key: PrivateKeyTypes) -> bytearray:
    return take_secret(
        key.private_bytes(
            serialization.Encoding.DER,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
    )


def supported(name: str) -> Algorithm:
    if name not in ALGORITHMS:
        raise errors.unsupported_type(name)
    return ALGORITHMS[name]


def _curve_name(parameters: der.Element) -> str:
    if parameters.tag != der.OID:
        return "EC"  # spelled out; `cryptography` recognizes the standard curves
    return _CURVES.get(parameters.oid(), f"EC on the curve {parameters.oid()}")


def type_name(identifier: der.Element) -> str:
    """What an AlgorithmIdentifier names. RSA and EC need the key itself to say more."""
    name, *parameters = identifier.children()
    if name.oid() == _EC:
        return _curve_name(parameters[0])
    return "RSA" if name.oid() in _RSA else _TYPES.get(name.oid(), f"OID {name.oid()}")


def _rsa(modulus: der.Element) -> Algorithm:
    return supported(f"RSA-{int.from_bytes(modulus.body).bit_length()}")


def _unnamed_curve() -> Unsupported:
    return errors.unsupported_type("EC on a curve given by explicit parameters")


def identify(public_key: der.Bytes) -> tuple[Algorithm, bytes]:
    """The algorithm of a SubjectPublicKeyInfo, and the key checked and in canonical form."""
    errors.check_size(len(public_key), bounds.ENCODED_KEY_BYTES, "the key")
    identifier, bits = der.read(public_key).children()
    name = type_name(identifier)
    if name == "RSA":
        name = _rsa(der.read(bits.body[1:]).children()[0]).name
    elif name != "EC":
        supported(name)
    try:
        canonical = to_spki(serialization.load_der_public_key(bytes(public_key)))
    except UnsupportedAlgorithm:
        raise _unnamed_curve() from None
    if name == "EC":
        name = type_name(der.read(canonical).children()[0])
    return supported(name), canonical


def load_private(key: der.Element, unlocker: Unlocker) -> Found:
    """PKCS#8, PKCS#1 or SEC1. The type comes first, because loading some types is slow."""
    errors.check_size(len(key.whole), bounds.ENCODED_KEY_BYTES, "the key")
    fields = key.children()
    rsa_fields = None
    if fields[1].tag == der.SEQUENCE:
        name = type_name(fields[1])
        if name == "RSA":
            rsa_fields = der.read(fields[2].body).children()
        elif name != "EC" and supported(name).family in ("ml-dsa", "ml-kem"):
            return _load_lattice(name, key, unlocker)
    elif fields[1].tag == der.OCTET_STRING:
        if (name := _curve_name(fields[2].children()[0])) != "EC":
            supported(name)
    elif len(fields) == 6:
        raise errors.unsupported_type("DSA")
    else:
        rsa_fields = fields
    if rsa_fields:
        _rsa(rsa_fields[1])
        if len(rsa_fields) > 9:
            raise errors.unsupported_type("RSA with more than two primes")
    try:
        return Found.private(
            serialization.load_der_private_key(key.whole, None, unsafe_skip_rsa_key_validation=True)
        )
    except UnsupportedAlgorithm:
        raise _unnamed_curve() from None


def _load_lattice(name: str, key: der.Element, unlocker: Unlocker) -> Found:
    """The file has a seed, an expanded key, or both, as OpenSSL writes it by default."""
    _, identifier, content, *_ = key.children()
    choice = der.read(content.body)
    if choice.tag == der.OCTET_STRING:
        raise Unsupported(
            f"the file has the expanded {name} key without its seed, which is not supported; "
            "export the key again with the seed"
        )
    if choice.tag != der.SEQUENCE:
        return Found.private(serialization.load_der_private_key(key.whole, None))
    seed, expanded = choice.children()
    wrapped = unlocker.hold(
        der.encode(der.OCTET_STRING, unlocker.hold(der.encode(0x80, seed.body)))
    )
    short = unlocker.hold(der.encode(der.SEQUENCE, b"\2\1\0", identifier.whole, wrapped))
    found = Found.private(serialization.load_der_private_key(short, None))
    public = der.read(found.public_key).children()[1].body[1:]
    # An expanded ML-DSA key holds the hash of its public key, and an ML-KEM one the key itself.
    witness = hashlib.shake_256(public).digest(64) if name.startswith("ML-DSA") else public
    if witness not in unlocker.hold(bytearray(expanded.body)):
        raise errors.damaged("its seed and its expanded key do not belong together")
    return found


def load_certificate(certificate: der.Element) -> Found:
    """Only the key and the names are read: nothing is said about trust or validity."""
    fields = certificate.children()[0].children()
    if fields[0].tag == der.EXPLICIT_0:
        del fields[0]
    _, _, issuer, _, subject, public_key, *_ = fields
    return Found(bytes(public_key.whole), subject=bytes(subject.whole), issuer=bytes(issuer.whole))
