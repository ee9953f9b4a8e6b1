"""The same kept-alive client against both servers, on loopback without TLS, with audit on. Each of
the 16 clients is a process, and sends 64 bytes again as soon as it is answered.
"""

from statistics import median

from benchmarks.concurrent_clients import concurrent_clients
from benchmarks.figures import cost, speed
from benchmarks.peers.openbao import TransitServer, openbao
from benchmarks.timing import per_call, take_turns
from support.openbao import TransitDaemon

CLIENTS = 16


def _crowd(effort, what, *makers):
    with concurrent_clients(CLIENTS, effort.size(0.4, 0.05), *makers) as samplers:
        loads = take_turns(effort.size(5, 1), *samplers)
    what = f"{what} over HTTP, {CLIENTS} clients"
    ours, theirs = (median(load.per_second for load in each) for each in loads)
    yield speed(what, ours, "OpenBao", theirs, at_least=3, unit="per s")
    ours, theirs = (median(load.p99 for load in each) for each in loads)
    yield cost(f"{what}, p99", ours, "OpenBao", theirs)


def measure(effort):
    with TransitDaemon().start() as daemon, openbao() as bao:
        keystead = TransitServer(daemon.port, daemon.new_token(), daemon.process)
        ours, theirs = per_call(effort, keystead.encrypt_call(), bao.encrypt_call())
        yield speed("Encrypt 64 bytes over HTTP", ours, "OpenBao", theirs, at_least=1)
        yield from _crowd(effort, "HMAC", keystead.mac_call, bao.mac_call)
        yield from _crowd(effort, "Encrypt", keystead.encrypt_call, bao.encrypt_call)
