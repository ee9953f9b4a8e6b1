"""Recognizing a key file by its content, and finding the one key that it is about."""

import itertools
import re
from collections.abc import Iterator

from cryptography.hazmat.primitives import serialization

from keystead._formats import bounds, der, errors, openssh, pbe, pem
from keystead._formats.key_types import Found, identify, load_certificate, load_private, to_spki
from keystead._formats.pkcs12 import read_pkcs12
from keystead._formats.raw_secrets import text_encoding
from keystead._formats.slow_steps import before_slow_step
from keystead._formats.unlocker import Unlocker
from keystead._model.errors import Error, InvalidArgument, LimitExceeded, Unsupported

_DER_START = re.compile(rb"\x30(?:[\x00-\x80]|\x81.|\x82..|\x83...)[\x02\x30]", re.DOTALL)
_BLANK = re.compile(rb"[\s\0\x1a]*")
_OTHER_FORMATS = (
    (rb"PuTTY-User-Key-File-", "a PuTTY key", "convert it with `puttygen -O private-openssh`"),
    (rb"BEGIN PGP P[A-Z]+ KEY", "an OpenPGP key", "OpenPGP is only written, not read"),
    (rb"BEGIN SSH2 ENCRYPTED", "an ssh.com key", "convert it with `ssh-keygen -i`"),
    (rb"BEGIN PKCS ?#?7", "PKCS#7", "take its certificates out with `openssl pkcs7 -print_certs`"),
    (rb"\A(\xfe\xed|\xce\xce){2}", "a Java keystore", "convert it to PKCS#12 with keytool"),
)


def _read_der(element: der.Element, unlocker: Unlocker) -> Iterator[Found]:
    fields = element.children()
    match [field.tag for field in fields]:
        case [der.INTEGER, der.SEQUENCE] | [der.INTEGER, der.SEQUENCE, der.SEQUENCE]:
            yield from read_pkcs12(element, unlocker)
        case [der.SEQUENCE, der.OCTET_STRING]:
            yield load_private(der.read(pbe.decrypt_key(element, unlocker)), unlocker)
        case [der.SEQUENCE, der.BIT_STRING]:
            yield Found(bytes(element.whole))
        case [der.SEQUENCE, der.SEQUENCE, der.BIT_STRING] if len(fields[0].children()) >= 6:
            yield load_certificate(element)
        case [der.INTEGER, der.INTEGER] if len(fields[0].body) >= 64 > len(fields[1].body):
            errors.check_size(len(element.whole), bounds.ENCODED_KEY_BYTES, "the key")
            yield Found(to_spki(serialization.load_der_public_key(bytes(element.whole))))
        case [der.INTEGER, _, _, *_] if len(fields[0].body) == 1:
            yield load_private(element, unlocker)


def _read_binary(data: der.Bytes, unlocker: Unlocker) -> Iterator[Found]:
    rest = memoryview(data)
    for _ in range(bounds.ITEMS + 1):
        element = der.read(rest)
        yield from _read_der(element, unlocker)
        if _BLANK.fullmatch(rest := rest[len(element.whole) :]):
            return
    raise ValueError("too many elements")


def _is_der(data: der.Bytes) -> bool:
    """Text can start like DER, with a zero, but has no control characters."""
    return bool(_DER_START.match(data) and re.search(rb"[\x02\x03\x06]", memoryview(data)[:64]))


def _read_text(text: bytearray, unlocker: Unlocker) -> Iterator[Found]:
    for count, (label, block) in enumerate(pem.blocks(text)):
        _check_count(count + 1)
        if label == "OPENSSH PRIVATE KEY":
            yield openssh.read_private(pem.content(label, block, unlocker), unlocker)
        elif label == "SSH2 PUBLIC KEY":
            yield openssh.read_public(pem.content(label, block, unlocker))
        elif label.endswith(("KEY", "CERTIFICATE", "PKCS12")) and not label.startswith("SSH2"):
            found = _read_der(der.read(pem.content(label, block, unlocker)), unlocker)
            if (first := next(found, None)) is None:
                raise errors.damaged(f"its {label} is malformed")
            yield from itertools.chain([first], found)
    yield from openssh.public_lines(text)


def _read_any(data: der.Bytes, unlocker: Unlocker) -> Iterator[Found]:
    if _is_der(data):
        return _read_binary(data, unlocker)
    text = pem.plain_text(data, unlocker)
    try:
        bare = pem.decode_base64(text, unlocker)  # PEM without its BEGIN and END lines
    except ValueError:
        return _read_text(text, unlocker)
    if bare.startswith(openssh.MAGIC):
        return iter([openssh.read_private(bare, unlocker)])
    return _read_binary(bare, unlocker) if _is_der(bare) else iter([])


def decrypt_pkcs8(data: der.Bytes, unlocker: Unlocker) -> der.Bytes | None:
    """The key in an encrypted PKCS#8 file, of whatever type. None for any other data."""
    label = "ENCRYPTED PRIVATE KEY"
    if not _is_der(data):
        text = pem.plain_text(data, unlocker)
        if label.encode() not in text:
            return None
        data = pem.content(label, dict(pem.blocks(text))[label], unlocker)
    element = der.read(data)
    if [field.tag for field in element.children()] != [der.SEQUENCE, der.OCTET_STRING]:
        return None
    return pbe.decrypt_key(element, unlocker)


def _check_count(count: int) -> None:
    if count > bounds.QUICK_ITEMS:
        before_slow_step()
    if count > bounds.ITEMS:
        raise LimitExceeded(
            f"the file holds more than {bounds.ITEMS} keys and certificates; "
            "put the one to import in a file of its own"
        )


def _no_key(data: der.Bytes, unlocker: Unlocker) -> Error:
    text = pem.plain_text(data, unlocker)
    for pattern, name, advice in _OTHER_FORMATS:
        if re.search(pattern, text):
            return Unsupported(f"the file is {name}, which is not supported; {advice}")
    if _BLANK.fullmatch(text):
        detail = "it is empty; check the path"
    elif block := next(pem.blocks(text), None):
        detail = f"it has only a block of the kind {block[0]}; pass the key or its certificate"
    elif encoding := text_encoding(text):
        detail = (
            f"it looks like {encoding} text; decode it (--format on the command line), "
            "and name the algorithm if it is a symmetric secret"
        )
    else:
        detail = (
            "expected PEM, DER, OpenSSH, PKCS#12 or JWK; raw bytes are taken only for a symmetric "
            "algorithm, which must be named"
        )
    return InvalidArgument(f"the file holds no key: {detail}")


def _comparable(found: Found) -> bytes:
    try:
        with errors.malformed_as(errors.damaged()):
            return identify(found.public_key)[1]
    except Error:
        return found.public_key  # an issuer's key may be of any type


def find_key(data: der.Bytes, unlocker: Unlocker) -> Found:
    """The file's private key, else its public key, else the key at the end of its chain."""
    items: list[Found] = []
    for found in _read_any(data, unlocker):
        items.append(found)
        _check_count(len(items))
    if not items:
        raise _no_key(data, unlocker)
    if len(items) == 1:
        return items[0]
    certificates = [item for item in items if item.subject is not None]
    issuers = {item.issuer for item in certificates if item.issuer != item.subject}
    keys = [item for item in items if item.subject is None]
    keys = keys or [item for item in certificates if item.subject not in issuers]
    distinct = {_comparable(item) for item in keys}
    if len(distinct) != 1 or (certificates and distinct.isdisjoint(map(_comparable, certificates))):
        raise errors.several_keys()
    return next((item for item in keys if item.private_key), keys[0])
