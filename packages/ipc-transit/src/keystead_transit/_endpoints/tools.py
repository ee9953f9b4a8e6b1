"""hash and random, which use no key."""

import hashlib
from collections.abc import Callable

from keystead import spi
from keystead_transit._calls import Call, Data
from keystead_transit._encoding import decode_input, encode
from keystead_transit._errors import ApiError, printable, unsupported
from keystead_transit._fields import integer, text, whole_number
from keystead_transit._key_types import HASHES
from keystead_transit._router import endpoint

_RANDOM_BYTES = 128 * 1024
_RANDOM_BYTES_ON_LOOP = 4096
_SOURCES = ("platform", "seal", "all")
_FORMATS: dict[str, Callable[[bytes], str]] = {"hex": bytes.hex, "base64": encode}


@endpoint(
    "POST",
    "hash(/{word})?",
    on_loop=True,
    input=text,
    algorithm=text,
    urlalgorithm=text,
    format=text,
)
def hash_input(call: Call) -> Data:
    call.client.whoami()  # no other request would show that the token has ended
    fields = call.fields
    if "input" not in fields:
        raise ApiError("input missing")
    data = decode_input(fields["input"])
    if (format := fields.get("format", "hex")) not in _FORMATS:
        raise ApiError(
            f'unsupported encoding format {printable(format)}; must be "hex" or "base64"'
        )
    if (word := fields.get("urlalgorithm") or fields.get("algorithm", "sha2-256")) not in HASHES:
        raise ApiError(f"unsupported algorithm {printable(word)}")
    return {"sum": _FORMATS[format](hashlib.new(HASHES[word].replace("-", "_"), data).digest())}


@endpoint(
    "POST",
    "random(/(?P<source>[^/]+)(/(?P<urlbytes>[^/]+))?)?",
    on_loop=True,
    bytes=integer,
    format=text,
    source=text,
)
def random(call: Call) -> Data:
    fields = call.fields
    source, word = fields.get("source", "platform"), fields.get("urlbytes")
    if word is None and source not in _SOURCES:
        source, word = "platform", source
    count = fields.get("bytes", 32) if word is None else whole_number(word)
    if count is None:
        raise ApiError(
            "error parsing url-set byte count: strconv.Atoi: "
            f'parsing "{printable(word)}": invalid syntax'
        )
    if count < 1:
        raise ApiError("'bytes' cannot be less than 1")
    if count > _RANDOM_BYTES:
        raise ApiError(f"'bytes' should be less than {_RANDOM_BYTES}")
    if (format := fields.get("format", "base64")) not in _FORMATS:
        raise ApiError(
            f'unsupported encoding format "{printable(format)}"; must be "hex" or "base64"'
        )
    if source not in _SOURCES:
        raise unsupported(f"the source {printable(source)}", "use platform")
    if source == "seal":
        call.warnings.append(
            "no seal/entropy augmentation available, using platform entropy source"
        )
    if count > _RANDOM_BYTES_ON_LOOP:
        spi.leave_loop("computing")
    return {"random_bytes": _FORMATS[format](call.client.random(count))}


ENDPOINTS = [hash_input, random]
