"""Many clients at once: a process each, which calls again as soon as it is answered."""

import array
import contextlib
import functools
import gc
import multiprocessing
import time
from dataclasses import dataclass

from benchmarks.timing import p99


@dataclass(frozen=True)
class Load:
    per_second: float
    p99: float
    client_cores: float
    least_share: float
    """The calls of the client that made the fewest, as a share of the mean."""


def _client(orders, others_end, makers):
    others_end.close()
    calls = [make() for make in makers]
    orders.send("ready")
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            index, begin, end = orders.recv()
            call, durations = calls[index], array.array("d")
            time.sleep(max(0, begin - time.monotonic()))
            cpu, now = time.process_time(), time.monotonic()
            while not durations or now < end:
                call()
                before, now = now, time.monotonic()
                durations.append(now - before)
            orders.send((durations, now, time.process_time() - cpu))


@contextlib.contextmanager
def concurrent_clients(size, seconds, *makers):
    """A sampler of `Load` for each maker. A maker connects, checks an answer and returns a call.

    A sampler may be given a number, and then only so many of the clients call.
    """
    context, pipes, processes = multiprocessing.get_context("fork"), [], []

    def sample(index, count=size):
        begin = time.monotonic() + 0.02 + count / 2000  # time for every client to get its order
        for pipe in pipes[:count]:
            pipe.send((index, begin, begin + seconds))
        lists, ends, cpu = zip(*(pipe.recv() for pipe in pipes[:count]), strict=True)
        durations = [duration for each in lists for duration in each]
        span = max(ends) - begin
        least_share = min(map(len, lists)) * count / len(durations)
        return Load(len(durations) / span, p99(durations), sum(cpu) / span, least_share)

    gc.freeze()  # or a collection in a client would copy this process's heap
    try:
        for _ in range(size):
            ours, theirs = context.Pipe()
            process = context.Process(target=_client, args=(theirs, ours, makers))
            process.start()
            processes.append(process)
            theirs.close()
            pipes.append(ours)
            ours.recv()
        yield [functools.partial(sample, index) for index in range(len(makers))]
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.join()
