"""The daemon gets SIGTERM, and a new one is started when it has ended; nothing holds the socket
meanwhile. Six clients ask for HMACs as fast as they are answered, and two each rotate a key. A key
must then have one new version for each rotation that was confirmed, and at most one for each that
failed. The gap lasts from the signal until a new connection is served.
"""

import time
from functools import partial

from benchmarks.background_clients import background_clients
from benchmarks.figures import amount
from benchmarks.processes import new_daemon
from benchmarks.samples import checking, mac_maker
from benchmarks.timing import seconds

READERS, ROTATED = 6, ["first", "second"]


def _rotation(daemon, name):
    return daemon.connect().create_key(name, "HMAC-SHA256").rotate


def _miscounted(key, calls):
    made, confirmed = len(key.info().versions) - 1, len(calls.waits)
    return max(0, confirmed - made, made - confirmed - calls.failed)


def measure(effort):
    restarts, between = effort.size((5, 0.5), (1, 0.1))
    with new_daemon().start() as daemon:

        def restart():
            assert daemon.stop() == 0, daemon.log()
            daemon.start()

        rotations = [partial(_rotation, daemon, name) for name in ROTATED]
        with background_clients(*rotations, *[checking(mac_maker(daemon))] * READERS) as results:
            gaps = []
            for _ in range(restarts):
                time.sleep(between)
                gaps.append(seconds(restart))
            time.sleep(between)
        with daemon.connect() as ks:
            wrong = sum(map(_miscounted, map(ks.key, ROTATED), results))
    failed, longest = sum(c.failed for c in results), max(max(c.waits) for c in results)
    changes = sum(len(calls.waits) for calls in results[: len(ROTATED)])
    yield amount("Restarts", restarts, "count")
    yield amount("Answered calls", sum(len(calls.waits) for calls in results), "count")
    yield amount("Failed calls", failed, "count", under=1)
    yield amount("Confirmed changes", changes, "count")
    yield amount("Changes lost or made twice", wrong, "count", under=1)
    yield amount("Longest wait for an answer", longest, "s", peer="longest gap", theirs=max(gaps))
