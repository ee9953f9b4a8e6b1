"""The Unix socket, from both ends."""

import asyncio
import inspect
import os
import signal
import socket
import stat
import struct
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import keystead
from support.needs import eventually
from support.processes import freeze
from support.wire import Wire


@pytest.mark.parametrize(
    ("frame", "error"),
    [
        (b"\xc1garbage", "InvalidArgument"),
        (b"", "InvalidArgument"),
        (b"\x91" * 100_000, "InvalidArgument"),
        (b"\x92\xa3mac\x81\xa6handle\xa1x", "InvalidArgument"),
        (b"\x92\xa8teleport\x80", "Unsupported"),
    ],
    ids=["garbled", "empty", "deep", "mistyped", "unknown"],
)
def test_a_bad_frame_gets_an_error_and_the_connection_carries_on(shared_daemon, frame, error):
    with Wire(shared_daemon.address) as wire:
        wire.send_bytes(frame)
        assert wire.receive()[:2] == ["error", error]
        assert len(wire.value("random", count=4, field_of_the_future=True)) == 4


def test_an_oversized_frame_is_refused_before_it_is_read(shared_daemon, ks):
    with Wire(shared_daemon.address) as wire:
        wire.socket.sendall(struct.pack(">I", 2**31))
        assert wire.receive()[:2] == ["error", "LimitExceeded"]
        assert wire.receive() is None
    key = ks.create_key(None, "HS256")
    for size in (16 * 2**20 + 1, 18 * 2**20):
        with pytest.raises(keystead.LimitExceeded, match="16 MiB"):
            key.mac(bytes(size))
    assert len(key.mac(bytes(16 * 2**20))) == 32


@pytest.mark.parametrize(
    ("greeting", "error"), [({"protocol": 2}, "Unsupported"), ([1, 2], "InvalidArgument")]
)
def test_a_wrong_greeting_is_explained(shared_daemon, greeting, error):
    with Wire(shared_daemon.address, greet=False) as wire:
        wire.send(greeting)
        assert wire.receive()[:2] == ["error", error]


def test_requests_sent_ahead_are_answered_in_order(shared_daemon):
    with Wire(shared_daemon.address) as wire:
        for count in range(50):
            wire.send(["random", {"count": count}])
        assert [len(wire.receive()[1]) for _ in range(50)] == list(range(50))


def test_mistakes_get_errors_that_name_the_key_and_the_next_step(ks, name):
    with pytest.raises(keystead.NotFound, match=f"{name}.*create it"):
        ks.key(name)
    with pytest.raises(keystead.Unsupported, match="did you mean 'AES-256-GCM'"):
        ks.create_key(name, "AES-265-GCM")
    with pytest.raises(keystead.NotFound, match="did you mean 'openssl'"):
        ks.create_key(name, "A256GCM", provider="opensll")
    with pytest.raises(keystead.Unsupported, match="no hardware provider"):
        ks.create_key(name, "A256GCM", provider="hardware")
    key = ks.create_key(name, "a256gcm", provider="hardware-preferred")
    with pytest.raises(keystead.AlreadyExists, match=name):
        ks.create_key(name, "Ed25519")
    with pytest.raises(keystead.Unsupported, match=f"{name}.*cannot sign.*decrypt, encrypt"):
        key.sign(b"x")
    with pytest.raises(keystead.InvalidArgument, match="encode the text"):
        key.encrypt("text")
    box, messages = key.encrypt(b"card", aad=b"a"), set()
    for damaged in (b"", box[:-1], *(box[:n] + b"\xff" + box[n + 1 :] for n in (0, 4)), box + b"x"):
        with pytest.raises(keystead.DecryptionFailed, match=name) as caught:
            key.decrypt(damaged, aad=b"a")
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.parametrize("bad", ["", "a\nb", "a:b:c", " a", "x" * 256, "\x1b[2J", "a\0"])
def test_a_name_that_could_mislead_is_refused(ks, bad):
    with pytest.raises(keystead.InvalidArgument) as caught:
        ks.create_key(bad, "HS256")
    assert str(caught.value).isprintable()


def test_any_other_name_stays_as_it_was_written(ks, name):
    names = sorted(f"{name}{tail}" for tail in ("'; DROP TABLE records;--", "%_\\", "/../é", "😀"))
    for each in names:
        ks.create_key(each, "HS256")
    assert [info.name for info in ks.keys(name)] == names
    assert [info.name for info in ks.keys(f"{name}%")] == [f"{name}%_\\"]
    assert ks.key(f"{name}/../e\u0301").name == f"{name}/../é"


def test_a_long_list_comes_whole(daemon):
    with daemon.connect() as ks:
        ks.create_identity("Abe"), ks.create_identity("zoe")
        names = [*(f"k{n:03}" for n in range(499)), "Abe:a", "Abe:b", "zoe:a"]
        for each in names:
            ks.create_key(each, "HS256").close()
        assert [info.name for info in ks.keys("")] == names
        assert [info.name for info in ks.keys("zoe:")] == ["zoe:a"]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_named_keys_work_again_after_a_restart(daemon, how, impatient):
    with daemon.connect() as ks:
        key, ephemeral = ks.create_key("k", "A256GCM"), ks.create_key(None, "HS256")
        pinned, box = key.version(1), key.encrypt(b"x")
        assert daemon.stop(how) == (0 if how == signal.SIGTERM else -how)
        assert os.path.exists(daemon.address) == (how == signal.SIGKILL)
        with pytest.raises(keystead.Unavailable, match="keystead serve"):
            key.encrypt(b"x")
        daemon.start()
        assert key.decrypt(box) == pinned.decrypt(box) == b"x"
        with pytest.raises(keystead.NotFound, match="ephemeral"):
            ephemeral.mac(b"x")


def test_a_daemon_that_hangs_costs_only_the_timeout_and_no_answer_goes_astray(daemon):
    with daemon.connect(timeout=0.3) as ks:
        freeze(daemon.process.pid)
        os.waitid(os.P_PID, daemon.process.pid, os.WSTOPPED)
        try:
            with pytest.raises(keystead.Unavailable, match="did not answer"):
                ks.random(1)
        finally:
            daemon.process.send_signal(signal.SIGCONT)

        def answered():
            try:
                return ks.random(2)
            except keystead.Unavailable:
                return None

        assert len(eventually(answered)) == 2


def test_a_forked_child_gets_a_connection_of_its_own(ks, name):
    key = ks.create_key(name, "HS256")
    expected = {data: key.mac(data) for data in (b"parent", b"child")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    data = b"parent" if child else b"child"
    right = False
    try:
        right = all(key.mac(data) == expected[data] for _ in range(300))
    finally:
        if not child:
            os._exit(0 if right else 1)
    assert right
    assert os.waitpid(child, 0)[1] == 0


def test_threads_may_share_a_client(ks):
    key = ks.create_key(None, "A128GCM")
    with ThreadPoolExecutor(8) as pool:
        items = [str(n).encode() for n in range(400)]
        assert list(pool.map(lambda item: key.decrypt(key.encrypt(item)), items)) == items


def test_the_asynchronous_client_has_every_method_and_gives_the_same_answers(
    shared_daemon, ks, name
):
    for blocking in ("Client", "Key", "Stream", "Domain"):
        public = {n for n in dir(getattr(keystead, blocking)) if not n.startswith("_")}
        assert public <= set(dir(getattr(keystead, f"Async{blocking}"))), blocking

    async def main():
        async with await keystead.connect_async(shared_daemon.address) as client:
            key = await client.create_key(name, "HS256")
            async with key.mac_stream() as stream:
                await stream.update(b"0")
                streamed = await stream.finalize()
            with pytest.raises(keystead.InvalidSignature):
                await key.verify_mac(streamed, b"1")
            assert inspect.iscoroutinefunction(key.mac)
            return streamed, await asyncio.gather(*(key.mac(b"%d" % n) for n in range(20)))

    streamed, tags = asyncio.run(main())
    assert tags == ks.key(name).mac_many(b"%d" % n for n in range(20))
    assert streamed == tags[0]


def test_the_socket_has_the_configured_mode_and_a_limit_on_connections(make_daemon):
    daemon = make_daemon('[transports.local]\nmode = "0660"\nmax_connections = 2').start()
    assert stat.S_IMODE(os.stat(daemon.address).st_mode) == 0o660
    with daemon.connect() as ks, daemon.connect():
        with pytest.raises(keystead.LimitExceeded, match="max_connections"):
            daemon.connect()
        assert ks.status().clients == 2


def test_silent_strangers_cannot_keep_a_caller_out(daemon):
    crowd = [socket.socket(socket.AF_UNIX) for _ in range(600)]
    try:
        for stranger in crowd:
            stranger.connect(daemon.address)
        with daemon.connect() as ks:
            assert ks.status().clients == 1
        eventually(lambda: len(os.listdir(f"/proc/{daemon.process.pid}/task")) < 300)
    finally:
        for stranger in crowd:
            stranger.close()


def test_a_stop_finishes_the_call_in_flight(daemon):
    with Wire(daemon.address) as wire:
        handle = wire.value("create_key", name=None, algorithm="RSA-2048")["handle"]
        wire.send(["sign_many", {"handle": handle, "items": [b"x"] * 1000}])
        daemon.process.terminate()
        status, signatures = wire.receive()
    assert (status, len(signatures), daemon.stop()) == ("ok", 1000, 0)
