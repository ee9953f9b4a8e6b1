"""OpenBao's development server on loopback, with Transit mounted and a file audit device on."""

import contextlib
from base64 import b64decode

import support.openbao
from benchmarks.peers.transit import Transit
from benchmarks.samples import MESSAGE, tag


class TransitServer:
    """OpenBao, or Keystead's Transit API. It is given the keys `aes` and `mac`."""

    def __init__(self, port, token, process):
        self.port, self.token, self.process = port, token, process
        client = self.connect()
        client.create(b"aes", type="aes256-gcm96")
        client.create(b"mac", type="hmac", key_size=32, exportable=True)
        exported = client.request(b"GET", b"transit/export/hmac-key/mac")
        self.mac_secret = b64decode(exported["keys"]["1"])

    def connect(self):
        return Transit(self.port, self.token)

    def mac_call(self):
        """A checked HMAC of MESSAGE, on a connection of its own."""
        client = self.connect()
        assert client.mac(b"mac", MESSAGE) == tag(MESSAGE, self.mac_secret)
        return lambda: client.mac(b"mac", MESSAGE)

    def encrypt_call(self, data=MESSAGE):
        """A checked encryption, on a connection of its own."""
        client = self.connect()
        assert client.decrypt(b"aes", client.encrypt(b"aes", data)) == data
        return lambda: client.encrypt(b"aes", data)


@contextlib.contextmanager
def openbao():
    with support.openbao.openbao() as server:
        bao = TransitServer(server.port, server.token, server.process)
        assert "transit/keys/mac" in server.audit_log.read_text(), "OpenBao keeps no audit log"
        yield bao
