"""The SSH agent, message by message."""

import base64
import os
import resource
import socket
from datetime import UTC, datetime

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, utils

from support.daemon import Daemon
from support.needs import eventually
from support.users import as_uid

CONFIG = '[transports.ssh]\ntype = "sshagent"\npath = "agent.sock"\n'
FAILURE = b"\x05"


def string(data):
    return len(data).to_bytes(4) + data


def strings(data):
    while data:
        end = 4 + int.from_bytes(data[:4])
        yield data[4:end]
        data = data[end:]


def blob(key):
    return base64.b64decode(key.public_key("openssh").split()[1])


def public(key):
    return serialization.load_der_public_key(key.public_key("der"))


class Agent(socket.socket):
    def __init__(self, daemon):
        super().__init__(socket.AF_UNIX)
        self.settimeout(60)
        self.connect(str(daemon.home / "agent.sock"))
        self.reader = self.makefile("rb")

    def __exit__(self, *_):
        self.reader.close()
        self.close()

    def reply(self):
        return self.reader.read(int.from_bytes(self.reader.read(4)))

    def ask(self, message):
        self.sendall(string(message))
        return self.reply()

    def identities(self):
        """The public keys, by comment."""
        reply = self.ask(b"\x0b")
        parts = list(strings(reply[5:]))
        assert reply[:5] == b"\x0c" + (len(parts) // 2).to_bytes(4)
        return {comment.decode(): key for key, comment in zip(parts[::2], parts[1::2], strict=True)}

    def sign(self, public_key, flags=0, data=b"data"):
        """The signature's type and bytes, or None."""
        reply = self.ask(b"\x0d" + string(public_key) + string(data) + flags.to_bytes(4))
        if reply == FAILURE:
            return None
        assert reply[:1] == b"\x0e"
        return tuple(strings(*strings(reply[1:])))


@pytest.fixture(scope="module")
def host():
    with Daemon(CONFIG).start() as daemon:
        yield daemon


@pytest.fixture
def ks(host):
    with host.connect() as client:
        yield client


@pytest.fixture
def agent(host):
    with Agent(host) as connection:
        yield connection


def records(ks, **filters):
    return [record for record in ks.audit(**filters) if "sshagent" in record["source"]]


def test_only_ssh_keys_under_the_prefix_are_offered(ks, agent, name):
    offered = ks.create_key(f"ssh/{name}/zoë", "Ed25519")
    hidden = [
        ks.create_key(name, "Ed25519"),
        ks.create_key(f"ssh/{name}/verify", "Ed25519", operations=["verify"]),
        ks.import_key(f"ssh/{name}/public", ks.create_key(None, "Ed25519").public_key()),
    ]
    for algorithm in ("AES-256-GCM", "ECDSA-secp256k1", "ECDH-P256"):
        ks.create_key(f"ssh/{name}/{algorithm}", algorithm)
    ks.create_key(f"ssh/{name}/gone", "Ed25519").destroy()
    listed = {comment: key for comment, key in agent.identities().items() if name in comment}
    assert listed == {offered.name: blob(offered)}
    for key in hidden:
        assert agent.sign(blob(key)) is None


def test_a_signature_needs_no_listing_first_and_is_audited(ks, agent, name):
    key = ks.create_key(f"ssh/{name}", "Ed25519")
    for data in (b"", b"data", bytes(250_000)):
        assert agent.sign(blob(key), data=data) == (b"ssh-ed25519", key.sign(data))
    signed = [r for r in records(ks) if r["action"] == "sign" and name in str(r["resource"])]
    assert [record["allowed"] for record in signed] == [True] * 3
    assert f"uid={os.geteuid()} pid={os.getpid()}" in signed[0]["source"]


@pytest.mark.parametrize(
    ("bits", "hash"), [(256, hashes.SHA256), (384, hashes.SHA384), (521, hashes.SHA512)]
)
def test_ecdsa_signatures_are_two_shortest_positive_numbers(ks, agent, name, bits, hash):
    key = ks.create_key(f"ssh/{name}", f"ECDSA-P{bits}")
    for _ in range(20):
        kind, signature = agent.sign(blob(key))
        assert kind == b"ecdsa-sha2-nistp%d" % bits
        assert all(n[0] < 0x80 and (n[0] or n[1] >= 0x80) for n in strings(signature))
        der = utils.encode_dss_signature(*map(int.from_bytes, strings(signature)))
        public(key).verify(der, b"data", ec.ECDSA(hash()))


def test_rsa_signs_with_sha2_and_never_sha1(ks, agent, name):
    key = ks.create_key(f"ssh/{name}", "RSA-2048")
    for flags, hash in [(2, hashes.SHA256()), (4, hashes.SHA512())]:
        kind, signature = agent.sign(blob(key), flags)
        assert kind == b"rsa-sha2-%d" % (8 * hash.digest_size)
        public(key).verify(signature, b"data", padding.PKCS1v15(), hash)
    assert agent.sign(blob(key)) is None
    assert "SHA-1" in records(ks, allowed=False)[-1]["reason"]
    assert agent.sign(blob(key), 2 | 8) is None


def test_only_the_version_that_was_asked_for_signs(ks, agent, name):
    key = ks.create_key(f"ssh/{name}", "Ed25519")
    first, first_public = agent.identities()[key.name], public(key)
    key.rotate(keep_valid=True)
    first_public.verify(agent.sign(first)[1], b"data")
    listed = [item for item in agent.identities().items() if name in item[0]]
    assert listed == [(key.name, blob(key)), (f"{key.name} (version 1)", first)]
    second = blob(key)
    key.rotate()
    assert agent.sign(second) is None
    public(key).verify(agent.sign(blob(key))[1], b"data")
    assert second not in agent.identities().values()


@pytest.mark.parametrize(("stop", "undo"), [("disable", "enable"), ("delete", "recover")])
def test_a_disabled_or_deleted_key_is_gone_until_that_is_undone(host, ks, agent, name, stop, undo):
    key = ks.create_key(f"ssh/{name}", "Ed25519")
    public_keys = [blob(key)]
    key.rotate(keep_valid=True)
    public_keys.append(blob(key))
    assert all(map(agent.sign, public_keys))
    getattr(key, stop)()
    with Agent(host) as fresh:
        assert not set(public_keys) & set(fresh.identities().values())
    assert not any(map(agent.sign, public_keys))
    getattr(key, undo)()
    assert all(map(agent.sign, public_keys))


@pytest.mark.parametrize("end", [lambda key: key.version().revoke(), lambda key: key.destroy()])
def test_an_ended_key_stops_signing_on_an_open_connection(ks, agent, name, end):
    key = ks.create_key(f"ssh/{name}", "Ed25519")
    public_key = blob(key)
    assert agent.sign(public_key)
    end(key)
    assert agent.sign(public_key) is None
    assert public_key not in agent.identities().values()


def test_other_requests_fail_are_recorded_and_leave_the_connection_usable(host, ks, agent):
    before = len(records(ks, allowed=False))
    messages = [b"", b"\x0d", b"\x0d" + b"\xff" * 12]
    messages += [bytes([kind]) + string(b"hunter2") for kind in (1, 11, 17, 19, 22, 27, 255)]
    assert [agent.ask(message) for message in messages] == [FAILURE] * len(messages)
    refused = records(ks, allowed=False)[before:]
    assert len(refused) == len(messages)
    assert "hunter2" not in str(refused) + host.log()
    assert agent.ask(b"\x0b")[:1] == b"\x0c"


def test_failed_session_binds_are_counted(host, ks):
    since = datetime.now(UTC)
    for _ in range(10):
        with Agent(host) as agent:
            for _ in range(50):
                assert agent.ask(b"\x1b" + string(b"session-bind@openssh.com")) == FAILURE
    refused = records(ks, allowed=False, since=since)
    binds = [each for each in refused if each["reason"] == refused[-1]["reason"]]
    assert sum(each.get("repeats", 1) for each in binds) == 500 > 10 * len(binds)


def test_under_a_rate_limit_a_list_is_whole_or_refused(make_daemon):
    daemon = make_daemon(CONFIG).start()
    with daemon.connect() as client:
        for number in range(5):
            client.create_key(f"ssh/{number}", "Ed25519")
    daemon.stop()
    daemon.configure(f"{CONFIG}[limits]\ncalls_per_second = 1\n")
    with Agent(daemon.start()) as agent:
        assert len(agent.identities()) == 5
        replies = {agent.ask(b"\x0b")[:5] for _ in range(20)}
    assert replies - {b"\x0c" + (5).to_bytes(4)} == {FAILURE}


def test_requests_may_arrive_in_pieces_or_together(agent):
    for byte in string(b"\x0b"):
        agent.sendall(bytes([byte]))
    agent.sendall(string(b"\x13") + string(b"\x0b"))
    assert [agent.reply()[:1] for _ in range(3)] == [b"\x0c", FAILURE, b"\x0c"]


def test_an_oversized_message_is_refused_unread(ks, agent):
    agent.sendall((256 * 1024 + 1).to_bytes(4))
    assert (agent.reply(), agent.reply()) == (FAILURE, b"")
    assert "262144" in records(ks, allowed=False)[-1]["reason"]


def test_each_user_has_their_own_keys_and_no_others(host, ks, agent, name):
    admins = ks.create_key(f"ssh/{name}", "Ed25519")
    admins_blob = blob(admins)

    def visit():
        with Agent(host) as theirs:
            return theirs.ask(b"\x0b"), theirs.sign(admins_blob)

    assert as_uid(61_001, visit) == (FAILURE, None)
    assert "uid=61001" in records(ks, allowed=False)[-1]["source"]
    with host.connect(token=ks.create_identity(name, uid=61_002).token) as user:
        own = user.create_key("ssh/login", "Ed25519")
        own_blob = blob(own)
    admins.grant(name, ["sign"])
    listed = b"\x0c\0\0\0\x01" + string(own_blob) + string(b"ssh/login")
    assert as_uid(61_002, visit) == (listed, None)
    assert own_blob not in agent.identities().values()
    assert agent.sign(own_blob) is None
    ks.revoke_identity(name)
    assert as_uid(61_002, visit) == (FAILURE, None)


def test_the_settings_hold(make_daemon):
    settings = 'prefix = "git/"\nmode = "0600"\nmax_connections = 2\nstall_seconds = 0.2\n'
    daemon = make_daemon(CONFIG + settings).start()
    assert (daemon.home / "agent.sock").stat().st_mode & 0o777 == 0o600
    with daemon.connect() as ks, Agent(daemon) as idle, Agent(daemon) as stalled:
        for name in ("git/me", "ssh/me"):
            ks.create_key(name, "Ed25519")
        assert list(idle.identities()) == list(stalled.identities()) == ["git/me"]
        with Agent(daemon) as third:
            assert third.ask(b"\x0b") == FAILURE
        assert "max_connections" in records(ks, allowed=False)[-1]["reason"]
        stalled.sendall(b"\0\0")
        assert stalled.reply() == b""
        assert list(idle.identities()) == ["git/me"]
        assert eventually(lambda: ks.status().clients == 2)
        assert daemon.stop() == 0
        assert idle.reply() == b""
    assert not (daemon.home / "agent.sock").exists()


def test_a_prefix_that_no_name_can_have_stops_the_start(make_daemon):
    done = make_daemon(CONFIG + 'prefix = "alice:ssh/"\n').run("serve")
    assert done.returncode == 1
    assert "prefix" in done.stderr


def test_a_slot_signs_only_for_the_public_key_that_it_holds(make_daemon):
    uids = f"[{os.geteuid()}]"
    daemon = make_daemon(
        f'{CONFIG}[slots."ssh/device"]\nalgorithm = "Ed25519"\nallowed_operations = ["sign"]\n'
        f'allowed_uids = {uids}\nallowed_write_uids = {uids}\ndeployment_path = "device.kv"\n'
    )
    (daemon.home / "device.pem").write_bytes(
        ed25519.Ed25519PrivateKey.generate().private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
    )
    (daemon.home / "device.pem").chmod(0o600)
    (daemon.home / "device.kv").write_text("[key]\nkey_path = device.pem\nkey_format = pem\n")
    with daemon.start().connect() as ks, Agent(daemon) as agent:
        with ks.key("ssh/device") as key:
            old, signature = blob(key), key.sign(b"data")
        assert agent.identities() == {"ssh/device": old}
        assert agent.sign(old)[1] == signature
        new = ks.create_key("ssh/device", "Ed25519")
        assert agent.sign(old) in (None, (b"ssh-ed25519", signature))
        assert agent.identities() == {"ssh/device": blob(new)}
        assert agent.sign(blob(new))[1] == new.sign(b"data")


def test_keys_beyond_the_limit_are_left_out_and_that_is_recorded(make_daemon):
    daemon = make_daemon(CONFIG).start()
    with daemon.connect() as ks, Agent(daemon) as agent:
        for number in range(257):
            ks.create_key(f"ssh/{number:03}", "Ed25519")
        assert list(agent.identities()) == [f"ssh/{number:03}" for number in range(256)]
        assert "first 256" in records(ks, allowed=False)[-1]["reason"]


def test_no_signature_leaves_without_its_audit_record(make_daemon):
    daemon = make_daemon(CONFIG).start()
    with daemon.connect() as ks, Agent(daemon) as agent:
        public_key = blob(ks.create_key("ssh/me", "Ed25519"))
        assert agent.sign(public_key)
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))  # a full disk
        assert agent.sign(public_key) is None
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        assert eventually(lambda: agent.sign(public_key))
