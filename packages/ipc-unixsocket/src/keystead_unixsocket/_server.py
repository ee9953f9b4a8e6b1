"""The daemon's end."""

import socket
from pathlib import Path

import attrs

from keystead import spi
from keystead_unixsocket._conversation import Conversation
from keystead_unixsocket._messages import request_decoder
from keystead_unixsocket._poller import LONGEST_SECONDS

_SEND_BYTES = 2 * 1024 * 1024


@attrs.frozen
class Settings:
    """The daemon's Unix socket. `[transports.local]` has this type, and exists by default.

    A socket that systemd passes keeps the mode and group of its unit.

    Attributes:
        path: The socket. A client that cannot read the configuration needs `KEYSTEAD_ADDRESS` to
            find another path. Default: the default place.
        mode: The socket's permissions, which say who may connect. A caller without a grant can do
            nothing.
        group: The socket's group, by name or number. Default: the daemon's.
        max_connections: The most authenticated connections at once, for each worker.
        stall_seconds: How long a client may stall within a request or an answer. An idle connection
            stays open.
        poll_seconds: How long a client polls for an answer before it sleeps, and the daemon for the
            next call of a burst. 0 turns polling off.
    """

    path: Path | None = None
    mode: str = "0666"
    group: str | int | None = None
    max_connections: int = attrs.field(default=2048, metadata={"min": 1})
    stall_seconds: float = attrs.field(default=30, metadata={"min": 0.1})
    poll_seconds: float = attrs.field(default=0.0005, metadata={"min": 0, "max": LONGEST_SECONDS})


class UnixSocketTransport(spi.LoopTransport):
    def __init__(self, settings: Settings, context: spi.PluginContext) -> None:
        super().__init__("unixsocket", settings.max_connections)
        self._settings = settings
        self._path = settings.path or context.runtime_folder / "keystead.sock"

    def bind(self) -> spi.Listener:
        # Built before the daemon forks, so that no worker builds it during its first request.
        request_decoder()
        return spi.Listener.unix(self._path, self._settings.mode, self._settings.group)

    def converse(self, connection: spi.Connection, service: spi.Service) -> spi.Conversation:
        connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BYTES)
        settings = self._settings
        return Conversation(
            connection, service, self.admit, settings.stall_seconds, settings.poll_seconds
        )
