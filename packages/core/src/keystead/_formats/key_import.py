"""Turning what a caller imports into the forms that providers take.

The parsers are imported when a file needs them: most processes never read one.
"""

import hashlib
from collections import deque
from typing import TYPE_CHECKING

import attrs

from keystead._formats import bounds, der, errors, raw_secrets, slow_steps
from keystead._model import lazy_attrs, limits
from keystead._model.algorithms import ALGORITHMS, Algorithm
from keystead._model.errors import Error, InvalidArgument, Unavailable
from keystead._model.zeroization import wipe

if TYPE_CHECKING:
    from keystead._formats.key_types import Found

# Digests of the RSA keys that passed last, since a provider checks again what it is given.
_sound_rsa_keys: deque[bytes] = deque(maxlen=64)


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
    data: bytearray,
    algorithm: Algorithm | None,
    passphrase: bytearray | None,
    *,
    peer: bool = False,
) -> ParsedKey:
    """The key in a file, or a symmetric secret. The arguments are neither changed nor kept.

    With `peer`, an asymmetric private key is refused before anything is spent on it.
    """
    errors.check_size(len(data), limits.KEY_FILE_BYTES, "the key file")
    errors.check_size(len(passphrase or b""), limits.PASSPHRASE_BYTES, "the passphrase")
    try:
        return _read_here(data, algorithm, passphrase, peer)
    except slow_steps.ReadElsewhere:
        assert slow_steps.other_process is not None
    key: ParsedKey = slow_steps.other_process(data, algorithm, passphrase, peer)
    if key.secret and key.algorithm.name in ALGORITHMS and key.algorithm.family == "rsa":
        _sound_rsa_keys.append(hashlib.sha256(key.secret).digest())
    return key


def _read_here(
    data: bytearray, algorithm: Algorithm | None, passphrase: bytearray | None, peer: bool
) -> ParsedKey:
    if len(data) > bounds.QUICK_FILE_BYTES:
        slow_steps.before_slow_step()
    with errors.malformed_as(errors.damaged()):
        if raw_secrets.is_jwk(data):
            return _read_jwk(data, algorithm, peer)
        if algorithm and algorithm.symmetric:
            return _read_secret(data, algorithm, passphrase)
        from keystead._formats.key_files import decrypt_pkcs8, find_key
        from keystead._formats.unlocker import Unlocker

        with Unlocker(passphrase, peer=peer) as unlocker:
            if algorithm is None or algorithm.name in ALGORITHMS:
                return _finish(find_key(data, unlocker), algorithm, peer)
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
        parsed = read_key(bytearray(data), None, None, peer=True)
    except Unavailable:
        raise
    except Error as error:
        if error.args == errors.private_peer_key().args:
            raise
        raise InvalidArgument(f"cannot use the peer's key: {error}") from None
    if parsed.secret is not None or parsed.public_key is None:
        wipe(parsed.secret)
        raise errors.private_peer_key()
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


def _read_jwk(data: bytearray, algorithm: Algorithm | None, peer: bool) -> ParsedKey:
    from keystead._formats import jwk

    key = jwk.parse(data)
    if key.get("kty") != "oct":
        return _finish(jwk.read_asymmetric(key), algorithm, peer)
    algorithm, secret = jwk.read_secret(key, algorithm)
    raw_secrets.check_length(algorithm, secret)
    return ParsedKey(algorithm, secret, None, jwk.alias(key))


def _fits(actual: Algorithm, asked: Algorithm) -> bool:
    return actual.name == asked.name or (actual.curve is not None and actual.curve == asked.curve)


def _finish(found: "Found", asked: Algorithm | None, peer: bool) -> ParsedKey:
    from keystead._formats.key_types import identify, to_pkcs8

    if peer and found.private_key:
        raise errors.private_peer_key()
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
            _check_rsa(secret)
        except BaseException:
            wipe(secret)
            raise
    return ParsedKey(asked or algorithm, secret, public_key, found.alias)


def _check_rsa(pkcs8: bytearray) -> None:
    """OpenSSL's check of a key whose modulus has a supported size."""
    from cryptography.hazmat.primitives.serialization import load_der_private_key

    if (digest := hashlib.sha256(pkcs8).digest()) in _sound_rsa_keys:
        return
    with errors.malformed_as(errors.damaged("its numbers do not make an RSA key")):
        # OpenSSL tests the factors for primality first, and an oversized one can take hours.
        _, n, _, _, p, q, *_ = der.read(der.read(pkcs8).children()[2].body).children()
        if p.bit_length() + q.bit_length() - n.bit_length() not in (0, 1):
            raise ValueError("the modulus is not their product")
        slow_steps.before_slow_step()
        load_der_private_key(pkcs8, None)
    _sound_rsa_keys.append(digest)
