"""Checks of each operation on one key.

A standard algorithm is compared with `cryptography` as far as the key is known; anything else
must agree with itself.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

import attrs
import pytest

from keystead._contracts.key_handle import Accumulator, KeyHandle, SignatureScheme
from keystead._contracts.public_handle import PublicKeyHandle
from keystead._model.algorithms import ALGORITHMS, Algorithm
from keystead._model.errors import (
    DecryptionFailed,
    InvalidArgument,
    InvalidSignature,
    Unsupported,
)
from keystead._model.hashes import HASH_BYTES
from keystead.testing._keyring import Key, Keyring
from keystead.testing._reference import Reference, new_secret, public_key_of

T = TypeVar("T")

_MESSAGE = b"an ordinary message of no round length"
_ZEROS = bytes(32)  # a binding has been seen to take this for no input
_LONG = hashlib.shake_128(b"long").digest(70_001)
_ED25519 = ALGORITHMS["Ed25519"]


def _flip(data: bytes, index: int = -1) -> bytes:
    changed = bytearray(data)
    changed[index] ^= 1
    return bytes(changed)


def _feed(stream: Accumulator[T], data: bytes) -> T:
    for part in (data[:1], b"", data[1:40_000], data[40_000:]):
        stream.update(part)
    return stream.finalize()


def _secret(result: bytearray) -> bytes:
    assert isinstance(result, bytearray), "a secret must come as a bytearray, to be wiped"
    return bytes(result)


def default_scheme(algorithm: Algorithm) -> SignatureScheme:
    return SignatureScheme(algorithm.hash, "pkcs1v15" if algorithm.family == "rsa" else None)


class OperationChecks:
    """`check` tries everything that the key's algorithm declares."""

    def __init__(self, keyring: Keyring, key: Key, handle: KeyHandle) -> None:
        self.keyring = keyring
        self.key = key
        self.handle = handle
        self.algorithm = algorithm = key.spec.algorithm
        self.can = algorithm.operations
        self.standard = algorithm.name in ALGORITHMS
        self.reference: KeyHandle | None = None
        if self.standard and key.secret is not None:
            self.reference = Reference(algorithm, key.secret)
        self.public = handle
        if key.public_key is not None:
            self.public = (
                PublicKeyHandle(key.spec, key.public_key)
                if self.standard
                else keyring.load_public(key.spec, key.public_key)
            )

    def check(self) -> None:
        if self.can & {"encrypt", "decrypt"} and self.algorithm.symmetric:
            self._aead()
        elif self.can & {"encrypt", "decrypt"}:
            self._oaep()
        if "mac" in self.can:
            self._mac()
        if self.can & {"sign", "verify"}:
            self._signatures()
        if self.can & {"wrap", "unwrap"}:
            self._key_wrap()
        if "agree" in self.can and self._encapsulates():
            self._encapsulation()
        elif "agree" in self.can:
            self._agreement()
        if "derive" in self.can and self.algorithm.family == "seed":
            self._children()
        elif "derive" in self.can:
            self._derivation()

    def _doers(self, operation: str) -> list[KeyHandle]:
        """The handle if it declares the operation, and the reference if there is one."""
        own = [self.handle] if operation in self.can else []
        return own + ([self.reference] if self.reference else [])

    def _for_messages(self, check: Callable[[bytes], None]) -> None:
        for message in (_MESSAGE, _ZEROS, _LONG):
            check(message)
        with self.keyring.optional():
            check(b"")

    def _aead(self) -> None:
        nonces = []

        def round_trips(message: bytes, aad: bytes = b"") -> None:
            for sender in self._doers("encrypt"):
                nonce, box = sender.encrypt(message, aad)
                nonces.append(nonce)
                assert (len(nonce), len(box)) == (12, len(message) + 16)
                for receiver in self._doers("decrypt"):
                    assert receiver.decrypt(nonce, memoryview(box), aad) == message

        self._for_messages(round_trips)
        for _ in range(2):
            round_trips(_MESSAGE, b"context")
        assert len(set(nonces)) == len(nonces), "a nonce was used twice"
        if "decrypt" not in self.can or not self._doers("encrypt"):
            return
        nonce, box = self._doers("encrypt")[0].encrypt(_MESSAGE, b"context")
        for wrong in (
            (_flip(nonce), box, b"context"),
            (nonce, _flip(box, 0), b"context"),
            (nonce, _flip(box), b"context"),
            (nonce, box[:-1], b"context"),
            (nonce, box[:7], b"context"),
            (nonce, box, b"another"),
            (nonce, box, b""),
        ):
            with pytest.raises(DecryptionFailed):
                self.handle.decrypt(*wrong)
        assert self.handle.decrypt(nonce, box, b"context") == _MESSAGE, "a failure did harm"

    def _oaep(self) -> None:
        def round_trips(hash: str, label: bytes) -> bytes:
            box = self.public.oaep_encrypt(_MESSAGE, hash, label)
            if "decrypt" in self.can:
                assert self.handle.oaep_decrypt(box, hash, label) == _MESSAGE
            if "encrypt" in self.can:
                ours = self.handle.oaep_encrypt(_MESSAGE, hash, label)
                for receiver in self._doers("decrypt")[-1:]:
                    assert receiver.oaep_decrypt(ours, hash, label) == _MESSAGE
            return box

        default, *others = self.keyring.provider.oaep_hashes
        box = round_trips(default, b"")
        if "decrypt" in self.can:
            for wrong in (_flip(box), box[:-1], b"\xff" * len(box)):
                with pytest.raises(DecryptionFailed):
                    self.handle.oaep_decrypt(wrong, default, b"")
        with self.keyring.optional():
            round_trips(default, b"label")
            if "decrypt" in self.can:
                with pytest.raises(DecryptionFailed):
                    self.handle.oaep_decrypt(box, default, b"label")
        for hash in others if self._thorough() else ():
            round_trips(hash, b"")

    def _mac(self) -> None:
        handle, peer = self.handle, self.reference or self.handle

        def matches(message: bytes) -> None:
            assert handle.mac(message) == peer.mac(message)
            assert _feed(handle.mac_stream(), message) == peer.mac(message)

        self._for_messages(matches)
        items = [_MESSAGE, _ZEROS, _flip(_MESSAGE)]
        tags = handle.mac_many(items)
        assert tags == [peer.mac(item) for item in items]
        assert len(set(tags)) == len(tags), "different messages have one MAC"
        assert handle.mac_many([]) == []
        assert self._two_streams(handle.mac_stream) == tags[:2], "streams disturb each other"
        if self.algorithm.family == "hmac":
            for hash in HASH_BYTES:
                with self.keyring.optional(InvalidArgument):
                    assert handle.hmac(_MESSAGE, hash) == peer.hmac(_MESSAGE, hash)

    def _two_streams(self, start: Callable[[], Accumulator[bytes]]) -> list[bytes]:
        """The results for `_MESSAGE` and `_ZEROS`, fed in turns after an aborted stream."""
        dropped = start()
        dropped.update(b"never finished")
        dropped.abort()
        first, second = start(), start()
        for part in (slice(9), slice(9, None)):
            first.update(_MESSAGE[part])
            second.update(_ZEROS[part])
        return [first.finalize(), second.finalize()]

    def _thorough(self) -> bool:
        """Large RSA keys are slow, and take the same paths as the smallest."""
        smallest = min(a.bits or 2**31 for a in self.keyring.declared.values())
        return self.algorithm.bits in (None, smallest)

    def _other_schemes(self) -> Iterator[SignatureScheme]:
        default = default_scheme(self.algorithm)
        if default.hash is None:
            return
        yield attrs.evolve(default, prehashed=True)
        if default.padding:
            yield attrs.evolve(default, padding="pss")
        if not self._thorough():
            return
        if default.padding:
            yield SignatureScheme("sha512", "pss")
            yield SignatureScheme("sha384", "pss", prehashed=True)
        yield from (attrs.evolve(default, hash=h) for h in HASH_BYTES if h != default.hash)

    def _signs(self, message: bytes, scheme: SignatureScheme) -> bytes | None:
        whole = attrs.evolve(scheme, prehashed=False)
        data = message
        if scheme.prehashed:
            data = hashlib.new(str(scheme.hash).replace("-", "_"), message).digest()
        signature = None
        if "sign" in self.can:
            signature = self.handle.sign(data, scheme)
            self.public.verify(signature, message, whole)
        if self.reference:
            signature = self.reference.sign(message, whole)
        if signature and "verify" in self.can:
            self.handle.verify(signature, data, scheme)
        return signature

    def _signatures(self) -> None:
        scheme = default_scheme(self.algorithm)
        for other in self._other_schemes():
            with self.keyring.optional():
                self._signs(_MESSAGE, other)
        if self._thorough():
            self._signs(_ZEROS, scheme)
            with self.keyring.optional():
                self._signs(b"", scheme)
        if "sign" in self.can:
            self.public.verify(_feed(self.handle.sign_stream(scheme), _LONG), _LONG, scheme)
        if "sign" in self.can and self._thorough():
            first, second = self._two_streams(lambda: self.handle.sign_stream(scheme))
            self.public.verify(first, _MESSAGE, scheme)
            self.public.verify(second, _ZEROS, scheme)
        signature = self._signs(_LONG, scheme)
        if signature is None or "verify" not in self.can:
            return
        verifiers = [self.handle]
        if self.key.public_key is not None:
            verifiers.append(self.keyring.load_public(self.key.spec, self.key.public_key))
        for verifier in verifiers:
            damaged = _flip(signature, len(signature) // 2)
            for wrong in (damaged, signature[:-1], signature + b"\1", b"junk", b""):
                with pytest.raises(InvalidSignature):
                    verifier.verify(wrong, _LONG, scheme)
            with pytest.raises(InvalidSignature):
                verifier.verify(signature, _flip(_LONG), scheme)
            with pytest.raises(InvalidSignature):
                _feed(verifier.verify_stream(signature, scheme), _flip(_LONG))
            verifier.verify(signature, _LONG, scheme)
            _feed(verifier.verify_stream(signature, scheme), _LONG)

    def _key_wrap(self) -> None:
        for length in (16, 32, *((5, 20) if self.algorithm.family == "kwp" else ())):
            secret = os.urandom(length)
            boxes = [doer.wrap(memoryview(bytearray(secret))) for doer in self._doers("wrap")]
            if self.standard:
                assert len(set(boxes)) <= 1, "the wrapped key is not the standard one"
            for box in boxes if "unwrap" in self.can else ():
                assert _secret(self.handle.unwrap(box)) == secret
                for wrong in (_flip(box), box[:-1], box[:-8], b""):
                    with pytest.raises(DecryptionFailed):
                        self.handle.unwrap(wrong)
        if self.algorithm.family == "kw" and "wrap" in self.can:
            with pytest.raises((InvalidArgument, Unsupported)):  # padding it would change the key
                self.handle.wrap(memoryview(bytearray(os.urandom(20))))

    def _encapsulates(self) -> bool:
        with contextlib.suppress(Unsupported):
            self.public.encapsulate()
            return True
        return False

    def _encapsulation(self) -> None:
        for sender in (self.public, self.handle):
            secret, ciphertext = sender.encapsulate()
            for receiver in self._doers("agree"):
                assert _secret(receiver.decapsulate(ciphertext)) == _secret(secret)
        assert self.handle.encapsulate()[0] != secret, "a secret was used twice"
        with contextlib.suppress(DecryptionFailed):  # ML-KEM answers with an unrelated secret
            assert self.handle.decapsulate(_flip(ciphertext)) != secret
        with pytest.raises((DecryptionFailed, InvalidArgument)):
            self.handle.decapsulate(ciphertext[:-1])

    def _peer(self) -> tuple[bytes, bytes]:
        """A new peer's public key, and the secret that the peer reaches with this key."""
        assert self.key.public_key is not None
        if self.standard:
            secret = new_secret(self.algorithm)
            public_key, peer = public_key_of(secret), Reference(self.algorithm, secret)
            return public_key, bytes(peer.agree(self.key.public_key))
        other = self.keyring.make(self.keyring.spec(self.algorithm))
        assert other.public_key is not None
        return other.public_key, bytes(self.keyring.load(other).agree(self.key.public_key))

    def _agreement(self) -> None:
        public_key, secret = self._peer()
        assert _secret(self.handle.agree(public_key)) == secret
        other_curve = public_key_of(new_secret(ALGORITHMS["ECDSA-P521"]))
        for wrong in (b"junk", public_key[:-1], other_curve):
            with pytest.raises(InvalidArgument):
                self.handle.agree(wrong)

    def _derivation(self) -> None:
        cases = [(32, b"", b""), (32, b"salt", b""), (32, b"", b"info"), (77, b"salt", b"info")]
        outputs = [_secret(self.handle.derive(*case)) for case in cases]
        assert outputs == [(self.reference or self.handle).derive(*case) for case in cases]
        assert [len(output) for output in outputs] == [length for length, _, _ in cases]
        assert len(set(outputs)) == len(outputs), "the salt or the info is ignored"

    def _children(self) -> None:
        for path in ("m", "m/44'/0'"):
            child = _secret(self.handle.derive_child(path, _ED25519))
            expected = (self.reference or self.handle).derive_child(path, _ED25519)
            assert public_key_of(child) == public_key_of(bytes(expected))
        for path in ("m/0", "44'", "m/x'", "m/2147483648'"):
            with pytest.raises(InvalidArgument):
                self.handle.derive_child(path, _ED25519)

    def witness(self) -> Callable[[KeyHandle], bool]:
        """A test of whether a handle holds this same secret. It outlives this handle."""
        message = os.urandom(32)
        question, answer = self._question(message)

        def holds_it(handle: KeyHandle) -> bool:
            try:
                return question(handle) == answer
            except (InvalidSignature, DecryptionFailed):
                return False

        return holds_it

    def _question(self, message: bytes) -> tuple[Callable[[KeyHandle], object], object]:
        own, public, scheme = self.handle, self.public, default_scheme(self.algorithm)
        if "mac" in self.can:
            return lambda h: h.mac(message), own.mac(message)
        if "sign" in self.can:
            return lambda h: public.verify(h.sign(message, scheme), message, scheme), None
        if "decrypt" in self.can and self.algorithm.symmetric:
            nonce, box = own.encrypt(message, b"")
            return lambda h: h.decrypt(nonce, box, b""), message
        if "decrypt" in self.can:
            hash = self.keyring.provider.oaep_hashes[0]
            box = public.oaep_encrypt(message, hash, b"")
            return lambda h: h.oaep_decrypt(box, hash, b""), message
        if "unwrap" in self.can:
            box = own.wrap(memoryview(bytearray(message)))
            return lambda h: h.unwrap(box), message
        if "agree" in self.can and self._encapsulates():
            secret, box = public.encapsulate()
            return lambda h: h.decapsulate(box), secret
        if "agree" in self.can:
            peer, shared = self._peer()
            return lambda h: h.agree(peer), shared
        if self.algorithm.family == "seed":
            return lambda h: h.derive_child("m", _ED25519), own.derive_child("m", _ED25519)
        return lambda h: h.derive(32, b"", message), own.derive(32, b"", message)


def has_witness(algorithm: Algorithm) -> bool:
    """Whether the declared operations are enough to tell one key from another."""
    can = algorithm.operations
    opens = "decrypt" in can and ("encrypt" in can or not algorithm.symmetric)
    return opens or can >= {"wrap", "unwrap"} or bool(can & {"mac", "sign", "agree", "derive"})
