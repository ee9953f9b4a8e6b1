"""Keeping the slow steps of reading a key file out of a daemon's process.

`cryptography` checks an RSA key, and `re` and `json` scan a file, without letting another thread
run. So a pool of threads is no help, and a daemon has such a file read by another process.
"""

from collections.abc import Callable
from typing import Any

from keystead._model.algorithms import Algorithm

other_process: Callable[[bytearray, Algorithm | None, bytearray | None, bool], Any] | None = None
"""Does what `read_key` does. Only a daemon sets it."""


class ReadElsewhere(BaseException):
    """No `Exception`, which the parsers would take for a damaged file."""


def before_slow_step() -> None:
    """In a daemon, give up here. `read_key` then hands the whole file to the other process."""
    if other_process is not None:
        raise ReadElsewhere
