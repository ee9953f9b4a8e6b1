"""Whole processes, with compiled modules. A daemon's start lasts until its first answer.
`import keystead` leaves the client and the engine to their first use, which `keystead sign` has.
"""

import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from benchmarks.figures import SAME, amount, cost
from benchmarks.processes import folder, start_seconds
from benchmarks.samples import MESSAGE
from benchmarks.timing import medians, per_call
from support.daemon import Daemon

# With the garbage collector held back, as the command has it.
_LIBRARIES = (
    "import gc; gc.disable(); import attrs, click, msgspec, pathlib, pluggy, socket; gc.freeze()"
)


def _run(*command, **options):
    return lambda: subprocess.run(command, check=True, capture_output=True, **options)


def _sign(daemon):
    """The installed command. It signs a file once with a new key, and has that checked."""
    command, file = Path(sys.executable).with_name("keystead"), daemon.home / "file"
    file.write_bytes(MESSAGE)
    _run(command, "sign", "release", file, "--create", env=daemon.env)()
    _run(command, "verify", "release", file, env=daemon.env)()
    return _run(command, "sign", "release", file, "-o", "-", env=daemon.env)


def _commands(effort):
    with Daemon().start() as running, Daemon() as stopped:
        python, libraries, imported, served, embedded = per_call(
            effort,
            _run(sys.executable, "-I", "-c", "pass"),
            _run(sys.executable, "-I", "-c", _LIBRARIES),
            _run(sys.executable, "-I", "-c", "import keystead"),
            _sign(running),
            _sign(stopped),
        )
    empty = "empty Python"
    yield amount("`import keystead`", imported, "s", under=0.1, peer=empty, theirs=python)
    yield cost("Importing only the libraries of a command", libraries, empty, python)
    yield cost("`keystead sign`, with a daemon", served, empty, python, within=7)
    yield cost("`keystead sign`, with none", embedded, empty, python, within=12)


def _environment(place, *, with_kmip):
    """The command in a linked copy of this environment."""
    venv.create(place, symlinks=True)
    packages = Path(sysconfig.get_path("purelib"))
    for entry in packages.iterdir():
        if with_kmip or "kmip" not in entry.name.lower():
            os.symlink(entry, place / packages.relative_to(sys.prefix) / entry.name)
    python = place / "bin/python"
    probe = subprocess.run([python, "-I", "-c", "import keystead_kmip"], capture_output=True)
    assert (probe.returncode == 0) == with_kmip, probe.stderr
    return [python, "-I", "-m", "keystead_cli"]


def _daemon(effort):
    with folder() as place, Daemon() as daemon:
        start_seconds(daemon)  # makes the store
        present = _environment(place / "present", with_kmip=True)
        absent = _environment(place / "absent", with_kmip=False)
        ours, theirs = medians(
            effort.rounds,
            lambda: start_seconds(daemon, command=present),
            lambda: start_seconds(daemon, command=absent),
        )
    return cost("Daemon start, KMIP plugin installed", ours, "not installed", theirs, within=SAME)


def measure(effort):
    yield from _commands(effort)
    yield _daemon(effort)
