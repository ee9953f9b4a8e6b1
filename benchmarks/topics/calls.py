"""Stored keys, with the audit log on in Keystead and in OpenBao. The echo is a bare Python server
in another process. OpenBao's client is a kept-alive socket, and its time includes base64 and JSON.
Processor time is the client's and the daemon's together.
"""

import time

from benchmarks import samples
from benchmarks.figures import cost, speed
from benchmarks.peers.echo import echo
from benchmarks.peers.openbao import openbao
from benchmarks.peers.ssh_agent import openssh_agent, sign_call
from benchmarks.processes import cpu_seconds, new_daemon
from benchmarks.samples import MESSAGE
from benchmarks.timing import medians, per_call, seconds


def measure(effort):
    with new_daemon().start() as daemon, daemon.connect() as ks, openbao() as bao:
        key = samples.import_mac_key(ks)
        yield from _small_call(effort, daemon, key, bao)
        yield _batch(effort, key, bao)
        yield _signature(effort, ks)


def _small_call(effort, daemon, key, bao):
    with (
        echo("threads") as plain,
        echo("polling") as polling,
        new_daemon("[transports.local]\npoll_seconds = 0").start() as sleepy,
        sleepy.connect() as ks,
    ):
        other = samples.import_mac_key(ks)
        calls = lambda: key.mac(MESSAGE), lambda: other.mac(MESSAGE)
        peers = plain.call(), polling.call(), bao.mac_call()
        ours, asleep, echoed, polled, theirs = per_call(effort, *calls, *peers)
        busy, idle = medians(
            effort.rounds, *map(_processor_time, (effort, effort), calls, (daemon, sleepy))
        )
    yield cost("HMAC of 64 bytes", ours, "socket echo", echoed, within=1.6)
    yield speed("HMAC of 64 bytes", ours, "OpenBao", theirs, at_least=6)
    yield cost("HMAC of 64 bytes", ours, "an echo that polls too", polled)
    yield cost("The same without polling", asleep, "socket echo", echoed)
    yield speed("The same without polling", asleep, "OpenBao", theirs)
    yield cost("Processor time of one", busy, "without polling", idle)


def _processor_time(effort, call, daemon):
    def used():
        return time.process_time() + cpu_seconds(daemon.process.pid)

    def sample():
        before, count = used(), effort.size(2000, 200)
        seconds(call, count)
        return (used() - before) / count

    return sample


def _batch(effort, key, bao):
    items, client = samples.messages(100), bao.connect()
    assert key.mac_many(items) == [samples.tag(item) for item in items]
    assert client.mac_many(b"mac", items) == [samples.tag(item, bao.mac_secret) for item in items]
    ours, theirs = per_call(
        effort, lambda: key.mac_many(items), lambda: client.mac_many(b"mac", items)
    )
    return speed("100 HMACs in one call", ours, "OpenBao", theirs, at_least=12)


def _signature(effort, ks):
    key = ks.import_key("signing", samples.ED25519_FILE)
    assert key.sign(MESSAGE) == samples.ED25519_SIGNATURE
    with openssh_agent() as address:
        ours, theirs = per_call(effort, lambda: key.sign(MESSAGE), sign_call(address))
    return speed("Ed25519 signature", ours, "ssh-agent", theirs, at_least=4)
