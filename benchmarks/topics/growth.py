"""The resident size of a new daemon after a load from 16 client processes, and after ten times that
load. Each connection opens a key, asks for one HMAC, and ends without closing the key.
"""

from benchmarks.concurrent_clients import concurrent_clients
from benchmarks.figures import SAME, cost
from benchmarks.processes import new_daemon, resident_bytes
from benchmarks.samples import MESSAGE, checking, import_mac_key, mac_maker, tag
from benchmarks.timing import seconds

CLIENTS = 16


def _calls(daemon):
    return checking(mac_maker(daemon))


def _connections(daemon):
    def visit():
        with daemon.connect() as ks:
            key = ks.key("mac")
            assert key.mac(MESSAGE) == tag(MESSAGE)

    with daemon.connect() as ks:
        import_mac_key(ks)
    return lambda: visit


def _growth(what, maker, count):
    with new_daemon().start() as daemon:
        make = maker(daemon)

        def share_of_load():
            call = make()
            return lambda: seconds(call, count)

        with concurrent_clients(CLIENTS, 0, share_of_load) as [load]:
            sizes = []
            for _ in range(10):
                load()
                sizes.append(resident_bytes(daemon.process))
    total = CLIENTS * count
    what, peer = f"Memory after {10 * total:,} {what}", f"after {total:,}"
    return cost(what, sizes[-1], peer, sizes[0], within=SAME, unit="bytes")


def measure(effort):
    yield _growth("calls", _calls, effort.size(1000, 20))
    yield _growth("connections", _connections, effort.size(50, 2))
