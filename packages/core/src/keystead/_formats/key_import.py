"""Turning what a caller imports into the forms that providers take.

The parsers are imported when a file needs them: most processes never read one.
"""

from typing import TYPE_CHECKING

import attrs

from keystead._formats import errors, raw_secrets
from keystead._model import lazy_attrs, limits
from keystead._model.algorithms import ALGORITHMS, Algorithm
from keystead._model.errors import Error, InvalidArgument
from keystead._model.zeroization import wipe

if TYPE_CHECKING:
    from keystead._formats.key_types import Found


@lazy_attrs.frozen
class ParsedKey:
    algorithm: Algorithm
    secret: bytearray | None = attrs.field(repr=False)
    """Raw bytes or unencrypted PKCS#8 DER, for the caller to wipe. None for a public key."""
    public_key: bytes | None
    """SubjectPublicKeyInfo DER, in canonical form."""
    alias: str | None = None
    """The `kid` of a JWK."""


def read_key(
    data: bytearray, algorithm: Algorithm | None, passphrase: bytearray | None
) -> ParsedKey:
    """The key in a file, or a symmetric secret. The arguments are neither changed nor kept."""
    errors.check_size(len(data), limits.KEY_FILE_BYTES, "the key file")
    errors.check_size(len(passphrase or b""), limits.PASSPHRASE_BYTES, "the passphrase")
    with errors.malformed_as(errors.damaged()):
        if raw_secrets.is_jwk(data):
            return _read_jwk(data, algorithm)
        if algorithm and algorithm.symmetric:
            return _read_secret(data, algorithm, passphrase)
        from keystead._formats.key_files import decrypt_pkcs8, find_key
        from keystead._formats.unlocker import Unlocker

        with Unlocker(passphrase) as unlocker:
            if algorithm is None or algorithm.name in ALGORITHMS:
                return _finish(find_key(data, unlocker), algorithm)
            # Only its provider can read the key, but what `export` encrypted must come back in.
            if (plain := decrypt_pkcs8(data, unlocker)) is None:
                _refuse_passphrase(algorithm, passphrase)
            return ParsedKey(algorithm, bytearray(plain or data), None)


def read_peer_key(data: bytes, algorithm: Algorithm) -> bytes:
    """A peer's public key, from a key file or a bare point, as SubjectPublicKeyInfo DER."""
    from cryptography.hazmat.primitives.asymmetric import ec, x25519

    from keystead._formats.jwk import CURVES
    from keystead._formats.key_types import to_spki

    if algorithm.family == "x25519" and len(data) == 32:
        return to_spki(x25519.X25519PublicKey.from_public_bytes(bytes(data)))
    curve = next((curve for curve in CURVES.values() if curve.name == algorithm.curve), None)
    if curve and data[:1] in (b"\2", b"\3", b"\4"):
        off_curve = InvalidArgument(
            f"the peer's key is not a point on {curve.name}; check which curve the peer uses"
        )
        with errors.malformed_as(off_curve):
            return to_spki(ec.EllipticCurvePublicKey.from_encoded_point(curve, bytes(data)))
    if algorithm.name not in ALGORITHMS:
        return _without_armor(data)  # only its provider can read it
    try:
        parsed = read_key(bytearray(data), None, None)
    except Error as error:
        raise InvalidArgument(f"cannot use the peer's key: {error}") from None
    if parsed.secret is not None or parsed.public_key is None:
        wipe(parsed.secret)
        raise InvalidArgument("the peer's key is a private one; pass only its public key")
    if not _fits(parsed.algorithm, algorithm):
        raise InvalidArgument(
            f"the peer's key is {parsed.algorithm.name}, which does not go with {algorithm.name}; "
            "both sides need keys of one kind"
        )
    return parsed.public_key


def _without_armor(data: bytes) -> bytes:
    from keystead._formats import pem
    from keystead._formats.unlocker import Unlocker

    if b"-BEGIN " not in data:
        return bytes(data)
    wrong = InvalidArgument("the peer's key is not one PEM public key; pass only that, or its DER")
    with errors.malformed_as(wrong), Unlocker(None) as scratch:
        ((label, text),) = pem.blocks(pem.plain_text(data, scratch))
        if label != "PUBLIC KEY":
            raise wrong
        return bytes(pem.decode_base64(text, scratch))


def _read_secret(data: bytearray, algorithm: Algorithm, passphrase: bytearray | None) -> ParsedKey:
    if raw_secrets.is_key_file(data):
        raise InvalidArgument(
            f"this is a PEM or OpenSSH key file, not a raw {algorithm.name} secret; "
            "leave the algorithm out"
        )
    if algorithm.family == "seed" and raw_secrets.resembles_phrase(data):
        from keystead._formats.bip39 import seed_from_phrase

        return ParsedKey(algorithm, seed_from_phrase(data, passphrase), None)
    raw_secrets.check_length(algorithm, data)
    _refuse_passphrase(algorithm, passphrase)
    return ParsedKey(algorithm, bytearray(data), None)


def _refuse_passphrase(algorithm: Algorithm, passphrase: bytearray | None) -> None:
    # Ignoring it would turn an encrypted file into a key that nobody meant.
    if passphrase:
        raise InvalidArgument(
            f"{algorithm.name} keys are taken as they are, without a passphrase; leave it out, "
            "and decrypt the file first if it is encrypted"
        )


def _read_jwk(data: bytearray, algorithm: Algorithm | None) -> ParsedKey:
    from keystead._formats import jwk

    key = jwk.parse(data)
    if key.get("kty") != "oct":
        return _finish(jwk.read_asymmetric(key), algorithm)
    algorithm, secret = jwk.read_secret(key, algorithm)
    raw_secrets.check_length(algorithm, secret)
    return ParsedKey(algorithm, secret, None, jwk.alias(key))


def _fits(actual: Algorithm, asked: Algorithm) -> bool:
    return actual.name == asked.name or (actual.curve is not None and actual.curve == asked.curve)


def _finish(found: "Found", asked: Algorithm | None) -> ParsedKey:
    from cryptography.hazmat.primitives.serialization import load_der_private_key

    from keystead._formats.key_types import identify, to_pkcs8

    algorithm, public_key = identify(found.public_key)
    if asked and not _fits(algorithm, asked):
        raise InvalidArgument(
            f"the file holds a key for {algorithm.name}, not {asked.name}; "
            "check the file, or leave the algorithm out"
        )
    if found.for_agreement and not asked and algorithm.family == "ecdsa":
        name = algorithm.name.replace("ECDSA", "ECDH")
        if name not in ALGORITHMS:
            raise errors.unsupported_type(name)
        algorithm = ALGORITHMS[name]
    secret = to_pkcs8(found.private_key) if found.private_key else None
    if secret and algorithm.family == "rsa":
        try:
            load_der_private_key(secret, None)  # the slow check, once the size is known to be sane
        except ValueError:
            wipe(secret)
            raise errors.damaged("its numbers do not make an RSA key") from None
    return ParsedKey(asked or algorithm, secret, public_key, found.alias)
