"""One client that sleeps for 10 ms before each HMAC of 64 bytes, so that the server has to wake.
The time is that of the median call. Processor time is all that the client and the server use, in
the pauses too, divided by the calls. The floor is as for many clients.
"""

import time
from statistics import median

from benchmarks.figures import cost, speed
from benchmarks.peers.echo import floors
from benchmarks.peers.openbao import openbao
from benchmarks.processes import cpu_seconds, new_daemon
from benchmarks.samples import mac_maker
from benchmarks.timing import seconds, take_turns

PAUSE = 0.01


def _sampler(count, call, server):
    def used():
        return time.process_time() + cpu_seconds(server.process.pid)

    def sample():
        durations = []
        call()
        time.sleep(PAUSE)
        before = used()
        for _ in range(count):
            durations.append(seconds(call))
            time.sleep(PAUSE)
        return durations, (used() - before) / count

    return sample


def measure(effort):
    with new_daemon().start() as daemon, openbao() as bao, floors() as echoes:
        pairs = [(mac_maker(daemon)(), daemon), (bao.mac_call(), bao)]
        pairs += [(echo.call(), echo) for echo in echoes]
        samples = take_turns(effort.rounds, *(_sampler(effort.size(10, 3), *p) for p in pairs))
    ours, theirs, *echoes = (median(d for turn, _ in each for d in turn) for each in samples)
    yield cost("A call after a pause", ours, "floor", min(echoes), within=1.25)
    yield speed("A call after a pause", ours, "OpenBao", theirs)
    ours, theirs, *echoes = (median(used for _, used in each) for each in samples)
    yield cost("Processor time of one", ours, "floor", min(echoes))
    yield cost("Processor time of one", ours, "OpenBao", theirs)
