"""Starting servers, and reading what a process takes."""

import contextlib
import re
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import keystead
from support.daemon import Daemon
from support.needs import need


@contextlib.contextmanager
def folder():
    with tempfile.TemporaryDirectory(prefix="keystead-benchmark-") as name:
        yield Path(name)


def new_daemon(config=""):
    """Not started yet. Without settings it has no configuration file, as after an installation.

    An empty file is not the same: reading it frees a large buffer, after which glibc keeps more of
    its heap, and large calls take no page faults.
    """
    daemon = Daemon(config)
    if not config:
        (daemon.home / "keystead.toml").unlink()
    return daemon


def _listens(address):
    with socket.socket(socket.AF_INET if isinstance(address, tuple) else socket.AF_UNIX) as probe:
        return probe.connect_ex(address) == 0


@contextlib.contextmanager
def server(command, address, **options):
    """The process, once it listens on a socket's path or a (host, port)."""
    need(shutil.which(command[0]), command[0])
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
        )
        try:
            deadline = time.monotonic() + 60
            while not _listens(address):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{command[0]} did not start:\n{log.read()}")
                time.sleep(0.02)
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def resident_bytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s*(\d+) kB", status)[1]) * 1024


def cpu_seconds(pid):
    """Of all the process's threads, those that have ended too."""
    return time.clock_gettime(~pid << 3 | 2)  # Linux's clock_getcpuclockid, which Python lacks


def page_faults(pid):
    """The minor ones, of all its threads."""
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[7])


def start_seconds(daemon, **options):
    """From starting a stopped daemon to its first answer. It is stopped again."""
    began = time.perf_counter()
    daemon.spawn(**options)
    try:
        while True:
            try:
                with daemon.connect() as client:
                    client.random(1)
                    return time.perf_counter() - began
            except keystead.Unavailable:
                assert daemon.process.poll() is None, daemon.log()
                assert time.perf_counter() - began < 120, daemon.log()
                time.sleep(0.002)
    finally:
        daemon.stop()
