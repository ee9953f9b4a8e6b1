"""Handles, and the channel on which each one is valid."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

from keystead._contracts.transport import Channel, ConnectionLost
from keystead._requests.base import Opened, Request

R = TypeVar("R")


class _InTurn:
    """A channel that takes one call at a time, for several threads."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._turn = threading.Lock()
        self._loss: tuple[str, float | None] | None = None

    def call(self, request: Request[R], trace: dict[str, str] | None = None) -> R:
        with self._turn:
            if self._loss:
                raise ConnectionLost(self._loss[0], sent=False, stopped_at=self._loss[1])
            try:
                return self._channel.call(request, trace)
            except ConnectionLost as loss:
                self._loss = str(loss), loss.stopped_at
                raise


class Link:
    """One channel, from connecting to disconnecting. The service forgets its handles then."""

    __slots__ = ("call", "channel", "concurrent", "dropped", "live")

    def __init__(self, channel: Any) -> None:
        self.channel = channel
        self.concurrent: bool = getattr(channel, "concurrent", False)
        self.call: Callable[[Request[Any], dict[str, str] | None], Any] = (
            channel if self.concurrent else _InTurn(channel)
        ).call
        self.live = channel is not None
        self.dropped: set[int] = set()  # handles to release before the next request


CLOSED = Link(None), 0


class HandleRef:
    """A handle, the link that it belongs to, and how to get it again on another."""

    __slots__ = ("bound", "opened", "task", "turn")

    def __init__(self, link: Link, reply: Opened | int) -> None:
        # One value, so that no thread sends a handle on a link where it means another key.
        self.bound = link, reply if isinstance(reply, int) else reply.handle
        self.opened = None if isinstance(reply, int) else reply
        # A stream's calls take turns: by this lock, or under asyncio each after the latest task.
        self.turn = None if self.opened else threading.RLock()
        self.task: Any = None

    def drop(self) -> None:
        # Also runs in the garbage collector, where it must not take a lock or use the socket.
        (link, handle), self.bound = self.bound, CLOSED
        if link.live:
            link.dropped.add(handle)

    __del__ = drop
