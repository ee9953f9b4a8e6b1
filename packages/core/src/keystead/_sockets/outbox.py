"""What one connection has still to send. The loop and the pool's threads both add to it."""

import socket
import threading
from collections import deque

from keystead._model.zeroization import wipe
from keystead._sockets.buffers import BYTES_PER_TURN
from keystead._sockets.conversation import Reply


def wipe_reply(reply: Reply) -> None:
    if type(reply) is bytearray:
        wipe(reply)


class Outbox:
    def __init__(self, connection: socket.socket, would_wait: tuple[type[OSError], ...]) -> None:
        """`would_wait` are the errors after which the socket can be tried again."""
        self.unsent: deque[Reply] = deque()
        self.broken = False
        """Whether nothing more can be sent."""
        self._socket = connection
        self._would_wait = would_wait
        self._sent = 0  # of the first of `unsent`
        self._lock = threading.Lock()

    def send(self, reply: Reply) -> bool:
        """Write what the socket takes, and keep the rest. False if earlier replies still wait."""
        with self._lock:
            if first := not self.unsent:
                self._sent = self._write(reply)
            if not self.broken and (self.unsent or self._sent < len(reply)):
                self.unsent.append(reply)
            else:
                wipe_reply(reply)
        return first

    def send_more(self) -> tuple[bool, bool]:
        """Go on with the first reply. Returns whether any of it left, and whether all has."""
        with self._lock:
            reply = self.unsent[0]
            count = self._write(memoryview(reply)[self._sent :])
            self._sent += count
            if whole := self._sent == len(reply):
                self._sent = 0
                wipe_reply(self.unsent.popleft())
        if self.broken:
            self.discard()
        return count > 0, whole

    def discard(self) -> None:
        with self._lock:
            self.broken = True
            while self.unsent:
                wipe_reply(self.unsent.popleft())

    def _write(self, data: Reply) -> int:
        try:
            part = data if len(data) <= BYTES_PER_TURN else memoryview(data)[:BYTES_PER_TURN]
            return 0 if self.broken else self._socket.send(part)
        except self._would_wait:
            return 0
        except OSError:
            self.broken = True
            return 0
