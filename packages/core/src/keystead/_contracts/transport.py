"""The contract of a transport: a front door that translates, and decides nothing."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, TypeVar

import attrs

from keystead._model import lazy_attrs
from keystead._model.errors import Unavailable
from keystead._requests.base import Request

R = TypeVar("R")


class ConnectionLost(Unavailable):
    """A channel is dead. The client reconnects, and repeats the request if that is safe.

    Args:
        message: The cause and the next step.
        sent: Whether the whole request may have reached the daemon.
        timed_out: Whether the caller's timeout has passed. The request is then not repeated, and a
            concurrent channel stays in use for its other calls.
        stopped_at: When the daemon said that it stops, in seconds since 1970. The client then waits
            longer for the next daemon.
    """

    def __init__(
        self, message: str, *, sent: bool, timed_out: bool = False, stopped_at: float | None = None
    ) -> None:
        super().__init__(message)
        self.sent = sent
        self.timed_out = timed_out
        self.stopped_at = stopped_at


@lazy_attrs.frozen(kw_only=True)
class Credentials:
    """What a transport knows of its caller.

    Attributes:
        source: A description for the audit log, such as `unixsocket uid=1001 pid=4242`.
        peer: What all of one peer's connections share, such as its UID or its address.
        uid: The caller's Unix user, only if the kernel reported it.
        token: The token that the caller showed. With one, the UID gives no rights.
    """

    source: str
    peer: str
    uid: int | None = None
    token: str | None = attrs.field(default=None, repr=False)


class Channel(Protocol):
    """One caller's connection to the service, and the scope of its handles.

    A client makes one call at a time, unless the channel has an attribute `concurrent` that is
    true: threads then call it at once. Calls on one stream, backup or restore never overlap.
    """

    def call(self, request: Request[R], trace: dict[str, str] | None = None) -> R:
        """Make a request, and wait for its reply.

        Args:
            request: An instance of a class in `REQUESTS`.
            trace: W3C trace-context headers, such as `traceparent`.

        Returns:
            The reply, of the request's `reply_type`.

        Raises:
            Error: The request was refused or failed.
            ConnectionLost: The channel is dead.
        """

    def close(self) -> None:
        """Free all that the caller holds. It must be safe to repeat."""

    def abandon(self) -> None:
        """Let go without disturbing another process's use, in a forked child or a finalizer."""


class AsyncChannel(Channel, Protocol):
    """A concurrent channel that tasks can use too, from any event loop and beside threads."""

    async def call_async(self, request: Request[R], trace: dict[str, str] | None = None) -> R:
        """As `call`. If it is cancelled, the channel releases a handle that the request opens.

        The channel also holds back the release of a handle until the calls on it are answered.

        Args:
            request: As for `call`. Its secrets are wiped as soon as this returns or raises.
            trace: As for `call`.

        Returns:
            As for `call`.
        """

    async def close_async(self) -> None:
        """Wait for the calls that are still awaited, and then `close`."""


class _Service(Protocol):
    """`spi.Service`, less the type of its clients: those are built on this layer."""

    def session(self, credentials: Credentials) -> Channel:
        """Authenticate a caller, and serve its requests as they are.

        Args:
            credentials: What the transport knows of the caller.

        Returns:
            A channel with that caller's rights. Close it when the caller leaves.

        Raises:
            AccessDenied: The credentials are not accepted. The failure is audited.
            LimitExceeded: The identity has too many connections.
            Unavailable: The daemon cannot serve now.
        """

    def client(self, credentials: Credentials) -> Any: ...

    def refuse(self, credentials: Credentials, action: str, reason: str) -> None:
        """Audit a request that the transport turned away before it could translate it.

        Args:
            credentials: What the transport knows of the caller.
            action: What the caller tried to do.
            reason: Why it was refused. It must hold no secret.
        """

    def not_ready(self) -> str | None:
        """Check the daemon's readiness. It needs no identity.

        Returns:
            Why requests would be refused now, in words that hold no secret, or None.
        """

    def revision(self) -> int:
        """Tell cheaply whether what a client reported of a stored key may be out of date.

        Returns:
            A number that changes whenever this process hears of a change to a key, an identity or
            the configuration. What time alone changes, such as a version's start, does not show.
        """


class Transport(ABC):
    """The daemon's end of a protocol. It translates requests, and decides nothing.

    The daemon calls `listen`, `start`, `drain` and `close`, in that order. With several workers,
    `listen` and `close` run in the supervisor and the rest in each worker.
    """

    @abstractmethod
    def listen(self) -> str:
        """Bind the address. Start no thread, since the daemon may fork next.

        Returns:
            The address, for the daemon's log.

        Raises:
            ConfigError: The address cannot be bound.
        """

    @abstractmethod
    def start(self, service: _Service) -> None:
        """Begin to serve, in threads of the transport's own, and return.

        Args:
            service: The daemon, which is a `Service`.
        """

    @abstractmethod
    def drain(self, timeout: float) -> None:
        """Accept no more connections, let the calls in flight finish, and then hang up.

        Args:
            timeout: The most seconds to wait for those calls.
        """

    @abstractmethod
    def close(self) -> None:
        """Undo `listen`. It must be safe to repeat, and when `listen` failed."""
