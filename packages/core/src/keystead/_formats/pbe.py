"""Password-based encryption as PKCS#8 and PKCS#12 use it (RFC 8018, RFC 7292, RFC 7914).

`cryptography` would run whatever cost a file names, and writes only 2,048 iterations, so the
parameters are handled here and the ciphers and hashes are the libraries'.
"""

import hashlib
import os

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from keystead._formats import bounds, der, errors
from keystead._formats.unlocker import Unlocker, as_bytes, block_cipher

EXPORT_ITERATIONS = 600_000

_PBES2 = "1.2.840.113549.1.5.13"
_PBKDF2 = "1.2.840.113549.1.5.12"
_SCRYPT = "1.3.6.1.4.1.11591.4.11"
_HMAC_SHA256 = "1.2.840.113549.2.9"
_AES_256_CBC = "2.16.840.1.101.3.4.1.42"

HMACS = {
    f"1.2.840.113549.2.{arc}": name
    for arc, name in enumerate(
        ("sha1", "sha224", "sha256", "sha384", "sha512", "sha512_224", "sha512_256"), start=7
    )
}
_CBC_CIPHERS = {
    "2.16.840.1.101.3.4.1.2": ("AES", 16),
    "2.16.840.1.101.3.4.1.22": ("AES", 24),
    _AES_256_CBC: ("AES", 32),
    "1.2.392.200011.61.1.1.1.2": ("CAMELLIA", 16),
    "1.2.392.200011.61.1.1.1.3": ("CAMELLIA", 24),
    "1.2.392.200011.61.1.1.1.4": ("CAMELLIA", 32),
    "1.2.840.113549.3.7": ("DES", 24),
    "1.3.14.3.2.7": ("DES", 8),
}
_PKCS12_DES_KEY_BYTES = {"1.2.840.113549.1.12.1.3": 24, "1.2.840.113549.1.12.1.4": 16}
_OBSOLETE = {
    "1.2.840.113549.1.5.3": "MD5 and DES",
    "1.2.840.113549.1.12.1.1": "RC4",
    "1.2.840.113549.1.12.1.6": "40-bit RC2",
}


def derive(function: der.Element, length: int, unlocker: Unlocker) -> bytearray:
    """A key from the passphrase, by the PBKDF2 or scrypt that an AlgorithmIdentifier names."""
    name, parameters = function.children()
    if name.oid() not in (_PBKDF2, _SCRYPT):
        raise errors.unsupported_encryption(f"the key derivation {name.oid()}")
    salt, cost, *rest = parameters.children()
    if name.oid() == _SCRYPT:
        n, r, p = cost.integer(), rest[0].integer(), rest[1].integer()
        unlocker.spend(n * r * p, bounds.SCRYPT_COST, "units of scrypt work (N * r * p)")
        memory = 128 * r * (n + p + 2)
        return unlocker.hold(
            hashlib.scrypt(
                unlocker.passphrase, salt=salt.body, n=n, r=r, p=p, maxmem=memory, dklen=length
            )
        )
    digest = "sha1"
    if rest and rest[-1].tag == der.SEQUENCE:
        prf = rest[-1].children()[0].oid()
        if prf not in HMACS:
            raise errors.unsupported_encryption(f"PBKDF2 over {prf}")
        digest = HMACS[prf]
    unlocker.spend(cost.integer(), bounds.PBKDF2_ITERATIONS, "PBKDF2 iterations")
    return unlocker.hold(
        hashlib.pbkdf2_hmac(digest, unlocker.passphrase, salt.body, cost.integer(), length)
    )


def pkcs12_passwords(unlocker: Unlocker) -> list[bytes]:
    """The passphrase as PKCS#12 spells it. Writers disagree on how to spell an empty one."""
    if not unlocker.passphrase:
        return [b"\0\0", b""]
    try:
        text = unlocker.passphrase.decode()
    except UnicodeDecodeError:
        text = unlocker.passphrase.decode("latin-1")
    return [text.encode("utf-16-be") + b"\0\0"]


def pkcs12_derive(
    digest: str, purpose: int, password: bytes, salt: bytes, iterations: int, length: int
) -> bytes:
    """RFC 7292, appendix B.2, which no dependency offers on its own."""
    errors.check_size(len(salt), 1024, "the salt")
    fresh = hashlib.new(digest)
    size = fresh.block_size
    blocks = [
        int.from_bytes((part * size)[start : start + size])
        for part in (salt, password)
        for start in range(0, len(part), size)
    ]
    output = b""
    while len(output) < length:
        value = bytes([purpose]) * size + b"".join(block.to_bytes(size) for block in blocks)
        for _ in range(iterations):
            state = fresh.copy()
            state.update(value)
            value = state.digest()
        output += value
        step = int.from_bytes((value * size)[:size]) + 1
        blocks = [(block + step) % 256**size for block in blocks]
    return output[:length]


def decrypt(
    scheme: der.Element, data: der.Bytes, unlocker: Unlocker, password: bytes | None = None
) -> memoryview:
    """The SEQUENCE that `data` hides. `password` is the spelling that a PKCS#12 MAC confirmed."""
    name, parameters = scheme.children()
    if name.oid() == _PBES2:
        function, encryption = parameters.children()
        cipher, *rest = encryption.children()
        if cipher.oid() not in _CBC_CIPHERS:
            raise errors.unsupported_encryption(f"the cipher {cipher.oid()}")
        family, length = _CBC_CIPHERS[cipher.oid()]
        key = derive(function, length, unlocker)
        return unlocker.decrypt(block_cipher(family, key), modes.CBC(bytes(rest[0].body)), data)
    if name.oid() not in _PKCS12_DES_KEY_BYTES:
        raise errors.unsupported_encryption(_OBSOLETE.get(name.oid(), f"the scheme {name.oid()}"))
    salt, count = parameters.children()
    unlocker.spend(3 * count.integer(), bounds.PKCS12_ITERATIONS, "PKCS#12 hash iterations")
    if password is None:
        password = pkcs12_passwords(unlocker)[0]
    des_key, iv = (
        pkcs12_derive("sha1", purpose, password, bytes(salt.body), count.integer(), length)
        for purpose, length in ((1, _PKCS12_DES_KEY_BYTES[name.oid()]), (2, 8))
    )
    return unlocker.decrypt(block_cipher("DES", des_key), modes.CBC(iv), data)


def decrypt_key(info: der.Element, unlocker: Unlocker, password: bytes | None = None) -> der.Bytes:
    """The PrivateKeyInfo in an EncryptedPrivateKeyInfo."""
    if unlocker.peer:
        raise errors.private_peer_key()
    scheme, data = info.children()
    name, parameters = scheme.children()
    if name.oid() not in _OBSOLETE:
        return decrypt(scheme, data.octets(), unlocker, password)
    errors.check_size(len(info.whole), bounds.OBSOLETE_KEY_BYTES, "the encrypted key")
    unit = f"iterations for {_OBSOLETE[name.oid()]}"
    unlocker.spend(parameters.children()[1].integer(), bounds.OBSOLETE_ITERATIONS, unit)
    with errors.malformed_as(unlocker.refusal()), as_bytes(unlocker.passphrase) as passphrase:
        key = serialization.load_der_private_key(
            info.whole, passphrase, unsafe_skip_rsa_key_validation=True
        )
    return unlocker.hold(
        key.private_bytes(
            serialization.Encoding.DER,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
    )


def encrypt_key(pkcs8: bytearray, passphrase: bytearray) -> bytearray:
    """An EncryptedPrivateKeyInfo under PBKDF2-HMAC-SHA256 and AES-256-CBC."""

    def identifier(oid: str, parameters: der.Bytes) -> bytearray:
        return der.encode(der.SEQUENCE, der.encode_oid(oid), parameters)

    salt, iv = os.urandom(16), os.urandom(16)
    padding = 16 - len(pkcs8) % 16
    with Unlocker(passphrase) as scratch:
        key = scratch.hold(hashlib.pbkdf2_hmac("sha256", passphrase, salt, EXPORT_ITERATIONS))
        encryptor = Cipher(algorithms.AES(key), modes.CBC(iv)).encryptor()
        data = encryptor.update(scratch.hold(pkcs8 + bytes([padding]) * padding))
        data += encryptor.finalize()
    derivation = der.encode(
        der.SEQUENCE,
        der.encode(der.OCTET_STRING, salt),
        der.encode_integer(EXPORT_ITERATIONS),
        identifier(_HMAC_SHA256, der.encode(der.NULL)),
    )
    parameters = der.encode(
        der.SEQUENCE,
        identifier(_PBKDF2, derivation),
        identifier(_AES_256_CBC, der.encode(der.OCTET_STRING, iv)),
    )
    return der.encode(
        der.SEQUENCE, identifier(_PBES2, parameters), der.encode(der.OCTET_STRING, data)
    )
