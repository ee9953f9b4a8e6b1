"""Signatures, MACs and their checks over a message that comes in parts."""

import contextlib
import enum
from collections.abc import Iterator
from typing import Any

from keystead._contracts.key_handle import Accumulator, KeyHandle, SignatureScheme, accumulate
from keystead._kernel.backends.registry import Entry
from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.references import KeyReference
from keystead._kernel.mediator.callers import REACH, VERIFY_MAC
from keystead._kernel.mediator.key_source import KeySource
from keystead._kernel.mediator.routes import Route, on_context, on_key
from keystead._kernel.mediator.session import Context, Session
from keystead._model import limits
from keystead._model.errors import (
    Error,
    InvalidArgument,
    InvalidSignature,
    InvalidState,
    LimitExceeded,
    NotFound,
    Unavailable,
    quote,
)
from keystead._operations import checks, signatures
from keystead._requests import operations as requests
from keystead._storage.records import Version


class State(enum.Enum):
    IDLE = enum.auto()
    INITIALIZED = enum.auto()
    ACTIVE = enum.auto()


class _Part:
    """An accumulator, and the version that it is a reader of."""

    def __init__(
        self, work: Accumulator[Any], entry: Entry | None, version: Version | None
    ) -> None:
        self.work = work
        self.entry = entry
        self.version = version

    @contextlib.contextmanager
    def running(self) -> Iterator[Accumulator[Any]]:
        try:
            yield self.work
        except Error as error:
            if self.entry:
                self.entry.registry.failed(error)
            raise


class StreamContext(Context):
    def __init__(
        self, key: KeyReference, right: str, scheme: SignatureScheme, expected: bytes
    ) -> None:
        self.key = key
        self.right = right
        self._scheme = scheme
        self._expected = expected
        self._parts: list[_Part] = []
        self._state = State.IDLE
        self._outage: str | None = None
        self.prepaid = False

    @property
    def counted_as(self) -> str | None:
        return self.key.counted_as

    def authorize(self, session: Session) -> None:
        session.set_key(self.key)
        try:
            session.authorize(self.key, self.right)
        except NotFound:
            self._end()  # its key's memory waits for this
            raise

    def begin(self, outage: str | None) -> None:
        """`outage` is why the store could not confirm the key's versions, if it could not."""
        self._end()
        key, self._outage = self.key, outage
        with self._ending_on_failure():
            if self.right in ("sign", "mac"):
                self._read(key.output_version())
            elif self._digests_once():
                self._parts.append(_Part(accumulate(self._scheme, self._check_whole), None, None))
            elif len(versions := key.accepted_versions()) > limits.STREAMED_VERSIONS:
                raise LimitExceeded(
                    f"a stream checks against at most {limits.STREAMED_VERSIONS} versions; pin one"
                )
            else:
                for version in versions:
                    self._read(version)
        self._state = State.INITIALIZED

    def update(self, data: bytes) -> None:
        self._require_begun()
        with self._ending_on_failure():
            for part in self._parts:
                with part.running() as work:
                    work.update(checks.message(data))
        self._state = State.ACTIVE
        # A client cuts a long `update` into such parts, and could not tell how many were taken.
        self.prepaid = len(data) >= limits.MIB

    def finalize(self) -> bytes:
        self._require_begun()
        try:
            for part in self._parts:
                if self._is_in_use(part.version):
                    with contextlib.suppress(InvalidSignature), part.running() as work:
                        part.work = _ENDED
                        return self._outcome(part, work.finalize())
            if self.right in ("sign", "mac"):
                raise InvalidState("its version was taken out of use meanwhile; reset the stream")
            if self._outage:
                raise Unavailable(
                    "no version known when the stream began fits, and a newer one may exist; "
                    f"reset the stream, and send the message again: {self._outage}"
                )
            raise signatures.mismatch()
        finally:
            self._end()

    def release(self) -> None:
        self._end()
        self.key.release()

    def _digests_once(self) -> bool:
        """Whether several versions can share one digest, or one copy of the message."""
        versions = self.key.accepted_versions()
        if self.right == VERIFY_MAC:  # in a backend, each may hold a copy of its own
            return sum(each.external for each in versions) > limits.STREAMED_BACKEND_VERSIONS
        return len(versions) > 1 and self.key.view.algorithm.family != "ml-dsa"

    def _check_whole(self, data: bytes, scheme: SignatureScheme) -> None:
        if self.right == VERIFY_MAC:
            signatures.verify_tag(self.key, self._expected, data)
        else:
            signatures.verify_with(self.key, self._expected, data, scheme)

    def _read(self, version: Version) -> None:
        entry = self.key.use(version, public=self.right == "verify")
        part = _Part(_ENDED, entry, version)
        self._parts.append(part)
        with part.running():
            part.work = self._start(entry.handle)

    def _start(self, handle: KeyHandle) -> Accumulator[Any]:
        if self.right == "sign":
            return handle.sign_stream(self._scheme)
        if self.right == "verify":
            return handle.verify_stream(self._expected, self._scheme)
        return handle.mac_stream()

    def _outcome(self, part: _Part, result: bytes | None) -> bytes:
        if self.right == VERIFY_MAC and part.version is not None:
            signatures.check_tag(result or b"", self._expected)
            return b""
        return result or b""

    def _is_in_use(self, version: Version | None) -> bool:
        """A rotation or a new provisioning lets a running stream finish; a revocation does not."""
        view = self.key.view
        return version is None or view.origin != "stored" or view.accepts(view.version(version.uid))

    def _require_begun(self) -> None:
        if self._state is State.IDLE:
            raise InvalidState("this stream has been finalized, or has failed; reset it first")

    @contextlib.contextmanager
    def _ending_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._end()
            raise

    def _end(self) -> None:
        parts, self._parts, self._state = self._parts, [], State.IDLE
        self.prepaid = False
        for part in parts:
            with contextlib.suppress(Exception):  # the entry must be let go whatever a plugin does
                part.work.abort()
            if part.entry:
                part.entry.end_use()


_ENDED: Accumulator[Any] = accumulate(SignatureScheme(), lambda *_: None)


class StreamHandlers:
    def __init__(self, cache: RecordCache, source: KeySource) -> None:
        self._cache = cache
        self._source = source

    def routes(self) -> list[Route]:
        return [
            on_key(requests.OpenStream, self.open_stream, REACH),
            on_context(requests.UpdateStream, self.update, StreamContext),
            on_context(requests.FinalizeStream, self.finalize, StreamContext),
            on_context(requests.ResetStream, self.reset, StreamContext),
        ]

    def open_stream(self, session: Session, request: requests.OpenStream, key: KeyReference) -> int:
        right, algorithm = request.operation, key.view.algorithm
        if right not in ("mac", "sign", "verify") or (right == "verify") == (
            request.signature is None
        ):
            raise InvalidArgument(
                f"a stream cannot {quote(right, 40)} so; use mac, sign, or verify with a signature"
            )
        if right == "verify" and "mac" in algorithm.operations:
            right = VERIFY_MAC
        outage = self._catch_up(session, key, right)
        if right in ("sign", "verify"):
            scheme = signatures.scheme_for(algorithm, request.hash, request.padding)
        elif request.hash is None and request.padding is None:
            scheme = SignatureScheme()
        else:
            raise InvalidArgument("a MAC stream takes no hash and no padding; leave them out")
        expected = checks.small(request.signature or b"", "the signature")
        stream = StreamContext(key.copy(key.pinned), right, scheme, expected)
        try:
            stream.begin(outage)
        except BaseException:
            stream.release()
            raise
        return session.add(stream)

    def update(
        self, session: Session, request: requests.UpdateStream, stream: StreamContext
    ) -> None:
        stream.update(request.data)

    def finalize(
        self, session: Session, request: requests.FinalizeStream, stream: StreamContext
    ) -> bytes:
        return stream.finalize()

    def reset(self, session: Session, request: requests.ResetStream, stream: StreamContext) -> None:
        stream.begin(self._catch_up(session, stream.key, stream.right))

    def _catch_up(self, session: Session, key: KeyReference, right: str) -> str | None:
        """Authorize a stream's beginning. Returns why a newer version may have been missed.

        A stream cannot be repeated, so a check must begin with any other process's new version.
        """
        view, outage = key.view, None
        if right in ("verify", VERIFY_MAC) and not key.pinned:
            if view.from_source:
                self._source.view(view.key.name, fresh=True)
            try:
                self._cache.confirm(view)
            except Error as error:
                outage = str(error)
            key.until = 0.0
        session.authorize(key, right)
        return outage
