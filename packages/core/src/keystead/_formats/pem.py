"""PEM as people save and paste it. The text stays in buffers that can be wiped."""

import binascii
import hashlib
import re
from collections.abc import Callable, Iterator

from cryptography.hazmat.primitives.ciphers import modes

from keystead._formats import der, errors
from keystead._formats.unlocker import Mode, Unlocker, block_cipher

_MARKER = re.compile(rb"-{3,8}+ {0,2}(BEGIN|END)\s{1,80}([A-Z0-9][A-Z0-9#\s]{0,160}?) {0,2}-{3,5}")
_ESCAPE = re.compile(
    rb"\\{1,4}(?:[nrt]|u00([0-7][0-9A-Fa-f])|(?=/))|`[nr]|&#(?:1[03]|x[AD]);|\xc2\xa0"
)
_DEK_INFO = re.compile(rb"DEK-Info:\s*([\w-]{1,40})\s*,\s*([0-9A-Fa-f]{16,32})")
_SSH2_HEADERS = re.compile(rb"(?:\s*[!-9;-~]{1,64}:(?:[^\r\n]*\\\r?\n)*[^\r\n]*)*")
# Around the lines: quotes and joins of source code, comment and mail marks, non-breaking spaces.
_FILLER = rb"\s\"',\\>#\x80-\xff"
_NOT_BASE64 = re.compile(rb"[^A-Za-z0-9+/=" + _FILLER + rb"]")
_JOIN = re.compile(rb"[\"']\s{0,80}\+\s{0,80}[\"']")
_FILLER_BYTES = bytes(b for b in range(256) if re.match(b"[" + _FILLER + b"]", bytes([b])))
_CIPHER = re.compile(r"(?:ID-)?(AES|CAMELLIA)-?(128|192|256)-(CBC|CTR|GCM)")
_MODES: dict[str, Callable[[bytes], Mode]] = {"CBC": modes.CBC, "CTR": modes.CTR, "GCM": modes.GCM}


def plain_text(data: der.Bytes, unlocker: Unlocker) -> bytearray:
    """The ASCII of a text file in any encoding, with spaces for escaped line ends and NBSPs."""
    # Dropping zero bytes reads UTF-16 and UTF-32, also where a shell appended one to UTF-8.
    text = unlocker.hold(unlocker.hold(bytearray(data)).translate(None, b"\0"))
    for escape in _ESCAPE.finditer(text):
        meant = bytes([int(escape[1], 16)]) if escape[1] else b""
        text[escape.start() : escape.end()] = meant.ljust(len(escape[0]))
    return text


def blocks(text: bytearray) -> Iterator[tuple[str, memoryview]]:
    """The label and the text of each block."""
    label, start = None, 0
    for marker in _MARKER.finditer(text):
        name = " ".join(marker[2].decode().split())
        if marker[1] == b"END" and name == label:
            yield name, memoryview(text)[start : marker.start()]
            label = None
        elif label:
            break
        elif marker[1] == b"BEGIN":
            label, start = name, marker.end()
        else:
            raise errors.damaged(f"the line that begins its {name} is missing")
    if label:
        raise errors.damaged(f"the line that ends its {label} is missing")


def decode_base64(text: der.Bytes, unlocker: Unlocker) -> bytearray:
    """Raises `ValueError` rather than skip a character that may stand for a lost one."""
    copy = unlocker.hold(bytearray(text))
    for join in _JOIN.finditer(copy):
        copy[join.start() : join.end()] = b" " * len(join[0])
    if _NOT_BASE64.search(copy):
        raise ValueError("not base64")
    digits = unlocker.hold(copy.translate(None, _FILLER_BYTES + b"="))
    return unlocker.hold(binascii.a2b_base64(unlocker.hold(digits + b"==")))


def content(label: str, block: memoryview, unlocker: Unlocker) -> der.Bytes:
    """The bytes of a block, decrypted if its headers say that they are encrypted."""
    info = _DEK_INFO.search(block)
    headers = info or (_SSH2_HEADERS.match(block[:4096]) if label.startswith("SSH2") else None)
    with errors.malformed_as(errors.damaged(f"its {label} is not valid base64")):
        data = decode_base64(block[headers.end() if headers else 0 :], unlocker)
    if not info:
        return data
    return _decrypt(info[1].decode().upper(), bytes.fromhex(info[2].decode()), data, unlocker)


def _decrypt(cipher: str, iv: bytes, data: bytearray, unlocker: Unlocker) -> memoryview:
    """OpenSSL's traditional encryption. It keeps no tag, not even for GCM."""
    if named := _CIPHER.fullmatch(cipher):
        family, length, mode = named[1], int(named[2]) // 8, named[3]
    elif cipher in ("DES-EDE3-CBC", "DES-CBC"):
        family, length, mode = "DES", 24 if "EDE3" in cipher else 8, "CBC"
    else:
        raise errors.unsupported_encryption(cipher)
    salted = unlocker.hold(unlocker.passphrase + iv[:8])
    first = unlocker.hold(hashlib.md5(salted).digest())
    second = unlocker.hold(hashlib.md5(unlocker.hold(first + salted)).digest())
    key = memoryview(unlocker.hold(first + second))[:length]
    return unlocker.decrypt(block_cipher(family, key), _MODES[mode](iv), data)
