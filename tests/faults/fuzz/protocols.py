"""Targets for what arrives on a connection, each through the transport's own code."""

import base64
import contextlib
import json
import os
import re
import socket
from types import SimpleNamespace

import attrs
import msgspec
from cryptography.hazmat.primitives import serialization
from kmip.core import enums
from kmip.core.enums import Operation, Tags

import keystead
from faults.fuzz import mutations
from faults.fuzz.harness import (
    ADMIN,
    Caller,
    admit,
    framed,
    frames_of,
    new_engine,
    refusals,
    talk,
    target,
)
from keystead import spi
from keystead._model.algorithms import ALGORITHMS
from keystead_kmip import _capabilities, _connection, _errors, _material, _objects
from keystead_kmip import _ttlv as ttlv
from keystead_sshagent import _server as agent_server
from keystead_transit._conversation import HttpConversation
from keystead_transit._session import Session as TransitSession
from keystead_transit._settings import Settings as TransitSettings
from keystead_unixsocket import _client
from keystead_unixsocket._calls import Greet
from keystead_unixsocket._conversation import Conversation
from keystead_unixsocket._messages import Greeting, failure, request_decoder
from support.openbao import b64
from support.sample_requests import Bench, sample

_SPOILING = ("configure_key", "destroy_key", "rotate_key", "import_version", "set_status")
_ENDING = ("finalize_stream", "finish_backup", "finish_restore", "write_restore")


def _as_the_client_sends(action):
    kind = spi.REQUESTS[action]
    handle = {"handle": 1} if "handle" in attrs.fields_dict(kind) else {}
    return msgspec.msgpack.encode((action, kind(**handle, **sample(action))))


def _check_answers(received):
    header = 4
    while received:
        end = header + int.from_bytes(received[:4])
        answer, received = msgspec.msgpack.decode(received[header:end]), received[end:]
        assert answer[0] == "ok" or answer[1] in set(spi.ERRORS) - {"Error"}, answer
        if answer[0] == "ok" and isinstance(answer[1], dict) and "in_flight" in answer[1]:
            header = 8


class _Session:
    """Gives each request a live handle, and tidies up after it."""

    def __init__(self, mediator):
        self._session = mediator.session(ADMIN)
        self._bench = Bench(self._session.call)

    def call(self, request, trace=None):
        spi.leave_loop()
        if handle := self._bench.handle(request.action):
            request.handle = handle
        if request.action == "release":
            request.handles = [-abs(each) for each in request.handles]  # not the bench's own
        reply = self._session.call(request, trace)
        if request.action in _SPOILING + _ENDING:
            self._bench.discard(request.action)
        if request.action.startswith(("open_", "begin_")) or hasattr(reply, "handle"):
            opened = getattr(reply, "handle", reply)
            self._session.call(spi.REQUESTS["release"]([opened] if type(opened) is int else []))
        return reply


@target()
def frames(folder):
    """A whole connection, from its greeting on, in pieces of the size that the first byte says."""
    mediator = new_engine(folder).mediator
    token = mediator.client(ADMIN).create_identity("user").token
    calls = [_as_the_client_sends(action) for action in ("whoami", "create_key", "mac_many")]

    def attempt(data):
        with contextlib.closing(Conversation(Caller(), mediator, admit, 30, 0)) as conversation:
            _check_answers(talk(conversation, data[1:], int.from_bytes(data[:1]) or 2**20))

    greetings = [msgspec.msgpack.encode(Greeting(1, each)) for each in (None, token)]
    numbered = [len(call).to_bytes(4) + n.to_bytes(4) + call for n, call in enumerate(calls, 1)]
    seeds = [framed(each, *calls) for each in greetings]
    seeds.append(framed(msgspec.msgpack.encode(Greeting(1, concurrent=True))) + b"".join(numbered))
    return [piece + seed for seed in seeds for piece in (b"\0", b"\3")], attempt


@target(mutations.in_msgpack)
def requests(folder):
    """One request, decoded, carried out by the mediator, and answered."""
    mediator = new_engine(folder).mediator
    service = SimpleNamespace(session=lambda _: _Session(mediator), refuse=mediator.refuse)
    conversation = Conversation(Caller(), service, admit, 30, 0)
    talk(conversation, framed(msgspec.msgpack.encode(Greeting(1))))

    def attempt(data):
        received = talk(conversation, framed(data))
        assert received
        _check_answers(received)

    return map(_as_the_client_sends, spi.REQUESTS), attempt


@target(mutations.in_msgpack)
def replies(folder):
    """What a client is answered, as `[action, reply]`."""
    session, seeds = _Session(new_engine(folder).mediator), []
    for action in spi.REQUESTS:
        envelope = request_decoder().decode(_as_the_client_sends(action))
        try:
            reply = "ok", session.call(envelope.request)
        except keystead.Error as error:
            reply = failure(error)
        seeds.append(msgspec.msgpack.encode((action, reply)))
    welcome = framed(msgspec.msgpack.encode(("ok", {"protocol": 1, "in_flight": 1})))

    def attempt(data):
        action = data[2 : 2 + int.from_bytes(data[1:2]) % 32].decode("latin-1")
        if action in spi.REQUESTS:
            request = request_decoder().decode(_as_the_client_sends(action)).request
            reply, channel = data[2 + len(action) :], _client._Channel("fuzz", None)
            near, daemon = socket.socketpair()
            with near, daemon, contextlib.closing(channel):
                os.dup2(near.fileno(), channel.socket.fileno())
                daemon.send(welcome)
                channel.call(Greet(None))
                daemon.send(len(reply).to_bytes(4) + (2).to_bytes(4) + reply, socket.MSG_DONTWAIT)
                daemon.shutdown(socket.SHUT_WR)
                with contextlib.suppress(keystead.Error):  # a newer daemon may name any kind
                    channel.call(request)

    return seeds, attempt


@target()
def agent(folder):
    """A connection to the SSH agent."""
    mediator = new_engine(folder).mediator
    client, seeds = mediator.client(ADMIN), [framed(b"\x0b", b"\x1b\0\0\0\0")]
    for algorithm, flags in (("Ed25519", 0), ("ES256", 0), ("RSA-2048", 2)):
        public_key = client.create_key(f"ssh/{algorithm}", algorithm).public_key("openssh")
        fields = framed(base64.b64decode(public_key.split()[1]), b"text")
        seeds.append(framed(b"\x0d" + fields + flags.to_bytes(4)))
    conversation = agent_server.AgentConversation(agent_server.Settings(), ADMIN, mediator, admit)

    def attempt(data):
        conversation.finished = False  # one for all inputs, since listing the keys takes long
        assert all(answer[0] in (5, 12, 14) for answer in frames_of(talk(conversation, data)))

    return seeds, attempt


def _transit_server(folder):
    """A function from what a connection sends to what it gets, and one that writes a request."""
    mediator = new_engine(folder).mediator
    settings = TransitSettings()
    token = mediator.client(ADMIN).create_identity("user").token.encode()

    def serve(data, piece=2**20):
        session = TransitSession(settings, Caller(), mediator, admit)
        with contextlib.closing(HttpConversation(settings, Caller(), session)) as conversation:
            received = talk(conversation, data, piece)
        crash = rb'HTTP/1.1 500 .*(unexpected|"internal error")'
        assert not re.search(crash, received, re.DOTALL), received
        return received

    def request(line, body, length=None):
        length = length or b"Content-Length: %d" % len(body)
        return b"%b HTTP/1.1\r\nX-Vault-Token: %b\r\n%b\r\n\r\n%b" % (line, token, length, body)

    return serve, request


@target()
def transit_http(folder):
    """A whole connection, in pieces of the size that the first byte says."""
    serve, request = _transit_server(folder)
    line, chunked = b"POST /v1/transit/random/4", b"Transfer-Encoding: chunked"
    form = b"Content-Length: 10\r\nContent-Type: application/x-www-form-urlencoded"
    seeds = [
        request(line, b'{"format":"hex"}') * 3 + request(b"LIST /v1/transit/keys?limit=1", b""),
        request(line, b"2\r\n{}\r\n0\r\n\r\n", chunked + b"\r\nExpect: 100-continue"),
        request(line, b"format=hex", form),
        request(b"GET /v1/sys/health?standbyok=true&activecode=200", b""),
    ]

    def attempt(data):
        serve(data[1:], int.from_bytes(data[:1]) or 2**20)

    return [piece + seed for seed in seeds for piece in (b"\0", b"\3")], attempt


@target(mutations.in_json_lines)
def transit_calls(folder):
    """A method and path, and on the next line a body."""
    serve, request = _transit_server(folder)
    seeds, hi = [], b64(b"hi")

    def attempt(data):
        line, _, body = data.partition(b"\n")
        return serve(request(line, body))

    def post(path, **body):
        seeds.append(f"POST /v1/transit/{path}\n{json.dumps(body)}".encode())
        answer = json.loads(attempt(seeds[-1]).partition(b"\r\n\r\n")[2])
        assert "data" in answer, answer
        return answer["data"]

    post("keys/a", exportable=True, auto_rotate_period="1h")
    post("keys/d", derived=True)
    for name, more in (("a", {"associated_data": hi}), ("d", {"context": hi})):
        box = post(f"encrypt/{name}", plaintext=hi, key_version=1, **more)["ciphertext"]
        post(f"decrypt/{name}", batch_input=[{"ciphertext": box, "reference": "r", **more}])
    post("rewrap/d", ciphertext=box, context=hi)
    post("datakey/plaintext/a", bits=256)
    for kind, more in (("ecdsa-p256", {"marshaling_algorithm": "jws"}), ("ed25519", {})):
        post(f"keys/{kind}", type=kind)
        signature = post(f"sign/{kind}", input=hi, prehashed=False, **more)["signature"]
        post(f"verify/{kind}", input=hi, signature=signature, **more)
    post("verify/a/sha2-512", input=hi, hmac=post("hmac/a/sha2-512", input=hi)["hmac"])
    post("keys/a/rotate")
    post("keys/a/config", min_decryption_version=1, min_encryption_version=1)
    post("hash/sha3-256", input=hi, format="base64")
    seeds.append(b'POST /v1/transit/keys/a/trim\n{"min_available_version":1}')
    paths = (b"keys/ed25519", b"export/encryption-key/a/1", b"keys?list=true&after=a")
    return seeds + [b"GET /v1/transit/%b\n" % path for path in paths], attempt


def _kmip_answers(folder):
    def item(*payload, status=enums.ResultStatus.SUCCESS):
        said = ttlv.enumeration(Tags.RESULT_STATUS, status) + ttlv.text(Tags.RESULT_MESSAGE, "no")
        said += ttlv.enumeration(Tags.RESULT_REASON, enums.ResultReason.ITEM_NOT_FOUND)
        body = ttlv.structure(Tags.RESPONSE_PAYLOAD, *payload)
        return b"".join(ttlv.structure(Tags.BATCH_ITEM, said, body))

    def holding(kind, material):
        value = ttlv.structure(Tags.KEY_VALUE, material)
        return item(ttlv.structure(kind, ttlv.structure(Tags.KEY_BLOCK, value)))

    with keystead.open(folder) as ks:
        key = ks.create_key(None, "ES256", exportable=True)
        secret, public = key.export("der"), key.public_key("der")
        rsa = ks.create_key(None, "RSA-2048").public_key("der")
    modulus = serialization.load_der_public_key(rsa).public_numbers().n.to_bytes(264)
    numbers = ttlv._item(Tags.MODULUS, 4, modulus) + ttlv.integer(Tags.PUBLIC_EXPONENT, 65537)
    name = ttlv.structure(Tags.NAME, ttlv.text(Tags.NAME_VALUE, "k"))
    link = ttlv.enumeration(Tags.LINK_TYPE, enums.LinkType.PUBLIC_KEY_LINK)
    link = ttlv.structure(Tags.LINK, link, ttlv.text(Tags.LINKED_OBJECT_IDENTIFIER, "2"))
    state = ttlv.enumeration(Tags.ATTRIBUTE_VALUE, enums.State.ACTIVE)
    return [
        item(status=enums.ResultStatus.OPERATION_FAILED),
        item(ttlv.protocol_version((1, 1))),
        item(ttlv.protocol_version((1, 4)), ttlv.enumeration(Tags.OPERATION, Operation.GET)),
        item(ttlv.text(Tags.UNIQUE_IDENTIFIER, "1"), ttlv.structure(Tags.ATTRIBUTES, name, link)),
        item(ttlv.structure(Tags.ATTRIBUTE, ttlv.text(Tags.ATTRIBUTE_NAME, "State"), state)),
        holding(Tags.PRIVATE_KEY, ttlv.octets(Tags.KEY_MATERIAL, secret)),
        holding(Tags.PUBLIC_KEY, ttlv.octets(Tags.KEY_MATERIAL, public)),
        holding(Tags.PUBLIC_KEY, ttlv.structure(Tags.KEY_MATERIAL, numbers)),
    ]


@target(mutations.in_ttlv)
def kmip(folder):
    """A KMIP server's answer, given to each question that reads one."""
    settings = SimpleNamespace(version=None, username=None, server="the server")
    ecdsa = ALGORITHMS["ECDSA-P256"]
    spec = spi.KeySpec(ecdsa, "1", "fuzz", True, True)
    readers = (
        _capabilities._negotiate_version,
        lambda connection: _objects.describe(connection, "1"),
        lambda connection: _objects.named(connection, "k"),
        lambda connection: _material.fetch_public(connection, "1", ecdsa),
        lambda connection: _material.fetch_secret(connection, "1", spec),
    )

    def attempt(data):
        def send(operation, payload):
            return _connection._payload(ttlv.Item(1, memoryview(bytearray(data))), operation, b"1")

        for read in readers:
            with refusals(ttlv.Malformed, _errors.OperationFailed, keystead.Unavailable):
                read(SimpleNamespace(send=send, settings=settings))

    return _kmip_answers(folder), attempt
