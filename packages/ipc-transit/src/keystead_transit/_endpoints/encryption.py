"""encrypt, decrypt, rewrap and datakey."""

import contextlib
from collections.abc import Callable

from keystead import AlreadyExists, DecryptionFailed, InvalidArgument, InvalidState, Key, NotFound
from keystead_transit._batches import answer_each, read_batch
from keystead_transit._calls import Call, Data
from keystead_transit._encoding import decode, decode_context, encode, join_version, split_version
from keystead_transit._endpoints.keys import make_key, refuse_convergent
from keystead_transit._fields import anything, boolean, integer, text
from keystead_transit._kinds import DEFAULT_TYPE, new_kind
from keystead_transit._refusals import Failure, Refusal, unsupported
from keystead_transit._ring import Ring
from keystead_transit._routing import endpoint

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
        raise Refusal("missing plaintext to encrypt")
    derived = _has_context(call, batch)
    ring = call.caller.find(call.name, quick=True) or _upsert(call, derived)
    if call.fields.get("convergent_encryption"):
        refuse_convergent()

    def work(index: int, item: Data) -> Data:
        plaintext = decode(item["plaintext"])
        context, aad = _context(item), _aad(ring, item, f"[{index}].")
        return _seal(ring, item, context, lambda key: _encrypt(ring, key, plaintext, aad))

    return answer_each(call, batch, work, errors_set_status=True)


@endpoint(
    "POST",
    "decrypt/{name}",
    ciphertext=text,
    context=text,
    associated_data=text,
    batch_input=anything,
    partial_failure_response_code=integer,
)
def decrypt(call: Call) -> Data:
    batch, ring = _read_ciphertexts(call, _ITEM, "ciphertext")

    def work(index: int, item: Data) -> Data:
        ciphertext, context = _ciphertext(item), _context(item)
        aad = _aad(ring, item, f"[{index}].")
        return {"plaintext": encode(_open(ring, ciphertext, context, aad))}

    return answer_each(call, batch, work, blank={"plaintext": ""}, errors_set_status=True)


@endpoint(
    "POST",
    "rewrap/{name}",
    ciphertext=text,
    context=text,
    key_version=integer,
    batch_input=anything,
)
def rewrap(call: Call) -> Data:
    batch, ring = _read_ciphertexts(call, ("ciphertext", "context", "key_version"))

    def work(index: int, item: Data) -> Data:
        ciphertext, context = _ciphertext(item), _context(item)
        if ring.direct:  # the plaintext stays in the engine
            return _seal(ring, item, b"", lambda key: _with_box(ring, ciphertext, key.rewrap))
        plaintext = _open(ring, ciphertext, context, b"")
        return _seal(ring, item, context, lambda key: key.encrypt(plaintext))

    return answer_each(call, batch, work)


@endpoint(
    "POST",
    "datakey/(?P<reveal>[^/]+)/{name}",
    bits=integer,
    context=text,
    associated_data=text,
    key_version=integer,
)
def data_key(call: Call) -> Data:
    fields = call.fields
    if fields["reveal"] not in ("plaintext", "wrapped"):
        raise Refusal("Invalid path, must be 'plaintext' or 'wrapped'")
    context = decode_context(fields.get("context", ""))
    ring = call.ring(_MISSING, quick=True)
    if (bits := fields.get("bits", 256)) not in (128, 256, 512):
        raise Refusal("invalid bit length")
    aad, revealed = _aad(ring, fields, ""), {}

    def make(key: Key) -> bytes:
        plaintext, box = key.data_key(bits // 8, aad=aad)
        if fields["reveal"] == "plaintext":
            revealed["plaintext"] = encode(plaintext)
        return box

    return _seal(ring, fields, context, make) | revealed


def _upsert(call: Call, derived: bool) -> Ring:
    if call.fields.get("convergent_encryption"):
        if not derived:
            raise Refusal(
                "convergent encryption requires derivation to be enabled, so context is required"
            )
        refuse_convergent()
    kind = new_kind(call.fields.get("type", DEFAULT_TYPE), derived)
    if kind.algorithm.family == "ecdsa":
        raise Refusal(f"key type {kind.type} not supported for this operation")
    if kind.algorithm.family != "aead":
        raise Refusal(f"unknown key type {kind.type}")
    if not call.settings.disable_upsert:
        with contextlib.suppress(AlreadyExists):
            make_key(call, kind)
    return call.ring(_MISSING)


def _has_context(call: Call, batch: list[Data] | None) -> bool:
    answers = {bool(item.get("context")) for item in batch or [call.fields]}
    if len(answers) > 1:
        raise Refusal("context should be set either in all the request blocks or in none")
    return answers.pop()


def _read_ciphertexts(
    call: Call, names: tuple[str, ...], required: str = ""
) -> tuple[list[Data] | None, Ring]:
    batch = read_batch(call, names, required)
    if batch is None:
        _ciphertext(call.fields)
    _has_context(call, batch)
    return batch, call.ring(_MISSING, quick=True)


def _ciphertext(item: Data) -> str:
    if not item.get("ciphertext"):
        raise Refusal("missing ciphertext to decrypt")
    return str(item["ciphertext"])


def _context(item: Data) -> bytes:
    return decode(item["context"]) if "context" in item else b""


def _aad(ring: Ring, item: Data, place: str) -> bytes:
    if not (aad := item.get("associated_data")):
        return b""
    if ring.kind.algorithm.family != "aead":
        raise Refusal(
            f"'{place}associated_data' provided for non-AEAD cipher suite {ring.kind.type}"
        )
    return decode(aad, "unable to get associated_data/additional_data from factory[0]: {}", Failure)


def _encrypt(ring: Ring, key: Key, plaintext: bytes, aad: bytes) -> bytes:
    try:
        return key.encrypt(plaintext, aad=aad)
    except InvalidArgument:
        if ring.kind.algorithm.family != "rsa":
            raise
        raise Failure(
            "failed to RSA encrypt the plaintext: crypto/rsa: message too long for RSA key size"
        ) from None


def _sealed(number: int, payload: bytes) -> Data:
    return {"ciphertext": join_version(number, encode(payload)), "key_version": number}


def _seal(ring: Ring, item: Data, context: bytes, make_box: Callable[[Key], bytes]) -> Data:
    number = item.get("key_version", 0)
    if ring.direct and not number:
        try:
            box = make_box(ring.key)
        except InvalidState:
            ring.need_enabled()
            raise
        return _sealed(int.from_bytes(box[1:_HEADER_BYTES]), box[_HEADER_BYTES:])
    ring.need_enabled()
    if not ring.kind.can("encrypt"):
        raise Refusal(f"message encryption not supported for key type {ring.kind.type}")
    if ring.kind.convergent:
        raise unsupported("convergent_encryption", "this key only decrypts; encrypt with another")
    version = ring.producing(number, "encryption")
    with ring.working(version, context) as key:
        box = make_box(key)
    return _sealed(version.number, box[_HEADER_BYTES:] if ring.kind.algorithm.symmetric else box)


def _parse(ring: Ring, ciphertext: str) -> tuple[int, bytes]:
    number, encoded = split_version(ciphertext, "ciphertext")
    number = number or 1  # Vault's first release counted from 0
    try:
        payload = decode(encoded, "invalid ciphertext: could not decode base64")
        if len(payload) < _NONCE_BYTES and ring.kind.algorithm.symmetric:
            raise Refusal("invalid ciphertext length")
        if not 0 < number < 2**32:
            raise Refusal("no such key version")
    except Refusal:
        ring.accepting(number, "ciphertext")  # a wrong version is named first
        raise
    return number, payload


def _mismatch(ring: Ring) -> Refusal:
    if ring.kind.algorithm.family == "rsa":
        return Failure("failed to RSA decrypt the ciphertext: crypto/rsa: decryption error")
    cipher = "chacha20poly1305" if ring.kind.type.startswith("chacha") else "cipher"
    return Refusal(f"{cipher}: message authentication failed")


def _with_box(ring: Ring, ciphertext: str, use: Callable[[bytes], bytes]) -> bytes:
    try:
        number, payload = _parse(ring, ciphertext)
    except Refusal:
        ring.need_enabled()  # which is named first
        raise
    try:
        return use(b"\x01" + number.to_bytes(4) + payload)
    except _VERSION_ERRORS as error:
        ring.need_enabled()
        ring.accepting(number, "ciphertext")
        if isinstance(error, DecryptionFailed):
            raise _mismatch(ring) from None
        raise


def _open(ring: Ring, ciphertext: str, context: bytes, aad: bytes) -> bytes:
    if ring.direct:
        return _with_box(ring, ciphertext, lambda box: ring.key.decrypt(box, aad=aad))
    ring.need_enabled()
    if not ring.kind.can("decrypt"):
        raise Refusal(f"message decryption not supported for key type {ring.kind.type}")
    number, payload = _parse(ring, ciphertext)
    nonce = None
    if ring.kind.derived:
        nonce, payload = payload[:_NONCE_BYTES], payload[_NONCE_BYTES:]
    versions = ring.accepting(number, "ciphertext")
    while True:
        try:
            with ring.working(versions.pop(), context) as key:
                return key.decrypt(payload, aad=aad, nonce=nonce)
        except DecryptionFailed:
            if not versions:
                raise _mismatch(ring) from None
