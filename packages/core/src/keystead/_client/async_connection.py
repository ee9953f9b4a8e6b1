"""A blocking client's connection, as tasks use it. Both kinds of caller share its handles."""

import asyncio
import contextvars
import os
import sys
import weakref
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from keystead._client.arguments import check_types, wipe_secrets
from keystead._client.connection import CLOSING_PAUSE, Connection, new_ref
from keystead._client.handles import HandleRef, Link
from keystead._client.steps import Steps, run_awaiting
from keystead._contracts.transport import AsyncChannel, ConnectionLost
from keystead._model.telemetry import TRACE_MODULE, current_trace
from keystead._requests.base import HandleRequest, Request

R = TypeVar("R")
T = TypeVar("T")

_modules = sys.modules


class AsyncConnection:
    """The methods of `Connection`, awaited. A subclass says how a request is made."""

    def __init__(self, blocking: Connection) -> None:
        self.blocking = blocking
        self._turns = weakref.WeakValueDictionary[Hashable, asyncio.Lock]()

    async def then(self, result: Awaitable[T], function: Callable[[T], R]) -> R:
        return function(await result)

    def run(self, steps: Steps[R]) -> Awaitable[R]:
        return run_awaiting(steps)

    async def run_alone(self, purpose: Hashable, steps: Steps[R]) -> R:
        async with self._turns.setdefault((asyncio.get_running_loop(), purpose), asyncio.Lock()):
            return await run_awaiting(steps)

    async def run_in_turn(self, ref: HandleRef, steps: Steps[R]) -> R:
        """In a task of its own, so that a cancellation leaves no part of a message out."""
        before, heard = ref.task, asyncio.get_running_loop().create_future()
        ref.task = asyncio.create_task(_take_turn(before, ref, steps, heard))
        try:
            result: R = await heard
        except asyncio.CancelledError:
            if not heard.cancelled() and heard.exception():
                ref.drop()  # as in `_take_turn`
            raise
        return result


async def _take_turn(
    before: Any, ref: HandleRef, steps: Steps[R], heard: "asyncio.Future[R]"
) -> None:
    """A stream that may lack a part, and whose caller was not told so, must give no result."""
    try:
        await _wait_for_turn(before, ref)
        result = await run_awaiting(steps)
        if not heard.done():
            heard.set_result(result)
    except Exception as error:
        if heard.done():
            ref.drop()
        else:
            heard.set_exception(error)
    except BaseException:
        ref.drop()
        heard.cancel()
        raise


async def _wait_for_turn(before: "asyncio.Task[None] | None", ref: HandleRef) -> None:
    if before is None:
        return
    if not before.done() and before.get_loop() is asyncio.get_running_loop():
        await asyncio.wait([before])
    if not before.done() or before.cancelled():  # its loop has ended
        ref.drop()


class LoopConnection(AsyncConnection):
    """Over an `AsyncChannel`, without a thread."""

    def __init__(
        self, blocking: Connection, connect: Callable[[], Awaitable[AsyncChannel]]
    ) -> None:
        super().__init__(blocking)
        self.connect = connect
        self._dialer = blocking.dialer

    async def use(self, request: HandleRequest[R], ref: HandleRef) -> R:
        link, request.handle = ref.bound
        sends = 0
        if link.live and not link.dropped:
            try:
                trace = current_trace() if TRACE_MODULE in _modules else None
                return await link.channel.call_async(request, trace)  # type: ignore[no-any-return]
            except ConnectionLost as loss:
                self._dialer.recover(link, loss, request if loss.sent else None, ref)
                sends = loss.sent
        return (await run_awaiting(self._dialer.request(self, request, ref, None, sends)))[1]

    async def call(
        self, request: Request[R], ref: HandleRef | None = None, subject: HandleRef | None = None
    ) -> R:
        return (await self._request(request, ref, subject))[1]

    async def open(self, request: Request[Any], ref: HandleRef | None = None) -> HandleRef:
        return new_ref(*await self._request(request, ref))

    async def release(self, ref: HandleRef) -> None:
        try:
            await _wait_for_turn(ref.task, ref)
        finally:
            self._dialer.drop(ref)
        await asyncio.sleep(0)  # so that one request releases what many tasks close
        await run_awaiting(self._dialer.release(self))

    async def close(self) -> None:
        if (channel := self._dialer.close()) is not None:
            try:
                while self._dialer.others_are_calling():
                    await asyncio.sleep(CLOSING_PAUSE)
                await channel.close_async()
            finally:
                channel.abandon()

    # How the dialer waits.

    def send(self, link: Link, request: Request[Any], trace: dict[str, str] | None) -> Any:
        return link.channel.call_async(request, trace)

    def sleep(self, seconds: float) -> Any:
        return asyncio.sleep(seconds)

    def event(self) -> tuple[Hashable, asyncio.Event]:
        return asyncio.get_running_loop(), asyncio.Event()

    async def _request(
        self, request: Request[R], ref: HandleRef | None, subject: HandleRef | None = None
    ) -> tuple[Link, R]:
        try:
            check_types(request)
            return await run_awaiting(self._dialer.request(self, request, ref, subject))
        finally:
            wipe_secrets(request)


class Worker:
    """One thread, for a connector that has no asynchronous end."""

    def __init__(self) -> None:
        self._threads: dict[int, ThreadPoolExecutor] = {}  # by process: a fork loses the thread

    def submit(self, function: Callable[..., R], *args: Any) -> "Future[R]":
        if (pid := os.getpid()) not in self._threads:
            self._threads[pid] = ThreadPoolExecutor(1, "keystead-client")
        # The context carries the caller's trace to the thread.
        return self._threads[pid].submit(contextvars.copy_context().run, function, *args)

    def stop(self) -> None:
        if thread := self._threads.pop(os.getpid(), None):
            thread.shutdown(wait=False)


class ThreadConnection(AsyncConnection):
    """Over a blocking `Channel`. Calls take turns, and one that has begun runs to its end."""

    def __init__(self, blocking: Connection, worker: Worker) -> None:
        super().__init__(blocking)
        self._worker = worker

    async def use(self, request: HandleRequest[R], ref: HandleRef) -> R:
        return await asyncio.wrap_future(self._worker.submit(self.blocking.use, request, ref))

    async def call(
        self, request: Request[R], ref: HandleRef | None = None, subject: HandleRef | None = None
    ) -> R:
        return await self._request(self.blocking.call, request, ref, subject)

    async def open(self, request: Request[Any], ref: HandleRef | None = None) -> HandleRef:
        return await self._request(self.blocking.open, request, ref)

    async def release(self, ref: HandleRef) -> None:
        await _wait_for_turn(ref.task, ref)
        await asyncio.wrap_future(self._worker.submit(self.blocking.release, ref))

    async def close(self) -> None:
        await asyncio.wrap_future(self._worker.submit(self.blocking.close))
        self._worker.stop()

    async def _request(self, method: Callable[..., R], request: Request[Any], *refs: Any) -> R:
        future = self._worker.submit(method, request, *refs)
        future.add_done_callback(lambda _: wipe_secrets(request))  # also if it never began
        return await asyncio.wrap_future(future)
