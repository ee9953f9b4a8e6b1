"""The two bases of a transport: on the shared event loop, or with a thread for each connection."""

import functools
import threading
from abc import abstractmethod

from keystead._contracts.transport import _Service
from keystead._sockets.acceptor import _Acceptor
from keystead._sockets.connection import Connection
from keystead._sockets.conversation import Conversation
from keystead._sockets.event_loop import EventLoop
from keystead._sockets.link import Link


class LoopTransport(_Acceptor):
    """A transport on the worker's event loop. A subclass implements `bind` and `converse`.

    Connection limits, timeouts, draining, socket activation and balancing among workers come with
    it.

    Args:
        kind: The transport's name in the audit log.
        max_connections: How many connections each worker may `admit` at once.
    """

    @abstractmethod
    def converse(self, connection: Connection, service: _Service) -> Conversation:
        """Take a new connection. It is called off the loop, and must not wait for the peer.

        Args:
            connection: The connection. Pass it to `admit` once its caller is authenticated.
            service: The daemon, which is a `Service`.

        Returns:
            What answers its requests.
        """

    def start(self, service: _Service) -> None:
        self._loop = EventLoop.current()
        super().start(service)

    def _can_serve(self) -> bool:
        return self._loop.responds()

    def _begin(self, connection: Connection, service: _Service) -> None:
        connection.socket.setblocking(False)
        conversation = self.converse(connection, service)
        forget = functools.partial(self._forget, connection)
        self._loop.post(Link, self._loop.shared, connection, conversation, forget)


class SocketTransport(_Acceptor):
    """A transport that gives each connection a thread. A subclass implements `bind` and `serve`.

    Connection limits, draining, socket activation and balancing among workers come with it. It is
    simpler to write than a `LoopTransport`, and slower for many callers.

    Args:
        kind: The transport's name in the audit log.
        max_connections: How many connections each worker may `admit` at once.
    """

    @abstractmethod
    def serve(self, connection: Connection, service: _Service) -> None:
        """Answer one connection until its socket reads as closed, which is also how a drain shows.

        Call `admit` once the caller is authenticated. An `OSError` ends the connection quietly.

        Args:
            connection: The connection. It is closed afterwards.
            service: The daemon, which is a `Service`.
        """

    def _begin(self, connection: Connection, service: _Service) -> None:
        connection.socket.setblocking(True)
        threading.Thread(target=self._run, args=(connection, service), daemon=True).start()

    def _run(self, connection: Connection, service: _Service) -> None:
        try:
            self.serve(connection, service)
        except Exception as error:
            self._failed(error)
        finally:
            self._forget(connection)
