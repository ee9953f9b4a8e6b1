"""One connection's pipelined requests do not keep the event loop from the others."""

import select
import socket
import time

from keystead import spi
from keystead._sockets.link import Link, Shared


class SlowEcho(spi.Conversation):
    def size(self, data):
        return 1

    def answer(self, request):
        time.sleep(0.002)
        return bytes(request)

    def withhold(self, reply, error):
        return b""


def test_a_turn_ends_when_its_requests_have_taken_long_and_the_next_goes_on():
    ours, theirs = socket.socketpair()
    with ours, theirs, select.epoll() as epoll:
        shared = Shared(epoll, None)
        link = Link(shared, spi.Connection(ours, None, "test"), SlowEcho(), lambda: None)
        theirs.sendall(b"abcde")
        link.on_event()
        for answers in (b"ab", b"cd", b"e"):
            link.send_answers()
            assert theirs.recv(100) == answers
            assert (link in shared.unfinished) == (answers != b"e")
            shared.unfinished.clear()
            link.resume()
