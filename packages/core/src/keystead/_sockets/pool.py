"""The threads that run whatever may block, in lanes, and in turns among callers."""

import contextlib
import os
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, NamedTuple

from keystead._model.blocking import COMPUTING, LARGE, LISTINGS

CLOSING = "closing"


class Job(NamedTuple):
    lane: str
    caller: str
    run: Callable[[], Any]
    """In a thread."""
    done: Callable[[Any], None]
    """On the loop, with what `run` returned or raised."""


class _Lane:
    def __init__(self, threads: int, most: int) -> None:
        self._size = self._usual = threads
        self._most = most
        self._moved = False  # whether a job has ended since the last tick
        self._running = Counter[str]()
        self._waiting: dict[str, deque[Job]] = {}

    def add(self, job: Job) -> None:
        self._waiting.setdefault(job.caller, deque()).append(job)

    def take(self) -> Job | None:
        """The next job that may start. Its caller goes to the back of the line."""
        share = self._size - max(self._size // 4, 1)  # one caller never has all the threads
        for caller in self._waiting if self._running.total() < self._size else ():
            if self._running[caller] < share:
                jobs = self._waiting.pop(caller)
                job = jobs.popleft()
                if jobs:
                    self._waiting[caller] = jobs
                self._running[caller] += 1
                return job
        return None

    def ended(self, job: Job) -> None:
        self._moved = True
        self._running[job.caller] -= 1
        if not self._running[job.caller]:
            del self._running[job.caller]

    def tick(self) -> None:
        """A small lane grows while its jobs do not end: they are long, or wait for a device."""
        if self._waiting and not self._moved:
            self._size = min(self._size + 2, self._most)
        elif not self._waiting:
            self._size = self._usual
        self._moved = False


class Pool:
    """Only the loop calls it, so it needs no lock.

    Not a `ThreadPoolExecutor`, whose threads would keep a daemon from ending while a device hangs.
    """

    def __init__(self, threads: int, post: Callable[..., None]) -> None:
        """`threads` is for each lane. `post` has the loop call a function with arguments."""
        self.running = 0
        self.last_used = 0.0
        self._size = threads
        self._post = post
        # More threads that compute would only compete with the loop for the interpreter.
        few = min(threads, max(4, 2 * len(os.sched_getaffinity(0))))
        self._lanes = {COMPUTING: _Lane(few, threads), LARGE: _Lane(few, threads)}
        self._lanes[LISTINGS] = _Lane(2, threads)  # they hold the interpreter nearly all the time
        self.changed: set[_Lane] = set()
        """The lanes in which `start_jobs` may have something to do."""
        self._jobs = queue.SimpleQueue[Job | None]()
        self._threads = self._peak = 0
        self._add_thread()  # so that there is one even if the system gives no more

    def submit(self, job: Job) -> None:
        if (lane := self._lanes.get(job.lane)) is None:
            lane = self._lanes[job.lane] = _Lane(self._size, self._size)
        lane.add(job)
        self.changed.add(lane)

    def tick(self) -> None:
        for lane in self._lanes.values():
            lane.tick()
        self.changed.update(self._lanes.values())
        self._keep_threads(max(self._peak, 1))
        self._peak = self.running

    def close(self) -> None:
        self._keep_threads(0)

    def _keep_threads(self, count: int) -> None:
        while self._threads > count:
            self._threads -= 1
            self._jobs.put(None)

    def start_jobs(self) -> None:
        while self.changed:
            lane = self.changed.pop()
            while job := lane.take():
                self.running += 1
                self._peak = max(self._peak, self.running)
                self._jobs.put(job)
                if self.running > self._threads:
                    with contextlib.suppress(RuntimeError):  # then it waits for another thread
                        self._add_thread()

    def _add_thread(self) -> None:
        threading.Thread(target=self._work, name="keystead pool", daemon=True).start()
        self._threads += 1

    def _work(self) -> None:
        while job := self._jobs.get():
            try:
                result = job.run()
            except BaseException as error:
                result = error
            self._post(self._ended, job, result)
            job = result = None  # up to 16 MiB each

    def _ended(self, job: Job, result: object) -> None:
        lane = self._lanes[job.lane]
        lane.ended(job)
        self.running, self.last_used = self.running - 1, time.monotonic()
        self.changed.add(lane)
        job.done(result)
