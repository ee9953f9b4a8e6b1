"""Secrets that come out of a key: exported, wrapped, unwrapped, agreed on or derived."""

from keystead._formats.key_import import ParsedKey, read_key, read_peer_key
from keystead._formats.private_keys import choose_format, write_secret
from keystead._formats.raw_secrets import check_length
from keystead._kernel.backends.router import Router
from keystead._kernel.kms.references import KeyReference
from keystead._kernel.kms.service import check_room
from keystead._kernel.mediator.routes import Route, on_key
from keystead._kernel.mediator.session import Session
from keystead._model.algorithms import Algorithm
from keystead._model.errors import (
    DecryptionFailed,
    Error,
    InvalidArgument,
    InvalidState,
    Unavailable,
    Unsupported,
)
from keystead._model.zeroization import wipe, wiped
from keystead._operations import checks
from keystead._operations.key_factory import KeyFactory, new_record
from keystead._requests import operations as requests
from keystead._requests.base import Opened
from keystead._requests.lifecycle import ExportKey
from keystead._storage.records import Version

_ED25519_PKCS8 = bytes.fromhex("302e020100300506032b657004220420")  # before the seed; RFC 8410


def _version_to_export(key: KeyReference) -> Version:
    version = key.selected_version()
    if version.status in ("expired", "revoked"):
        raise InvalidState(f"version {version.number} is {version.status}; pin one that is in use")
    return version


def _secret_of(key: KeyReference, version: Version) -> bytearray:
    with key.use(version) as handle:
        return handle.export()


def _as_key(secret: bytearray, algorithm: Algorithm) -> ParsedKey:
    try:
        if not algorithm.symmetric:
            return read_key(secret, algorithm, None)
        check_length(algorithm, secret)
        return ParsedKey(algorithm, secret, None)  # as it is, whatever it may look like
    except Unavailable:
        raise
    except Error:  # its message would describe a secret that the caller may not see
        raise InvalidArgument(
            f"what came out is no {algorithm.name} key; name the algorithm of the wrapped key"
        ) from None


def _no_key() -> DecryptionFailed:
    return DecryptionFailed("the wrapped key could not be opened; check the key that wrapped it")


def _require_kem(key: KeyReference, wanted: bool) -> None:
    family = key.view.algorithm.family
    if family != "other" and (family == "ml-kem") != wanted:
        advice = "agree" if wanted else "encapsulate and decapsulate"
        raise Unsupported(f"{key.view.algorithm.name} keys do not work so; use {advice}")


def _derive(key: KeyReference, length: int, salt: bytes, info: bytes) -> bytearray:
    salt, info = checks.small(salt, "the salt"), checks.small(info, "the info")
    with key.use(key.derivation_version()) as handle:
        return handle.derive(length, salt, info)


class DerivationHandlers:
    def __init__(self, router: Router, factory: KeyFactory) -> None:
        self._router = router
        self._factory = factory

    def routes(self) -> list[Route]:
        return [
            on_key(ExportKey, self.export_key, "export"),
            on_key(requests.Wrap, self.wrap, "wrap"),
            on_key(requests.Unwrap, self.unwrap, "unwrap"),
            on_key(requests.Agree, self.agree, "agree"),
            on_key(requests.Encapsulate, self.encapsulate, "agree"),
            on_key(requests.Decapsulate, self.decapsulate, "agree"),
            on_key(requests.Derive, self.derive, "derive"),
            on_key(requests.DeriveKey, self.derive_key, "derive"),
            on_key(requests.DeriveChild, self.derive_child, "derive"),
        ]

    def export_key(self, session: Session, request: ExportKey, key: KeyReference) -> bytearray:
        view, version = key.view, _version_to_export(key)
        format = choose_format(view.algorithm, request.format, request.passphrase)
        if request.user_id is not None and format != "openpgp":
            raise InvalidArgument("a user id is for the openpgp format; name that, or leave it out")
        session.audit_before_change(request, version=version.number, format=format)
        with wiped(_secret_of(key, version)) as secret:
            user_id = request.user_id or view.key.name or version.id
            return write_secret(
                view.algorithm,
                secret,
                format,
                request.passphrase,
                user_id=user_id,
                created=version.valid_from,
            )

    def wrap(self, session: Session, request: requests.Wrap, key: KeyReference) -> bytes:
        subject = session.node(request.subject, KeyReference)
        session.set_key(subject)
        session.authorize(subject, "export")
        version = _version_to_export(subject)
        session.audit_before_change(
            ExportKey(0), version=version.number, wrapped_by=key.view.resource
        )
        with wiped(_secret_of(subject, version)) as secret:
            session.set_key(key)
            session.audit_before_change(request, subject=subject.view.resource)
            with key.use_for_output() as handle, memoryview(secret) as plaintext:
                return handle.wrap(plaintext)

    def unwrap(self, session: Session, request: requests.Unwrap, key: KeyReference) -> Opened:
        algorithm = self._router.algorithm(request.algorithm)
        check_room(0, request.number)
        wrapped = checks.small(request.wrapped, "the wrapped key")
        secret = key.first_that_works(
            key.accepted_versions(), lambda handle, _: handle.unwrap(wrapped), _no_key
        )
        return self._new_key_from(
            session, request, algorithm, secret, exportable=request.exportable
        )

    def agree(self, session: Session, request: requests.Agree, key: KeyReference) -> bytearray:
        _require_kem(key, False)
        peer = read_peer_key(
            checks.small(request.peer_public_key, "the peer's key"), key.view.algorithm
        )
        with key.use(key.derivation_version()) as handle:
            return handle.agree(peer)

    def encapsulate(
        self, session: Session, request: requests.Encapsulate, key: KeyReference
    ) -> list[bytearray]:
        _require_kem(key, True)
        with key.use(key.output_version(), public=True) as handle:
            secret, ciphertext = handle.encapsulate()
        return [secret, bytearray(ciphertext)]

    def decapsulate(
        self, session: Session, request: requests.Decapsulate, key: KeyReference
    ) -> bytearray:
        _require_kem(key, True)
        ciphertext = checks.small(request.ciphertext, "the ciphertext")
        with key.use(key.derivation_version()) as handle:
            return handle.decapsulate(ciphertext)

    def derive(self, session: Session, request: requests.Derive, key: KeyReference) -> bytearray:
        return _derive(key, request.length, request.salt, request.info)

    def derive_key(
        self, session: Session, request: requests.DeriveKey, key: KeyReference
    ) -> Opened:
        algorithm = self._router.algorithm(request.algorithm)
        if not algorithm.symmetric and algorithm.name != "Ed25519":
            raise InvalidArgument(
                f"{algorithm.name} keys are not made of plain bytes; "
                "derive a symmetric or Ed25519 key"
            )
        secret = _derive(key, algorithm.secret_bytes or 32, request.salt, request.info)
        if not algorithm.symmetric:
            with wiped(secret) as seed:
                secret = bytearray(_ED25519_PKCS8 + bytes(len(seed)))
                secret[len(_ED25519_PKCS8) :] = seed
        return self._new_key_from(
            session, request, algorithm, secret, exportable="export" in key.rights
        )

    def derive_child(
        self, session: Session, request: requests.DeriveChild, key: KeyReference
    ) -> Opened:
        algorithm = self._router.algorithm(request.algorithm)
        with key.use(key.derivation_version()) as handle:
            secret = handle.derive_child(request.path, algorithm)
        # A child of a key that may not leave could help to recover its siblings.
        return self._new_key_from(
            session, request, algorithm, secret, exportable="export" in key.rights
        )

    def _new_key_from(
        self,
        session: Session,
        request: requests.Unwrap | requests.DeriveKey | requests.DeriveChild,
        algorithm: Algorithm,
        secret: bytearray,
        *,
        exportable: bool,
    ) -> Opened:
        """Make a key of a secret that the caller has not seen."""
        with wiped(secret):
            if request.name is not None:
                session.audit_before_change(request, into=request.name)
            target = self._factory.find_target(session, request.name)
            if target.slot:
                raise Unsupported(
                    "a slot takes a key only from create_key or import_key; use those"
                )
            key = new_record(target, algorithm, exportable=exportable)
            imported = _as_key(secret, algorithm)
            try:
                number = getattr(request, "number", 1)
                return self._factory.create(
                    session, request, key, algorithm, imported, number=number
                )
            finally:
                wipe(imported.secret)
