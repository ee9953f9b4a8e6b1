"""The agent's socket."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path

import attrs

from keystead import Client, Error, spi
from keystead_sshagent._agent import Agent
from keystead_sshagent._messages import FAILURE, MESSAGE_BYTES, parse, string


@attrs.frozen
class Settings:
    """An SSH agent that signs with each caller's own keys.

    Attributes:
        path: The socket. Default: `agent.sock` in the runtime folder.
        prefix: Only keys whose names start with this are offered. `""` offers all.
        mode: The socket's permissions. Each caller gets only its own keys.
        group: The socket's group, by name or number. Default: the daemon's.
        max_connections: The most connections at once, for each worker.
        stall_seconds: How long a client may stall within a message. An idle connection stays open.
    """

    path: Path | None = None
    prefix: str = "ssh/"
    mode: str = "0666"
    group: str | int | None = None
    max_connections: int = attrs.field(default=512, metadata={"min": 1})
    stall_seconds: float = attrs.field(default=30, metadata={"min": 0.1, "max": 86_400})

    def __attrs_post_init__(self) -> None:
        prefix = self.prefix
        if ":" in prefix or prefix[:1] == " " or not prefix.isprintable() or len(prefix) > 255:
            raise ValueError('no key name can start with this prefix; use one such as "ssh/"')


class AgentTransport(spi.LoopTransport):
    def __init__(self, settings: Settings, context: spi.PluginContext) -> None:
        super().__init__("sshagent", settings.max_connections)
        self._settings = settings
        self._path = settings.path or context.runtime_folder / "agent.sock"

    def bind(self) -> spi.Listener:
        return spi.Listener.unix(self._path, self._settings.mode, self._settings.group)

    def converse(self, connection: spi.Connection, service: spi.Service) -> spi.Conversation:
        admit = functools.partial(self.admit, connection)
        return AgentConversation(self._settings, connection.credentials(), service, admit)


class AgentConversation(spi.Conversation):
    """The caller is authenticated at its first message, which may have to wait for the store."""

    def __init__(
        self,
        settings: Settings,
        credentials: spi.Credentials,
        service: spi.Service,
        admit: Callable[[], None],
    ) -> None:
        self.stall_seconds = settings.stall_seconds
        self._prefix = settings.prefix
        self._connect = functools.partial(service.client, credentials)
        self._refuse = functools.partial(service.refuse, credentials)
        self._admit = admit
        self._client: Client | None = None
        self._agent: Agent | None = None
        self._refused = False

    def size(self, data: memoryview) -> int:
        if len(data) < 4:
            return 0
        length = int.from_bytes(data[:4])
        return 4 if length > MESSAGE_BYTES else 4 + length

    def answer(self, request: memoryview) -> bytes:
        # ssh-add sends private keys, PINs and passphrases.
        try:
            reply = self._reply(request)
        except Exception:  # not `WouldBlock`, after which the request is needed again
            spi.wipe(request)
            raise
        spi.wipe(request)
        return string(reply)

    def _reply(self, request: memoryview) -> bytes:
        if not (self._agent or self._refused):
            self._authenticate()
        if int.from_bytes(request[:4]) > MESSAGE_BYTES:
            with contextlib.suppress(Error):
                self._refuse("unknown", f"a message has at most {MESSAGE_BYTES} bytes")
            self.finished = True  # its body is left unread
            return FAILURE
        # A refused caller is on record. Clients report a failure reply better than a hang-up.
        return self._agent.answer(parse(request[4:])) if self._agent else FAILURE

    def _authenticate(self) -> None:
        spi.leave_loop()
        try:
            self._client = self._connect()
            self._admit()
        except Error as error:
            if self._client:  # else the mediator has recorded it
                with contextlib.suppress(Error):
                    self._refuse("connect", str(error))
            self.close()
            self._refused, self.idle_seconds = True, self.stall_seconds
        else:
            self._agent = Agent(self._client, self._prefix, self._refuse)

    def withhold(self, reply: bytes | bytearray | memoryview, error: Error) -> bytes:
        return string(FAILURE)

    def close(self) -> None:
        if self._client:
            self._client.close()
