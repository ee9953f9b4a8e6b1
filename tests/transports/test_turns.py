"""One connection's pipelined requests do not keep the event loop from the others."""

import contextlib
import math
import select
import socket
import time

from keystead import spi
from keystead._sockets.event_loop import EventLoop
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
        shared.now = math.inf  # the turn is never a long one
        link = Link(shared, spi.Connection(ours, None, "test"), SlowEcho(), lambda: None)
        theirs.sendall(b"abcde")
        link.on_event()
        for answers in (b"ab", b"cd", b"e"):
            link.send_answers()
            assert theirs.recv(100) == answers
            assert (link in shared.unfinished) == (answers != b"e")
            shared.unfinished.clear()
            link.resume()


def test_many_connections_with_backlogs_share_one_turn_and_all_are_served():
    turns = []

    class Audited(SlowEcho):
        def answer(self, request):
            loop.shared.records.append(self)
            return super().answer(request)

    def connect_all():
        for ours, theirs in pairs:
            theirs.sendall(b"abcde")
            Link(loop.shared, spi.Connection(ours, None, "test"), Audited(), lambda: None)

    with contextlib.ExitStack() as stack:
        pairs = [[*map(stack.enter_context, socket.socketpair())] for _ in range(12)]
        with EventLoop(lambda records: turns.append([*records]), 2) as loop:
            loop.post(connect_all)
            for _, theirs in pairs:
                assert theirs.recv(5, socket.MSG_WAITALL) == b"abcde"
    assert len(set(turns[0])) == 12 and len(turns[0]) <= 13
    assert {len(set(turn)) for turn in turns[1:]} == {1}
    assert len({turn[0] for turn in turns[1:13]}) == 12
