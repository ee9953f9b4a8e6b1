"""A key, as an application has it: a name to use, and no secret.

Requests are built with the handle 0, and the connection fills in the current one. Its `use` skips
the type checks of `call`, and so takes only requests whose fields are all converted here.
A method returns what the connection returns, even None, since `AsyncKey` awaits that: see `steps`.
"""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, Self

from keystead._client import encrypted_files
from keystead._client.arguments import (
    Bytes,
    Passphrase,
    as_bytes,
    as_items,
    as_labels,
    as_passphrase,
    as_seconds,
    as_secret,
    as_time,
    as_words,
)
from keystead._client.connection import Connection, warn
from keystead._client.encrypted_files import BOX_AAD, Sink, Source
from keystead._client.handles import HandleRef
from keystead._client.steps import Steps
from keystead._client.stream import Stream
from keystead._model.durations import Duration
from keystead._model.errors import InvalidArgument
from keystead._model.reports import Deletion, KeyInfo, VersionInfo
from keystead._model.zeroization import wipe
from keystead._requests import lifecycle, operations
from keystead._requests.base import HandleRequest, Opened, Request


def _copy_and_wipe(secret: bytearray) -> bytes:
    try:
        return bytes(secret)
    finally:
        wipe(secret)


def _secret_and_box(reply: list[bytearray]) -> tuple[bytes, bytes]:
    return _copy_and_wipe(reply[0]), bytes(reply[1])


def open_key(
    connection: Connection, request: Request[Opened], ref: HandleRef | None = None
) -> "Key":
    return connection.then(connection.open(request, ref), lambda new: Key(connection, new))


class Key:
    """A handle on a key. It uses the key without holding its secret.

    A `Client` makes one. It follows rotations unless `version` has pinned it, and is released when
    closed or collected. The active version signs, MACs and encrypts; every valid or retained one
    verifies and decrypts. A pinned key uses its one version for both.

    Only the owner and the admin may change a key, and only a stored one can be changed: an
    ephemeral key raises `Unsupported`, and a slot `AccessDenied`. One call takes up to 16 MiB of
    data and 64 KiB of associated data. Any call may raise the errors of `Client`, and:

    Raises:
        AccessDenied: The operation is not among the key's, or was not granted to the caller.
        InvalidState: The key is closed, disabled or deleted, or the pinned version's status forbids
            the operation.
        NotFound: The key was destroyed, or was ephemeral and ended with its connection.
        Unsupported: The algorithm or the provider cannot do this, or it needs the secret of a key
            that is only public.
    """

    __slots__ = ("__weakref__", "_connection", "_opened", "_ref")

    def __init__(self, connection: Connection, ref: HandleRef) -> None:
        assert ref.opened is not None
        self._connection = connection
        self._ref = ref
        self._opened = ref.opened

    @property
    def name(self) -> str | None:
        """The name as the caller would write it, or None for an ephemeral key."""
        return self._opened.name

    @property
    def algorithm(self) -> str:
        """The algorithm's standard name, such as `AES-256-GCM`."""
        return self._opened.algorithm

    def __repr__(self) -> str:
        return f"<Key {self.name!r} {self.algorithm}>"

    def encrypt(self, data: Bytes, *, aad: Bytes = b"", hash: str | None = None) -> bytes:
        """Encrypt with an AEAD key, under a random nonce, or with RSA-OAEP.

        Args:
            data: The plaintext.
            aad: Associated data, which is authenticated and needed again to decrypt. For RSA it is
                the OAEP label.
            hash: For RSA, the OAEP hash. Defaults to the version's own, usually `sha256`.

        Returns:
            The ciphertext. An AEAD's names its version, and is 33 bytes longer than `data`.

        Raises:
            InvalidArgument: `data` is too long for the RSA key, or `hash` is given for an AEAD key.
            LimitExceeded: A pinned version or a slot has encrypted 2^32 messages.
        """
        request = operations.Encrypt(0, as_bytes(data), as_bytes(aad), hash)
        return (self._connection.use if hash is None else self._connection.call)(request, self._ref)

    def decrypt(
        self, box: Bytes, *, aad: Bytes = b"", nonce: Bytes | None = None, hash: str | None = None
    ) -> bytes:
        """Decrypt what `encrypt` made, or another program's ciphertext.

        Args:
            box: The ciphertext.
            aad: The associated data that it was encrypted with.
            nonce: The 12-byte nonce of another program's AEAD ciphertext. `box` is then that
                ciphertext and its tag, without Keystead's header.
            hash: For RSA, the OAEP hash that it was encrypted with, which may be `sha1`.

        Returns:
            The plaintext.

        Raises:
            DecryptionFailed: The ciphertext, `aad` or the key is wrong, or the version is out of
                use. The error does not say which.
        """
        nonce = None if nonce is None else as_bytes(nonce)
        request = operations.Decrypt(0, as_bytes(box), as_bytes(aad), nonce, hash)
        return (self._connection.use if hash is None else self._connection.call)(request, self._ref)

    def sign(
        self,
        data: Bytes,
        *,
        hash: str | None = None,
        padding: str | None = None,
        prehashed: bool = False,
    ) -> bytes:
        """Sign a message.

        Args:
            data: The message, or with `prehashed` its digest.
            hash: For ECDSA and RSA, a SHA-2 or SHA-3 hash such as `sha384` or `sha3-256`. Defaults
                to `sha256`, but to `sha384` on P-384 and `sha512` on P-521.
            padding: For RSA, `pkcs1v15` (the default) or `pss`.
            prehashed: For ECDSA and RSA, whether `data` is the digest already.

        Returns:
            The signature in the algorithm's standard encoding, which for ECDSA is DER.

        Raises:
            InvalidArgument: The algorithm has no such option, or the digest has the wrong length.
        """
        request = operations.Sign(0, as_bytes(data), hash, padding, bool(prehashed))
        plain = hash is None and padding is None
        return (self._connection.use if plain else self._connection.call)(request, self._ref)

    def verify(
        self,
        signature: Bytes,
        data: Bytes,
        *,
        hash: str | None = None,
        padding: str | None = None,
        prehashed: bool = False,
    ) -> None:
        """Verify a signature, and raise unless it matches.

        Args:
            signature: What `sign` returned.
            data: The message, or with `prehashed` its digest.
            hash: As for `sign`.
            padding: As for `sign`. PSS is accepted with any length of salt.
            prehashed: As for `sign`.

        Raises:
            InvalidSignature: The signature is malformed, or matches no version that is in use.
        """
        request = operations.Verify(
            0, as_bytes(signature), as_bytes(data), hash, padding, bool(prehashed)
        )
        return self._connection.call(request, self._ref)

    def mac(self, data: Bytes, *, hash: str | None = None) -> bytes:
        """Compute an HMAC or a CMAC.

        Args:
            data: The message.
            hash: For HMAC, a hash to use instead of the key's own.

        Returns:
            The whole tag.
        """
        request = operations.Mac(0, data if type(data) is bytes else as_bytes(data), hash)
        if hash is None:
            return self._connection.use(request, self._ref)
        return self._connection.call(request, self._ref)

    def verify_mac(self, tag: Bytes, data: Bytes, *, hash: str | None = None) -> None:
        """Verify a tag in constant time, and raise unless it matches.

        Args:
            tag: What `mac` returned.
            data: The message.
            hash: As for `mac`.

        Raises:
            InvalidSignature: The tag is shortened, or matches no version that is in use.
        """
        request = operations.VerifyMac(0, as_bytes(tag), as_bytes(data), hash)
        return (self._connection.use if hash is None else self._connection.call)(request, self._ref)

    def mac_many(self, items: Iterable[Bytes]) -> list[bytes]:
        """Compute the MACs of many messages in one call, all or none.

        Args:
            items: Up to 10,000 messages, of 16 MiB in all.

        Returns:
            Their tags, in order.
        """
        return self._connection.use(operations.MacMany(0, as_items(items)), self._ref)

    def sign_many(
        self,
        items: Iterable[Bytes],
        *,
        hash: str | None = None,
        padding: str | None = None,
        prehashed: bool = False,
    ) -> list[bytes]:
        """Sign many messages in one call, all or none.

        Args:
            items: Up to 10,000 messages, of 16 MiB in all.
            hash: As for `sign`.
            padding: As for `sign`.
            prehashed: As for `sign`.

        Returns:
            Their signatures, in order.
        """
        request = operations.SignMany(0, as_items(items), hash, padding, bool(prehashed))
        return self._connection.call(request, self._ref)

    def encrypt_many(self, items: Iterable[Bytes], *, aad: Bytes = b"") -> list[bytes]:
        """Encrypt many plaintexts in one call, all or none.

        Args:
            items: Up to 10,000 plaintexts, of 16 MiB in all.
            aad: The associated data of every item.

        Returns:
            Their ciphertexts, in order.
        """
        request = operations.EncryptMany(0, as_items(items), as_bytes(aad))
        return self._connection.use(request, self._ref)

    def decrypt_many(self, items: Iterable[Bytes], *, aad: Bytes = b"") -> list[bytes]:
        """Decrypt many ciphertexts in one call, all or none.

        Args:
            items: Up to 10,000 ciphertexts, of 16 MiB of plaintext in all.
            aad: The associated data of every item.

        Returns:
            Their plaintexts, in order.

        Raises:
            DecryptionFailed: An item does not decrypt. The message gives the first one's index.
        """
        request = operations.DecryptMany(0, as_items(items), as_bytes(aad))
        return self._connection.use(request, self._ref)

    def mac_stream(self) -> Stream:
        """Begin a MAC over a message that comes in parts.

        Returns:
            A stream whose `finalize` returns the tag.
        """
        return self._stream(operations.OpenStream(0, "mac"))

    def sign_stream(self, *, hash: str | None = None, padding: str | None = None) -> Stream:
        """Begin a signature over a message that comes in parts.

        Ed25519 and some plugins' algorithms need the whole message, and so take at most 16 MiB.

        Args:
            hash: As for `sign`.
            padding: As for `sign`.

        Returns:
            A stream whose `finalize` returns the signature.
        """
        return self._stream(operations.OpenStream(0, "sign", hash, padding))

    def verify_stream(
        self, signature: Bytes, *, hash: str | None = None, padding: str | None = None
    ) -> Stream:
        """Begin to verify a signature or a MAC over a message that comes in parts.

        Args:
            signature: The signature or, for a MAC key, the tag.
            hash: As for `sign`. A MAC key takes none.
            padding: As for `sign`.

        Returns:
            A stream whose `finalize` raises `InvalidSignature` unless the message matches.

        Raises:
            LimitExceeded: Over 256 versions would each need the message. Pin one.
        """
        return self._stream(operations.OpenStream(0, "verify", hash, padding, as_bytes(signature)))

    def encrypt_stream(self, source: Source, sink: Sink, *, aad: Bytes = b"") -> None:
        """Encrypt a file of any size, in constant memory.

        The file is encrypted in this process, under a fresh data key that this key protects.

        Args:
            source: The plaintext, as a binary file.
            sink: The binary file to write to.
            aad: Associated data, which is authenticated and needed again to decrypt.
        """
        data_key, box = self._connection.call(operations.DataKey(0, 32, BOX_AAD), self._ref)
        encrypted_files.encrypt(data_key, bytes(box), source, sink, as_bytes(aad))

    def decrypt_stream(self, source: Source, sink: Sink, *, aad: Bytes = b"") -> None:
        """Decrypt a file that `encrypt_stream` wrote, in constant memory.

        Args:
            source: The encrypted file.
            sink: The binary file to write the plaintext to.
            aad: The associated data that it was encrypted with.

        Raises:
            DecryptionFailed: The key or `aad` is wrong, or the file was altered or cut short. That
                may show only at its end, so discard what reached `sink`.
        """
        encrypted_files.decrypt(
            lambda box: self._connection.call(operations.OpenDataKey(0, box, BOX_AAD), self._ref),
            source,
            sink,
            as_bytes(aad),
        )

    def data_key(self, length: int = 32, *, aad: Bytes = b"") -> tuple[bytes, bytes]:
        """Generate a data key for envelope encryption.

        Args:
            length: Its length, of 1 to 1,024 bytes.
            aad: The associated data to encrypt it with.

        Returns:
            The data key, and its ciphertext, which `decrypt` opens.
        """
        request = operations.DataKey(0, length, as_bytes(aad))
        return self._connection.then(self._connection.call(request, self._ref), _secret_and_box)

    def rewrap(self, box: Bytes, *, aad: Bytes = b"") -> bytes:
        """Encrypt a ciphertext again under the active version, without revealing its plaintext.

        It needs the rights to decrypt and to encrypt. A pin chooses the version to move to. The
        admin may also rewrap from an expired or revoked version.

        Args:
            box: What `encrypt` returned.
            aad: Its associated data, which stays the same.

        Returns:
            The new ciphertext.

        Raises:
            DecryptionFailed: As for `decrypt`.
        """
        return self._connection.use(operations.Rewrap(0, as_bytes(box), as_bytes(aad)), self._ref)

    def rewrap_stream(self, source: Source, sink: Sink) -> None:
        """Copy an encrypted file, and `rewrap` the data key in its header.

        The data key stays the same, and the rest of the file is copied unchecked.

        Args:
            source: A file that `encrypt_stream` wrote.
            sink: The binary file to write to.

        Raises:
            DecryptionFailed: The header does not decrypt.
        """
        encrypted_files.rewrap(lambda box: self.rewrap(box, aad=BOX_AAD), source, sink)

    def wrap(self, key: "Key") -> bytes:
        """Wrap another key's secret with this AES-KW or AES-KWP key. That counts as an export.

        Args:
            key: An exportable key, opened by the same client.

        Returns:
            Its raw bytes or PKCS#8, wrapped as in RFC 3394 (KW) or RFC 5649 (KWP).

        Raises:
            AccessDenied: `key` is not exportable, or the caller may not export it.
            InvalidArgument: `key` is another client's, or KW cannot take a secret of its length.
            InvalidState: The version of `key` is expired or revoked, or its secret is set aside.
        """
        if not isinstance(key, Key) or key._connection is not self._connection:
            raise InvalidArgument("wrap takes a Key of the same client; open it with this one")
        return self._connection.call(operations.Wrap(0, 0), self._ref, key._ref)

    def unwrap(
        self,
        wrapped: Bytes,
        algorithm: str,
        *,
        name: str | None = None,
        exportable: bool = False,
        number: int = 1,
    ) -> "Key":
        """Make a key from a wrapped secret, without revealing it.

        Args:
            wrapped: What `wrap` returned.
            algorithm: The wrapped key's, which those bytes do not name.
            name: The name to store it under. By default it is ephemeral.
            exportable: Whether the new key may be exported.
            number: The version number that it had, which its ciphertexts name.

        Returns:
            The new key, open.

        Raises:
            DecryptionFailed: The bytes are damaged, or another key wrapped them.
            InvalidArgument: The secret is no key of `algorithm`.
            AlreadyExists: The name is taken.
        """
        return self._key(
            operations.Unwrap(0, as_bytes(wrapped), algorithm, name, exportable, number)
        )

    def agree(self, peer_public_key: Bytes) -> bytes:
        """Agree on a secret with a peer, by X25519 or ECDH.

        It uses the active version. A peer that has an older public key gets another secret, with no
        error, so pin the version that the peer knows.

        Args:
            peer_public_key: A key file of any kind, or a bare point.

        Returns:
            The raw shared secret. Pass it through a KDF before using it as a key.

        Raises:
            InvalidArgument: The peer's key is malformed, or is of another curve.
        """
        request = operations.Agree(0, as_bytes(peer_public_key))
        return self._connection.then(self._connection.call(request, self._ref), _copy_and_wipe)

    def encapsulate(self) -> tuple[bytes, bytes]:
        """Generate a shared secret with ML-KEM. The public key is enough.

        Returns:
            The secret, and the ciphertext for whoever has the private key.
        """
        request = operations.Encapsulate(0)
        return self._connection.then(self._connection.call(request, self._ref), _secret_and_box)

    def decapsulate(self, ciphertext: Bytes) -> bytes:
        """Recover an ML-KEM shared secret.

        An altered ciphertext, or one for another version, gives another secret and no error.

        Args:
            ciphertext: What `encapsulate` returned.

        Returns:
            The secret.

        Raises:
            DecryptionFailed: The ciphertext has the wrong length.
        """
        request = operations.Decapsulate(0, as_bytes(ciphertext))
        return self._connection.then(self._connection.call(request, self._ref), _copy_and_wipe)

    def derive(self, length: int, *, salt: Bytes = b"", info: Bytes = b"") -> bytes:
        """Derive bytes with HKDF. Rotating this key changes them, unless it is pinned.

        Args:
            length: How many, up to 8,160.
            salt: HKDF's salt.
            info: HKDF's context. Give each purpose its own.

        Returns:
            The derived bytes.

        Raises:
            InvalidArgument: `length` is out of range.
        """
        request = operations.Derive(0, length, as_bytes(salt), as_bytes(info))
        return self._connection.then(self._connection.call(request, self._ref), _copy_and_wipe)

    def derive_key(
        self, algorithm: str, *, salt: Bytes = b"", info: Bytes = b"", name: str | None = None
    ) -> "Key":
        """Make a key of the bytes that `derive` would return, without revealing them.

        Whoever may call `derive` can still learn them.

        Args:
            algorithm: A symmetric algorithm, or `Ed25519`.
            salt: As for `derive`.
            info: As for `derive`.
            name: The name to store it under. By default it is ephemeral.

        Returns:
            The new key, which is exportable only if the caller may export this one.

        Raises:
            InvalidArgument: Keys of `algorithm` are not made of plain bytes.
            AlreadyExists: The name is taken.
        """
        return self._key(operations.DeriveKey(0, algorithm, as_bytes(salt), as_bytes(info), name))

    def derive_child(self, path: str, algorithm: str, *, name: str | None = None) -> "Key":
        """Derive a child key from an `HD-Seed` by SLIP-0010, which for secp256k1 is BIP-32.

        Args:
            path: Such as `m/44'/0'`, of up to 255 steps. `'`, `h` or `H` marks a hardened step, and
                Ed25519 has no other kind.
            algorithm: `Ed25519`, `ECDSA-P256` or `ECDSA-secp256k1`.
            name: The name to store it under. By default it is ephemeral.

        Returns:
            The new key, which is exportable only if the caller may export this one.

        Raises:
            InvalidArgument: The path is malformed.
            AlreadyExists: The name is taken.
        """
        return self._key(operations.DeriveChild(0, path, algorithm, name))

    def public_key(self, format: str = "pem") -> bytes:
        """Get the public key of the active or pinned version.

        Args:
            format: `pem` or `der` (SubjectPublicKeyInfo), `openssh` or `jwk`.

        Returns:
            The encoded public key.

        Raises:
            Unsupported: The key is symmetric, or its algorithm has no such format.
        """
        return self._connection.call(lifecycle.PublicKey(0, format), self._ref)

    def export(
        self,
        format: str | None = None,
        *,
        passphrase: Passphrase | None = None,
        user_id: str | None = None,
    ) -> bytes:
        """Export the secret of the active or pinned version.

        Args:
            format: `raw`, `pem` or `der` (PKCS#8), `openssh` or `openpgp`. Defaults to `raw` for a
                symmetric key and to `pem` for a standard asymmetric one.
            passphrase: What to encrypt it under, in any format but `raw`.
            user_id: For `openpgp`, the user ID. Defaults to the key's name.

        Returns:
            The encoded secret, which Keystead can neither wipe nor revoke.

        Raises:
            AccessDenied: The key is not exportable, or the caller may not export it.
            InvalidState: The version is expired or revoked, or its secret is set aside.
            Unsupported: The algorithm has no such format.
        """
        request = lifecycle.ExportKey(0, format, as_passphrase(passphrase), user_id)
        return self._connection.then(self._connection.call(request, self._ref), _copy_and_wipe)

    def as_cryptography(self) -> Any:
        """Adapt the key for the certificate, CSR and CRL builders of `cryptography`.

        Returns:
            A private key object that holds no secret and signs through Keystead. It is pinned to
            the version in use now, works while the client is open, and blocks even under asyncio.

        Raises:
            Unsupported: The key is not RSA, ECDSA, Ed25519 or ML-DSA.
        """
        return self._connection.run(self._adapt())

    def info(self) -> KeyInfo:
        """Describe the key, even if it is disabled or deleted.

        Returns:
            Its settings and all its versions, whether or not it is pinned.
        """
        return self._connection.call(lifecycle.DescribeKey(0), self._ref)

    def version(self, number_or_id: int | str | None = None) -> "Key":
        """Open this key again, pinned to one version.

        Args:
            number_or_id: A version's number as an `int`, or its `id` or alias as text. Defaults to
                this key's pinned version, or else the active one.

        Returns:
            A new handle, which does not follow rotations.

        Raises:
            NotFound: There is no such version.
            InvalidArgument: A restore left several versions with this number. Give the `id`.
        """
        return self._key(lifecycle.PinVersion(0, number_or_id))

    def rotate(
        self,
        *,
        valid_from: datetime | None = None,
        provider: str | None = None,
        keep_valid: bool = False,
    ) -> VersionInfo:
        """Generate a new version. When it starts, the valid ones before it become retained.

        Args:
            valid_from: When it starts to sign, MAC and encrypt. Defaults to now.
            provider: Where it goes. Defaults to the provider of the newest version.
            keep_valid: Whether the versions before it stay valid, for use through a pin.

        Returns:
            The new version.

        Raises:
            InvalidState: The key is only public. Use `import_version`.
            NotFound: There is no such provider.
            LimitExceeded: The key has 10,000 versions.
        """
        request = lifecycle.RotateKey(0, as_time(valid_from), provider, keep_valid)
        return self._connection.call(request, self._ref)

    def import_version(
        self,
        data: Bytes | str,
        *,
        passphrase: Passphrase | None = None,
        retained: bool = False,
        alias: str | None = None,
        number: int | None = None,
    ) -> VersionInfo:
        """Rotate to an existing secret, or add one that only verifies and decrypts.

        Unlike other changes, it can be granted, as the operation `import`.

        Args:
            data: As for `Client.import_key`, of this key's algorithm.
            passphrase: That of an encrypted key file.
            retained: Whether it is added as retained, and so never signs, MACs or encrypts.
            alias: The identifier that it had elsewhere, such as a JWT `kid`.
            number: Its version number; by default the next. Only the owner and the admin may
                choose.

        Returns:
            The new version.

        Raises:
            AlreadyExists: A version has this number, alias or key pair, or the secret was revoked.
            InvalidArgument: The data is no such key, or is a public key that would take over from a
                private one.
        """
        request = lifecycle.ImportVersion(
            0, as_secret(data), as_passphrase(passphrase), retained, alias, number
        )
        return self._connection.call(request, self._ref)

    def retain(self) -> None:
        """Let the pinned version verify and decrypt, and nothing more. `recover` undoes it.

        Raises:
            InvalidArgument: The key is not pinned.
            InvalidState: The version is expired or revoked.
        """
        return self._connection.call(lifecycle.SetStatus(0, "retained"), self._ref)

    def expire(self) -> None:
        """Take the pinned version out of use. `recover` undoes it.

        Raises:
            InvalidArgument: The key is not pinned.
            InvalidState: The version is revoked.
        """
        return self._connection.call(lifecycle.SetStatus(0, "expired"), self._ref)

    def revoke(self) -> None:
        """Take the pinned version out of use for good, because it cannot be trusted.

        This key's other versions with the same secret are revoked too. If no valid version is left,
        a new one is generated, unless the key is only public.

        Raises:
            InvalidArgument: The key is not pinned.
        """
        return self._connection.call(lifecycle.SetStatus(0, "revoked"), self._ref)

    def migrate(self, provider: str) -> None:
        """Move every version, or the pinned one, to another provider. It is safe to run again.

        Each version is copied, checked and recorded before its original is removed. The key stays
        usable meanwhile.

        Args:
            provider: The target's name, or a preference such as `hardware`.

        Raises:
            NotFound: There is no such provider.
            Unsupported: A version is in a backend and is not exportable, or would not work in the
                target. Rotate into the target instead.

        Warns:
            KeysteadWarning: The key can do less in the target. The original is then set aside, and
                `recover` moves the key back.
        """
        return self._connection.run(self._migrate(provider))

    def configure(
        self,
        *,
        operations: Iterable[str] | None = None,
        rotate_every: Duration | None = None,
        keep_valid: bool | None = None,
        protected: bool | None = None,
        min_produce_version: int | None = None,
        min_accept_version: int | None = None,
        labels: Mapping[str, str | None] | None = None,
    ) -> None:
        """Change the key's settings. One that is left as None stays as it is.

        Args:
            operations: The operations to keep. Only `recover` gives the others back.
            rotate_every: The time between automatic rotations, or 0 for none.
            keep_valid: Whether superseded versions stay valid instead of becoming retained.
            protected: Whether the key refuses to be deleted or destroyed.
            min_produce_version: The lowest number that may sign, MAC or encrypt, or 0 for any.
            min_accept_version: The lowest number that may verify or decrypt, or 0 for any.
            labels: The labels to set. One whose value is None is removed.

        Raises:
            InvalidArgument: The key lacks one of `operations`, or a minimum is above the active
                version.
        """
        request = lifecycle.ConfigureKey(
            0,
            None if operations is None else as_words(operations),
            as_seconds(rotate_every),
            keep_valid,
            protected,
            min_produce_version,
            min_accept_version,
            as_labels(labels),
        )
        return self._connection.call(request, self._ref)

    def grant(self, identity: str, operations: Iterable[str]) -> None:
        """Let another identity use the key, which it opens as `owner:name`.

        Args:
            identity: Who gets the rights, in addition to those that it has.
            operations: Some of the key's own, `import`, or `export` if it is exportable. On a MAC
                key, `verify` allows checking tags without making them.

        Raises:
            NotFound: There is no such identity.
            InvalidArgument: The key lacks one of `operations`, or the identity is the owner or the
                admin, or is revoked.
        """
        return self._connection.call(lifecycle.Grant(0, identity, as_words(operations)), self._ref)

    def withdraw(self, identity: str, operations: Iterable[str] | None = None) -> None:
        """Take back what `grant` gave.

        Args:
            identity: Who loses the rights.
            operations: Which ones. Defaults to all.

        Raises:
            NotFound: There is no such identity.
            InvalidArgument: The identity is the owner or the admin.
        """
        words = None if operations is None else as_words(operations)
        return self._connection.call(lifecycle.Withdraw(0, identity, words), self._ref)

    def disable(self) -> None:
        """Refuse every use of the key, until `enable`.

        Raises:
            InvalidState: The key is pinned. Use `expire` for one version.
        """
        return self._connection.call(lifecycle.DisableKey(0), self._ref)

    def enable(self) -> None:
        """Undo `disable`.

        Raises:
            InvalidState: The key is deleted. Use `recover`.
        """
        return self._connection.call(lifecycle.EnableKey(0), self._ref)

    def delete(self) -> Deletion:
        """Set the key or the pinned version aside, to be destroyed after `[deletion] wait`.

        Until then `recover` undoes it, and the key keeps its name.

        Returns:
            When it will be erased, and when the key was last used.

        Raises:
            InvalidState: The key is protected. A version that is expired, revoked or below
                `min_accept_version` can be deleted all the same.
        """
        return self._connection.call(lifecycle.DeleteKey(0), self._ref)

    def recover(self, version: int | str | None = None) -> None:
        """Bring back what `info().set_aside` lists.

        Without a version, it undoes deletions and gives back operations that were taken away. If
        there are none, it moves a migrated key back. A slot gets its previous key, if the caller
        may provision it.

        Args:
            version: The number or `id` of a version to make valid again, such as a
                `SetAside.version`. Defaults to the pinned one.

        Raises:
            InvalidState: There is nothing to bring back, or the version is revoked or erased.
            NotFound: There is no such version, or the slot has no previous key.
        """
        return self._connection.call(lifecycle.RecoverKey(0, version), self._ref)

    def destroy(self) -> None:
        """Erase the key and free its name, or erase the pinned version's secret, for good.

        Under `[deletion] require_wait` it only deletes a stored key. It also ends an ephemeral key.

        Raises:
            InvalidState: The key is protected, as for `delete`.
        """
        return self._connection.call(lifecycle.DestroyKey(0), self._ref)

    def close(self) -> None:
        """Release the handle. An ephemeral key ends with its last one. Safe to repeat."""
        return self._connection.release(self._ref)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _key(self, request: HandleRequest[Opened]) -> "Key":
        return open_key(self._connection, request, self._ref)

    def _stream(self, request: operations.OpenStream) -> Stream:
        opened = self._connection.open(request, self._ref)
        return self._connection.then(opened, lambda ref: Stream(self._connection, ref))

    def _adapt(self) -> Steps[Any]:
        # Imported here, since `cryptography` is slow to load and most clients never need it.
        from keystead._client.cryptography_keys import adapter_for

        adapter = adapter_for(self)
        # Pinned, because a certificate's issuer must go on matching its public key.
        pinned = yield self.version()
        public_key = yield pinned.public_key("der")
        return adapter(Key(self._connection.blocking, pinned._ref), public_key)

    def _migrate(self, provider: str) -> Steps[None]:
        yield self._connection.call(lifecycle.MigrateKey(0, provider), self._ref)
        info = yield self.info()
        if copies := [each for each in info.set_aside if each.what == "copy"]:
            warn(
                f"the key {self.name!r} can do less where it is now: {copies[-1].description}, "
                f"is set aside{f' with {len(copies) - 1} more' * (len(copies) > 1)}, and will be "
                "erased unless it is recovered"
            )
