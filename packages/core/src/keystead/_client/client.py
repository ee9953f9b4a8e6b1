"""The client: the same API on a daemon and in this process."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, Self

from keystead._client.arguments import (
    Bytes,
    Passphrase,
    as_labels,
    as_passphrase,
    as_seconds,
    as_secret,
    as_time,
    as_words,
)
from keystead._client.connection import Connection
from keystead._client.domain import Domain
from keystead._client.encrypted_files import Sink, Source, read_fully, write_fully
from keystead._client.key import Key, open_key
from keystead._client.steps import Steps
from keystead._contracts.transport import Channel
from keystead._model import limits
from keystead._model.durations import Duration
from keystead._model.reports import AuditReport, BackupReport, IdentityInfo, KeyInfo, Status
from keystead._requests import administration, lifecycle

FOLLOW_SECONDS = 0.5


class Client:
    """A caller's session with a daemon (`connect`) or with an engine in this process (`open`).

    Threads may share a client, and their calls run at the same time. After a daemon's restart or a
    `fork` it reconnects, and its named keys work again; ephemeral keys and streams end with the old
    connection. Calls wait for the next daemon until 15 seconds after a planned stop, or 4 seconds
    after a crash. An embedded client refuses to work in a forked child. It cannot be pickled.

    Data is `bytes` or any buffer. A time is a `datetime` with a time zone. A duration is a
    `timedelta`, seconds, or text such as `"90d"`. A `source` or `sink` is a blocking binary file.

    Any call of a client, or of its keys, streams and domains, may raise the errors below. Each
    method lists only its own.

    Raises:
        AccessDenied: The caller lacks the right, or its identity has expired or been revoked.
        InvalidArgument: An argument has the wrong type or form.
        InvalidState: The client is closed, or the call interrupts another of the same client, as
            from a signal handler.
        LimitExceeded: A size or a count is over its limit.
        StoreError: The store is damaged, full or read-only.
        Unavailable: The daemon, a backend, the store or the audit log is out of reach. If a change
            such as a rotation may have been made all the same, the message says so.
    """

    def __init__(self, connect: Callable[[], Channel], timeout: float | None = None) -> None:
        self._connection = Connection(connect, timeout)

    def create_key(
        self,
        name: str | None,
        algorithm: str,
        *,
        provider: str | None = None,
        operations: Iterable[str] | None = None,
        exportable: bool = False,
        rotate_every: Duration | None = None,
        keep_valid: bool = False,
        protected: bool = False,
        labels: Mapping[str, str] | None = None,
        replace: bool = True,
    ) -> Key:
        """Generate a stored key, an ephemeral key, or a slot's new key.

        Args:
            name: A name in the caller's namespace, `owner:name`, or a slot. None makes an ephemeral
                key, which ends with its last handle.
            algorithm: A name or alias in any case, such as `AES-256-GCM` or `Ed25519`.
            provider: A provider's name, or a preference: `hardware`, `software`,
                `hardware-preferred` or `software-preferred`. Defaults to the configured one.
            operations: What the key may do. Defaults to all that its algorithm and provider can.
            exportable: Whether the secret may be exported or wrapped. It cannot be turned on later.
            rotate_every: The time between automatic rotations, of at least a second.
            keep_valid: Whether superseded versions stay valid instead of becoming retained.
            protected: Whether the key refuses to be deleted or destroyed.
            labels: Up to 32 names and values of the caller's choice.
            replace: Whether a slot's present key may be replaced. A stored key never is.

        Returns:
            The new key, open.

        Raises:
            AlreadyExists: The name is taken, perhaps by a deleted key; or the slot has a key and
                `replace` is false.
            NotFound: There is no such provider or owner.
            Unsupported: The algorithm is unknown, or the provider lacks it or one of `operations`;
                or `rotate_every`, `keep_valid` or `protected` is set for a key that is not stored.

        Warns:
            KeysteadWarning: A slot's key file was written in the clear.
        """
        request = lifecycle.CreateKey(
            name,
            algorithm,
            provider,
            None if operations is None else as_words(operations),
            exportable,
            as_seconds(rotate_every),
            keep_valid,
            protected,
            as_labels(labels),
            replace,
        )
        return open_key(self._connection, request)

    def import_key(
        self,
        name: str | None,
        data: Bytes | str,
        algorithm: str | None = None,
        *,
        passphrase: Passphrase | None = None,
        provider: str | None = None,
        operations: Iterable[str] | None = None,
        exportable: bool = False,
        keep_valid: bool = False,
        protected: bool = False,
        labels: Mapping[str, str] | None = None,
        number: int = 1,
    ) -> Key:
        """Make a key from an existing secret, or from a public key alone.

        Args:
            name: As for `create_key`.
            data: A symmetric secret's raw bytes, a BIP-39 phrase for `HD-Seed`, or the content of a
                key file: PEM, DER, OpenSSH, PKCS#12, JWK or a certificate.
            algorithm: Needed for raw bytes, a phrase and a plugin's own algorithm. Otherwise it
                defaults to the file's, which for an EC key is ECDSA.
            passphrase: That of an encrypted key file, or of a BIP-39 phrase.
            provider: As for `create_key`.
            operations: As for `create_key`.
            exportable: As for `create_key`.
            keep_valid: As for `create_key`.
            protected: As for `create_key`.
            labels: As for `create_key`.
            number: The first version's number. Ciphertexts name their version, so give a key that
                comes from another store the number that it had there.

        Returns:
            The new key, open.

        Raises:
            InvalidArgument: The data is damaged, holds no key or does not fit `algorithm`; or the
                passphrase is missing or wrong.
            AlreadyExists: The name is taken, perhaps by a deleted key.
            NotFound: There is no such provider or owner.
            Unsupported: The key's type is not supported, or the provider cannot import it.

        Warns:
            KeysteadWarning: The secret has under 16 bytes, or a slot's key file is in the clear.
        """
        request = lifecycle.ImportKey(
            name,
            as_secret(data),
            algorithm,
            as_passphrase(passphrase),
            provider,
            None if operations is None else as_words(operations),
            exportable,
            keep_valid,
            protected,
            as_labels(labels),
            number,
        )
        return open_key(self._connection, request)

    def key(self, name: str) -> Key:
        """Open a key by name.

        Args:
            name: `owner:name`, or a bare name. That is looked up among the caller's resources, then
                the slots that it may use, then its own keys.

        Returns:
            The key, which follows rotations.

        Raises:
            NotFound: There is no such key in a namespace that the caller owns.
            AccessDenied: The caller has no right to the name, whether or not a key has it.
        """
        return open_key(self._connection, lifecycle.OpenKey(name))

    def key_by_id(self, id: str) -> Key:
        """Open one version of a stored key by its identifier.

        Args:
            id: A `VersionInfo.id` in hex, with or without OpenSSL's colons. `owner:id` looks in
                another namespace.

        Returns:
            The key, pinned to that version.

        Raises:
            NotFound: No key has such a version, in a namespace that the caller owns.
        """
        return open_key(self._connection, lifecycle.FindKey(id))

    def keys(self, prefix: str = "") -> list[KeyInfo]:
        """List the keys that the caller can reach.

        Args:
            prefix: What their names must start with.

        Returns:
            The slots, then the caller's own keys, then those of other identities.
        """
        return self._connection.run(self._list_keys(prefix))

    def create_domain(
        self, name: str, algorithms: Iterable[str], *, provider: str | None = None
    ) -> Domain:
        """Create a domain: a set of keys for JWTs that is shared and rotated as one.

        Args:
            name: A name in the caller's namespace, or `owner:name`.
            algorithms: Some of ES256, ES384, ES512, RS256, PS256, HS256 and EdDSA. The first signs
                by default. `RSA-3072` or `RSA-4096` gives RS256 a key of over 2048 bits.
            provider: As for `create_key`.

        Returns:
            The new domain, open.

        Raises:
            AlreadyExists: The name is taken.
            NotFound: There is no such provider or owner.
            Unsupported: A domain or the provider cannot hold one of the algorithms.
        """
        request = lifecycle.CreateDomain(name, as_words(algorithms), provider)
        return self._connection.run(self._create_domain(request))

    def domain(self, name: str) -> Domain:
        """Open a domain by name.

        Args:
            name: One of the caller's own, or `owner:name` for one that is shared with it.

        Returns:
            The domain.

        Raises:
            NotFound: There is no such domain in a namespace that the caller owns.
        """
        domain = Domain(self._connection, name)
        # That raises for an unknown domain, and tells it the names of its keys.
        return self._connection.then(domain.keys(), lambda _: domain)

    def random(self, n: int, *, provider: str | None = None) -> bytes:
        """Get random bytes from a provider's generator.

        Args:
            n: How many, up to 1 MiB.
            provider: A provider's name or a preference. By default any with a generator will do.

        Returns:
            `n` random bytes.

        Raises:
            NotFound: There is no such provider.
            Unsupported: The provider has no generator.
        """
        return self._connection.call(administration.Random(n, provider))

    def whoami(self) -> IdentityInfo:
        """Describe the caller.

        Returns:
            The identity that this client is authenticated as.
        """
        return self._connection.call(administration.WhoAmI())

    def status(self) -> Status:
        """Describe the service. Admin only.

        Returns:
            Its readiness, providers and counts, over all workers.
        """
        return self._connection.call(administration.GetStatus())

    def create_identity(
        self, name: str, *, uid: int | None = None, expires: Duration | None = None
    ) -> IdentityInfo:
        """Create an identity, with a namespace for its keys and a token. Admin only.

        Args:
            name: Up to 64 ASCII letters, digits and `. _ @ -`, starting with a letter or digit.
            uid: A Unix user who is authenticated as this identity without the token.
            expires: How long the identity is accepted, by token or by UID. By default it never
                expires.

        Returns:
            The identity with its `token`, which is never shown again.

        Raises:
            AlreadyExists: The name is taken, perhaps by a revoked identity, or the UID is.
            InvalidArgument: The name is reserved, or the UID is an admin's.
        """
        return self._connection.call(administration.CreateIdentity(name, uid, as_seconds(expires)))

    def reissue_token(self, name: str, *, expires: Duration | None = None) -> IdentityInfo:
        """Replace an identity's token. The old one stops working. Admin only.

        Args:
            name: The identity.
            expires: How long the identity is accepted from now on. By default it never expires.

        Returns:
            The identity with its new `token`, which is never shown again.

        Raises:
            NotFound: There is no such identity.
            InvalidState: The identity is revoked.
        """
        return self._connection.call(administration.ReissueToken(name, as_seconds(expires)))

    def revoke_identity(self, name: str) -> None:
        """Revoke an identity for good. Admin only.

        Its keys stay, for the admin and for those who were granted them.

        Args:
            name: The identity.

        Raises:
            NotFound: There is no such identity.
        """
        return self._connection.call(administration.RevokeIdentity(name))

    def identities(self) -> list[IdentityInfo]:
        """List the identities. Admin only.

        Returns:
            All but `admin`, by name, with the revoked ones and without tokens.
        """
        return self._connection.run(self._list_identities())

    def audit(
        self,
        *,
        identity: str | None = None,
        key: str | None = None,
        allowed: bool | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        follow: bool = False,
    ) -> Iterator[dict[str, Any]]:
        """Read the audit log. Admin only.

        Args:
            identity: Only this caller's records.
            key: Only those about `owner:name` or `slot:name`. A bare name matches under any owner.
            allowed: Only allowed requests, or only denied ones.
            since: Only records from this time on.
            until: Only records up to and including this time.
            follow: Whether to wait for more records at the end of the log, without ever stopping.

        Yields:
            Each matching record, oldest first.
        """
        request = administration.ReadAudit(
            None, identity, key, allowed, as_time(since), as_time(until)
        )
        while True:
            page = self._connection.call(request)
            yield from page.records
            request.cursor = page.cursor
            if not page.more:
                if not follow:
                    return
                time.sleep(FOLLOW_SECONDS)

    def verify_audit(self) -> AuditReport:
        """Check the audit log for edited, removed and reordered records. Admin only.

        Returns:
            The report. A broken log sets its `problem`, and raises nothing.
        """
        return self._connection.call(administration.VerifyAudit())

    def backup(self, sink: Sink, *, passphrase: Passphrase) -> BackupReport:
        """Write the keys, identities and grants to an encrypted file. Admin only.

        Slots' present keys, and secrets that stay in a backend, are not in the file.

        Args:
            sink: Where to write. After an error, discard what reached it.
            passphrase: What the file is encrypted under, of 1 to 1,024 bytes.

        Returns:
            What the file holds, and what it does not.

        Raises:
            InvalidState: The root key was rotated meanwhile.
        """
        context = self._connection.open(administration.BeginBackup(as_secret(passphrase)))
        try:
            while part := self._connection.call(administration.ReadBackup(0), context):
                write_fully(sink, part)
            return self._connection.call(administration.FinishBackup(0), context)
        finally:
            self._connection.release(context)

    def restore(
        self,
        source: Source,
        *,
        passphrase: Passphrase,
        dry_run: bool = False,
        revive: Iterable[str] = (),
    ) -> BackupReport:
        """Merge a backup into the store. It is safe to run again. Admin only.

        Args:
            source: A file that `backup` wrote.
            passphrase: The one that it was written with.
            dry_run: Whether only to report what would change.
            revive: Names of keys that get back what was destroyed in this store.

        Returns:
            What was changed, set aside and refused.

        Raises:
            DecryptionFailed: The passphrase is wrong, or the file is damaged or is no backup.
            NotFound: The backup lacks a key in `revive`.
            InvalidState: The backup would delete a protected key or version. Nothing is restored.
        """
        finish = administration.PlanRestore if dry_run else administration.FinishRestore
        context = self._connection.open(administration.BeginRestore(as_secret(passphrase)))
        try:
            while part := read_fully(source, limits.MIB):
                self._connection.call(administration.WriteRestore(0, part), context)
            return self._connection.call(finish(0, as_words(revive) or None), context)
        finally:
            self._connection.release(context)

    def reseal(self, *, passphrase: Passphrase | None = None, provider: str | None = None) -> str:
        """Change the seal, which protects the store's root key. Admin only.

        With neither argument, the new seal is a new key file.

        Args:
            passphrase: Seal the store by this passphrase.
            provider: Seal the store by a new key in this token or key server.

        Returns:
            A message for the operator that says what opens the store now.

        Raises:
            InvalidArgument: Both arguments are given.
            NotFound: There is no such provider.
            ConfigError: The provider keeps its keys in the store.
            InvalidState: Somebody else changed the seal meanwhile.
        """
        return self._connection.call(administration.Reseal(as_passphrase(passphrase), provider))

    def rotate_root_key(self, *, passphrase: Passphrase | None = None) -> str:
        """Seal every record under a new root key. The seal and recovery keys stay. Admin only.

        Args:
            passphrase: The store's, if it is sealed by one that the daemon cannot read itself.

        Returns:
            A message for the operator.

        Raises:
            StoreError: The passphrase is missing or wrong, or the seal's key file is gone.
            InvalidState: Somebody else changed the seal meanwhile.
        """
        return self._connection.call(administration.RotateRootKey(as_passphrase(passphrase)))

    def add_recovery_key(self, sink: Sink, *, replace: bool = False) -> None:
        """Write a key that opens the store without its seal, for `recover_seal`. Admin only.

        The key is made in this process, and the store keeps only its public part.

        Args:
            sink: Where to write the key. After an error, what reached it may open nothing.
            replace: Whether earlier recovery keys stop working.

        Raises:
            LimitExceeded: The store has 16 recovery keys already.
        """
        from keystead._formats import recovery_keys

        text, public_key = recovery_keys.generate()
        write_fully(sink, text)  # first, so that `replace` never leaves only a key that was lost
        self._connection.call(administration.AddRecoveryKey(public_key, replace))

    def rebind_provider(self, name: str) -> None:
        """Accept the backend that now answers for a provider, and connect again. Admin only.

        Args:
            name: The provider.

        Raises:
            NotFound: There is no such provider.
            Unavailable: It is still not ready.
        """
        return self._connection.call(administration.RebindProvider(name))

    def purge_cache(self) -> int:
        """Wipe the cached keys that no operation is using. Admin only.

        Returns:
            How many the answering process wiped. Other workers and daemons purge theirs too.
        """
        return self._connection.call(administration.PurgeCache())

    def close(self) -> None:
        """Release all that the client has open, and end its ephemeral keys. Safe to repeat."""
        return self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _list_keys(self, prefix: str) -> Steps[list[KeyInfo]]:
        page = yield self._connection.call(lifecycle.ListKeys(prefix))
        found = list(page.keys)
        while page.cursor is not None:
            page = yield self._connection.call(lifecycle.ListKeys(prefix, page.cursor))
            found += page.keys
        return found

    def _list_identities(self) -> Steps[list[IdentityInfo]]:
        found: list[IdentityInfo] = []
        while True:
            request = administration.ListIdentities(found[-1].name if found else "")
            if not (page := (yield self._connection.call(request))):
                return found
            found += page

    def _create_domain(self, request: lifecycle.CreateDomain) -> Steps[Domain]:
        yield self._connection.call(request)
        domain: Domain = yield self.domain(request.name)
        return domain
