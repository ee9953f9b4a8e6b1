"""What a blocking client shares with its keys, streams and domains. Threads call it at once."""

import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Callable, Hashable
from threading import get_ident
from typing import Any, NoReturn, TypeVar

from keystead._client.arguments import check_types, wipe_secrets
from keystead._client.dialer import Dialer
from keystead._client.handles import CLOSED, HandleRef, Link
from keystead._client.steps import Steps, run_blocking
from keystead._contracts.transport import Channel, ConnectionLost
from keystead._model.blocking import WouldBlock
from keystead._model.errors import Error, InvalidState, KeysteadWarning
from keystead._model.telemetry import TRACE_MODULE, current_trace
from keystead._requests.base import HandleRequest, Opened, Request

R = TypeVar("R")
T = TypeVar("T")

CLOSING_PAUSE = 0.002
_modules = sys.modules  # a caller has a trace only once it has imported OpenTelemetry


def warn(message: str) -> None:
    """Warn in the name of the application's line that called the client."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KeysteadWarning, stacklevel=level)


def new_ref(link: Link, reply: Opened | int) -> HandleRef:
    ref = HandleRef(link, reply)
    if ref.opened and ref.opened.notice:
        warn(ref.opened.notice)
    return ref


def _interrupting() -> InvalidState:
    return InvalidState(
        "this call interrupts another of the same client, as from a signal handler; make "
        "it afterwards, or with a client of its own"
    )


class _Event:
    """Set by the thread that made it. An interrupt can leave a `threading.Event` locked."""

    def __init__(self) -> None:
        self._unset = threading.RLock()
        self._unset.acquire()

    def set(self) -> None:
        with contextlib.suppress(RuntimeError):  # it is set already
            self._unset.release()

    def wait(self) -> None:
        with self._unset:
            pass


class Connection:
    """`AsyncConnection` has the same methods, and returns something to await from each."""

    def __init__(self, connect: Callable[[], Channel], timeout: float | None = None) -> None:
        self.connect = connect
        self.dialer = Dialer(connect(), timeout)

    @property
    def blocking(self) -> "Connection":
        return self

    def use(self, request: HandleRequest[R], ref: HandleRef) -> R:
        """`call`, for a request whose arguments the caller has checked. This is the hot path."""
        calling, thread, sends = self.dialer.calling, get_ident(), 0
        if thread in calling:
            raise _interrupting()
        try:
            calling[thread] = request
            link, request.handle = ref.bound
            if link.live and not link.dropped:
                try:
                    trace = current_trace() if TRACE_MODULE in _modules else None
                    return link.call(request, trace)  # type: ignore[no-any-return]
                except ConnectionLost as loss:
                    self.dialer.recover(link, loss, request if loss.sent else None, ref)
                    sends = loss.sent
            request.handle = 0
            reply: R = run_blocking(self.dialer.request(self, request, ref, None, sends))[1]
            return reply
        finally:
            del calling[thread]
            if ref.bound is CLOSED:
                self._release_late()

    def call(
        self,
        request: Request[R],
        ref: HandleRef | None = None,
        subject: HandleRef | None = None,
    ) -> R:
        """Make a request on the handle `ref`, if it needs one. `subject` is the key to wrap."""
        if ref and not (subject or request.secret) and isinstance(request, HandleRequest):
            check_types(request)
            reply: R = self.use(request, ref)
            return reply
        return self._request(request, ref, subject)[1]

    def open(
        self, request: Request[Opened] | Request[int], ref: HandleRef | None = None
    ) -> HandleRef:
        """Make a request that answers with a handle."""
        return new_ref(*self._request(request, ref))  # type: ignore[misc]

    def release(self, ref: HandleRef) -> None:
        self.dialer.drop(ref)
        self._release_dropped()

    def then(self, result: T, function: Callable[[T], R]) -> R:
        """Apply a function to what another method of the connection gives."""
        return function(result)

    def run(self, steps: Steps[R]) -> R:
        return run_blocking(steps)

    def run_alone(self, purpose: Hashable, steps: Steps[R]) -> R:
        """`run`, but tasks with one purpose take turns. Threads are too few to need that."""
        return run_blocking(steps)

    def run_in_turn(self, ref: HandleRef, steps: Steps[R]) -> R:
        """`run`, after the calls that the stream `ref` has already."""
        link = ref.bound[0]
        # After a fork, the turn may be that of a thread which is gone.
        with ref.turn if ref.turn and link.live else contextlib.nullcontext():
            try:
                return run_blocking(steps)
            except (Error, WouldBlock):
                raise
            except BaseException:
                ref.drop()  # interrupted: nobody knows how much of its message it has
                raise

    def close(self) -> None:
        channel = self.dialer.close()
        try:
            while self.dialer.others_are_calling():
                time.sleep(CLOSING_PAUSE)
        finally:
            if channel is not None:
                channel.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a Keystead client, key or domain cannot be pickled or deep-copied; "
            "pass the name, and open it where it is needed"
        )

    # How the dialer waits.

    def send(self, link: Link, request: Request[Any], trace: dict[str, str] | None) -> Any:
        return link.call(request, trace)

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def event(self) -> tuple[Hashable, _Event]:
        return None, _Event()

    def _request(
        self, request: Request[R], ref: HandleRef | None, subject: HandleRef | None = None
    ) -> tuple[Link, R]:
        try:
            check_types(request)
            return self._run_as_call(request, self.dialer.request(self, request, ref, subject))
        finally:
            wipe_secrets(request)
            if (ref and ref.bound is CLOSED) or (subject and subject.bound is CLOSED):
                self._release_late()

    def _run_as_call(self, request: Request[Any] | None, steps: Steps[R]) -> R:
        calling, thread = self.dialer.calling, get_ident()
        if thread in calling:
            raise _interrupting()
        try:
            calling[thread] = request
            return run_blocking(steps)
        finally:
            del calling[thread]

    def _release_dropped(self) -> None:
        if get_ident() not in self.dialer.calling:  # else the next call does it
            self._run_as_call(None, self.dialer.release(self))

    def _release_late(self) -> None:
        """Release a handle that was closed during a call on it. That call's outcome stands."""
        with contextlib.suppress(Error):
            self._release_dropped()
