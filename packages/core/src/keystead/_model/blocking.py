"""Keeping whatever may block off the event loop.

The loop tries every request itself. Code that may wait or take long calls `leave_loop` first, and
the loop then starts the request again in a thread. So nothing may be changed before that call.
"""

import threading
from collections.abc import Callable
from typing import Any

# A lane is a part of the pool with threads of its own. Each provider has one as well.
READS = "reads"
CHANGES = "changes"
COMPUTING = "computing"
LISTINGS = "listings"
LARGE = "large requests"


class WouldBlock(BaseException):
    """A request cannot be answered on the event loop, which starts it again in a thread.

    It is not an `Exception`, so that no handler of errors catches it. Let it pass.

    Args:
        lane: What the request waits for. A full lane does not hold up the others.

    Attributes:
        caller: The identity whose turn in that lane it takes. The daemon sets it.
    """

    def __init__(self, lane: str) -> None:
        self.lane = lane
        self.caller: str | None = None


class Toll:
    """One request of a connection meets the rate limit once, whatever calls and tries it takes."""

    __slots__ = ("admitted",)

    def __init__(self, admitted: bool | None = None) -> None:
        self.admitted = admitted


class _Thread(threading.local):
    records: list[Any] | None = None
    """On the loop alone: the audit records that it writes before its answers leave."""
    defer: Callable[[str, Callable[[], None]], None] | None = None
    """On the loop alone: has a thread clean up after this caller, which may wait."""
    toll: Toll | None = None
    """Of the connection's request that this thread is answering, if it is answering one."""


this_thread = _Thread()


def leave_loop(lane: str = READS) -> None:
    """Call this before anything that may wait or take long. Off the event loop it does nothing.

    Args:
        lane: What the request waits for: `"reads"`, `"listings"`, `"changes"`, `"computing"` or a
            name of your own, from a fixed set.

    Raises:
        WouldBlock: This thread is the event loop.
    """
    if this_thread.records is not None:
        raise WouldBlock(lane)


def off_loop(caller: str, clean_up: Callable[[], None]) -> None:
    """Do something that may wait: now, or if this is the event loop, soon and in a thread."""
    if defer := this_thread.defer:
        defer(caller, clean_up)
    else:
        clean_up()


def provider_lane(name: str) -> str:
    return f"provider {name}"
