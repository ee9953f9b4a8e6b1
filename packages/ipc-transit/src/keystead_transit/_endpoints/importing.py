"""wrapping_key, import and import_version: RSA-OAEP around an AES key, and AES-KWP under that."""

import contextlib
from collections.abc import Iterator

from keystead import (
    AlreadyExists,
    Client,
    DecryptionFailed,
    InvalidArgument,
    Key,
    NotFound,
    Unsupported,
    spi,
)
from keystead_transit import _kinds
from keystead_transit._calls import Call, Data
from keystead_transit._encoding import decode
from keystead_transit._endpoints.keys import KEY_OPTIONS, check_derivable, check_key_options
from keystead_transit._fields import boolean, text
from keystead_transit._kinds import Kind
from keystead_transit._refusals import Failure, Refusal, shown, unsupported
from keystead_transit._routing import endpoint

_WRAPPING_KEY = _kinds.OWN_PREFIX + "wrapping-key"
_RSA_BYTES = 512
_MATERIAL: Data = {"ciphertext": text, "public_key": text, "hash_function": text}


def _wrapping_key(client: Client) -> Key:
    with contextlib.suppress(NotFound):
        return client.key(_WRAPPING_KEY)
    with contextlib.suppress(AlreadyExists):
        return client.create_key(
            _WRAPPING_KEY, "RSA-4096", operations=["decrypt"], labels=_kinds.LABELS
        )
    return client.key(_WRAPPING_KEY)


@endpoint("GET", "wrapping_key")
def wrapping_key(call: Call) -> Data:
    with _wrapping_key(call.client) as key:
        return {"public_key": key.public_key().decode()}


@endpoint("POST", "keys/{name}/import", allow_rotation=boolean, **KEY_OPTIONS, **_MATERIAL)
def import_key(call: Call) -> None:
    fields = call.fields
    if fields.get("auto_rotate_period") and not fields.get("allow_rotation"):
        raise Failure("allow_rotation must be set to true if auto-rotation is enabled")
    check_key_options(fields)
    word = fields.get("type", _kinds.DEFAULT_TYPE)
    if word.lower() not in (*_kinds.ALGORITHMS, "xchacha20-poly1305"):
        raise Refusal(f"unknown key type: {shown(word)}")
    kind = _kinds.new_kind(word.lower(), fields.get("derived", False), counter=True)
    check_derivable(kind)
    if kind.counter_fails:
        raise unsupported(f"importing a derived {kind.type} key", f"use {_kinds.DEFAULT_TYPE}")
    if call.caller.find(call.name):
        raise Failure(
            "the import path cannot be used with an existing key; use import-version to rotate "
            "an existing imported key"
        )
    labels = kind.labels() | {_kinds.IMPORTED: "true"}
    if fields.get("allow_rotation"):
        labels[_kinds.ALLOW_ROTATION] = "true"
    with _material(call, kind) as material:
        if kind.type == "hmac":
            labels[_kinds.KEY_SIZE] = str(len(material))
        key = call.client.import_key(
            call.name,
            material,
            kind.stored_algorithm,
            exportable=fields.get("exportable", False),
            keep_valid=True,
            protected=True,
            labels=labels,
        )
    with key:
        if period := fields.get("auto_rotate_period"):
            key.configure(rotate_every=period)


@endpoint("POST", "keys/{name}/import_version", **_MATERIAL)
def import_version(call: Call) -> None:
    missing = f"no key found with name {call.name}; to import a new key, use the import/ endpoint"
    ring = call.ring(Failure(missing))
    if _kinds.IMPORTED not in ring.info.labels:
        raise Failure("the import_version endpoint can only be used with an imported key")
    with _material(call, ring.kind) as material:
        ring.need_enabled(Failure)
        ring.key.import_version(material)


@contextlib.contextmanager
def _material(call: Call, kind: Kind) -> Iterator[bytearray]:
    """The key as `Client.import_key` takes it, which stores it and its settings in one step."""
    material = _unwrap(call, kind) if "ciphertext" in call.fields else _public_key(call, kind)
    try:
        yield material
    finally:
        spi.wipe(material)


def _public_key(call: Call, kind: Kind) -> bytearray:
    if kind.algorithm.symmetric:
        raise Failure("provided type does not support public_key import")
    pem = call.fields.get("public_key", "")
    if not pem.lstrip().startswith("-----BEGIN PUBLIC KEY-----") or "PRIVATE KEY" in pem:
        raise Failure("error importing key: error parsing public key: not in PEM format")
    return bytearray(pem, "utf-8")


def _unwrap(call: Call, kind: Kind) -> bytearray:
    hash = call.fields.get("hash_function", "SHA256")
    if hash.lower() not in ("sha1", "sha224", "sha256", "sha384", "sha512"):
        raise Refusal(f"unknown hash function: {shown(hash)}")
    wrapped = decode(call.fields["ciphertext"], refusal=Failure)
    if len(wrapped) <= _RSA_BYTES:
        raise Failure("provided ciphertext is too short")
    # Any secret passes for an HMAC key, and its size is checked below.
    algorithm = _kinds.ALGORITHMS["hmac"] if kind.algorithm.symmetric else kind.algorithm.name
    with _open_outer(call.client, wrapped[:_RSA_BYTES], hash.lower()) as outer:
        try:
            inner = outer.unwrap(wrapped[_RSA_BYTES:], algorithm, exportable=True)
        except DecryptionFailed:
            raise Failure("kwp: unwrap failed") from None
        except (InvalidArgument, Unsupported) as error:
            raise Failure(f"error importing key: {error}") from None
    with inner:
        secret = spi.take_secret(inner.export("raw" if kind.algorithm.symmetric else "der"))
    if kind.algorithm.symmetric and not kind.takes(len(secret)):
        spi.wipe(secret)
        raise Failure(
            f"error importing key: invalid key size {len(secret)} bytes for key type {kind.type}"
        )
    return secret


def _open_outer(client: Client, wrapped: bytes, hash: str) -> Key:
    try:
        with _wrapping_key(client) as key:
            secret = spi.take_secret(key.decrypt(wrapped, hash=hash))
    except DecryptionFailed:
        raise Failure("crypto/rsa: decryption error") from None
    try:
        if len(secret) != 32:
            raise Failure("expected ephemeral AES key to be 256-bit")
        return client.import_key(None, secret, "AES-256-KWP")
    finally:
        spi.wipe(secret)
