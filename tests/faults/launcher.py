"""A process that has imported Keystead, and forks commands: a restart then takes milliseconds.

It answers each line of JSON on its input with one on its output, and ends with its input.
"""

import ctypes
import functools
import gc
import importlib
import json
import os
import signal
import sys
import threading
import traceback
from pathlib import Path

from keystead._audit.writer import AuditLog
from keystead._builtin.sqlite import SqliteStore
from keystead._contracts.provider import Provider
from keystead._host import process
from keystead._storage import seal, store_clock
from keystead_cli import main as command

PRELOADED = [
    *("keystead._host.daemon", "keystead._builtin.kv_descriptor", "importlib.metadata"),
    *("keystead_openssl", "keystead_pkcs11._provider", "keystead_unixsocket._server"),
    *("keystead_cli._root", "keystead_cli._commands.service"),
    *("keystead._host.repair", "keystead._formats.recovery_keys", "keystead_openssl._asymmetric"),
]
CAPABILITIES_VERSION = 0x20080522


def die_after_steps(plan):
    """While the file `plan` holds a number, die after that many steps of requests."""

    def counted(method):
        @functools.wraps(method)
        def step(*arguments, **options):
            result = method(*arguments, **options)
            name = threading.current_thread().name
            if plan.exists() and (name == "keystead pool" or not name.startswith("keystead")):
                left = int(plan.read_text()) - 1
                plan.write_text(str(left) if left else method.__name__)
                if not left:
                    os.kill(os.getpid(), signal.SIGKILL)
            return result

        return step

    steps = {AuditLog: ["write"], SqliteStore: ["commit"]}
    steps |= {each: ["generate", "import_key", "destroy"] for each in Provider.__subclasses__()}
    for owner, names in steps.items():
        for name in names:
            setattr(owner, name, counted(getattr(owner, name)))


def become_daemon(launcher, env, arguments, log, control, plan):
    libc = ctypes.CDLL(None)
    # Without root's capabilities, a file's permissions hold for root too.
    assert libc.capset((ctypes.c_uint32 * 2)(CAPABILITIES_VERSION, 0), bytes(24)) == 0
    process.stop_with_parent(launcher)
    with open(os.devnull) as nothing, open(log, "ab") as output, open(control, "r+b") as shared:
        for descriptor, file in enumerate((nothing, output, output)):
            os.dup2(file.fileno(), descriptor)
        libc.shim_attach(shared.fileno())
    uptime = store_clock._uptime  # from /proc, which the shim leaves alone
    store_clock._uptime = lambda: uptime() + libc.shim_slept()
    os.environ.clear()
    os.environ.update(env)
    if plan:
        die_after_steps(Path(plan))
    sys.argv = ["keystead", *arguments]
    command()


def fork(order):
    launcher = os.getpid()
    if child := os.fork():
        return child
    try:
        become_daemon(launcher, **order)
    except SystemExit as end:
        os._exit(end.code or 0)
    except BaseException:
        traceback.print_exc()
        os._exit(70)
    os._exit(0)


def exit_status(pid):
    ended, status = os.waitpid(pid, os.WNOHANG)
    return os.waitstatus_to_exitcode(status) if ended else None


if __name__ == "__main__":
    for module in PRELOADED:
        importlib.import_module(module)
    seal._COST.update(memory_kib=64, iterations=1)  # or most faults would fall into stretching
    gc.freeze()
    for order in map(json.loads, sys.stdin):
        print(json.dumps(exit_status(order) if isinstance(order, int) else fork(order)), flush=True)
