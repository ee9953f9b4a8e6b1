"""Clients that keep calling, a process each, while something else is done to the daemon."""

import array
import contextlib
import math
import multiprocessing
import time
from dataclasses import dataclass, field

import keystead

_AFTER_FAILURE = 0.01
_LONGEST_FINISH = 60


@dataclass
class Calls:
    waits: array.array = field(default_factory=lambda: array.array("d"))
    """One for each call that was answered."""
    failed: int = 0


def _client(results, end, make, interval, offset):
    call, calls = make(), Calls()
    results.send("ready")
    due = time.monotonic() + offset
    while due < end.value and multiprocessing.parent_process().is_alive():
        if (early := due - time.monotonic()) > 0:
            time.sleep(early)
        try:
            call()
            calls.waits.append(time.monotonic() - due)
        except keystead.Error:
            calls.failed += 1
            time.sleep(_AFTER_FAILURE)
        due = due + interval if interval else time.monotonic()
    results.send(calls)


def _receive(pipe):
    if not pipe.poll(_LONGEST_FINISH):
        raise TimeoutError(f"a client has been waiting for {_LONGEST_FINISH} s")
    return pipe.recv()


@contextlib.contextmanager
def background_clients(*makers, interval=0):
    """A list, which has each maker's `Calls` once the block has ended.

    With an `interval`, calls are due at that pace, and a wait counts from when its call was due.
    A stall thus shows in every call that it held up, and not only in the one that was under way.
    """
    context, pipes, processes, results = multiprocessing.get_context("fork"), [], [], []
    end = context.RawValue("d", math.inf)
    try:
        for number, make in enumerate(makers):
            ours, theirs = context.Pipe(duplex=False)
            offset = interval * number / len(makers)
            process = context.Process(target=_client, args=(theirs, end, make, interval, offset))
            process.start()
            processes.append(process)
            theirs.close()
            pipes.append(ours)
        for pipe in pipes:
            _receive(pipe)
        yield results
        end.value = time.monotonic()
        results += map(_receive, pipes)
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.join()
