"""One caller repeats something costly on a new daemon, and the rows are the other callers' waits.
Four of them each ask for an HMAC every 10 ms, and a wait counts from when its call was due. Four
more call the epoll echo meanwhile, so the floor is what the busy machine itself adds. Audit records
are counted after the daemon has stopped; a call is accounted for by a record or its `repeats`.
"""

import time
import traceback

import keystead
from benchmarks import disturbances
from benchmarks.bystanders import bystanders
from benchmarks.figures import NotMeasured, amount
from benchmarks.peers.echo import echo
from benchmarks.peers.ssh_agent import AGENT_CONFIG
from benchmarks.processes import new_daemon
from benchmarks.samples import checking, mac_maker

RATE_LIMIT = "[limits]\ncalls_per_second = 1000\n"

FLOODS = [
    ("A revoked caller", disturbances.revoked_calls, ""),
    ("Failed session binds", disturbances.session_binds, AGENT_CONFIG),
]
CASES = [
    ("RSA-4096 imports", disturbances.rsa_imports, ""),
    ("Damaged RSA keys", disturbances.damaged_imports, ""),
    ("Damaged RSA keys given to `agree`", disturbances.damaged_peers, ""),
    ("RSA-4096 generation", disturbances.generations, ""),
    ("Inputs of 16 MiB", disturbances.large_inputs, ""),
    ("Batches of 10,000", disturbances.large_batches, ""),
    *FLOODS,
    ("A caller over its rate limit", disturbances.calls_over_the_limit, RATE_LIMIT),
]


def _waits(effort, floor, what, prepare, config):
    with new_daemon(config).start() as daemon:
        with daemon.connect() as admin:
            make = checking(mac_maker(daemon, admin.create_identity("others").token))
        disturb = prepare(daemon, effort)
        with bystanders(what, make, floor) as figures:
            end = time.monotonic() + effort.size(3, 0.05)
            while time.monotonic() < end:
                disturb()
    return figures


def _records(effort, floor, what, prepare, config):
    count = 5000
    with new_daemon(config).start() as daemon:
        call = prepare(daemon, effort)
        for _ in range(count):
            call()
        daemon.stop()
        with keystead.open(daemon.home) as ks:
            records = list(ks.audit(allowed=False))
    missing = abs(count - sum(record.get("repeats", 1) for record in records))
    return [
        amount(f"{what}: audit records of {count:,} calls", len(records), "count", under=500),
        amount(f"{what}: calls not accounted for", missing, "count", under=1),
    ]


def measure(effort):
    problems = []
    with echo("epoll") as floor:
        for figures, cases in [(_waits, CASES), (_records, FLOODS)]:
            for what, *case in cases:
                try:
                    yield from figures(effort, floor, what, *case)
                except Exception as error:  # the other cases can still be measured
                    traceback.print_exc()
                    why = error if isinstance(error, NotMeasured) else type(error).__name__
                    problems.append(f"“{what}” failed ({why})")
    if problems:
        raise NotMeasured("; ".join(problems))
