"""OpenSSH's agent, and a client for any agent."""

import contextlib
import os
import socket
import subprocess

from benchmarks.processes import folder, server
from benchmarks.samples import ED25519_FILE, ED25519_PUBLIC, ED25519_SIGNATURE, MESSAGE

_SIGN_REQUEST, _SIGN_RESPONSE = b"\x0d", b"\x0e"
_EXTENSION, _FAILURE = b"\x1b", b"\x05"

AGENT_CONFIG = '[transports.ssh]\ntype = "sshagent"\npath = "agent.sock"\n'


def _string(data):
    return len(data).to_bytes(4) + data


@contextlib.contextmanager
def openssh_agent():
    """The address of a new agent that holds the Ed25519 sample key."""
    with folder() as place:
        address = str(place / "agent.sock")
        environment = {"PATH": os.environ["PATH"], "SSH_AUTH_SOCK": address}
        with server(["ssh-agent", "-D", "-a", address], address, env=environment):
            subprocess.run(["ssh-add", "-q", "-"], input=ED25519_FILE, env=environment, check=True)
            yield address


def _ed25519(data):
    return _string(_string(b"ssh-ed25519") + _string(data))


def _asker(address):
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(address)
    reader = connection.makefile("rb")

    def ask(request):
        connection.sendall(_string(request))
        return reader.read(int.from_bytes(reader.read(4)))

    return ask


def bind_call(address):
    """The session bind that OpenSSH sends at each login, checked to be refused."""
    ask, name = _asker(address), _string(b"session-bind@openssh.com")
    proof = _ed25519(ED25519_PUBLIC) + _string(MESSAGE) + _ed25519(ED25519_SIGNATURE)

    def call():
        assert ask(_EXTENSION + name + proof + bytes(1)) == _FAILURE

    return call


def sign_call(address):
    """A checked Ed25519 signature of MESSAGE, on a connection of its own."""
    ask, key = _asker(address), _ed25519(ED25519_PUBLIC)

    def call():
        answer = ask(_SIGN_REQUEST + key + _string(MESSAGE) + bytes(4))
        assert answer[:1] == _SIGN_RESPONSE
        return answer[-64:]

    assert call() == ED25519_SIGNATURE
    return call
