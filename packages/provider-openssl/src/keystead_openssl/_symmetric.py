"""Handles on symmetric keys.

A handle holds only a view of Keystead's locked memory. OpenSSL's heap is not locked, so its
context is built for each call, and OpenSSL clears it when the call ends.
"""

from collections.abc import Sequence
from functools import partial
from os import urandom

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import keywrap
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.cmac import CMAC
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from keystead import DecryptionFailed, InvalidArgument, Unsupported, spi
from keystead_openssl._hashes import HASHES, find_hash

_LENGTHS = {"hmac": (0, 1024), "hkdf": (0, 1024), "seed": (16, 64)}
_ZERO_KEY = bytes(32)
_CMAC_STEP_BYTES = 256 * 1024

# AES-GCM leaves the key in vector registers, which a signal or the dynamic linker then saves on
# the stack. A block under a key of zeros overwrites them.
_clear_registers = partial(AESGCM(_ZERO_KEY).encrypt, bytes(12), bytes(17), None)

# ChaCha20 leaves it in its stack frames. This length takes both the wide and the one-block path.
_zero_chacha = ChaCha20Poly1305(_ZERO_KEY)
_ZERO_CHACHA_BOX = _zero_chacha.encrypt(bytes(12), bytes(513), None)


class _Secret(spi.KeyHandle):
    __slots__ = ("_key",)
    quick = True

    def __init__(self, algorithm: spi.Algorithm, key: memoryview) -> None:
        self._key = key

    def export(self) -> bytearray:
        return bytearray(self._key)

    def release(self) -> None:
        del self._key


class _Aead(_Secret):
    __slots__ = ("_cipher",)

    def __init__(self, algorithm: spi.Algorithm, key: memoryview) -> None:
        self._key = key
        self._cipher = ChaCha20Poly1305 if algorithm.name == "ChaCha20-Poly1305" else AESGCM

    def encrypt(self, data: bytes, aad: bytes) -> tuple[bytes, bytes]:
        nonce = urandom(12)
        box = self._cipher(self._key).encrypt(nonce, data, aad)
        if self._cipher is ChaCha20Poly1305:
            _zero_chacha.encrypt(nonce, _ZERO_CHACHA_BOX, None)
        _clear_registers()
        return nonce, box

    def decrypt(self, nonce: bytes, data: bytes | memoryview, aad: bytes) -> bytes:
        try:
            return self._cipher(self._key).decrypt(nonce, data, aad)
        except (InvalidTag, ValueError):
            raise DecryptionFailed("the ciphertext does not open") from None
        finally:
            if self._cipher is ChaCha20Poly1305:
                _zero_chacha.decrypt(bytes(12), _ZERO_CHACHA_BOX, None)
            _clear_registers()


def _update(context: HMAC | CMAC, data: bytes) -> None:
    if len(data) <= _CMAC_STEP_BYTES or isinstance(context, HMAC):
        context.update(data)
        return
    # Unlike HMAC, CMAC lets no other thread run during an update.
    for start in range(0, len(data), _CMAC_STEP_BYTES):
        context.update(data[start : start + _CMAC_STEP_BYTES])


class _MacStream:
    __slots__ = ("_context",)

    def __init__(self, context: HMAC | CMAC) -> None:
        self._context = context

    def update(self, data: bytes) -> None:
        _update(self._context, data)

    def finalize(self) -> bytes:
        return self._context.finalize()

    def abort(self) -> None:
        if hasattr(self, "_context"):
            del self._context  # it holds the key


def _mac_many(keyed: HMAC | CMAC, items: Sequence[bytes]) -> list[bytes]:
    tags = []
    for item in items:
        context = keyed.copy()
        _update(context, item)
        tags.append(context.finalize())
    return tags


class _Hmac(_Secret):
    __slots__ = ("_hash",)

    def __init__(self, algorithm: spi.Algorithm, key: memoryview) -> None:
        self._key = key
        self._hash = HASHES[algorithm.hash]

    def mac(self, data: bytes) -> bytes:
        context = HMAC(self._key, self._hash)
        context.update(data)
        return context.finalize()

    def mac_many(self, items: Sequence[bytes]) -> list[bytes]:
        return _mac_many(HMAC(self._key, self._hash), items)

    def mac_stream(self) -> spi.Accumulator[bytes]:
        return _MacStream(HMAC(self._key, self._hash))

    def hmac(self, data: bytes, hash: str) -> bytes:
        context = HMAC(self._key, find_hash(hash))
        context.update(data)
        return context.finalize()


class _Cmac(_Secret):
    __slots__ = ()

    def mac(self, data: bytes) -> bytes:
        context = CMAC(AES(self._key))
        _update(context, data)
        return context.finalize()

    def mac_many(self, items: Sequence[bytes]) -> list[bytes]:
        return _mac_many(CMAC(AES(self._key)), items)

    def mac_stream(self) -> spi.Accumulator[bytes]:
        return _MacStream(CMAC(AES(self._key)))


class _KeyWrap(_Secret):
    """`cryptography` frees its working copy of the wrapped secret without clearing it. So each
    call is repeated on zeros of the same length, for which the allocator reuses those blocks."""

    __slots__ = ("_unwrap", "_wrap")

    def __init__(self, algorithm: spi.Algorithm, key: memoryview) -> None:
        self._key = key
        padded = algorithm.family == "kwp"
        self._wrap = keywrap.aes_key_wrap_with_padding if padded else keywrap.aes_key_wrap
        self._unwrap = keywrap.aes_key_unwrap_with_padding if padded else keywrap.aes_key_unwrap

    def wrap(self, secret: memoryview) -> bytes:
        if not secret:
            raise InvalidArgument("an empty key cannot be wrapped; check the key")
        if self._wrap is keywrap.aes_key_wrap and (len(secret) < 16 or len(secret) % 8):
            raise InvalidArgument(
                f"plain key wrap takes a multiple of 8 bytes, at least 16, not {len(secret)}; "
                "wrap this key with an AES-256-KWP key"
            )
        zeros = bytes(len(secret))
        wrapped = self._wrap(self._key, secret)
        self._wrap(_ZERO_KEY, zeros)
        return wrapped

    def unwrap(self, wrapped: bytes) -> bytearray:
        try:
            zeros = self._wrap(_ZERO_KEY, bytes(len(wrapped) - 8))
            secret = self._unwrap(self._key, wrapped)
        except (keywrap.InvalidUnwrap, ValueError):
            raise DecryptionFailed("the wrapped key does not open") from None
        self._unwrap(_ZERO_KEY, zeros)
        return spi.take_secret(secret)


class _Hkdf(_Secret):
    __slots__ = ("_hash",)

    def __init__(self, algorithm: spi.Algorithm, key: memoryview) -> None:
        self._key = key
        self._hash = HASHES[algorithm.hash]

    def derive(self, length: int, salt: bytes, info: bytes) -> bytearray:
        most = 255 * self._hash.digest_size
        if not 0 <= length <= most:
            raise InvalidArgument(f"HKDF cannot derive {length} bytes; ask for at most {most}")
        output = bytearray(length)
        HKDF(self._hash, length, salt, info).derive_into(self._key, output)
        return output

    def derive_child(self, path: str, algorithm: spi.Algorithm) -> bytearray:
        raise Unsupported("an HKDF key has no child keys; use derive, or an HD-Seed key")


class _Seed(_Secret):
    __slots__ = ()

    def derive(self, length: int, salt: bytes, info: bytes) -> bytearray:
        raise Unsupported("a seed derives only keys; use derive_child, or an HKDF-SHA256 key")

    def derive_child(self, path: str, algorithm: spi.Algorithm) -> bytearray:
        from keystead_openssl import _slip10

        return _slip10.derive(self._key, path, algorithm)


_HANDLES: dict[str, type[_Secret]] = {
    "aead": _Aead,
    "hmac": _Hmac,
    "cmac": _Cmac,
    "kw": _KeyWrap,
    "kwp": _KeyWrap,
    "hkdf": _Hkdf,
    "seed": _Seed,
}


def check_length(algorithm: spi.Algorithm, length: int) -> None:
    if length == algorithm.secret_bytes:
        return
    wanted = str(algorithm.secret_bytes)
    if algorithm.family in _LENGTHS:
        least, most = _LENGTHS[algorithm.family]
        if least <= length <= most:
            return
        wanted = f"{least} to {most}" if least else f"at most {most}"
    raise InvalidArgument(
        f"{algorithm.name} takes a key of {wanted} bytes, not {length}; "
        "pass the raw bytes, not hex or base64, and check the algorithm"
    )


def load(algorithm: spi.Algorithm, key: memoryview) -> spi.KeyHandle:
    check_length(algorithm, len(key))  # OpenSSL would take 16 bytes for AES-128, silently
    return _HANDLES[algorithm.family](algorithm, key)
