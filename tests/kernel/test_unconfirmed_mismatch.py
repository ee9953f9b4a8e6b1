"""A mismatch is no verdict while another process may have added a version."""

import contextlib
import hmac
import os

import pytest

import keystead
from keystead._config.config import load_config
from keystead._host import startup
from keystead.spi import Credentials
from support.slots import declare

USES = {
    "verify": ("Ed25519", lambda key: key.sign(b"m"), lambda key, made: key.verify(made, b"m")),
    "verify_mac": (
        "HS256",
        lambda key: key.mac(b"m"),
        lambda key, made: key.verify_mac(made, b"m"),
    ),
    "decrypt": ("A256GCM", lambda key: key.encrypt(b"m"), lambda key, made: key.decrypt(made)),
    "rewrap": ("A256GCM", lambda key: key.encrypt(b"m"), lambda key, made: key.rewrap(made)),
    "batch": ("A256GCM", lambda key: key.encrypt(b"m"), lambda key, made: key.decrypt_many([made])),
}


@pytest.fixture
def worker(tmp_path):
    """Makes workers of one store. They are not started, so none hears of another's changes."""
    keystead.init(tmp_path)
    config, caller = load_config(tmp_path), Credentials(source="t", peer="t", uid=os.geteuid())

    def worker():
        store, providers = startup.create_store(config), startup.create_providers(config)
        root = startup.unlock(config, store, providers, None, create=False)
        engine = startup.new_engine(config, store, root, providers, None, embedded=True, run="r")
        stack.callback(engine.close)
        return engine, store, engine.mediator.client(caller)

    with contextlib.ExitStack() as stack:
        yield worker


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("reads_that_work", [0, 1])
def test_however_short_the_outage_of_the_store(worker, monkeypatch, use, reads_that_work):
    algorithm, make, check = USES[use]
    (engine, store, here), (_, _, there) = worker(), worker()
    key = here.create_key("k", algorithm)
    there.key("k").rotate()
    made, get, read_key = make(there.key("k")), store.get, engine._cache.key
    working = iter(range(reads_that_work))

    def get_or_fail(kind, name):
        if kind == "key" and next(working, None) is None:
            raise keystead.Unavailable("the database is restarting")
        return get(kind, name)

    def read_after_a_poll(resource):
        engine._cache.outage = None
        return read_key(resource)

    with monkeypatch.context() as patch:
        patch.setattr(store, "get", get_or_fail)
        patch.setattr(engine._cache, "key", read_after_a_poll)
        with pytest.raises(keystead.Unavailable, match="a newer one may exist.*restarting"):
            check(key, made)
    check(key, made)


STREAMED = {"HS256": "mac", "Ed25519": "sign", "ES256": "sign"}


def verdict(stream, message=b"m"):
    stream.update(message)
    return stream.finalize()


@contextlib.contextmanager
def outage(engine, store, monkeypatch):
    def fail(kind, name):
        raise keystead.Unavailable("the database is restarting")

    with monkeypatch.context() as patch:
        patch.setattr(store, "get", fail)
        yield
    engine._cache.outage = None  # as a poll does, here before the notices have come


@pytest.mark.parametrize("algorithm", STREAMED)
@pytest.mark.parametrize("versions", [1, 2])
@pytest.mark.parametrize("begun_by", ["open", "reset"])
def test_a_stream_that_began_in_an_outage(worker, monkeypatch, algorithm, versions, begun_by):
    (engine, store, here), (_, _, there) = worker(), worker()
    key = here.create_key("k", algorithm)
    for _ in range(1, versions):
        key.rotate()
    old = getattr(key, STREAMED[algorithm])(b"m")
    there.key("k").rotate()
    new = getattr(there.key("k"), STREAMED[algorithm])(b"m")
    with outage(engine, store, monkeypatch):
        known, stream = key.verify_stream(old), key.verify_stream(new)
        if begun_by == "reset":
            stream.reset()
    assert verdict(known) == b""
    with pytest.raises(keystead.Unavailable, match="a newer one may exist.*restarting"):
        verdict(stream)
    stream.reset()
    assert verdict(stream) == b""
    stream.reset()
    with pytest.raises(keystead.InvalidSignature):
        verdict(stream, b"another message")


def test_a_pinned_stream_needs_no_store_for_its_verdict(worker, monkeypatch):
    engine, store, here = worker()
    pinned = here.create_key("k", "HS256").version(1)
    tag = pinned.mac(b"m")
    with outage(engine, store, monkeypatch):
        stream = pinned.verify_stream(tag)
    with pytest.raises(keystead.InvalidSignature):
        verdict(stream, b"another message")


def test_a_stream_on_a_slot_begins_with_the_key_that_is_deployed_now(daemon):
    slot = declare(daemon)
    slot.deploy(b"1" * 32)
    with daemon.connect() as client:
        key = client.key(slot.name)
        for secret in (b"2" * 32, b"3" * 32):
            slot.deploy(secret)
            assert verdict(key.verify_stream(hmac.digest(secret, b"m", "sha256"))) == b""
