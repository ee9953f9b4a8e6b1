"""encrypt, decrypt, rewrap and datakey."""

import contextlib
from collections.abc import Callable

from keystead import (
    AlreadyExists,
    DecryptionFailed,
    InvalidArgument,
    InvalidState,
    Key,
    NotFound,
    spi,
)
from keystead_transit._batches import answer_each, read_batch
from keystead_transit._calls import Call, Data
from keystead_transit._encoding import decode, decode_context, encode, join_version, split_version
from keystead_transit._endpoints.keys import make_key, refuse_convergent
from keystead_transit._errors import ApiError, InternalError, unsupported
from keystead_transit._fields import anything, boolean, integer, text
from keystead_transit._key_types import DEFAULT_TYPE, parse_key_type
from keystead_transit._router import endpoint
from keystead_transit._transit_key import TransitKey

# A Keystead box is a header with the version, and then exactly Transit's payload.
_HEADER_BYTES = 5
_NONCE_BYTES = 12
_MISSING = "encryption key not found"
_ITEM = ("plaintext", "ciphertext", "context", "key_version", "associated_data")
_VERSION_ERRORS = (DecryptionFailed, InvalidState, NotFound)


@endpoint(
    "POST",
    "encrypt/{name}",
    prefix="",
    on_loop=True,
    plaintext=text,
    context=text,
    associated_data=text,
    key_version=integer,
    type=text,
    convergent_encryption=boolean,
    batch_input=anything,
    partial_failure_response_code=integer,
)
def encrypt(call: Call) -> Data:
    batch = read_batch(call, _ITEM, "plaintext")
    if batch is None and "plaintext" not in call.fields:
        raise ApiError("missing plaintext to encrypt")
    derived = _has_context(call, batch)
    key = call.caller.find(call.name, lazy=True) or _upsert(call, derived)
    if call.fields.get("convergent_encryption"):
        refuse_convergent()

    def work(index: int, item: Data) -> Data:
        plaintext = decode(item["plaintext"])
        context, aad = _context(item), _aad(key, item, index)
        return _encrypt_item(
            key, item, context, lambda handle: _encrypt(key, handle, plaintext, aad)
        )

    return answer_each(call, batch, work, errors_set_status=True)


@endpoint(
    "POST",
    "decrypt/{name}",
    on_loop=True,
    ciphertext=text,
    context=text,
    associated_data=text,
    batch_input=anything,
    partial_failure_response_code=integer,
)
def decrypt(call: Call) -> Data:
    batch, key = _read_ciphertexts(call, _ITEM, "ciphertext")

    def work(index: int, item: Data) -> Data:
        ciphertext, context = _ciphertext(item), _context(item)
        aad = _aad(key, item, index)
        return {"plaintext": encode(_decrypt_item(key, ciphertext, context, aad))}

    return answer_each(call, batch, work, blank={"plaintext": ""}, errors_set_status=True)


@endpoint(
    "POST",
    "rewrap/{name}",
    on_loop=True,
    ciphertext=text,
    context=text,
    key_version=integer,
    batch_input=anything,
)
def rewrap(call: Call) -> Data:
    batch, key = _read_ciphertexts(call, ("ciphertext", "context", "key_version"))

    def work(index: int, item: Data) -> Data:
        ciphertext, context = _ciphertext(item), _context(item)
        if key.is_plain_aead:  # the plaintext stays in the engine
            return _encrypt_item(
                key,
                item,
                b"",
                lambda handle: _with_native_ciphertext(key, ciphertext, handle.rewrap),
            )
        plaintext = _decrypt_item(key, ciphertext, context, b"")
        return _encrypt_item(key, item, context, lambda handle: handle.encrypt(plaintext))

    return answer_each(call, batch, work)


@endpoint(
    "POST",
    "datakey/(?P<reveal>[^/]+)/{name}",
    on_loop=True,
    bits=integer,
    context=text,
    associated_data=text,
    key_version=integer,
)
def data_key(call: Call) -> Data:
    fields = call.fields
    if fields["reveal"] not in ("plaintext", "wrapped"):
        raise ApiError("Invalid path, must be 'plaintext' or 'wrapped'")
    context = decode_context(fields.get("context", ""))
    key = call.key(_MISSING, lazy=True)
    if (bits := fields.get("bits", 256)) not in (128, 256, 512):
        raise ApiError("invalid bit length")
    aad, revealed = _aad(key, fields, None), {}

    def make(handle: Key) -> bytes:
        plaintext, box = handle.data_key(bits // 8, aad=aad)
        if fields["reveal"] == "plaintext":
            revealed["plaintext"] = encode(plaintext)
        return box

    return _encrypt_item(key, fields, context, make) | revealed


def _upsert(call: Call, derived: bool) -> TransitKey:
    spi.leave_loop("changes")
    if call.fields.get("convergent_encryption"):
        if not derived:
            raise ApiError(
                "convergent encryption requires derivation to be enabled, so context is required"
            )
        refuse_convergent()
    key_type = parse_key_type(call.fields.get("type", DEFAULT_TYPE), derived)
    if key_type.algorithm.family == "ecdsa":
        raise ApiError(f"key type {key_type.name} not supported for this operation")
    if key_type.algorithm.family != "aead":
        raise ApiError(f"unknown key type {key_type.name}")
    if not call.settings.disable_upsert:
        # The first requests for a new key may race. The loser uses the key of the winner.
        with contextlib.suppress(AlreadyExists):
            make_key(call, key_type)
    return call.key(_MISSING)


def _has_context(call: Call, batch: list[Data] | None) -> bool:
    if batch is None:
        return bool(call.fields.get("context"))
    answers = {bool(item.get("context")) for item in batch}
    if len(answers) > 1:
        raise ApiError("context should be set either in all the request blocks or in none")
    return answers.pop()


def _read_ciphertexts(
    call: Call, names: tuple[str, ...], required: str = ""
) -> tuple[list[Data] | None, TransitKey]:
    batch = read_batch(call, names, required)
    if batch is None:
        _ciphertext(call.fields)
    _has_context(call, batch)
    return batch, call.key(_MISSING, lazy=True)


def _ciphertext(item: Data) -> str:
    if not item.get("ciphertext"):
        raise ApiError("missing ciphertext to decrypt")
    return str(item["ciphertext"])


def _context(item: Data) -> bytes:
    return decode(item["context"]) if "context" in item else b""


def _aad(key: TransitKey, item: Data, index: int | None) -> bytes:
    if not (aad := item.get("associated_data")):
        return b""
    if key.type.algorithm.family != "aead":
        place = "" if index is None else f"[{index}]."
        raise ApiError(
            f"'{place}associated_data' provided for non-AEAD cipher suite {key.type.name}"
        )
    return decode(
        aad, "unable to get associated_data/additional_data from factory[0]: {}", InternalError
    )


def _encrypt(key: TransitKey, handle: Key, plaintext: bytes, aad: bytes) -> bytes:
    try:
        return handle.encrypt(plaintext, aad=aad)
    except InvalidArgument:
        if key.type.algorithm.family != "rsa":
            raise
        raise InternalError(
            "failed to RSA encrypt the plaintext: crypto/rsa: message too long for RSA key size"
        ) from None


def _ciphertext_result(number: int, payload: bytes) -> Data:
    return {"ciphertext": join_version(number, encode(payload)), "key_version": number}


def _encrypt_item(
    key: TransitKey, item: Data, context: bytes, make_box: Callable[[Key], bytes]
) -> Data:
    number = item.get("key_version", 0)
    if key.is_plain_aead and not number:
        try:
            box = make_box(key.handle)
        except InvalidState:
            key.require_enabled()
            raise
        return _ciphertext_result(int.from_bytes(box[1:_HEADER_BYTES]), box[_HEADER_BYTES:])
    key.require_enabled()
    if not key.type.can("encrypt"):
        raise ApiError(f"message encryption not supported for key type {key.type.name}")
    if key.type.convergent:
        raise unsupported("convergent_encryption", "this key only decrypts; encrypt with another")
    version = key.version_to_produce(number, "encryption")
    with key.working_key(version, context) as handle:
        box = make_box(handle)
    return _ciphertext_result(
        version.number, box[_HEADER_BYTES:] if key.type.algorithm.symmetric else box
    )


def _parse(key: TransitKey, ciphertext: str) -> tuple[int, bytes]:
    number, encoded = split_version(ciphertext, "ciphertext")
    number = number or 1  # Vault's first release counted from 0
    try:
        payload = decode(encoded, "invalid ciphertext: could not decode base64")
        if len(payload) < _NONCE_BYTES and key.type.algorithm.symmetric:
            raise ApiError("invalid ciphertext length")
        if not 0 < number < 2**32:
            raise ApiError("no such key version")
    except ApiError:
        key.versions_to_accept(number, "ciphertext")  # a wrong version is named first
        raise
    return number, payload


def _mismatch(key: TransitKey) -> ApiError:
    if key.type.algorithm.family == "rsa":
        return InternalError("failed to RSA decrypt the ciphertext: crypto/rsa: decryption error")
    cipher = "chacha20poly1305" if key.type.name.startswith("chacha") else "cipher"
    return ApiError(f"{cipher}: message authentication failed")


def _with_native_ciphertext(
    key: TransitKey, ciphertext: str, use: Callable[[bytes], bytes]
) -> bytes:
    try:
        number, payload = _parse(key, ciphertext)
    except ApiError:
        key.require_enabled()  # which is named first
        raise
    try:
        return use(b"\x01" + number.to_bytes(4) + payload)
    except _VERSION_ERRORS as error:
        key.require_enabled()
        key.versions_to_accept(number, "ciphertext")
        if isinstance(error, DecryptionFailed):
            raise _mismatch(key) from None
        raise


def _decrypt_item(key: TransitKey, ciphertext: str, context: bytes, aad: bytes) -> bytes:
    if key.is_plain_aead:
        return _with_native_ciphertext(
            key, ciphertext, lambda box: key.handle.decrypt(box, aad=aad)
        )
    key.require_enabled()
    if not key.type.can("decrypt"):
        raise ApiError(f"message decryption not supported for key type {key.type.name}")
    number, payload = _parse(key, ciphertext)
    nonce = None
    if key.type.derived:
        nonce, payload = payload[:_NONCE_BYTES], payload[_NONCE_BYTES:]
    versions = key.versions_to_accept(number, "ciphertext")
    while True:
        try:
            with key.working_key(versions.pop(), context) as handle:
                return handle.decrypt(payload, aad=aad, nonce=nonce)
        except DecryptionFailed:
            if not versions:
                raise _mismatch(key) from None


ENDPOINTS = [encrypt, decrypt, rewrap, data_key]
