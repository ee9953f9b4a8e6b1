"""A bare Python echo on a Unix socket: the least that a call to another process can cost."""

import contextlib
import socket
import sys
from dataclasses import dataclass

from benchmarks.peers import echo_server
from benchmarks.processes import folder, server
from benchmarks.samples import MESSAGE


@dataclass
class Echo:
    style: str
    address: str
    process: object

    def call(self):
        """A checked round trip of MESSAGE, on a connection of its own."""
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(self.address)

        def sleeping():
            connection.sendall(MESSAGE)
            return connection.recv(4096)

        def polling():
            connection.sendall(MESSAGE)
            return echo_server.poll(connection)

        call = polling if self.style == "polling" else sleeping
        assert call() == MESSAGE
        return call


@contextlib.contextmanager
def echo(style):
    """`style` is "threads", "epoll" or "polling"."""
    with folder() as place:
        address = str(place / "echo.sock")
        with server([sys.executable, "-I", echo_server.__file__, address, style], address) as child:
            yield Echo(style, address, child)


@contextlib.contextmanager
def floors():
    """The two echoes that do not poll. The floor of a figure is the better of theirs."""
    with echo("threads") as threads, echo("epoll") as epoll:
        yield threads, epoll
