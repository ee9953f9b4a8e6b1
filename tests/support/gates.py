"""A provider whose calls wait until the test lets them go, for whatever must not wait for them."""

import contextlib
import os

from support.daemon import Daemon
from support.needs import eventually
from support.plugins import install_provider

_PLUGIN = """
import hmac, os, tempfile, time
from keystead import spi

GATE = os.environ["GATE"]

def wait_at_gate():
    os.close(tempfile.mkstemp(dir=GATE)[0])
    while not os.path.exists(GATE + "/open"):
        time.sleep(0.01)

class Stream:
    def update(self, data):
        wait_at_gate()

    def finalize(self):
        return b"streamed"

    def abort(self):
        pass

class Handle(spi.KeyHandle):
    def __init__(self, blob):
        self.blob = blob

    def mac(self, data):
        if data.startswith(b"wait"):
            wait_at_gate()
        return hmac.digest(self.blob, data, "sha256")

    def mac_stream(self):
        return Stream()

class Gated(spi.Provider):
    def algorithms(self):
        return [spi.ALGORITHMS["HMAC-SHA256"]]

    def import_key(self, spec, secret):
        return spi.KeyData(bytearray(secret))

    def load(self, spec, blob, public_key):
        return Handle(blob)

@spi.hookimpl
def keystead_provider():
    return spi.Plugin(contract=1, create=lambda settings, context: Gated())
"""


class Gate:
    def __init__(self, folder):
        self._folder = folder

    def arrived(self):
        return len(set(os.listdir(self._folder)) - {"open"})

    def wait_for(self, calls):
        eventually(lambda: self.arrived() >= calls)

    def open(self):
        (self._folder / "open").touch()


@contextlib.contextmanager
def gated_daemon(folder, config=""):
    """A daemon and its gate. The provider `gated` imports HMAC keys. A stream's update waits at the
    gate, and so does the MAC of a message that begins with `wait`."""
    (place := folder / "gate").mkdir()
    environment = install_provider(folder, "gated", _PLUGIN) | {"GATE": place}
    with Daemon(f"{config}\n[providers.gated]\ntype = 'gated'", environment).start() as daemon:
        try:
            yield daemon, Gate(place)
        finally:
            Gate(place).open()
