"""One connection. A thread generates an RSA-4096 key, and 5 ms later another asks for an HMAC of 64
bytes. The tasks each ask for an HMAC again as soon as they are answered, and so does the one thread
of the blocking client.
"""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import keystead
from benchmarks.figures import amount, speed
from benchmarks.processes import new_daemon
from benchmarks.samples import MESSAGE, import_mac_key, tag
from benchmarks.timing import medians, seconds

TASKS = 64


def _beside_a_slow_call(effort, ks, key):
    def slow():
        ks.create_key(None, effort.size("RSA-4096", "RSA-3072"))

    def quick():
        assert key.mac(MESSAGE) == tag(MESSAGE)

    pairs = []
    with ThreadPoolExecutor(1) as thread:
        for _ in range(effort.size(7, 1)):
            running = thread.submit(seconds, slow)
            time.sleep(0.005)
            pairs.append((seconds(quick), running.result()))
    share = median(wait / whole for wait, whole in pairs)
    yield amount("A quick call beside a slow one", median(wait for wait, _ in pairs), "s")
    yield amount("Share of a slow call that a quick one waits", share, "share", under=0.1)


def _blocking_rate(key, duration):
    began, count = time.perf_counter(), 0
    while time.perf_counter() < began + duration:
        key.mac(MESSAGE)
        count += 1
    return count / (time.perf_counter() - began)


async def _awaited_rate(key, duration):
    async def task():
        count = 0
        while time.perf_counter() < began + duration:
            await key.mac(MESSAGE)
            count += 1
        return count

    began = time.perf_counter()
    counts = await asyncio.gather(*(task() for _ in range(TASKS)))
    return sum(counts) / (time.perf_counter() - began)


async def _open(address):
    """A client and its key, on which calls at once each got their own answer."""
    client = await keystead.connect_async(address)
    key, items = await client.key("mac"), [b"%d" % number for number in range(TASKS)]
    assert await asyncio.gather(*map(key.mac, items)) == list(map(tag, items))
    return client, key


def _tasks(effort, daemon, key):
    with asyncio.Runner() as runner:
        client, awaited = runner.run(_open(daemon.address))
        ours, theirs = medians(
            effort.rounds,
            lambda: runner.run(_awaited_rate(awaited, effort.round_seconds)),
            lambda: _blocking_rate(key, effort.round_seconds),
        )
        runner.run(client.close())
    what = f"Calls, {TASKS} asyncio tasks"
    return speed(what, ours, "blocking client", theirs, at_least=1, unit="per s")


def measure(effort):
    with new_daemon().start() as daemon, daemon.connect() as ks:
        key = import_mac_key(ks)
        yield _tasks(effort, daemon, key)
        yield from _beside_a_slow_call(effort, ks, key)
