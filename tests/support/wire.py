"""The socket protocol by hand, as a client in another language would speak it."""

import socket
import struct

import msgspec


class Wire:
    def __init__(self, address, *, token=None, greet=True, concurrent=False):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(30)
        self.socket.connect(address)
        self.numbered = False
        self.answered = None
        """The call's number in the last frame received."""
        if greet:
            self.send(
                {"protocol": 1, "token": token} | ({"concurrent": True} if concurrent else {})
            )
            self.greeting = self.receive()
            self.numbered = concurrent

    def frame(self, payload, number=1):
        header = struct.pack(">II", len(payload), number)
        return header[: 8 if self.numbered else 4] + payload

    def send_bytes(self, payload, number=1):
        self.socket.sendall(self.frame(payload, number))

    def send(self, message, number=1):
        self.send_bytes(msgspec.msgpack.encode(message), number)

    def receive(self):
        """None once the daemon has hung up."""
        if not (header := self._read(8 if self.numbered else 4)):
            return None
        self.answered = int.from_bytes(header[4:])
        return msgspec.msgpack.decode(self._read(int.from_bytes(header[:4])))

    def ask(self, action, **fields):
        self.send([action, fields])
        return self.receive()

    def value(self, action, **fields):
        status, *rest = self.ask(action, **fields)
        assert status == "ok", rest
        return rest[0]

    def _read(self, size):
        data = b""
        while len(data) < size and (part := self.socket.recv(size - len(data))):
            data += part
        return data

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()
