"""The other callers of a daemon that is in trouble, and how long they wait."""

import contextlib

from benchmarks.background_clients import background_clients
from benchmarks.figures import NotMeasured, amount
from benchmarks.timing import p99

CLIENTS, INTERVAL = 4, 0.01
P99_UNDER = 0.02


@contextlib.contextmanager
def bystanders(what, make, echo):
    """A list, which has the figures once the block has ended.

    As many clients call the `echo` meanwhile, so their waits show what the machine itself adds.
    """
    figures = []
    with background_clients(*[make, echo.call] * CLIENTS, interval=INTERVAL) as results:
        yield figures
    if failed := sum(calls.failed for calls in results):
        raise NotMeasured(f"{failed} of the others' calls failed")
    ours, floor = ([wait for calls in results[n::2] for wait in calls.waits] for n in (0, 1))
    figures += [
        amount(f"{what}: p99", p99(ours), "s", under=P99_UNDER, peer="floor", theirs=p99(floor)),
        amount(f"{what}: worst", max(ours), "s", peer="floor", theirs=max(floor)),
    ]
