"""Reading a slow key file in a process that is started for that file alone.

The file, its passphrase and the key cross a socket pair, and only once the child is hardened.
"""

import contextlib
import json
import os
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Iterator

import attrs

from keystead._formats import slow_steps
from keystead._formats.key_import import ParsedKey, read_key
from keystead._host import process
from keystead._model import limits
from keystead._model.algorithms import ALGORITHMS, Algorithm
from keystead._model.blocking import CHANGES, leave_loop
from keystead._model.errors import ERRORS, Error, Unavailable, error_name
from keystead._model.zeroization import wipe, wiped

MOST_READERS = 4
WAIT_SECONDS = 30.0  # for a turn
READ_SECONDS = 60.0

_LENGTH = struct.Struct(">I")
# What Python and OpenSSL need to start as they did here. Any other variable may hold a secret.
_INHERITED = (
    *("LD_LIBRARY_PATH", "OPENSSL_", "CRYPTOGRAPHY_"),
    *("PYTHONHOME", "PYTHONDONTWRITEBYTECODE", "PYTHONPYCACHEPREFIX"),
)


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Within this block, this process and its forks leave slow key files to children."""
    turns = threading.Semaphore(MOST_READERS)

    def read(
        data: bytearray, algorithm: Algorithm | None, passphrase: bytearray | None, peer: bool
    ) -> ParsedKey:
        leave_loop(CHANGES)
        if not turns.acquire(timeout=WAIT_SECONDS):
            raise Unavailable("the daemon is busy reading other key files; try again")
        try:
            with _child() as pipe:
                return _ask(pipe, data, algorithm, passphrase, peer)
        except TimeoutError:
            raise Unavailable(
                f"the key file was not read within {READ_SECONDS:g} s; try again when the machine "
                "is less busy"
            ) from None
        except (OSError, EOFError, ValueError, LookupError) as error:
            cause = getattr(error, "strerror", None) or "it gave no answer"
            raise Unavailable(
                f"the process that checks key files failed ({cause}); try again, and restart the "
                "daemon if its installation has changed"
            ) from None
        finally:
            turns.release()

    slow_steps.other_process = read
    try:
        yield
    finally:
        slow_steps.other_process = None


class _Pipe:
    """Messages with a length, which are read straight into buffers that can be wiped."""

    def __init__(self, end: socket.socket) -> None:
        self._socket = end
        self._deadline = time.monotonic() + READ_SECONDS

    def send(self, *messages: bytes | bytearray | None) -> None:
        for message in messages:
            self._limit_wait()
            self._socket.sendall(_LENGTH.pack(len(message or b"")), socket.MSG_NOSIGNAL)
            if message:
                self._socket.sendall(message, socket.MSG_NOSIGNAL)

    def receive(self) -> bytearray:
        (size,) = _LENGTH.unpack(self._read(_LENGTH.size))
        if size > limits.KEY_FILE_BYTES:
            raise ValueError("not a message")
        return self._read(size)

    def _read(self, size: int) -> bytearray:
        rest = memoryview(buffer := bytearray(size))
        try:
            while rest:
                self._limit_wait()
                if not (count := self._socket.recv_into(rest)):
                    raise EOFError
                rest = rest[count:]
        except BaseException:
            wipe(buffer)
            raise
        return buffer

    def _limit_wait(self) -> None:
        self._socket.settimeout(max(self._deadline - time.monotonic(), 0.001))


@contextlib.contextmanager
def _child() -> Iterator[_Pipe]:
    environment = {name: value for name, value in os.environ.items() if name.startswith(_INHERITED)}
    # The child must import the same code as this process, and none from the working folder.
    environment["PYTHONPATH"] = os.pathsep.join(filter(os.path.isabs, sys.path))
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            child = subprocess.Popen(
                [sys.executable or "", "-P", "-m", __name__, str(os.getpid())],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
                process_group=0,  # a Ctrl-C is for the daemon, which still finishes its calls
            )
        try:
            yield _Pipe(ours)
        finally:
            child.kill()
            child.wait()


def _ask(
    pipe: _Pipe, data: bytearray, asked: Algorithm | None, passphrase: bytearray | None, peer: bool
) -> ParsedKey:
    pipe.receive()  # the child is hardened
    fields = None
    if asked is not None:  # in full, since a plugin may have brought it
        fields = {field.name: getattr(asked, field.name) for field in attrs.fields(Algorithm)}
    pipe.send(json.dumps([fields, peer], default=list).encode(), data, passphrase)
    answer = json.loads(pipe.receive())
    if "error" in answer:
        raise ERRORS[answer["error"]](answer["message"])
    algorithm, public_key = asked or ALGORITHMS[answer["algorithm"]], bytes(pipe.receive())
    secret = pipe.receive() if answer["private"] else None
    return ParsedKey(algorithm, secret, public_key or None, answer["alias"])


def _answer(pipe: _Pipe) -> None:
    pipe.send(b"")
    fields, peer = json.loads(pipe.receive())
    asked = None
    if fields is not None:
        sets = {"operations": frozenset(fields["operations"]), "aliases": tuple(fields["aliases"])}
        asked = Algorithm(**fields | sets)
    try:
        with wiped(pipe.receive()) as data, wiped(pipe.receive()) as passphrase:
            key = read_key(data, asked, passphrase or None, peer=peer)
    except Error as error:
        pipe.send(json.dumps({"error": error_name(error), "message": str(error)}).encode())
        return
    answer = {
        "algorithm": key.algorithm.name,
        "alias": key.alias,
        "private": key.secret is not None,
    }
    pipe.send(json.dumps(answer).encode(), key.public_key, key.secret)
    wipe(key.secret)


if __name__ == "__main__":
    process.harden()
    process.stop_with_parent(int(sys.argv[1]))
    _answer(_Pipe(socket.socket(fileno=0)))
