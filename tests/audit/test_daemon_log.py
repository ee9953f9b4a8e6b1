"""What a daemon puts on record, and what it does when it cannot."""

import errno
import json
import os
import resource
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import pytest

import keystead
from support.daemon import COMMAND
from support.needs import eventually
from support.users import as_uid

DATA = b"a confidential order"


def files(daemon):
    return sorted((daemon.home / "audit").glob("*.jsonl"))


def outcomes(records):
    return [(record["identity"], record["action"], record["allowed"]) for record in records]


def test_uses_denials_and_failures_are_on_record_without_their_data(shared_daemon, ks, name):
    token = ks.create_identity(name).token
    key = ks.create_key(name, "AES-256-GCM")
    key.grant(name, ["decrypt"])
    box = key.encrypt(DATA)
    with shared_daemon.connect(token=token) as client:
        theirs = client.key(f"admin:{name}")
        theirs.decrypt(box)
        with pytest.raises(keystead.AccessDenied):
            theirs.encrypt(DATA)
        with pytest.raises(keystead.DecryptionFailed):
            theirs.decrypt(box[:-1])
    records = list(ks.audit(key=f"admin:{name}"))
    assert outcomes(records) == [
        ("admin", "create_key", True),
        ("admin", "grant", True),
        ("admin", "encrypt", True),
        (name, "open_key", True),
        (name, "decrypt", True),
        (name, "encrypt", False),
        (name, "decrypt", True),
    ]
    assert [bool(record["reason"]) for record in records[-3:]] == [False, True, True]
    assert f"pid={os.getpid()}" in records[-1]["source"]
    text = b"".join(path.read_bytes() for path in files(shared_daemon))
    assert DATA not in text
    assert token.encode() not in text


def test_a_batch_is_one_record_with_its_count(ks, name):
    ks.create_key(name, "HMAC-SHA256").mac_many([DATA] * 250)
    _, batch = ks.audit(key=name)
    assert (batch["action"], batch["count"]) == ("mac_many", 250)


def test_a_wrong_token_is_on_record_but_not_its_text(shared_daemon, ks, name):
    since = datetime.now(UTC)
    with pytest.raises(keystead.AccessDenied):
        shared_daemon.connect(token=name)
    (record,) = ks.audit(allowed=False, since=since)
    assert outcomes([record]) == [("unknown", "authenticate", False)]
    assert name not in json.dumps(record)


def test_an_unknown_user_is_on_record_with_its_uid(shared_daemon, ks):
    since = datetime.now(UTC)
    with pytest.raises(keystead.AccessDenied):
        as_uid(4711, shared_daemon.connect)
    (record,) = ks.audit(identity="unknown", since=since)
    assert "uid=4711" in record["source"]


def test_only_the_admin_reads_or_verifies(shared_daemon, ks, name):
    with shared_daemon.connect(token=ks.create_identity(name).token) as client:
        with pytest.raises(keystead.AccessDenied):
            next(client.audit(identity=name))
        with pytest.raises(keystead.AccessDenied):
            client.verify_audit()
    assert outcomes(ks.audit(identity=name, allowed=False)) == [
        (name, "read_audit", False),
        (name, "verify_audit", False),
    ]


def test_following_shows_new_records_and_not_its_own_polls(shared_daemon, ks, name):
    key = ks.create_key(name, "HMAC-SHA256")
    with shared_daemon.connect() as follower:
        records = follower.audit(since=datetime.now(UTC), follow=True)
        assert next(records)["action"] == "read_audit"
        for _ in range(3):
            key.mac(DATA)
            assert next(records)["action"] == "mac"


def test_a_long_log_is_read_in_pages_while_it_grows(shared_daemon, ks, name):
    def use(_):
        with shared_daemon.connect() as client:
            key = client.key(name)
            for _ in range(400):
                key.mac(DATA)

    ks.create_key(name, "HMAC-SHA256")
    with ThreadPoolExecutor() as pool:
        using = pool.map(use, range(4))
        assert ks.verify_audit().problem is None
        list(using)
    sequences = [record["sequence"] for record in ks.audit(key=name) if record["action"] == "mac"]
    assert len(sequences) == 1600
    assert sequences == sorted(set(sequences))


def test_the_chain_goes_on_across_a_crash_a_command_and_a_new_seal_and_shows_an_edit(daemon):
    with daemon.connect() as client:
        client.create_key("k", "HMAC-SHA256").mac(DATA)
        client.reseal()
    daemon.kill()
    with files(daemon)[-1].open("ab") as file:
        file.write(b'{"v":1,"sequence":')
    assert daemon.run("audit", "verify").returncode == 0
    with daemon.start().connect() as client:
        client.key("k").mac(DATA)
        records = list(client.audit())
        assert [record["sequence"] for record in records] == list(range(1, len(records) + 1))
        assert [record["action"] for record in records].count("mac") == 2
        assert client.verify_audit().problem is None
    daemon.stop()
    path = files(daemon)[0]
    path.write_bytes(path.read_bytes().replace(b'"action":"mac"', b'"action":"cam"'))
    done = daemon.run("audit", "verify")
    edited = next(record["sequence"] for record in records if record["action"] == "mac")
    assert done.returncode == 1
    assert f"record {edited} was edited" in done.stderr


def test_each_worker_has_a_chain_and_all_are_read_together(make_daemon):
    daemon = make_daemon().start("--workers", "2")
    with daemon.connect() as client:
        client.create_key("k", "HMAC-SHA256")
        rounds = 0

        def use_until_both_have_served():
            nonlocal rounds
            rounds += 1
            with daemon.connect() as other:
                other.key("k").mac_many([DATA] * rounds)
            return client.verify_audit().writers == 2

        eventually(use_until_both_have_served)
        counts = [record["count"] for record in client.audit(key="k") if "count" in record]
        assert counts == list(range(1, rounds + 1))
        assert client.verify_audit().problem is None


def check_refusing_and_resuming(daemon, fill, make_room, cause):
    with daemon.connect() as client:
        key = client.create_key("k", "HMAC-SHA256")
        tag, answered = key.mac(DATA), 1
        fill()
        with pytest.raises(keystead.Unavailable, match=f"audit log.*{cause}"):
            for _ in range(1000):  # the file's last block may have room for a few
                key.mac(DATA)
                answered += 1
        for change in (key.destroy, lambda: client.create_key("refused", "Ed25519")):
            with pytest.raises(keystead.Unavailable):
                change()
        make_room()
        assert key.mac(DATA) == tag
        assert [info.name for info in client.keys("")] == ["k"]
        assert client.status().ready
        actions = [record["action"] for record in client.audit()]
        assert (actions.count("mac"), actions.count("resume_audit")) == (answered + 1, 1)
        assert client.verify_audit().problem is None


def test_a_limit_on_file_size_refuses_requests_until_it_is_lifted(daemon):
    def limit(size):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, hard))

    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    check_refusing_and_resuming(
        daemon,
        lambda: limit(files(daemon)[-1].stat().st_size + 50),
        lambda: limit(soft),
        "File too large",
    )


def test_a_key_that_cannot_be_put_on_record_is_not_left_open(daemon):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with daemon.connect() as ks:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
        with pytest.raises(keystead.Unavailable, match="File too large"):
            ks.create_key(None, "HS256")
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        eventually(lambda: daemon.run("health").returncode == 0)
        assert ks.status().live_keys == 0


def test_a_full_disk_refuses_requests_until_there_is_room(make_daemon):
    daemon = make_daemon()
    (folder := daemon.home / "audit").mkdir()
    # The small disk is mounted for the daemon alone, and goes with it.
    mounting = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=64k none "$0" && exec "$@"']
    if os.geteuid() or not shutil.which("unshare") or subprocess.call([*mounting, folder, "true"]):
        pytest.skip("needs root with a mount namespace; the limit on file size stands in for it")
    daemon.start(command=[*mounting, folder, *COMMAND])
    filler = Path(f"/proc/{daemon.process.pid}/root{folder}/filler")

    def fill():
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
            filler.write_bytes(bytes(128 * 1024))

    check_refusing_and_resuming(daemon, fill, filler.unlink, "make room")


def test_making_an_ephemeral_key_is_on_the_record_of_the_key_that_it_came_from(ks, name):
    courier = ks.create_key(f"{name}/courier", "AES-256-KW")
    wrapped = courier.wrap(ks.create_key(None, "AES-256-GCM", exportable=True))
    made = {
        ("courier", "unwrap"): courier.unwrap(wrapped, "AES-256-GCM"),
        ("hkdf", "derive_key"): ks.create_key(f"{name}/hkdf", "HKDF-SHA256").derive_key("HS256"),
        ("seed", "derive_child"): ks.create_key(f"{name}/seed", "HD-Seed").derive_child(
            "m/0'", "Ed25519"
        ),
    }
    for (parent, action), child in made.items():
        *_, last = ks.audit(key=f"{name}/{parent}")
        assert last["action"] == action
        assert last["details"] == {"into": f"ephemeral:{child.info().versions[0].id}"}


def test_a_flood_of_wrong_tokens_is_recorded_singly_at_first_and_then_counted(daemon):
    def refusals():
        return list(ks.audit(identity="unknown"))

    with daemon.connect() as ks:
        for _ in range(1000):
            with pytest.raises(keystead.AccessDenied):
                daemon.connect(token="wrong")
        eventually(lambda: sum(record.get("repeats", 1) for record in refusals()) == 1000)
        assert "repeats" not in refusals()[0]
        assert len(refusals()) < 100
