"""An accepted socket, and what the kernel says of its peer."""

import socket
from typing import TYPE_CHECKING

from keystead._contracts.transport import Credentials
from keystead._sockets.listeners import peer_credentials

if TYPE_CHECKING:
    import ssl


class Connection:
    """One accepted socket, which the transport's base class makes and closes.

    Args:
        accepted: The socket.
        address: The peer's address, as `accept` returned it.
        kind: The transport's name in the audit log.

    Attributes:
        socket: The socket. A `SocketTransport` gets it blocking, and may replace it, as with one
            that speaks TLS. A `LoopTransport` may only set its options.
        peer: The peer's UID, as `uid=1001`, or its IP address.
        draining: Whether the daemon is stopping.
    """

    def __init__(self, accepted: socket.socket, address: object, kind: str) -> None:
        self.socket = accepted
        self.draining = False
        self._kind = kind
        self._tls: tuple[type[OSError], ...] = ()  # the errors by which TLS says that it must wait
        self._uid: int | None = None
        if accepted.family == socket.AF_UNIX:
            pid, self._uid = peer_credentials(accepted)
            self.peer = f"uid={self._uid}"
            self._source = f"{kind} {self.peer} pid={pid}"
        else:
            assert isinstance(address, tuple)
            self.peer = str(address[0])
            self._source = f"{kind} address={address[0]} port={address[1]}"

    def credentials(self, token: str | None = None) -> Credentials:
        """Describe the caller for the `Service`.

        Args:
            token: The token that the caller showed, if any.

        Returns:
            The credentials, which on a Unix socket have the UID that the kernel reported.
        """
        return Credentials(source=self._source, peer=self.peer, uid=self._uid, token=token)

    def start_tls(self, context: "ssl.SSLContext") -> None:
        """Speak TLS on a `LoopTransport`'s connection. Call it in `converse`.

        Args:
            context: A server's context. The handshake must end within `stall_seconds`.
        """
        import ssl

        self.socket = context.wrap_socket(
            self.socket, server_side=True, do_handshake_on_connect=False
        )
        self._tls = ssl.SSLWantReadError, ssl.SSLWantWriteError
