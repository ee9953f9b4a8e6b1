"""Each round starts a new daemon and a new client process, because a heap that has held larger
messages takes fewer page faults. OpenBao keeps running, and its time includes base64 and JSON.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from statistics import median

import keystead
from benchmarks.figures import MIB, amount, speed
from benchmarks.peers.openbao import openbao
from benchmarks.processes import new_daemon, page_faults
from benchmarks.samples import messages
from benchmarks.timing import seconds, take_turns


def _sample(call, count, server_pid):
    """The median call, and the server's and the client's page faults for each."""
    pids = server_pid, os.getpid()
    before = list(map(page_faults, pids))
    duration = median(seconds(call) for _ in range(count))
    return duration, *((page_faults(p) - b) / count for p, b in zip(pids, before, strict=True))


def _new_client(address, count, server_pid):
    [data] = messages(1, MIB)
    with keystead.connect(address) as ks:
        key = ks.key("aes")
        box = key.encrypt(data)
        sample = _sample(lambda: key.encrypt(data), count, server_pid)
        assert key.decrypt(box) == data  # only now, since decrypting changes both heaps
    return sample


def measure(effort):
    [data] = messages(1, MIB)
    with new_daemon().start() as daemon, openbao() as bao:
        with daemon.connect() as ks:
            key = ks.create_key("aes", "AES-256-GCM")
            assert key.decrypt(key.encrypt(data)) == data

        def anew():
            daemon.stop()
            daemon.start()
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                arguments = daemon.address, effort.size(200, 10), daemon.process.pid
                return process.submit(_new_client, *arguments).result()

        call = bao.encrypt_call(data)
        samples = take_turns(
            effort.size(7, 1), anew, lambda: _sample(call, effort.size(10, 2), bao.process.pid)
        )
    ours, theirs = ([median(column) for column in zip(*each, strict=True)] for each in samples)
    yield speed("Encrypt 1 MiB in a new daemon", ours[0], "OpenBao", theirs[0], at_least=60)
    for n, whose in enumerate(["server", "client"], 1):
        what = f"The {whose}'s page faults for each call"
        yield amount(what, ours[n], "count", peer="OpenBao", theirs=theirs[n])
