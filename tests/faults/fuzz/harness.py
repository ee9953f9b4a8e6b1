"""What the fuzzing targets share.

A target takes an empty folder, and gives its seeds and a function that tries one input.
"""

import contextlib
import os

import keystead
from keystead import spi
from keystead._config.config import load_config
from keystead._formats import bounds, pbe, private_keys
from keystead._host.startup import start_engine
from keystead._model.blocking import this_thread
from keystead._storage import seal

TARGETS = {}
ADMIN = spi.Credentials(source="fuzz", peer="fuzz", uid=os.geteuid())


def target(mutation=None):
    """`mutation` alters an input within its syntax, in turns with libFuzzer's own changes."""

    def register(function):
        TARGETS[function.__name__.replace("_", "-")] = function, mutation
        return function

    return register


@contextlib.contextmanager
def refusals(*kinds):
    """Lets these errors pass, or any documented one. A plain `Error` stands for a crash."""
    kinds = kinds or keystead.Error
    try:
        yield
    except kinds as error:
        if type(error) is keystead.Error:
            raise
        assert len(str(error)) < 2000, "the message is too long"
        assert str(error).isprintable(), "the message could act on a terminal"


def cheapen_passphrases():
    """Stretching is slow by design. Its real bounds are tried in the ordinary tests."""
    seal._COST.update(memory_kib=8, iterations=1, lanes=1)
    seal._HIGHEST_COST.update(memory_kib=256, iterations=2, lanes=2)
    pbe.EXPORT_ITERATIONS, private_keys.OPENSSH_ROUNDS = 2, 1
    bounds.PBKDF2_ITERATIONS = bounds.PKCS12_ITERATIONS = bounds.OBSOLETE_ITERATIONS = 1000
    bounds.SCRYPT_COST, bounds.BCRYPT_ROUNDS = 1024, 2


def new_engine(folder):
    return start_engine(load_config(folder), "fuzz", None, embedded=True)


class Caller:
    """A connection, as a conversation sees it."""

    draining = False

    def credentials(self, token=None):
        return ADMIN if token is None else spi.Credentials(source="fuzz", peer="fuzz", token=token)


def admit(*_):
    """There is room for every connection."""


def talk(conversation, data, piece=2**20):
    """What it answers to `data`, which comes in pieces. Each request starts as on the loop."""
    received, kept = bytearray(), bytearray()
    for start in range(0, len(data), piece):
        kept += data[start : start + piece]
        while kept and not conversation.finished:
            if not 0 < (size := conversation.size(memoryview(kept))) <= len(kept):
                break
            request, kept = memoryview(kept[:size]), kept[size:]
            try:
                with _as_on_the_loop():
                    received += conversation.answer(request)
            except spi.WouldBlock:
                received += conversation.answer(request)
    return received


@contextlib.contextmanager
def _as_on_the_loop():
    this_thread.records = []
    try:
        yield
    finally:
        this_thread.records = None


def framed(*messages):
    return b"".join(len(message).to_bytes(4) + message for message in messages)


def frames_of(data):
    while data:
        end = 4 + int.from_bytes(data[:4])
        assert end <= len(data), "an answer is cut short"
        yield bytes(data[4:end])
        data = data[end:]
