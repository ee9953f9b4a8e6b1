"""Checks on a symmetric secret. They only match patterns, because slicing or decoding copies."""

import re

from keystead._model import limits
from keystead._model.algorithms import Algorithm
from keystead._model.errors import InvalidArgument, LimitExceeded


def _in_any_encoding(ascii_text: str) -> bytes:
    return rb"\0{0,3}".join(re.escape(letter).encode() for letter in ascii_text)


# `re` compiles each at its first use: most processes import no key.
_JWK = _in_any_encoding("kty") + rb"[\0\\]{0,8}[\"'][\s\0]{0,80}:"
_KEY_FILE = (
    b"|".join(map(_in_any_encoding, ("---BEGIN ", "ssh-ed25519 AAAA", "ssh-rsa AAAA")))
    + rb"|ecdsa-sha2-nistp\d{3} AAAA"
)
_MARK = rb"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*+"
_HEX = _MARK + rb"(?:0x)?[0-9A-Fa-f][0-9A-Fa-f:\s\0]{15,}+"
# Lower-case words on lines of their own are not base64.
_BASE64 = _MARK + rb"(?![a-z\s\0-]*+\Z)[\w+/-][\w+/\r\n\0-]{15,}+[=\s\0]*+"

_TEXT = _MARK + rb"(?:[\t\n\r -~]\0{0,3}|[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2})++"
_THREE_WORDS = rb"(?:[A-Za-z\x80-\xff\0]{2,}[\s,;._\0-]+){2}[A-Za-z\x80-\xff]"
_IDEOGRAPHS = rb"(?:[\xe3-\xed][\x80-\xbf]{2}){5}"
_RUN_TOGETHER = rb"[a-z]{36,}\s*"


def is_jwk(data: bytes | bytearray) -> bool:
    return bool(re.search(_JWK, data))


def is_key_file(data: bytearray) -> bool:
    return bool(re.search(_KEY_FILE, data))


def text_encoding(data: bytearray) -> str | None:
    return "hex" if re.fullmatch(_HEX, data) else "base64" if re.fullmatch(_BASE64, data) else None


def resembles_phrase(data: bytearray) -> bool:
    """True of a seed phrase however badly typed, and all but never of a random seed."""
    if len(data) > 64:
        wordy = re.fullmatch(_TEXT, data) or data.startswith((b"\xff\xfe", b"\xfe\xff"))
        return bool(wordy or data.count(b" ") >= 11) and not text_encoding(data)
    if any(len(re.findall(b"(?<=[^%c])%c" % (gap, gap), data)) >= 8 for gap in b" \n"):
        return True  # words, in whatever encoding
    if re.fullmatch(_RUN_TOGETHER, data):
        return sum(letter in data for letter in b"abcdefghijklmnopqrstuvwxyz") > 8
    return bool(
        re.fullmatch(_TEXT, data)
        and (re.search(_THREE_WORDS, data) or re.search(_IDEOGRAPHS, data))
    )


def check_length(algorithm: Algorithm, secret: bytearray) -> None:
    size = len(secret)
    if algorithm.family in ("hmac", "hkdf"):
        if size > limits.RAW_KEY_BYTES:
            raise LimitExceeded(
                f"the {algorithm.name} key has {size} bytes, over the limit of "
                f"{limits.RAW_KEY_BYTES}; {_advice(secret, limits.RAW_KEY_BYTES)}"
            )
        return
    exact = algorithm.secret_bytes or 0
    least, most = (16, 64) if algorithm.family == "seed" else (exact, exact)
    if not least <= size <= most:
        wanted = most if least == most else f"{least} to {most}"
        raise InvalidArgument(
            f"{algorithm.name} takes a key of {wanted} bytes, and this has {size}; "
            + _advice(secret, most)
        )


def _advice(secret: bytearray, wanted: int) -> str:
    if len(secret) - wanted in (1, 2) and secret.endswith(b"\n"):
        return "it ends with a line break, which an editor or echo may have added"
    if len(secret) > wanted and (encoding := text_encoding(secret)):
        return f"it looks like {encoding} text, so decode it (--format {encoding} does that)"
    return "check the algorithm, and pass the key's raw bytes"
