"""Keys as PKCS#11 attributes, and back."""

from typing import Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from keystead.spi import Algorithm, KeySpec
from keystead_pkcs11._reference import object_id
from keystead_pkcs11._wire import Template

KEY_TYPES = {
    "aead": "AES",
    "cmac": "AES",
    "hmac": "GENERIC_SECRET",
    "ecdsa": "EC",
    "eddsa": "EC_EDWARDS",
    "rsa": "RSA",
}
CURVES: dict[str | None, tuple[ec.EllipticCurve, bytes]] = {
    curve.name: (curve, bytes.fromhex(oid))
    for curve, oid in (
        (ec.SECP256R1(), "06082a8648ce3d030107"),
        (ec.SECP384R1(), "06052b81040022"),
        (ec.SECP521R1(), "06052b81040023"),
        (ec.SECP256K1(), "06052b8104000a"),
    )
}
PUBLIC_COMPONENTS = {
    "ecdsa": ("EC_PARAMS", "EC_POINT"),
    "eddsa": ("EC_PARAMS", "EC_POINT"),
    "rsa": ("MODULUS", "PUBLIC_EXPONENT"),
}
SECRET_COMPONENTS = dict.fromkeys(KEY_TYPES, ("VALUE",)) | {
    "rsa": (
        *("PUBLIC_EXPONENT", "PRIME_1", "PRIME_2", "PRIVATE_EXPONENT"),
        *("EXPONENT_1", "EXPONENT_2", "COEFFICIENT"),
    )
}
_ED25519 = (bytes.fromhex("06032b6570"), b"\x13\x0cedwards25519")  # by OID, and by name
_LABEL_BYTES = 128


def curve_parameters(algorithm: Algorithm) -> tuple[bytes, ...]:
    """The spellings of the algorithm's CKA_EC_PARAMS, ours first."""
    return _ED25519 if algorithm.family == "eddsa" else (CURVES[algorithm.curve][1],)


def _common(spec: KeySpec, object_class: str) -> Template:
    label = "".join(c if c.isprintable() else "?" for c in spec.label or "keystead")
    return {
        "CLASS": object_class,
        "KEY_TYPE": KEY_TYPES[spec.algorithm.family],
        "TOKEN": spec.persistent,
        "ID": object_id(spec),
        "LABEL": label.encode()[:_LABEL_BYTES].decode(errors="ignore").encode(),
        "DERIVE": False,
    }


def secret_template(spec: KeySpec) -> Template:
    """For a secret or private key. Every use is spelled out: tokens default to allowing it."""
    family = spec.algorithm.family
    template = _common(spec, "SECRET_KEY" if spec.algorithm.symmetric else "PRIVATE_KEY") | {
        "PRIVATE": True,
        "SENSITIVE": True,
        "EXTRACTABLE": spec.exportable,
        "SIGN": family != "aead",
        "DECRYPT": family in ("aead", "rsa"),
        "UNWRAP": False,
    }
    if spec.algorithm.symmetric:
        template |= {"ENCRYPT": family == "aead", "VERIFY": family != "aead", "WRAP": False}
    return template


def public_template(spec: KeySpec) -> Template:
    usage = {"VERIFY": True, "ENCRYPT": spec.algorithm.family == "rsa", "WRAP": False}
    return _common(spec, "PUBLIC_KEY") | {"PRIVATE": False} | usage


def _big(number: int) -> bytes:
    return number.to_bytes((number.bit_length() + 7) // 8, "big")


def _octet_string(content: bytes) -> bytes:
    return b"\x04" + b"\x81" * (len(content) > 127) + bytes([len(content)]) + content


def raw_point(key: Any) -> bytes:
    if isinstance(key, ed25519.Ed25519PublicKey):
        return key.public_bytes_raw()
    how = serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
    return bytes(key.public_bytes(*how))


def public_components(key: Any) -> Template:
    if isinstance(key, rsa.RSAPublicKey):
        numbers = key.public_numbers()
        return {"MODULUS": _big(numbers.n), "PUBLIC_EXPONENT": _big(numbers.e)}
    edwards = isinstance(key, ed25519.Ed25519PublicKey)
    parameters = _ED25519[0] if edwards else CURVES[key.curve.name][1]
    return {"EC_PARAMS": parameters, "EC_POINT": _octet_string(raw_point(key))}


def private_components(key: Any) -> Template:
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return {"EC_PARAMS": _ED25519[0], "VALUE": key.private_bytes_raw()}
    numbers = key.private_numbers()
    if isinstance(key, ec.EllipticCurvePrivateKey):
        value = numbers.private_value.to_bytes((key.curve.key_size + 7) // 8, "big")
        return {"EC_PARAMS": CURVES[key.curve.name][1], "VALUE": value}
    return public_components(key.public_key()) | {
        "PRIVATE_EXPONENT": _big(numbers.d),
        "PRIME_1": _big(numbers.p),
        "PRIME_2": _big(numbers.q),
        "EXPONENT_1": _big(numbers.dmp1),
        "EXPONENT_2": _big(numbers.dmq1),
        "COEFFICIENT": _big(numbers.iqmp),
    }


def private_key_from(algorithm: Algorithm, components: Template) -> Any:
    """An RSA key is not checked."""
    if algorithm.family == "eddsa":  # some tokens put the seed in an OCTET STRING
        return ed25519.Ed25519PrivateKey.from_private_bytes(components["VALUE"][-32:])
    numbers = [int.from_bytes(components[name]) for name in SECRET_COMPONENTS[algorithm.family]]
    if algorithm.family == "ecdsa":
        return ec.derive_private_key(numbers[0], CURVES[algorithm.curve][0])
    e, p, q, d, dp, dq, inverse = numbers
    public = rsa.RSAPublicNumbers(e, p * q)
    private = rsa.RSAPrivateNumbers(p, q, d, dp, dq, inverse, public)
    return private.private_key(unsafe_skip_rsa_key_validation=True)


def spki(key: Any) -> bytes:
    how = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    return bytes(key.public_bytes(*how))


def pkcs8(key: Any) -> bytes:
    how = serialization.Encoding.DER, serialization.PrivateFormat.PKCS8
    return bytes(key.private_bytes(*how, serialization.NoEncryption()))


def public_key_from(algorithm: Algorithm, components: Template) -> Any:
    """None if the components are absent, or of another curve or size."""
    try:
        if algorithm.family == "rsa":
            n, e = (int.from_bytes(components[name], "big") for name in PUBLIC_COMPONENTS["rsa"])
            key = rsa.RSAPublicNumbers(e, n).public_key()
            return key if key.key_size == algorithm.bits else None
        if components["EC_PARAMS"] not in curve_parameters(algorithm):
            return None
        # The point should be in an OCTET STRING, and some tokens leave that out.
        point = components["EC_POINT"]
        if algorithm.family == "eddsa":
            return ed25519.Ed25519PublicKey.from_public_bytes(point[-32:])
        curve = CURVES[algorithm.curve][0]
        length = 1 + 2 * ((curve.key_size + 7) // 8)
        return ec.EllipticCurvePublicKey.from_encoded_point(curve, point[-length:])
    except (KeyError, ValueError):
        return None
