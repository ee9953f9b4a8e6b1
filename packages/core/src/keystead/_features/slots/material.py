"""From a deployment to its key: decoded, decrypted, checked against the hash, and parsed."""

import binascii
import hashlib
import hmac
from collections.abc import Callable

from keystead._contracts.key_handle import KeySpec
from keystead._contracts.provider import KeyData, Provider
from keystead._features.slots.deployment import Deployment, SlotFiles
from keystead._features.slots.fields import Fields, hex_digits
from keystead._formats.key_import import ParsedKey, read_key
from keystead._model.algorithms import ALGORITHMS, Algorithm
from keystead._model.errors import (
    ConfigError,
    DecryptionFailed,
    Error,
    Unavailable,
    Unsupported,
    quote,
)
from keystead._model.zeroization import take_secret, wipe

Unwrap = Callable[[bytes, memoryview], bytearray]
"""Takes the nonce, and the ciphertext with its tag."""


def hash_reveals(algorithm: Algorithm, material: bytearray) -> bool:
    """HMAC replaces a key longer than its block by the key's hash, which is then as good."""
    return algorithm.name == "HMAC-SHA256" and len(material) > 64


def _decode(inline_key: str) -> bytearray:
    if (digits := hex_digits(inline_key)) is not None:
        return bytearray.fromhex(digits)
    return take_secret(binascii.a2b_base64(inline_key.replace("-", "+").replace("_", "/") + "=="))


def _decrypt(data: bytearray, deployment: Deployment, unwrap: Unwrap, source: str) -> bytearray:
    kek = deployment.fields.kek
    assert kek is not None
    try:
        if kek.nonce is None:
            raise ConfigError(
                f"{source} is said to be under the slot {quote(kek.slot)}, but kek.iv is missing; "
                "add it, or provision the slot"
            )
        return unwrap(kek.nonce, memoryview(data))
    except DecryptionFailed:
        raise ConfigError(
            f"{source} does not decrypt under the slot {quote(kek.slot)}; check kek.iv, and that "
            "neither key was replaced without the other"
        ) from None
    finally:
        wipe(data)  # it may be a key in the clear after all


def parse_material(
    data: bytearray, algorithm: Algorithm, format: str | None, source: str
) -> ParsedKey:
    if not data:
        raise ConfigError(f"{source} is empty; restore it, or provision the slot")
    if format and algorithm.name in ALGORITHMS and (format == "raw") != algorithm.symmetric:
        raise ConfigError(
            f"{source} cannot be {format} for {algorithm.name}; set key_format to "
            + ("raw" if algorithm.symmetric else "pem or der")
        )
    try:
        return read_key(data, algorithm, None)
    except Unavailable:
        raise
    except Error as error:
        raise ConfigError(f"{source} cannot be used: {error}") from None


def in_backend(provider: Provider, type: str, spec: KeySpec, fields: Fields) -> KeyData | None:
    """The key, if this provider has it already. None if it is to be given the material."""
    if fields.held:
        if fields.held.type != type or not provider.external:
            raise Unsupported(
                f"the slot's key is in a backend of the type {quote(fields.held.type)}; list that "
                "provider for the slot"
            )
        return KeyData(bytearray(fields.held.reference), fields.held.public_key)
    if fields.for_provider:
        try:
            return provider.adopt(spec, fields.for_provider)
        except Unsupported:
            if not fields.has_material:
                raise
    return None


def read_material(
    files: SlotFiles, deployment: Deployment, algorithm: Algorithm, unwrap: Unwrap
) -> ParsedKey:
    """The key of a deployment that `has_material`. The caller wipes its secret."""
    fields = deployment.fields
    if fields.inline_key is None:
        data, source = files.key_bytes(deployment), f"the key file {quote(fields.key_path)}"
    else:
        data, source = _decode(fields.inline_key), f"the key in {quote(files.path)}"
    if fields.kek:
        data = _decrypt(data, deployment, unwrap, source)
    try:
        if fields.hash and not hmac.compare_digest(hashlib.sha256(data).digest(), fields.hash):
            raise ConfigError(
                f"{source} does not match the hash in {quote(files.path)}; restore the key, or "
                "update the hash if it was replaced on purpose"
            )
        return parse_material(data, algorithm, fields.key_format, source)
    finally:
        wipe(data)
