"""One of two workers is stopped with SIGSTOP until it has been replaced. The first rows are the
waits of the second worker's callers, as for fairness. One more caller is on the stopped worker.
"""

import contextlib
import os
import signal
import time

from benchmarks.background_clients import background_clients
from benchmarks.bystanders import INTERVAL, bystanders
from benchmarks.figures import NotMeasured, amount
from benchmarks.peers.echo import echo
from benchmarks.processes import new_daemon
from benchmarks.samples import checking, mac_maker
from support.processes import children, freeze, is_running, stopped


@contextlib.contextmanager
def _hanging(daemon, worker):
    freeze(worker)
    try:
        yield
    finally:
        if worker in children(daemon.process.pid):
            os.kill(worker, signal.SIGCONT)


def _is_replaced(worker, admin):
    return not is_running(worker) and admin.status().workers == 2


def measure(effort):
    patience = 20
    with new_daemon().start("--workers", "2") as daemon, echo("epoll") as floor:
        make = checking(mac_maker(daemon))
        hung, healthy = children(daemon.process.pid)
        with contextlib.ExitStack() as stack:
            with stopped([healthy]):
                stranded = stack.enter_context(background_clients(make, interval=INTERVAL))
            stack.enter_context(_hanging(daemon, hung))
            began = time.monotonic()
            admin = stack.enter_context(daemon.connect())
            with bystanders("A hung worker", make, floor) as figures:
                while not (replaced := _is_replaced(hung, admin)):
                    if time.monotonic() > began + patience:
                        break
                    time.sleep(0.05)
                took = time.monotonic() - began
    yield from figures
    if not replaced:
        raise NotMeasured(f"the worker was not replaced within {patience} s")
    yield amount("Until the worker is replaced", took, "s")
    yield amount("Its caller's longest wait", max(stranded[0].waits), "s")
    yield amount("Its caller's failed calls", stranded[0].failed, "count", under=1)
