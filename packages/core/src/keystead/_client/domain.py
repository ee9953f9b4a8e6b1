"""A domain: one key for each JWT algorithm, shared and rotated as one."""

# A `Key` method that returns None gives something to await under asyncio, so it is yielded too.
# mypy: disable-error-code="func-returns-value"

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from keystead._client.arguments import Bytes, Passphrase, as_time, as_words
from keystead._client.connection import Connection
from keystead._client.key import Key, open_key
from keystead._client.steps import Steps
from keystead._model import limits
from keystead._model.errors import InvalidArgument, InvalidState, NotFound, quote
from keystead._model.reports import KeyInfo, VersionInfo
from keystead._requests import lifecycle

# `jwt_codec` is imported where it is used, since it loads PyJWT and `cryptography`.
if TYPE_CHECKING:
    from keystead._client.jwt_codec import Token

# A rotation stops the old signer at once, unless it was kept valid: this is for that case.
_SIGNER_SECONDS = 1.0
_SIGNING_TRIES = 20  # each one more needs another rotation to win a race
_VERIFIERS = 64


class _Signer(NamedTuple):
    key: Key
    id: str | None
    kid: str
    sign: Callable[[bytes], Steps[str]]
    until: float


def _algorithm(key: KeyInfo) -> str:
    return str(key.name).rpartition("/")[2]


def _kid(version: VersionInfo) -> str:
    return version.alias or version.id


def _published(key: KeyInfo) -> list[VersionInfo]:
    return [
        version
        for version in reversed(key.versions)
        if version.status in ("valid", "retained")
        and not (version.destroyed or key.disabled or key.deleted)
        and version.number >= key.min_accept_version
    ]


@contextlib.contextmanager
def _dropping(key: Key) -> Iterator[Key]:
    """Close the key at the end without waiting: the next request releases it."""
    try:
        yield key
    finally:
        key._ref.drop()


class Domain:
    """A set of keys, one for each algorithm, that signs and verifies JWTs and rotates as one.

    `Client.create_domain` and `Client.domain` make one. It follows rotations, and threads may share
    it. Keep it open: a token then costs one call. Its keys are ordinary stored keys named
    `domain/NAME/ALGORITHM`. Any call may raise the errors of `Client`, and:

    Raises:
        InvalidState: The domain is closed.
        NotFound: Its keys were destroyed.
    """

    def __init__(self, connection: Connection, name: str) -> None:
        self._connection = connection
        self._name = name
        self._closed = False
        # Handles that leave these are released when the last thread that uses them lets go.
        self._signers: dict[str, _Signer] = {}
        self._verifiers: dict[tuple[str, str], Key] = {}
        self._jwks: dict[str, dict[str, str]] = {}
        self._key_names: dict[str, str] = {}

    @property
    def name(self) -> str:
        """The name that the domain was opened by."""
        return self._name

    def __repr__(self) -> str:
        return f"<Domain {self._name!r} {' '.join(self._key_names)}>"

    def sign_jwt(self, claims: Mapping[str, Any], *, algorithm: str | None = None) -> str:
        """Sign a JWT with the active version, whose `kid` goes into the header.

        No claim is added: a token without `exp` is good for as long as its key.

        Args:
            claims: What the token says. `exp`, `nbf` and `iat` are seconds since 1970 or datetimes.
            algorithm: One of the domain's. Defaults to the first.

        Returns:
            The token in compact form.

        Raises:
            InvalidArgument: The claims cannot be written as JSON, or the domain lacks the
                algorithm.
            InvalidState: The key is disabled or deleted.
            LimitExceeded: The token would be over 64 KiB.
        """
        return self._connection.run(self._sign(claims, algorithm))

    def verify_jwt(
        self, token: str | bytes, *, audience: str | Iterable[str] | None = None
    ) -> dict[str, Any]:
        """Verify a JWT's signature, and its `exp`, `nbf` and `aud`.

        Its `kid` must name a valid or retained version of the key for its `alg`. Times are checked
        against the caller's clock, with no leeway. Check `iss` and any other claim yourself. An
        error other than `InvalidSignature` means that the token could not be judged.

        Args:
            token: The token in compact form, without `Bearer`.
            audience: The one that `aud` must hold, or several of which it must hold one. Without
                it, a token that has an `aud` is refused.

        Returns:
            The claims.

        Raises:
            InvalidSignature: The token is malformed, forged, expired, not valid yet or for another
                audience, or its key is unknown or out of use.
        """
        return self._connection.run(self._verify(token, audience))

    def jwks(self) -> dict[str, list[dict[str, str]]]:
        """Get the public keys that other verifiers need.

        Returns:
            A JWK Set of the upcoming, active and retained versions. HS256 keys are left out.
        """
        return self._connection.run(self._publish())

    def rotate(self, *, valid_from: datetime | None = None, provider: str | None = None) -> None:
        """Add a version to every key, or to none. Owner or admin only.

        Args:
            valid_from: When the new versions start to sign; by default now. They are published at
                once, so choose a time further ahead than verifiers cache the JWKS.
            provider: Where they go. Defaults to the provider of each key's newest version.

        Raises:
            InvalidState: One of the keys is deleted.
            NotFound: There is no such provider.
            Unsupported: The provider lacks one of the algorithms.
        """
        return self._live_connection().call(
            lifecycle.RotateDomain(self._name, as_time(valid_from), provider)
        )

    def keys(self) -> list[KeyInfo]:
        """Describe the domain's keys.

        Returns:
            One for each algorithm, starting with the one that signs by default.
        """
        keys = self._live_connection().call(lifecycle.DescribeDomain(self._name))
        return self._connection.then(keys, self._note_names)

    def share(self, identity: str, operations: Iterable[str]) -> None:
        """Set what another identity may do with tokens. Owner or admin only.

        Args:
            identity: Who may then open the domain as `owner:name`.
            operations: `sign`, `verify`, both or neither. They replace what it had.

        Raises:
            NotFound: There is no such identity.
            InvalidArgument: The identity is the owner or the admin, or is revoked.
        """
        return self._live_connection().call(
            lifecycle.ShareDomain(self._name, identity, as_words(operations))
        )

    def import_key(
        self, data: Bytes | str, algorithm: str, *, kid: str, passphrase: Passphrase | None = None
    ) -> VersionInfo:
        """Add an older key as a retained version, so that the tokens which it signed stay good.

        Args:
            data: A key file, of which the public key is enough; for HS256, the secret or its JWK.
            algorithm: One of the domain's. An RSA key must have the size of the domain's own.
            kid: The `kid` in those tokens, of up to 255 bytes.
            passphrase: That of an encrypted key file.

        Returns:
            The new version, which never signs.

        Raises:
            AlreadyExists: A version has this `kid` or key pair already.
            InvalidArgument: The domain lacks the algorithm, or the data is no such key.
        """
        return self._connection.run(self._import(data, algorithm, kid, passphrase))

    def close(self) -> None:
        """Release the keys that the domain keeps open. Safe to repeat."""
        return self._connection.run(self._close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _note_names(self, keys: list[KeyInfo]) -> list[KeyInfo]:
        self._key_names = {_algorithm(key): str(key.name) for key in keys}
        return keys

    def _sign(self, claims: Mapping[str, Any], algorithm: str | None) -> Steps[str]:
        from keystead._client import jwt_codec

        algorithm = next(iter(self._key_names)) if algorithm is None else self._find(algorithm)
        payload = jwt_codec.payload(claims)
        signer, failed, tries = self._signers.get(algorithm), None, 1
        while True:
            # The kid is among the signed bytes, so the version is pinned before it signs.
            if signer is None or failed is not None or time.monotonic() > signer.until:
                pinning = self._pin_active(algorithm, failed)
                signer = yield self._connection.run_alone((self, algorithm), pinning)
            try:
                return (yield from signer.sign(payload))
            except (InvalidState, NotFound):  # a rotation may have retired the pinned version
                if signer.id == failed or tries == _SIGNING_TRIES:
                    raise
                failed, tries = signer.id, tries + 1

    def _verify(
        self, token: str | bytes, audience: str | Iterable[str] | None
    ) -> Steps[dict[str, Any]]:
        from keystead._client import jwt_codec

        audiences = None if audience is None else as_words(audience)
        if not all(isinstance(word, str) for word in audiences or ()):
            raise InvalidArgument("an audience is text; pass one, or a list of those you accept")
        parsed = jwt_codec.read(token)
        yield from self._check_signature(parsed)
        return jwt_codec.checked_claims(parsed, audiences)

    def _publish(self) -> Steps[dict[str, list[dict[str, str]]]]:
        known, current, published = self._jwks, {}, []
        for key in (yield self.keys()):
            if (algorithm := _algorithm(key)) == "HS256":
                continue
            for version in _published(key):
                jwk = known.get(version.id) or (yield from self._jwk(algorithm, version))
                current[version.id] = jwk
                published.append(jwk | {"kid": _kid(version), "alg": algorithm, "use": "sig"})
        self._jwks = current
        return {"keys": published}

    def _import(
        self, data: Bytes | str, algorithm: str, kid: str, passphrase: Passphrase | None
    ) -> Steps[VersionInfo]:
        from keystead._client import jwt_codec

        if not jwt_codec.is_kid(kid):
            raise InvalidArgument(
                f"a kid is printable text of 1 to {limits.NAME_BYTES} bytes; "
                "copy it from the header of a token that the key signed"
            )
        with _dropping((yield self._open(self._find(algorithm)))) as key:
            version: VersionInfo = yield key.import_version(
                data, passphrase=passphrase, retained=True, alias=kid
            )
        yield key.close()
        return version

    def _close(self) -> Steps[None]:
        self._closed = True
        signers, self._signers = self._signers, {}
        verifiers, self._verifiers = self._verifiers, {}
        for key in [signer.key for signer in list(signers.values())] + list(verifiers.values()):
            yield key.close()

    def _live_connection(self) -> Connection:
        if self._closed:
            raise InvalidState(f"the domain {quote(self._name)} is closed; open it again")
        return self._connection

    def _open(self, algorithm: str) -> Key:
        return open_key(self._live_connection(), lifecycle.OpenKey(self._key_names[algorithm]))

    def _find(self, spelling: str) -> str:
        if not isinstance(spelling, str):  # it may be the secret, in the algorithm's place
            raise InvalidArgument("an algorithm is text, such as 'ES256'; check the arguments")
        for algorithm in self._key_names:
            if algorithm.lower() == spelling.strip().lower():
                return algorithm
        raise InvalidArgument(
            f"the domain {quote(self._name)} has no key for {quote(spelling, 40)}; "
            f"use one of {', '.join(self._key_names)}"
        )

    def _pin_active(self, algorithm: str, failed: str | None) -> Steps[_Signer]:
        from keystead._client import jwt_codec

        before = self._signers.get(algorithm)
        if before is not None and before.id != failed and time.monotonic() <= before.until:
            return before  # another task has pinned it meanwhile
        with _dropping((yield self._open(algorithm))) as key:
            pinned = yield key.version()
        id = pinned._opened.version
        if before is not None and before.id == id:
            kid = before.kid
        else:
            info = yield pinned.info()
            kid = next(_kid(version) for version in info.versions if version.id == id)
        sign = yield from jwt_codec.signer(pinned, algorithm, kid)
        until = time.monotonic() + _SIGNER_SECONDS
        signer = self._signers[algorithm] = _Signer(pinned, id, kid, sign, until)
        return signer

    def _jwk(self, algorithm: str, version: VersionInfo) -> Steps[dict[str, str]]:
        from keystead._client import jwt_codec

        with (
            _dropping((yield self._open(algorithm))) as key,
            _dropping((yield key.version(version.id))) as pinned,
        ):
            jwk = yield from jwt_codec.public_jwk(pinned)
        yield pinned.close()
        return jwk

    def _check_signature(self, token: "Token") -> Steps[None]:
        from keystead._client import jwt_codec

        # A key has one algorithm, and the kid is sought in that key alone. So a header that
        # claims another algorithm for it finds nothing.
        if token.algorithm not in self._key_names:
            raise jwt_codec.refusal(
                f"is for {quote(token.algorithm, 40)}, which the domain {quote(self._name)} lacks"
            )
        wanted = token.algorithm, token.kid
        if (pinned := self._verifiers.get(wanted)) is not None:
            try:
                return (yield from jwt_codec.check_signature(token, pinned))
            except (InvalidState, NotFound):
                self._verifiers.pop(wanted, None)
        pinned = yield self._connection.run_alone(self, self._pin_verifier(token))
        with self._refusing(token):
            yield from jwt_codec.check_signature(token, pinned)

    def _pin_verifier(self, token: "Token") -> Steps[Key]:
        wanted = token.algorithm, token.kid
        if (known := self._verifiers.get(wanted)) is not None:
            return known  # another task has pinned it meanwhile
        key = yield self._open(token.algorithm)  # what fails here is not the token's fault
        with _dropping(key), self._refusing(token):
            pinned: Key = yield key.version(token.kid)
        if len(self._verifiers) >= _VERIFIERS:
            self._verifiers = {}  # not closed: another thread may be using one
        self._verifiers[wanted] = pinned
        return pinned

    @contextlib.contextmanager
    def _refusing(self, token: "Token") -> Iterator[None]:
        from keystead._client import jwt_codec

        try:
            yield
        except (InvalidState, NotFound) as error:
            problem = "does not have" if isinstance(error, NotFound) else "does not accept now"
            raise jwt_codec.refusal(
                f"names the {token.algorithm} key {quote(token.kid, 60)}, which the domain "
                f"{quote(self._name)} {problem}"
            ) from None
