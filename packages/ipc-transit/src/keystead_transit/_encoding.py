"""Base64 as Go reads it, and the `vault:vN:` form of ciphertexts, signatures and HMACs."""

import binascii
import re

from keystead_transit._errors import ApiError
from keystead_transit._fields import whole_number

_PREFIX = "vault:v"
_ALPHABET = re.compile("[A-Za-z0-9+/]*")


def encode(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()


def decode(text: str, message: str = "{}", error_type: type[ApiError] = ApiError) -> bytes:
    """`{}` in the complaint stands for Go's own."""
    if "\n" in text or "\r" in text:
        text = text.replace("\n", "").replace("\r", "")
    if len(text) % 4 == 0 and not text.endswith("==="):
        try:
            return binascii.a2b_base64(text, strict_mode=True)
        except ValueError:
            pass
    raise error_type(message.format(f"illegal base64 data at input byte {_first_fault(text)}"))


def _first_fault(text: str) -> int:
    letters = _ALPHABET.match(text)
    assert letters is not None
    at = letters.end()
    if at == len(text):
        return at - at % 4
    padding = "=" * (4 - at % 4)
    if at % 4 < 2 or not padding.startswith(found := text[at : at + len(padding)]):
        return at
    return at + len(found)


def decode_input(text: str) -> bytes:
    return decode(text, "unable to decode input as base64: {}")


def decode_context(text: str) -> bytes:
    return decode(text, "failed to base64-decode context")


def join_version(number: int, payload: str) -> str:
    return f"{_PREFIX}{number}:{payload}"


def split_version(text: str, what: str) -> tuple[int, str]:
    if not text.startswith(_PREFIX):
        raise ApiError(f"invalid {'HMAC to verify' if what == 'HMAC' else what}: no prefix")
    digits, colon, payload = text[len(_PREFIX) :].partition(":")
    if not colon:
        raise ApiError(f"invalid {what}: wrong number of fields")
    if (number := whole_number(digits)) is None:
        raise ApiError(f"invalid {what}: version number could not be decoded")
    return number, payload
