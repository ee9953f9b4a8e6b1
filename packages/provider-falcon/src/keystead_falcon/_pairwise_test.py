"""Tries an imported key in a process of its own: c-fn-dsa never returns for some damaged keys."""

import ctypes
import os
import resource
import signal
import subprocess
import sys
import threading

import py_fn_dsa as fndsa  # type: ignore[import-untyped]

_PR_SET_DUMPABLE = 4
_SECONDS = 60.0
_turns = threading.Semaphore(4)


def is_pair(logn: int, pair: bytes, secret_bytes: int) -> bool:
    """Whether the signing key in `pair` makes a signature that its verifying key accepts."""
    command = [sys.executable, "-P", __file__, str(logn), str(secret_bytes)]
    # The other variables may hold a secret.
    kept = {k: v for k, v in os.environ.items() if k.startswith(("PYTHON", "LD_", "HOME"))}
    try:
        with _turns:
            child = subprocess.run(
                command, input=pair, capture_output=True, env=kept, timeout=_SECONDS
            )
    except (OSError, subprocess.TimeoutExpired):
        from keystead import Unavailable  # not at the top, where the child would import it too

        raise Unavailable("the process that checks the key failed; try again") from None
    return child.returncode == 0


if __name__ == "__main__":
    # No core dump, and no debugger of the same user.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, *map(ctypes.c_ulong, (0, 0, 0, 0)))
    logn, cut, pair = int(sys.argv[1]), int(sys.argv[2]), sys.stdin.buffer.read()
    # A signal mask is inherited, and the parent's could block the timer's signal.
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.5)  # processor time, so that load does not count
    signature = fndsa.sign(fndsa.SigningKey(logn, pair[:cut]), b"")
    sys.exit(0 if fndsa.verify(fndsa.VerifyKey(logn, pair[cut:]), signature, b"") else 1)
