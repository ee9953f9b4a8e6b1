"""What a transport on the event loop implements for each connection."""

from abc import ABC, abstractmethod

from keystead._model.errors import Error

Reply = bytes | bytearray | memoryview


class Conversation(ABC):
    """One connection's protocol. It does no I/O: the event loop reads, buffers and writes.

    The loop reads each attribute when it needs it, so `answer` may change them.

    Attributes:
        in_flight: How many requests may be in `answer` at once. With 1, they are answered in order,
            and `size` is never called during an `answer`.
        finished: Set it to hang up once the answers so far have been sent.
        idle_seconds: How long to wait for a request to begin, or None for no limit.
        stall_seconds: How long the peer may pause within a request or an answer.
        pauses_add_up: Whether a whole request or answer must cross within `stall_seconds`.
        poll_seconds: During a burst of requests, how long the loop polls before it sleeps.
    """

    in_flight: int = 1
    finished: bool = False
    idle_seconds: float | None = None
    stall_seconds: float = 30.0
    pauses_add_up: bool = False
    poll_seconds: float = 0.0

    @abstractmethod
    def size(self, data: memoryview) -> int:
        """Find the end of the next request. It may be asked about one request several times.

        The loop buffers as much as this says. To refuse a request that is too large, return the
        size of its header, and set `finished` in `answer`.

        Args:
            data: What has arrived, from the request's first byte. It is never empty.

        Returns:
            The request's size in bytes, or 0 if that cannot be told yet. If it cannot be told from
            64 KiB, the connection is closed.
        """

    @abstractmethod
    def answer(self, request: memoryview) -> Reply:
        """Answer one request, on the event loop if it has at most 64 KiB.

        If `WouldBlock` passes through, it is called again with the same request in a thread. The
        calls to the `Service` that had succeeded by then changed nothing but its handles.

        Args:
            request: Its bytes, which are valid until this returns. Wipe them if they hold a secret,
                unless `WouldBlock` is raised.

        Returns:
            The bytes to send, which may be none. A `bytearray` is wiped once it is sent. Never
            return a view of `request`, whose memory goes to other connections.
        """

    @abstractmethod
    def withhold(self, reply: Reply, error: Error) -> Reply:
        """Replace an answer whose audit record could not be written.

        Args:
            reply: What `answer` returned. It is not sent.
            error: What to tell the caller.

        Returns:
            The bytes to send instead.
        """

    def timed_out(self, begun: bool) -> bytes:
        """Say why the connection ends, when a request did not arrive in time.

        Args:
            begun: Whether a part of it had arrived.

        Returns:
            The last bytes to send. By default, none.
        """
        return b""

    def farewell(self) -> bytes:
        """Say that the daemon stops. Every request that was begun has been answered by then.

        Returns:
            The last bytes to send. By default, none.
        """
        return b""

    def close(self) -> None:  # noqa: B027
        """Free what the caller holds. It is called once, in a thread, after the last `answer`."""
