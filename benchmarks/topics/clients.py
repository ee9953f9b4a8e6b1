"""HMACs of 64 bytes against a new daemon with the default settings, and audit on in Keystead and in
OpenBao. Each client is a process with one connection, and calls again as soon as it is answered.
Clients and server share the machine's cores. The floor is a bare Python echo that does not poll:
for each figure, the better of a thread for each connection and one epoll loop.
"""

from functools import partial
from statistics import median

from benchmarks.concurrent_clients import concurrent_clients
from benchmarks.figures import amount, cost, speed
from benchmarks.peers.echo import floors
from benchmarks.peers.openbao import openbao
from benchmarks.processes import new_daemon, resident_bytes
from benchmarks.samples import mac_maker
from benchmarks.timing import take_turns

ALONE = 10.5
"""How many times as fast as OpenBao one client of 0.1.0 is. It must not get slower."""


def _rate(loads):
    return median(load.per_second for load in loads)


def _figures(size, loads, *, at_least=None, p99_within=None):
    who = f"{size} clients" if size > 1 else "1 client"
    ours, theirs, *echoes = map(_rate, loads)
    yield speed(f"Calls, {who}", ours, "floor", max(echoes), unit="per s")
    yield speed(f"Calls, {who}", ours, "OpenBao", theirs, at_least=at_least, unit="per s")
    ours, theirs, *echoes = (median(load.p99 for load in each) for each in loads)
    yield cost(f"p99, {who}", ours, "floor", min(echoes), within=p99_within)
    yield cost(f"p99, {who}", ours, "OpenBao", theirs)
    if size > 2:  # a client that starves makes too few calls to show in the p99
        ours, theirs = (median(load.least_share for load in each) for each in loads[:2])
        what = f"Fewest calls of one in {size}, against the mean"
        yield amount(what, ours, "share", peer="OpenBao", theirs=theirs)


def measure(effort):
    rounds, seconds = effort.size((5, 0.4), (1, 0.05))
    with new_daemon().start() as daemon, openbao() as bao, floors() as echoes:
        makers = mac_maker(daemon), bao.mac_call, *(echo.call for echo in echoes)

        with concurrent_clients(2, seconds, *makers) as samplers:
            loads = take_turns(rounds, *(partial(each, 1) for each in samplers), *samplers)
        one, two = loads[: len(makers)], loads[len(makers) :]
        yield from _figures(1, one, at_least=ALONE)
        yield from _figures(2, two)
        both, alone = _rate(two[0]), _rate(one[0])
        yield speed("Calls, 2 clients", both, "1 client", alone, at_least=1, unit="per s")

        with concurrent_clients(16, seconds, *makers) as samplers:
            yield from _figures(16, take_turns(rounds, *samplers), at_least=8)

        size = effort.size(256, 32)
        with concurrent_clients(size, 2 * seconds, *makers) as samplers:
            yield from _figures(size, take_turns(rounds, *samplers), at_least=8, p99_within=2)
            ours, theirs = resident_bytes(daemon.process), resident_bytes(bao.process)
        yield cost(f"Memory, {size} clients", ours, "OpenBao", theirs, unit="bytes")
