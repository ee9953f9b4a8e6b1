"""A caller who is refused again and again has few records, and they add up."""

import json
import time

import pytest

import keystead
from support.needs import eventually

CALLS = 500


def total(records):
    return sum(record.get("repeats", 1) for record in records)


def on_disk(home, **wanted):
    lines = (line for path in home.rglob("*.jsonl") for line in path.read_text().splitlines(True))
    records = (json.loads(line) for line in lines if line.endswith("\n"))
    return [record for record in records if wanted.items() <= record.items()]


def repeat(error, call, times=CALLS):
    for _ in range(times):
        with pytest.raises(error):
            call()


def assert_folded(records, began):
    assert total(records) == CALLS
    assert len(records) <= 3 + time.monotonic() - began


@pytest.fixture
def bob(shared_daemon, ks, name):
    with shared_daemon.connect(token=ks.create_identity(name).token) as client:
        yield client


def test_a_revoked_caller_is_on_record_at_once_and_counted_unasked(shared_daemon, ks, bob, name):
    key = bob.create_key("k", "HS256")
    ks.revoke_identity(name)
    facts = {"identity": name, "action": "mac_many", "resource": f"{name}:k", "count": 2}
    began = time.monotonic()
    repeat(keystead.AccessDenied, lambda: key.mac_many([b"a", b"b"]), 1)
    (first,) = on_disk(shared_daemon.home, **facts)
    assert "revoked" in first["reason"]
    repeat(keystead.AccessDenied, lambda: key.mac_many([b"a", b"b"]), CALLS - 1)
    facts |= {"allowed": False, "reason": first["reason"], "source": first["source"]}
    eventually(lambda: total(on_disk(shared_daemon.home, **facts)) == CALLS)
    assert_folded(list(ks.audit(key=f"{name}:k", allowed=False)), began)
    assert ks.verify_audit().problem is None


@pytest.mark.parametrize(
    ("error", "call"),
    [
        (keystead.AccessDenied, lambda bob: bob.key("admin:other")),
        (keystead.AccessDenied, lambda bob: bob.verify_audit()),
        (keystead.NotFound, lambda bob: bob.key("absent")),
        (keystead.LimitExceeded, lambda bob: bob.random(2**21)),
        (keystead.InvalidArgument, lambda bob: bob.random(-1)),
    ],
)
def test_each_kind_of_refusal_is_counted(ks, bob, name, error, call):
    began = time.monotonic()
    repeat(error, lambda: call(bob))
    assert_folded(list(ks.audit(identity=name)), began)


def test_failed_logins_keep_their_action_and_reason(shared_daemon, ks, name):
    token = ks.create_identity(name).token
    ks.revoke_identity(name)
    began = time.monotonic()
    repeat(keystead.AccessDenied, lambda: shared_daemon.connect(token=token))
    records = [each for each in ks.audit(identity="unknown") if name in each["reason"]]
    assert_folded(records, began)
    assert {each["action"] for each in records} == {"authenticate"}


def test_a_use_of_a_key_is_never_counted_even_if_it_fails(ks, bob, name):
    key = bob.create_key("k", "HS256")
    repeat(keystead.InvalidSignature, lambda: key.verify_mac(key.mac(b"m"), b"other"), 20)
    actions = [record["action"] for record in ks.audit(identity=name)]
    assert actions == ["create_key", *["mac", "verify_mac"] * 20]


def test_stopping_writes_the_counts_and_the_command_shows_them(daemon):
    with daemon.connect() as client:
        repeat(keystead.NotFound, lambda: client.key("absent"))
    daemon.stop()
    records = on_disk(daemon.home, resource="admin:absent")
    assert total(records) == CALLS
    last, shown = records[-1], daemon.run("audit", "show", "--key", "absent").stdout
    assert f" more, from {last['first']} to {last['last']}: there is no key" in shown
    assert daemon.run("audit", "verify").returncode == 0


def test_closing_an_embedded_client_writes_the_counts(tmp_path):
    with keystead.open(tmp_path) as client:
        repeat(keystead.NotFound, lambda: client.key("absent"))
    assert total(on_disk(tmp_path, resource="admin:absent")) == CALLS


def test_a_valid_caller_cannot_hide_a_key_among_other_names(ks, bob, name):
    ks.create_key(f"{name}/secret", "HS256")
    for tried in (*range(300), "secret", *range(300, 310)):
        with pytest.raises(keystead.AccessDenied):
            bob.key(f"admin:{name}/{tried}")
    (record,) = ks.audit(key=f"{name}/secret", allowed=False)
    assert (record["action"], record.get("repeats", 1)) == ("open_key", 1)
