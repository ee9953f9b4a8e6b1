"""How a worker shows its supervisor that it does not hang."""

import contextlib
import mmap
import os
import threading
import time
from collections.abc import Iterator

_BEAT_SECONDS = 0.1
_LONGEST_LOOK_SECONDS = 0.5


class Heartbeat:
    """A shared counter, made before the fork. The worker beats; the supervisor looks."""

    def __init__(self) -> None:
        self._beats = memoryview(mmap.mmap(-1, 8)).cast("Q")
        self._seen = 0
        self._looked = time.monotonic()
        self._silence = 0.0

    def beat(self) -> None:
        self._beats[0] += 1

    @contextlib.contextmanager
    def from_thread(self) -> Iterator[None]:
        """Beat through a step that may rightly take long, for as long as any thread can run."""
        done = threading.Event()

        def keep_beating() -> None:
            while not done.wait(_BEAT_SECONDS):
                self.beat()

        with contextlib.suppress(RuntimeError):  # out of threads; the step must still be taken
            threading.Thread(target=keep_beating, name="keystead heartbeat", daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def silence(self, worker: int) -> float:
        """For how many seconds the supervisor has been looking at this process without a beat."""
        now, beats = time.monotonic(), self._beats[0]
        # A long gap means that the supervisor was held up, and the worker may have been with it.
        self._silence += min(now - self._looked, _LONGEST_LOOK_SECONDS)
        # Before its first beat it is starting, which may take any time unless it is stopped.
        if beats != self._seen or not (beats or is_stopped(worker)):
            self._silence = 0.0
        self._looked, self._seen = now, beats
        return self._silence


def is_stopped(child: int) -> bool:
    # Without WEXITED, a child that has just ended would be an error.
    state = os.waitid(os.P_PID, child, os.WSTOPPED | os.WEXITED | os.WNOHANG | os.WNOWAIT)
    return state is not None and state.si_code == os.CLD_STOPPED
