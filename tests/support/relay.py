"""A socket between a client and a real daemon, where a test holds calls back or cuts them off."""

import contextlib
import queue
import socket
import struct
import tempfile
import threading
import time

import msgspec

PATIENCE = 30


def _frames(connection, old):
    size = 4
    with contextlib.suppress(OSError), connection.makefile("rb") as stream:
        while len(header := stream.read(size)) == size:
            yield header, stream.read(int.from_bytes(header[:4]))
            size = 4 if old else 8


class Relay:
    """With `old`, it greets as a daemon that answers in order, and knows no call numbers."""

    def __init__(self, daemon, *, old=False):
        self._daemon, self._old = daemon, old
        self._folder = tempfile.TemporaryDirectory(prefix="keystead-")
        self.address = f"{self._folder.name}/relay.sock"
        self._listener = socket.create_server(self.address, family=socket.AF_UNIX)
        self._holding, self._held = [], queue.SimpleQueue()
        self._sending = threading.Lock()
        self.requests = []  # the action and the fields of each that has arrived
        self.connections = []  # the client's end and the daemon's
        threading.Thread(target=self._accept, daemon=True).start()

    def hold(self, action):
        """Keep the next such request from the daemon."""
        self._holding.append(action)

    def held(self):
        """Wait until a request is held. Returns a function that lets it go on."""
        return self._held.get(timeout=PATIENCE)

    def count(self, action):
        return sum(each == action for each, _ in self.requests)

    def cut(self, *last):
        """Hang up on the latest client, after a frame with the call number 0 if one is given."""
        client, daemon = self.connections[-1]
        if last:
            payload = msgspec.msgpack.encode(last)
            self._send(client, struct.pack(">II", len(payload), 0) + payload)
        for end in (client, daemon):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def stop(self, seconds_ago=0):
        self.cut("stopping", time.time() - seconds_ago)

    def refuse(self):
        """From now on, nobody listens."""
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)

    def _send(self, end, data):
        with self._sending, contextlib.suppress(OSError):
            end.sendall(data)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, daemon = self._listener.accept()[0], socket.socket(socket.AF_UNIX)
                self.connections.append((client, daemon))
                daemon.connect(self._daemon.address)
                for target in (self._pass_requests, self._pass_answers):
                    threading.Thread(target=target, args=(client, daemon), daemon=True).start()

    def _pass_requests(self, client, daemon):
        lock = threading.Lock()

        def forward(frame):
            with lock, contextlib.suppress(OSError):
                daemon.sendall(frame)

        for header, payload in _frames(client, self._old):
            with contextlib.suppress(msgspec.DecodeError):  # cut short
                message = msgspec.msgpack.decode(payload)
                if isinstance(message, dict):
                    greeting = msgspec.msgpack.encode(message | {"concurrent": not self._old})
                    forward(len(greeting).to_bytes(4) + greeting)
                    continue
                self.requests.append(tuple(message[:2]))
                if message[0] in self._holding:
                    self._holding.remove(message[0])
                    self._held.put(lambda frame=header + payload: forward(frame))
                else:
                    forward(header + payload)
        with contextlib.suppress(OSError):
            daemon.shutdown(socket.SHUT_WR)

    def _pass_answers(self, client, daemon):
        for header, payload in _frames(daemon, self._old):
            self._send(client, header + payload)
        with contextlib.suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.refuse()
        self._listener.close()
        for ends in self.connections:
            for end in ends:
                with contextlib.suppress(OSError), end:
                    end.shutdown(socket.SHUT_RDWR)
        self._folder.cleanup()
