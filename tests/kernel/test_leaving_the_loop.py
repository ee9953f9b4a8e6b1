"""On the event loop, no request reaches the store, a sync or a slow provider, in any state."""

import os
import threading

import pytest

import keystead
from keystead import spi
from keystead._builtin.sqlite import SqliteStore
from keystead._model.blocking import this_thread
from keystead_openssl import OpenSSLProvider
from support.audit_logs import ALICE, ORDERS, Logs
from support.sample_requests import Bench, sample

QUICK = {
    *("mac", "mac_many", "sign", "sign_many", "encrypt", "encrypt_many", "data_key"),
    *("describe_key", "whoami", "random", "open_key"),
}


def on_loop(call, request):
    """The lane that it asked for, or None if it was answered."""
    this_thread.records = []
    try:
        call(request)
    except spi.WouldBlock as block:
        return block.lane
    except keystead.Error:
        pass
    finally:
        this_thread.records = None
    return None


@pytest.fixture
def call(tmp_path, monkeypatch, cheap_stretching):
    blocked = []

    def watch(owner, name):
        method = getattr(owner, name)

        def watched(*arguments, **options):
            if this_thread.records is not None:
                blocked.append(name)
            return method(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    for name in ("get", "scan", "commit"):
        watch(SqliteStore, name)
    for name in ("generate", "import_key"):
        watch(OpenSSLProvider, name)
    watch(os, "fdatasync")
    with keystead.open(tmp_path) as ks:
        yield ks._connection.dialer.link.channel.call
    assert not blocked


def test_no_request_blocks_whether_its_key_is_cached_or_not(call):
    bench, answered = Bench(call), set()
    for action, kind in spi.REQUESTS.items():
        fields = sample(action)
        if handle := bench.handle(action):
            fields["handle"] = handle
        call(spi.REQUESTS["purge_cache"]())
        on_loop(call, kind(**fields))
        if action in QUICK:
            call(kind(**fields))
            assert on_loop(call, kind(**fields)) is None, action
        if on_loop(call, kind(**fields)) is None:
            answered.add(kind)
    assert [kind.action for kind in answered if not kind.repeatable] == []


@pytest.mark.parametrize(
    ("algorithm", "action", "items"),
    [
        ("RSA-2048", "sign_many", 1),
        ("ML-DSA-65", "sign_many", 1),
        ("Ed25519", "sign_many", 9),
        ("HS256", "mac_many", 257),
        ("A256GCM", "encrypt_many", 257),
    ],
)
def test_long_work_goes_to_the_computing_lane(call, algorithm, action, items):
    handle = call(spi.REQUESTS["create_key"](None, algorithm)).handle
    assert on_loop(call, spi.REQUESTS[action](handle, [b""] * items)) == "computing"


def test_associated_data_counts_once_for_each_item(call):
    handle, aad = call(spi.REQUESTS["create_key"](None, "A256GCM")).handle, bytes(60_000)
    for count, lane in ((4, None), (5, "computing")):
        encrypt = spi.REQUESTS["encrypt_many"](handle, [b""] * count, aad)
        decrypt = spi.REQUESTS["decrypt_many"](handle, call(encrypt), aad)
        assert (on_loop(call, encrypt), on_loop(call, decrypt)) == (lane, lane)


@pytest.mark.parametrize("action", ["list_keys", "list_identities", "read_audit", "verify_audit"])
def test_listings_have_a_lane_of_their_own(call, action):
    assert on_loop(call, spi.REQUESTS[action]()) == "listings"


def test_many_random_bytes_count_as_a_large_request(call):
    call(spi.REQUESTS["random"](1))  # connects the provider
    lanes = [on_loop(call, spi.REQUESTS["random"](count)) for count in (65_536, 65_537)]
    assert lanes == [None, "large requests"]


def test_many_versions_are_indexed_off_the_loop(call, monkeypatch):
    monkeypatch.setattr("keystead._kernel.kms.views.QUICK_VERSIONS", 1)
    handle = call(spi.REQUESTS["create_key"]("k", "A256GCM")).handle
    call(spi.REQUESTS["rotate_key"](handle))
    call(spi.REQUESTS["create_identity"]("app"))
    call(spi.REQUESTS["grant"](handle, "app", ["encrypt"]))  # a change that describes no version
    decrypt = spi.REQUESTS["decrypt"](handle, call(spi.REQUESTS["encrypt"](handle, b"x")))
    assert on_loop(call, decrypt) == "computing"
    assert (call(decrypt), on_loop(call, decrypt)) == (b"x", None)


@pytest.mark.parametrize(("algorithm", "lane"), [("HS256", None), ("RSA-2048", "reads")])
def test_only_a_quick_key_is_opened_and_released_on_the_loop(call, algorithm, lane):
    def live_keys():
        return call(spi.REQUESTS["status"]()).live_keys

    release, opened = spi.REQUESTS["release"], []
    call(release([call(spi.REQUESTS["create_key"]("k", algorithm)).handle]))
    assert on_loop(lambda r: opened.append(call(r)), spi.REQUESTS["open_key"]("k")) == lane
    assert live_keys() == len(opened)
    handle = (opened or [call(spi.REQUESTS["open_key"]("k"))])[0].handle
    assert on_loop(call, release([handle])) == lane
    assert live_keys() == (1 if lane else 0)


def test_a_check_against_many_versions_leaves_the_loop(call):
    handle = call(spi.REQUESTS["create_key"]("k", "HS256", keep_valid=True)).handle
    wrong = spi.REQUESTS["verify_mac"](handle, bytes(32), b"")
    for _ in range(10):
        call(spi.REQUESTS["rotate_key"](handle))
    with pytest.raises(keystead.InvalidSignature):
        call(wrong)
    assert on_loop(call, wrong) == "computing"


def test_records_are_written_while_a_change_waits_for_the_disk(tmp_path, monkeypatch):
    syncing, may_end = threading.Event(), threading.Event()
    monkeypatch.setattr(os, "fdatasync", lambda _: (syncing.set(), may_end.wait(60)))
    with Logs(tmp_path) as logs:
        log = logs.open()
        change = threading.Thread(
            target=lambda: log.write(ALICE, "rotate_key", ORDERS, allowed=True, sync=True)
        )
        change.start()
        assert syncing.wait(60)
        logs.use(log)
        assert change.is_alive()
        may_end.set()
        change.join()
        assert [record["action"] for record in logs.on_disk()] == ["rotate_key", "mac"]
        assert logs.verify().problem is None
