"""A MAC, a signature or a verification over a message that comes in parts."""

from collections.abc import Iterable
from typing import Self, TypeVar

from keystead._client.arguments import Bytes, as_bytes
from keystead._client.connection import Connection
from keystead._client.handles import HandleRef
from keystead._client.steps import Steps
from keystead._model.limits import MIB
from keystead._requests.base import HandleRequest
from keystead._requests.operations import FinalizeStream, ResetStream, UpdateStream

R = TypeVar("R")


class Stream:
    """A MAC, a signature or a verification over a message that comes in parts.

    `Key.mac_stream`, `Key.sign_stream` and `Key.verify_stream` make one. It outlives its `Key`, and
    is released when closed or collected. Any call may raise the errors of `Key`, and:

    Raises:
        InvalidState: The stream is closed, ended with its connection, or was closed because a
            call on it timed out or was interrupted.
    """

    def __init__(self, connection: Connection, ref: HandleRef) -> None:
        self._connection = connection
        self._ref = ref

    def update(self, data: Bytes) -> None:
        """Add the next part of the message.

        Args:
            data: The part, of any size.

        Raises:
            InvalidState: The stream was finalized or has failed, and was not reset since.
            LimitExceeded: The key needs the whole message at once, and that is over 16 MiB.
        """
        whole = as_bytes(data)
        # An empty part is sent too, so that a stream which has ended raises.
        starts = range(0, len(whole) or 1, MIB)
        return self._send(UpdateStream(0, whole[start : start + MIB]) for start in starts)

    def finalize(self) -> bytes:
        """End the message. Call `reset` before another.

        Returns:
            The tag or the signature; `b""` for a verification that succeeds.

        Raises:
            InvalidSignature: A verification does not match.
            InvalidState: The stream was finalized or has failed, or the version that signs or MACs
                was taken out of use meanwhile.
        """
        return self._send([FinalizeStream(0)])

    def reset(self) -> None:
        """Forget the message so far, and begin another with the versions that are in use now."""
        return self._send([ResetStream(0)])

    def close(self) -> None:
        """Release the stream. Safe to repeat."""
        return self._connection.release(self._ref)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, requests: Iterable[HandleRequest[R]]) -> R:
        """The last one's reply. No other call on the stream comes between them."""

        def steps() -> Steps[R]:
            for request in requests:
                reply: R = yield self._connection.use(request, self._ref)
            return reply

        return self._connection.run_in_turn(self._ref, steps())
