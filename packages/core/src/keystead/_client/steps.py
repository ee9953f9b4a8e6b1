"""Work of several requests, written once for the blocking client and the asynchronous one.

A method that makes one request returns what its connection returns: the reply, or under asyncio
something to await. Longer work is a generator that yields each such result and is sent the reply.
"""

from collections.abc import Generator
from typing import Any, TypeVar

R = TypeVar("R")

Steps = Generator[Any, Any, R]


def run_blocking(steps: Steps[R]) -> R:
    reply = None
    try:
        while True:
            reply = steps.send(reply)
    except StopIteration as end:
        result: R = end.value
        return result
    finally:
        steps.close()  # after an interrupt between two steps


async def run_awaiting(steps: Steps[R]) -> R:
    try:
        step = next(steps)
        while True:
            try:
                reply = await step
            except Exception as error:
                step = steps.throw(error)
            else:
                step = steps.send(reply)
    except StopIteration as end:
        result: R = end.value
        return result
    finally:
        steps.close()  # after a cancellation
