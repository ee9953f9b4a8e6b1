"""The Transit server itself: its settings, TLS, limits, and HTTP as clients really send it."""

import contextlib
import hashlib
import http.client
import ipaddress
import itertools
import json
import random
import re
import resource
import select
import socket
import sqlite3
import ssl
import time
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from support.needs import eventually
from support.openbao import Answer, Api, TransitDaemon, b64

pytestmark = pytest.mark.slow

HI = b64(b"hi")
BODY = json.dumps({"input": HI}).encode()
TLS = 'certificate = "chain.pem"\nkey = "key.pem"\n'


@pytest.fixture(scope="module")
def transit():
    settings = (
        'max_body_bytes = 65536\nmax_batch_items = 5\nmount = "team/vault"\ndisable_upsert = true'
    )
    with TransitDaemon(settings).start() as daemon:
        daemon.token = daemon.new_token()
        yield daemon


@pytest.fixture
def api(transit):
    with Api(transit.port, transit.token) as api:
        yield api


@pytest.fixture
def raw(transit):
    with connect(transit) as connection:
        yield connection


def connect(daemon):
    return socket.create_connection(("127.0.0.1", daemon.port), timeout=30)


def head(token, *lines, start="POST /v1/team/vault/hash HTTP/1.1"):
    return "\r\n".join([start, "Host: x", f"X-Vault-Token: {token}", *lines, "", ""]).encode()


def answer(connection):
    class Unbuffered:  # so that the next answer stays in the socket
        def makefile(self, mode):
            return connection.makefile(mode, buffering=0)

    with http.client.HTTPResponse(Unbuffered()) as response:
        response.begin()
        return Answer(response.status, json.loads(response.read()))


def write_certificate(folder, encoding="utf-8"):
    """A new certificate for 127.0.0.1, and a client's context that trusts it alone."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=transit")
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    chain = certificate.public_bytes(pem).decode()
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    for file, text in (("chain.pem", chain), ("key.pem", private.decode())):
        (folder / file).write_text(text, encoding, newline="\r\n")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=chain)
    return context


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('certificate = "chain.pem"', "certificate and key go together"),
        ('mount = "sys/transit"', "cannot be a mount"),
        (TLS.replace("chain", "key"), "give a certificate chain"),
    ],
)
def test_a_wrong_setting_stops_the_daemon_with_its_cause(settings, words):
    with TransitDaemon(settings) as daemon:
        write_certificate(daemon.home)
        done = daemon.run("serve")
    assert (done.returncode, words in done.stderr) == (1, True), done.stderr


def test_tls_serves_and_follows_a_renewal():
    with TransitDaemon(TLS + "stall_seconds = 2") as daemon:
        first = write_certificate(daemon.home, "utf-16")
        token = daemon.start().new_token()
        with connect(daemon) as silent, Api(daemon.port, token, first) as api:
            sealed = api.post("encrypt/k", plaintext=b64(bytes(200_000))).data["ciphertext"]
            with pytest.raises(ConnectionError), Api(daemon.port, token) as plain:
                plain.get("keys/k")
            with Api(daemon.port, token, write_certificate(daemon.home)) as renewed:
                assert renewed.post("decrypt/k", ciphertext=sealed).status == 200
                renewed.close()
                (daemon.home / "key.pem").write_text("half written")
                assert renewed.get("keys/k").status == 200
            assert api.get("keys/k").status == 200
            assert silent.recv(1) == b""
            assert daemon.stop() == 0
        assert "keeps its old certificate" in daemon.log()


def test_the_mount_and_upserting_are_settings(api):
    assert api.post("hash", input=HI).status == 404
    assert api.post("/v1/team/vault/hash", input=HI).status == 200
    assert api.post("/v1/team/vault/encrypt/typo", plaintext=HI).error == "encryption key not found"


def test_chunks_pipelining_and_an_offer_to_upgrade_are_understood(transit, raw):
    plain = head(transit.token, f"Content-Length: {len(BODY)}") + BODY
    chunks = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in (BODY[:5], BODY[5:], b""))
    chunked = head(transit.token, "Transfer-Encoding: chunked") + chunks
    upgrade = plain.replace(b"Host: x", b"Connection: Upgrade\r\nUpgrade: h2c")
    listing = head(transit.token, start="LIST /v1/team/vault/keys?after=zz HTTP/1.1")
    raw.sendall(plain + chunked + listing + upgrade + b"\r\n" + plain)
    assert [answer(raw).status for _ in range(5)] == [200, 200, 404, 200, 200]
    for byte in chunked:
        raw.sendall(bytes([byte]))
    assert len(answer(raw).data["sum"]) == 64


def test_a_client_that_waits_for_leave_to_send_gets_it(transit, raw):
    raw.sendall(head(transit.token, f"Content-Length: {len(BODY)}", "Expect: 100-continue"))
    assert raw.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    raw.sendall(BODY)
    assert answer(raw).status == 200


@pytest.mark.parametrize(
    ("lines", "body", "status", "words"),
    [
        (["Content-Length: 65537"], b"", 413, "limit of 65536 bytes"),
        (["Content-Length: 3000000"], bytes(3_000_000), 413, "limit of 65536 bytes"),
        (["Transfer-Encoding: chunked"], b"1\r\nx\r\n" * 70_000, 413, "limit of 65536 bytes"),
        (["Transfer-Encoding: chunked"], b"zz\r\n", 400, "chunks"),
        (["Transfer-Encoding: gzip, chunked"], b"", 400, "Transfer-Encoding"),
        (["Transfer-Encoding: chunked", "Content-Length: 1"], b"", 400, "well-formed"),
        (["Content-Length: 1", "Content-Length: 2"], b"", 400, "well-formed"),
        (["Content-Length: -1"], b"", 400, "well-formed"),
        (["X: " + "x" * 40_000], b"", 431, "limit of 32768 bytes"),
        (["X:"] * 257, b"", 431, "over 256 headers"),
        (["X-Vault-Token: another", "Content-Length: 1000"], b"", 403, "permission denied"),
    ],
    ids=range(11),
)
def test_a_bad_request_is_answered_and_ends_its_connection(
    transit, raw, lines, body, status, words
):
    raw.sendall(head(transit.token, *lines) + body)
    refused = answer(raw)
    assert (refused.status, words in refused.error) == (status, True), refused
    assert raw.recv(1) == b""


def test_batches_and_json_are_bounded(api):
    path = "/v1/team/vault/hmac/k"
    api.post("/v1/team/vault/keys/k")
    assert len(api.post(path, batch_input=[{"input": HI}] * 5).data["batch_results"]) == 5
    assert "at most 5" in api.post(path, batch_input=[{"input": HI}] * 6).error
    for body, words in [
        (b"[" * 60_000, "values"),
        (b'{"input":' + b"[" * 1050, "failed to decode JSON"),
        (b'{"input":"\xff"}', "failed to decode JSON"),
        (b'{"input":"\\ud800"}', "failed to decode JSON"),
        (b'{"key_version":' + b"9" * 5000 + b"}", "failed to decode JSON"),
    ]:
        assert words in api.request("POST", path, body).error


def test_slow_idle_and_surplus_clients_are_let_go():
    settings = "max_connections = 2\nstall_seconds = 1\nidle_seconds = 5"
    with TransitDaemon(settings).start() as daemon, contextlib.ExitStack() as stack:
        token = daemon.new_token()
        look_up = head(token, start="GET /v1/auth/token/lookup-self HTTP/1.1")

        def ask():
            connection = stack.enter_context(connect(daemon))
            connection.sendall(look_up)
            return connection, answer(connection)

        (idle, _), (slow, _), (_, surplus) = ask(), ask(), ask()
        assert (surplus.status, "at most 2 connections" in surplus.error) == (503, True)
        with Api(daemon.port, "") as probe:
            assert probe.get("/v1/sys/health").status == 200
        with contextlib.suppress(ConnectionError):
            for byte in look_up[:13]:  # each byte is in time, and the request is not
                slow.sendall(bytes([byte]))
                time.sleep(0.1)
        assert answer(slow).status == 408
        assert stack.enter_context(connect(daemon)).recv(1) == b""
        assert idle.recv(1) == b""

        deaf = eventually(lambda: (found := ask())[1].status == 200 and found[0])
        with pytest.raises(ConnectionError):
            while True:
                deaf.sendall(head(token, start="POST /v1/transit/random/131072 HTTP/1.1"))
                time.sleep(0.005)


def test_health_says_when_requests_would_be_refused():
    with TransitDaemon().start() as daemon, Api(daemon.port, daemon.new_token()) as api:
        assert api.post("encrypt/k", plaintext=HI).status == 200
        assert api.get("/v1/sys/health").body["sealed"] is False
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))  # a full disk
        assert api.post("encrypt/k", plaintext=HI).status == 503
        health = api.get("/v1/sys/health")
        assert (health.status, health.body["sealed"]) == (503, True)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        eventually(lambda: api.get("/v1/sys/health").status == 200)


@pytest.fixture(scope="module")
def secured():
    with TransitDaemon(TLS + 'mount = "team/vault"') as daemon:
        daemon.tls = write_certificate(daemon.home)
        daemon.token = daemon.start().new_token()
        yield daemon


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("server", ["transit", "secured"])
def test_requests_are_told_apart_wherever_they_are_cut(request, server, seed):
    transit = request.getfixturevalue(server)
    dice, stream, sums = random.Random(seed), b"", []
    for _ in range(30):
        data = dice.randbytes(dice.choice([0, 2, 2, 2, 30_000 if server == "transit" else 99_000]))
        sums.append(hashlib.sha256(data).hexdigest())
        body = json.dumps({"input": b64(data)}).encode() + b"\r\n" * dice.choice([0, 0, 3])
        if dice.random() < 0.6:
            stream += head(transit.token, f"Content-Length: {len(body)}") + body
            continue
        cut = dice.randrange(1, len(body))
        stream += head(transit.token, "Transfer-Encoding: chunked")
        stream += b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in (body[:cut], body[cut:]))
        stream += dice.choice([b"0\r\n\r\n", b"0\r\nTrailer: x\r\n\r\n"])
    line_ends = [match.start() + dice.randrange(3) for match in re.finditer(b"\r\n", stream)]
    cuts = [0, *sorted(dice.sample(line_ends, 60)), len(stream)]
    raw = connect(transit)
    raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if server == "secured":
        raw = transit.tls.wrap_socket(raw, server_hostname="127.0.0.1")
    with raw:
        for start, end in itertools.pairwise(cuts):
            raw.sendall(stream[start:end])
            time.sleep(0.001)
        assert [answer(raw).data["sum"] for _ in sums] == sums


def test_a_body_that_never_ends_gets_408_and_a_record():
    with TransitDaemon("stall_seconds = 0.5").start() as daemon, connect(daemon) as slow:
        slow.sendall(head(daemon.new_token(), "Transfer-Encoding: chunked"))
        for _ in range(600):  # each chunk is in time, and the request is not
            slow.sendall(b"1\r\n \r\n")
            if select.select([slow], [], [], 0.05)[0]:
                break
        assert select.select([slow], [], [], 0)[0]
        assert answer(slow).status == 408
        with daemon.connect() as admin:
            (record,) = eventually(lambda: list(admin.audit(allowed=False)))
        assert record["identity"].startswith("app-")
        assert "did not arrive" in record["reason"]


def test_an_answer_during_a_drain_says_that_it_is_the_last():
    with TransitDaemon().start() as daemon, Api(daemon.port, daemon.new_token()) as api:
        store = sqlite3.connect(daemon.home / "store.db")
        with connect(daemon) as idle, contextlib.closing(store):
            assert api.post("random").status == 200
            store.execute("BEGIN IMMEDIATE")  # so that the change is in flight until the drain
            api.connection.request("POST", "/v1/transit/keys/k", None, {"X-Vault-Token": api.token})
            daemon.process.terminate()
            assert idle.recv(1) == b""
            store.rollback()
        with api.connection.getresponse() as response:
            assert (response.status, response.getheader("Connection")) == (200, "close")
        assert daemon.process.wait(60) == 0
