"""Polling briefly for an answer: waking a sleeping process costs more than most calls."""

import os
import select
import socket
import time

LONGEST_SECONDS = 0.001
_MAX_BACKOFF = 1023
_TOO_LATE_SECONDS = 0.004  # as when each poll waits for another thread to give up the interpreter

_now = time.monotonic


class Poller:
    """Polls only while that has been paying off, so not for a crowded daemon or for slow calls."""

    __slots__ = ("_backoff", "_poll", "_receive", "_skips", "seconds")

    def __init__(self, connection: socket.socket) -> None:
        self.seconds = 0.0
        self._receive = connection.recv_into
        (poll := select.poll()).register(connection, select.POLLIN)
        self._poll = poll.poll
        self._skips = self._backoff = 0

    def receive(self, buffer: memoryview) -> int:
        """As `recv_into`."""
        if self._skips:
            self._skips -= 1
        elif self.seconds:
            poll, began = self._poll, _now()
            while True:
                os.sched_yield()  # the daemon may be waiting for this very core
                ready, waited = poll(0) or poll(0) or poll(0), _now() - began
                if ready and waited < _TOO_LATE_SECONDS:
                    self._backoff >>= 1
                    break
                if waited > self.seconds:
                    self._skips = self._backoff
                    self._backoff = min(4 * self._backoff + 3, _MAX_BACKOFF)
                    break
        return self._receive(buffer)
