"""The contract of a provider: one backend, and the life of the keys in it."""

from collections.abc import Iterable, Mapping

import attrs

from keystead._contracts.key_handle import KeyHandle, KeySpec
from keystead._model import lazy_attrs
from keystead._model.algorithms import Algorithm
from keystead._model.errors import Unavailable, Unsupported


class BackendDown(Unavailable):
    """The backend is lost. The core marks the provider pending, and calls `connect` again.

    Args:
        message: The cause and the next step.
        retry: Whether to reconnect at once, and repeat a request that is safe to repeat. Set it for
            a connection that was found dead, and not after a timeout, where the caller has waited
            long enough.
    """

    def __init__(self, message: str, *, retry: bool = False) -> None:
        super().__init__(message)
        self.retry = retry


@lazy_attrs.frozen
class KeyData:
    """What Keystead keeps in order to use a key again.

    Attributes:
        blob: The secret itself, or an external provider's reference to it, of at most 8 KiB; None
            for a public key alone. The core seals it, wipes this buffer, and passes the same bytes
            to `Provider.load` for the key's whole life, so later releases must recognize its
            format.
        public_key: For an asymmetric key, its SubjectPublicKeyInfo in DER.
    """

    blob: bytearray | None = attrs.field(repr=False)
    public_key: bytes | None = None


class Provider:
    """One backend, and the life cycle of the keys in it.

    Any thread may call any method. Secrets cross this contract as raw bytes for symmetric
    algorithms, and as unencrypted PKCS#8 DER for the standard asymmetric ones. Give every call to a
    backend a timeout, since the core cannot interrupt one.

    Raise only `keystead.Error`s, with the cause and the next step and never a secret. The core adds
    the names of the key and the provider. Any method may raise the errors below.

    Attributes:
        hardware: Whether a request for `hardware` may go to this provider.
        external: Whether the backend keeps the keys, so that a blob is only a reference. The core
            then makes an identity key there, to notice when another backend takes its place, and
            records each intent to create or destroy before it calls.
        drops_ephemeral_keys: Whether an external backend forgets non-persistent keys by itself when
            this process dies.
        oaep_hashes: The hashes that RSA decryption works with. The first is a new version's
            default.
        read_only: Whether the backend takes no new persistent keys.
        serial: What identifies a read-only backend, which cannot be given an identity key.

    Raises:
        Unsupported: The method is not overridden, or the backend lacks what is asked.
        BackendDown: A call timed out, or the connection is dead.
        AccessDenied: The backend does not permit it to this client.
        LimitExceeded: The backend is full.
    """

    hardware: bool = False
    external: bool = False
    drops_ephemeral_keys: bool = False
    oaep_hashes: tuple[str, ...] = ("sha256",)
    read_only: bool = False
    serial: str | None = None

    def connect(self) -> None:
        """Reach the backend, and set the attributes that depend on it.

        It is called before first use, and again after `BackendDown`, possibly while other calls
        still run. A reference in a blob must survive that, and a restart of the backend.

        Raises:
            Unavailable: The backend may come later. The provider stays pending, and is probed with
                backoff.
            ConfigError: Trying again would do harm, as with a wrong PIN. The provider is unusable
                until the operator asks.
        """

    def algorithms(self) -> Iterable[Algorithm]:
        """Declare what the connected backend can do.

        Returns:
            Entries of `ALGORITHMS`, perhaps narrowed by `Algorithm.only`, and any of its own.
        """
        return ()

    def why_unsupported(self, algorithm: Algorithm, operation: str | None) -> str | None:
        """Explain why something is not declared, for the caller's error message.

        Args:
            algorithm: What was asked for.
            operation: The one operation that is missing, or None if the whole algorithm is.

        Returns:
            What the backend lacks, or None to add nothing.
        """
        return None

    def generate(self, spec: KeySpec) -> KeyData:
        """Generate a key.

        An external provider marks each object with `spec.object_id` in the very call that creates
        it, so that a crash leaves none unmarked.

        Args:
            spec: The key to make.

        Returns:
            What `load` needs to use it.
        """
        raise Unsupported("it cannot generate keys; import one, or choose another provider")

    def import_key(self, spec: KeySpec, secret: memoryview) -> KeyData:
        """Take a secret in, wrapped on the way if the backend can unwrap. Mark it as in `generate`.

        Args:
            spec: The key to make.
            secret: Raw bytes or PKCS#8 DER. Keep no view of it. For a plugin's own asymmetric
                algorithm it is the caller's file, which may be PEM or DER, private or public, or
                another algorithm's.

        Returns:
            What `load` needs to use it.

        Raises:
            InvalidArgument: The secret is no key of this algorithm.
        """
        raise Unsupported("it cannot import keys; generate one, or choose another provider")

    def adopt(self, spec: KeySpec, fields: Mapping[str, str]) -> KeyData:
        """Find a slot's key that another tool put in the backend.

        Leave the object unmarked, so that `destroy` never finds it.

        Args:
            spec: The key that the slot declares.
            fields: The `[key]` section of the slot's descriptor. Give this provider's fields a
                prefix, as in `appliance.key_id`.

        Returns:
            A reference to the object, and its public key.

        Raises:
            Unsupported: None of the fields is meant for this provider.
            NotFound: No object matches.
            ConfigError: Several match, or one of the wrong type.
        """
        raise Unsupported(
            "it cannot adopt keys; put the provider that holds this one in the slot's `providers`, "
            "or give the descriptor a key_path"
        )

    def load(self, spec: KeySpec, blob: memoryview, public_key: bytes | None) -> KeyHandle:
        """Make a key usable that was generated, imported or adopted earlier.

        Args:
            spec: The key.
            blob: Its `KeyData.blob`, in locked memory that stays valid until the handle's
                `release`.
            public_key: Its `KeyData.public_key`.

        Returns:
            A new handle.

        Raises:
            NotFound: The key is gone from the backend. The handle may raise it at first use
                instead.
        """
        raise Unsupported("it cannot load keys; choose another provider")

    def load_public(self, spec: KeySpec, public_key: bytes) -> KeyHandle:
        """Make a public key usable without its secret, even while the backend is down.

        The default serves the standard algorithms. Override it for an asymmetric one of your own,
        since a retained version has lost its secret and must still verify.

        Args:
            spec: The key.
            public_key: Its SubjectPublicKeyInfo in DER.

        Returns:
            A new handle.

        Raises:
            InvalidArgument: The public key is damaged, or is of another algorithm.
        """
        from keystead._contracts.public_handle import PublicKeyHandle

        return PublicKeyHandle(spec, public_key)

    def destroy(self, spec: KeySpec) -> None:
        """Remove every object that is marked with `spec.object_id`, and no other.

        It is called for external providers only, perhaps twice, and also for a key whose creation
        was cut short or never began. Finding nothing is success.

        Args:
            spec: The key.
        """
        raise Unsupported("it cannot destroy keys; remove the object with the backend's own tools")

    def random(self, count: int) -> bytes:
        """Get random bytes from the backend's generator.

        Args:
            count: How many, from 0 to 1 MiB.

        Returns:
            Exactly that many.
        """
        raise Unsupported("it has no random generator")

    def close(self) -> None:
        """Let go of the backend. It must be safe to repeat, and before `connect`."""
