"""The contract of a key handle: the operations on one loaded key."""

from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar

import attrs

from keystead._model import lazy_attrs, limits
from keystead._model.algorithms import Algorithm
from keystead._model.errors import LimitExceeded, Unsupported

T_co = TypeVar("T_co", covariant=True)


@lazy_attrs.frozen
class KeySpec:
    """One key, as its provider needs to know it.

    Attributes:
        algorithm: The key's algorithm.
        object_id: 32 random hex digits, recorded before the key is made. An external provider marks
            the backend's objects with it, so that `destroy` finds them after a crash.
        label: A name for people who look into the backend. It is not unique.
        exportable: Whether the secret may leave. Make a backend's object extractable only if so.
        persistent: False for an ephemeral key, which is destroyed after its last release. Use a
            session object for it, if the backend has them.
    """

    algorithm: Algorithm
    object_id: str
    label: str = ""
    exportable: bool = False
    persistent: bool = True


@lazy_attrs.frozen
class SignatureScheme:
    """How to sign or verify. The core has checked it and filled in the defaults.

    Attributes:
        hash: A name in `HASH_BYTES`, or None for an algorithm that takes the whole message.
        padding: For RSA, `pkcs1v15` or `pss`. PSS uses MGF1 with the same hash. Sign with a salt as
            long as the hash, and verify any length.
        prehashed: Whether the data is the digest already.
    """

    hash: str | None = None
    padding: str | None = None
    prehashed: bool = False


class Accumulator(Protocol[T_co]):
    """A MAC, a signature or a verification in progress.

    One thread uses it at a time, and ends it once, by `finalize` or `abort`.
    """

    def update(self, data: bytes) -> None:
        """Take the next part of the message.

        Args:
            data: The part, which may be empty.
        """

    def finalize(self) -> T_co:
        """End the message.

        Returns:
            The tag or the signature; None for a verification.

        Raises:
            InvalidSignature: A verification does not match.
        """

    def abort(self) -> None:
        """End without a result, and free what it holds."""


class BufferedAccumulator(Generic[T_co]):
    """An `Accumulator` that collects the message, for an operation that needs all of it at once.

    Args:
        finish: Computes the result from the whole message.
    """

    def __init__(self, finish: Callable[[bytes], T_co]) -> None:
        self._finish = finish
        self._message = bytearray()

    def update(self, data: bytes) -> None:
        """Collect the next part of the message.

        Args:
            data: The part.

        Raises:
            LimitExceeded: The message would be over 16 MiB.
        """
        if len(self._message) + len(data) > limits.UNSTREAMED_BYTES:
            raise LimitExceeded(
                "this key needs the whole message at once, and takes at most "
                f"{limits.UNSTREAMED_BYTES // limits.MIB} MiB; pass a digest of the data instead, "
                "or use a key that streams, such as ECDSA-P256 or HMAC-SHA256 in software"
            )
        self._message += data

    def finalize(self) -> T_co:
        """Call `finish` with the whole message.

        Returns:
            Its result.
        """
        return self._finish(bytes(self._message))

    def abort(self) -> None:
        """Drop the message."""
        self._message.clear()


class _HashingAccumulator(Generic[T_co]):
    def __init__(self, hash_name: str, finish: Callable[[bytes], T_co]) -> None:
        import hashlib  # it loads OpenSSL, which a client can do without

        self._finish = finish
        self._hash = hashlib.new(hash_name.replace("-", "_"))

    def update(self, data: bytes) -> None:
        self._hash.update(data)

    def finalize(self) -> T_co:
        return self._finish(self._hash.digest())

    def abort(self) -> None:
        pass


def accumulate(
    scheme: SignatureScheme, finish: Callable[[bytes, SignatureScheme], T_co]
) -> Accumulator[T_co]:
    if scheme.hash is None:
        return BufferedAccumulator(lambda message: finish(message, scheme))
    prehashed = attrs.evolve(scheme, prehashed=True)
    return _HashingAccumulator(scheme.hash, lambda digest: finish(digest, prehashed))


def _unsupported(what: str) -> Unsupported:
    return Unsupported(f"its provider cannot {what}; keep the key in one that can")


class KeyHandle:
    """The operations on one loaded key. A provider overrides those that its algorithms have.

    Many threads may use one handle at once. The core has already checked permissions and sizes.
    Outputs are the algorithm's standard bytes, so that keys can move between providers. Secrets
    arrive as a `memoryview` and leave as a `bytearray`, which the core wipes; see `take_secret`.

    Any method may raise the errors of `Provider`, and those below.

    Attributes:
        quick: Whether signing, verifying, a MAC, encrypting and decrypting of a small message take
            under 0.2 ms and wait for nothing. The daemon then runs them on its event loop, where a
            slow one would stall every caller. It is ignored for an external provider.

    Raises:
        Unsupported: The method is not overridden, or the backend lacks the hash or padding.
        NotFound: The key is gone from the backend.
    """

    __slots__ = ()

    quick: bool = False

    def encrypt(self, data: bytes, aad: bytes) -> tuple[bytes, bytes]:
        """Encrypt with a symmetric AEAD key, under a fresh random nonce.

        Args:
            data: The plaintext.
            aad: The associated data.

        Returns:
            The 12-byte nonce, and the ciphertext followed by its 16-byte tag.
        """
        raise _unsupported("encrypt")

    def decrypt(self, nonce: bytes, data: bytes | memoryview, aad: bytes) -> bytes:
        """Decrypt with a symmetric AEAD key.

        Args:
            nonce: The nonce. A caller's own may have the wrong length.
            data: The ciphertext followed by its tag.
            aad: The associated data.

        Returns:
            The plaintext.

        Raises:
            DecryptionFailed: The input is malformed or does not authenticate.
        """
        raise _unsupported("decrypt")

    def oaep_encrypt(self, data: bytes, hash: str, label: bytes) -> bytes:
        """Encrypt with an asymmetric key: for RSA, by OAEP.

        Args:
            data: The plaintext.
            hash: The hash for OAEP and MGF1: a name in `HASH_BYTES`, or `sha1`.
            label: The OAEP label, which is the caller's associated data.

        Returns:
            The ciphertext.

        Raises:
            InvalidArgument: The plaintext is too long for the key.
        """
        raise _unsupported("encrypt")

    def oaep_decrypt(self, data: bytes, hash: str, label: bytes) -> bytes:
        """Decrypt with an asymmetric key: for RSA, by OAEP.

        Args:
            data: The ciphertext.
            hash: As for `oaep_encrypt`.
            label: As for `oaep_encrypt`.

        Returns:
            The plaintext.

        Raises:
            DecryptionFailed: The input is malformed or does not decrypt.
        """
        raise _unsupported("decrypt")

    def mac(self, data: bytes) -> bytes:
        """Compute a MAC. The core verifies one by computing it again.

        Args:
            data: The message.

        Returns:
            The whole tag.
        """
        raise _unsupported("compute a MAC")

    def mac_many(self, items: Sequence[bytes]) -> list[bytes]:
        """Compute many MACs. The default calls `mac` for each.

        Args:
            items: The messages.

        Returns:
            Their tags, in order.
        """
        return [self.mac(item) for item in items]

    def mac_stream(self) -> Accumulator[bytes]:
        """Begin a MAC in parts. The default collects up to 16 MiB for `mac`.

        Returns:
            An accumulator of the tag.
        """
        return BufferedAccumulator(self.mac)

    def hmac(self, data: bytes, hash: str) -> bytes:
        """Compute an HMAC with a hash other than the algorithm's own.

        Args:
            data: The message.
            hash: A name in `HASH_BYTES`.

        Returns:
            The whole tag.
        """
        raise _unsupported(f"use an HMAC key with {hash}")

    def sign(self, data: bytes, scheme: SignatureScheme) -> bytes:
        """Sign a message.

        Args:
            data: The message, or its digest if `scheme.prehashed`.
            scheme: The hash and padding.

        Returns:
            The signature in its standard encoding, which for ECDSA is DER.
        """
        raise _unsupported("sign")

    def verify(self, signature: bytes, data: bytes, scheme: SignatureScheme) -> None:
        """Verify a signature, and raise unless it matches.

        Args:
            signature: The caller's bytes, unchecked.
            data: The message, or its digest if `scheme.prehashed`.
            scheme: The hash and padding.

        Raises:
            InvalidSignature: The signature is malformed or does not match.
        """
        raise _unsupported("verify")

    def sign_stream(self, scheme: SignatureScheme) -> Accumulator[bytes]:
        """Begin a signature in parts.

        The default hashes in this process and has `sign` sign the digest or, if the scheme has no
        hash, collects up to 16 MiB. For a backend that cannot sign a digest, return
        `BufferedAccumulator(lambda message: self.sign(message, scheme))`.

        Args:
            scheme: The hash and padding.

        Returns:
            An accumulator of the signature.
        """
        return accumulate(scheme, self.sign)

    def verify_stream(self, signature: bytes, scheme: SignatureScheme) -> Accumulator[None]:
        """Begin a verification in parts. The default works as that of `sign_stream` does.

        Args:
            signature: The caller's bytes, unchecked.
            scheme: The hash and padding.

        Returns:
            An accumulator whose `finalize` raises `InvalidSignature` unless the message matches.
        """
        return accumulate(scheme, lambda data, how: self.verify(signature, data, how))

    def wrap(self, secret: memoryview) -> bytes:
        """Wrap another key's secret.

        Args:
            secret: Its raw bytes or PKCS#8 DER. Keep no view of it.

        Returns:
            The wrapped secret.

        Raises:
            InvalidArgument: The algorithm cannot wrap a secret of this length.
        """
        raise _unsupported("wrap keys")

    def unwrap(self, wrapped: bytes) -> bytearray:
        """Unwrap a secret.

        Args:
            wrapped: What `wrap` returned.

        Returns:
            The secret.

        Raises:
            DecryptionFailed: The input is malformed or does not authenticate.
        """
        raise _unsupported("unwrap keys")

    def agree(self, peer_public_key: bytes) -> bytearray:
        """Agree on a secret with a peer.

        Args:
            peer_public_key: A SubjectPublicKeyInfo in DER. For a plugin's own algorithm it is the
                caller's data, unchecked, less any PEM armour.

        Returns:
            The raw shared secret.

        Raises:
            InvalidArgument: The peer's key is not usable.
        """
        raise _unsupported("agree on a secret")

    def encapsulate(self) -> tuple[bytearray, bytes]:
        """Generate a shared secret with a KEM's public key.

        Returns:
            The secret and its ciphertext.
        """
        raise _unsupported("encapsulate")

    def decapsulate(self, ciphertext: bytes) -> bytearray:
        """Recover a KEM's shared secret.

        Args:
            ciphertext: What `encapsulate` returned.

        Returns:
            The secret.

        Raises:
            DecryptionFailed: The ciphertext is malformed.
        """
        raise _unsupported("decapsulate")

    def derive(self, length: int, salt: bytes, info: bytes) -> bytearray:
        """Derive bytes with a KDF.

        Args:
            length: How many. The core has not checked it.
            salt: The KDF's salt.
            info: The KDF's context.

        Returns:
            The derived bytes.

        Raises:
            InvalidArgument: The length is negative, or more than the KDF can give.
        """
        raise _unsupported("derive")

    def derive_child(self, path: str, algorithm: Algorithm) -> bytearray:
        """Derive a child key from a seed by SLIP-0010.

        Args:
            path: The caller's text, unchecked, such as `m/44'/0'`.
            algorithm: The child's algorithm.

        Returns:
            The child's private key as PKCS#8 DER.

        Raises:
            InvalidArgument: The path is malformed.
        """
        raise _unsupported("derive child keys")

    def export(self) -> bytearray:
        """Give the secret out. The core has decided that it may leave.

        An external provider is asked only for keys that were made `exportable`.

        Returns:
            A new copy of the secret, as `Provider.import_key` takes it. If that is PKCS#8 DER, the
            core can write it as PEM and under a passphrase.
        """
        raise _unsupported("give the key out")

    def release(self) -> None:
        """Drop every copy and view of the blob. It is called once, after the handle's last use."""
