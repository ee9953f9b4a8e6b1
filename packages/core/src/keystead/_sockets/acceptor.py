"""Accepting connections, limiting their number, and draining them."""

import contextlib
import logging
import os
import select
import socket
import threading
import time
from abc import abstractmethod
from collections import Counter

from keystead._contracts.transport import Transport, _Service
from keystead._model.errors import LimitExceeded
from keystead._sockets.connection import Connection
from keystead._sockets.listeners import Listener
from keystead._sockets.worker_loads import WorkerLoads

_HEAD_START_SECONDS = 0.002
_log = logging.getLogger("keystead")

MAX_UNAUTHENTICATED = 256
"""How many connections may wait to be admitted. Then the peer with the most loses its oldest."""


def _shut(connection: Connection, how: int) -> None:
    with contextlib.suppress(OSError):
        socket.socket.shutdown(connection.socket, how)  # beneath TLS, which is not thread-safe


class _Acceptor(Transport):
    """What `LoopTransport` and `SocketTransport` have in common."""

    def __init__(self, kind: str, max_connections: int) -> None:
        self._kind = kind
        self._max_connections = max_connections
        self._listener: Listener | None = None
        self._acceptor: threading.Thread | None = None
        self._changed = threading.Condition()
        self._unauthenticated: dict[Connection, None] = {}
        self._admitted: set[Connection] = set()
        self._made_by = os.getpid()
        self._loads = WorkerLoads()

    @abstractmethod
    def bind(self) -> Listener:
        """Make the listening socket.

        Returns:
            The result of `Listener.unix` or `Listener.tcp`.
        """

    @abstractmethod
    def _begin(self, connection: Connection, service: _Service) -> None:
        """Have the connection served, and `_forget` called at its end."""

    def _can_serve(self) -> bool:
        """Whether a connection that is accepted now would be served. It may wait a moment."""
        return True

    def admit(self, connection: Connection) -> None:
        """Count a connection as authenticated, so that new ones cannot evict it.

        Args:
            connection: The connection.

        Raises:
            LimitExceeded: `max_connections` are admitted already.
        """
        with self._changed:
            if connection not in self._admitted and len(self._admitted) >= self._max_connections:
                raise LimitExceeded(
                    f"the daemon serves at most {self._max_connections} connections here; close "
                    "some, or raise the transport's max_connections"
                )
            self._unauthenticated.pop(connection, None)
            self._admitted.add(connection)

    def listen(self) -> str:
        self._listener = self.bind()
        self._listener.socket.setblocking(False)  # another worker may take the connection first
        return self._listener.address

    def start(self, service: _Service) -> None:
        assert self._listener is not None
        if os.getpid() != self._made_by:
            self._loads.join()
        stop, self._stop = os.pipe()
        self._acceptor = threading.Thread(
            target=self._accept, args=(self._listener.socket, stop, service), daemon=True
        )
        self._acceptor.start()

    def drain(self, timeout: float) -> None:
        if self._acceptor is None or self._listener is None:
            return
        os.write(self._stop, b"x")
        self._acceptor.join()
        os.close(self._stop)
        self._acceptor = None
        # A worker leaves the socket's file to the others.
        (self._listener if os.getpid() == self._made_by else self._listener.socket).close()
        with self._changed:
            # With the reading side shut, what has arrived is still read and answered.
            for how, patience in ((socket.SHUT_RD, timeout), (socket.SHUT_RDWR, 1)):
                for connection in (*self._unauthenticated, *self._admitted):
                    connection.draining = True
                    _shut(connection, how)
                self._changed.wait_for(
                    lambda: not (self._unauthenticated or self._admitted), patience
                )

    def close(self) -> None:
        self._loads.close()
        if self._listener is not None:
            self._listener.close()

    def _accept(self, listener: socket.socket, stop: int, service: _Service) -> None:
        waiting = select.poll()
        waiting.register(listener, select.POLLIN)
        waiting.register(stop, select.POLLIN)
        while stop not in dict(waiting.poll()):
            if os.getpid() != self._made_by and not self._can_serve():
                continue  # a worker that hangs leaves newcomers to the others
            if self._loads.another_has_fewer():
                time.sleep(_HEAD_START_SECONDS)
            if self._loads.closed:
                waiting.unregister(listener)
                continue
            try:
                accepted, address = listener.accept()
            except (BlockingIOError, ConnectionError):
                continue
            except OSError:  # out of descriptors: callers wait in the backlog until there are some
                with self._changed:
                    self._evict_unauthenticated()
                time.sleep(0.05)
                continue
            connection = Connection(accepted, address, self._kind)
            with self._changed:
                self._unauthenticated[connection] = None
                if len(self._unauthenticated) > MAX_UNAUTHENTICATED:
                    self._evict_unauthenticated()
                self._publish_load()
            try:
                self._begin(connection, service)
            except Exception as error:  # as when out of threads
                self._failed(error)
                self._forget(connection)
        os.close(stop)

    def _evict_unauthenticated(self) -> None:
        for peer, _ in Counter(each.peer for each in self._unauthenticated).most_common(1):
            oldest = next(each for each in self._unauthenticated if each.peer == peer)
            del self._unauthenticated[oldest]
            _shut(oldest, socket.SHUT_RDWR)

    def _failed(self, error: Exception) -> None:
        if not isinstance(error, OSError):
            # The type alone: its text might quote what the caller sent.
            _log.error("the %s transport failed with %s", self._kind, type(error).__name__)

    def _forget(self, connection: Connection) -> None:
        with self._changed:
            self._unauthenticated.pop(connection, None)
            self._admitted.discard(connection)
            self._publish_load()
            connection.socket.close()
            self._changed.notify_all()

    def _publish_load(self) -> None:
        self._loads.publish(len(self._admitted) + len(self._unauthenticated))
