"""hmac, and the half of verify that checks one."""

import contextlib

from keystead import InvalidSignature, Key
from keystead_transit._batches import answer_each, read_batch
from keystead_transit._calls import Call, Data
from keystead_transit._encoding import decode, decode_input, encode, join_version, split_version
from keystead_transit._errors import ApiError, printable, unsupported
from keystead_transit._fields import anything, integer, text
from keystead_transit._key_types import HASHES
from keystead_transit._router import endpoint
from keystead_transit._transit_key import TransitKey

_MISSING = "encryption key not found"
_NO_INPUT = "missing input for HMAC"
_TOO_OLD = "cannot {} HMAC: version is too old (disallowed by policy)"


def hash_word(fields: Data) -> str:
    word = fields.get("urlalgorithm") or fields.get("hash_algorithm") or fields.get("algorithm")
    if word == "sha1":
        raise unsupported("the hash algorithm sha1", "use sha2-256")
    return word or "sha2-256"


def _hash(fields: Data, message: str) -> str:
    if (word := hash_word(fields)) not in HASHES:
        raise ApiError(message.format(printable(word)))
    return HASHES[word]


def _unless_default(hash: str, handle: Key) -> str | None:
    """A call that names no hash has less to check."""
    return None if hash == "sha256" and handle.algorithm == "HMAC-SHA256" else hash


def _check_number(key: TransitKey, number: int) -> None:
    lowest = key.info.min_produce_version
    if lowest and number < lowest:
        raise ApiError(_TOO_OLD.format("generate"))
    key.require_enabled()
    if number < 0:
        raise ApiError("key version does not exist (cannot be negative)")
    if number > key.highest:
        raise ApiError(f"key version does not exist; latest key version is {key.latest}")


@endpoint(
    "POST",
    "hmac/{name}/{hash}",
    "hmac/{name}",
    "hmac/{name}/{word}",
    on_loop=True,
    input=text,
    algorithm=text,
    urlalgorithm=text,
    key_version=integer,
    batch_input=anything,
)
def mac(call: Call) -> Data:
    key, number = call.key(_MISSING, cached=True), call.fields.get("key_version", 0)
    if number:
        _check_number(key, number)
    key.require_enabled()
    version = key.version_to_produce(number, "HMAC")
    # OpenBao's message has this in place of the algorithm's name.
    hash = _hash(call.fields, r"unsupported algorithm '\x00'")

    def work(index: int, item: Data) -> Data:
        if "input" not in item:
            raise ApiError(_NO_INPUT)
        data = decode_input(item["input"])
        handle = key.hmac_key(version, create=True)
        assert handle is not None
        tag = handle.mac(data, hash=_unless_default(hash, handle))
        return {"hmac": join_version(version.number, encode(tag))}

    return answer_each(call, read_batch(call, ("input",)), work)


def verify_hmacs(call: Call, batch: list[Data] | None) -> Data:
    key = call.key(_MISSING, cached=True)
    hash = _hash(call.fields, 'invalid hash algorithm "{}"')

    def work(index: int, item: Data) -> Data:
        if "input" not in item:
            raise ApiError("missing input")
        data = decode_input(item["input"])
        number, encoded = split_version(item["hmac"], "HMAC")
        tag = decode(encoded, "unable to decode verification HMAC as base64: {}")
        for version in key.versions_to_accept(number, "HMAC", _TOO_OLD.format("verify")):
            if handle := key.hmac_key(version, create=False):  # without one, it made no HMAC
                with contextlib.suppress(InvalidSignature):
                    handle.verify_mac(tag, data, hash=_unless_default(hash, handle))
                    return {"valid": True}
        # OpenBao leaves a false `valid` out of a batch's result.
        return {} if batch else {"valid": False}

    return answer_each(call, batch, work)


ENDPOINTS = [mac]
