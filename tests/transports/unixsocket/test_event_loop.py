"""The event loop and its pool, seen through the wire: nobody waits for another's slow call."""

import hmac
import os
import random
import resource
import socket
import threading

import msgspec
import pytest

from support.gates import gated_daemon
from support.needs import eventually
from support.wire import Wire

SECRET = bytes(range(32))


def tag(data):
    return hmac.digest(SECRET, data, "sha256")


def mac(handle, data):
    return ["mac", {"handle": handle, "data": data}]


def import_key(wire, provider="openssl", name=None):
    fields = {"name": name, "data": SECRET, "algorithm": "HS256", "provider": provider}
    return wire.value("import_key", **fields)["handle"]


@pytest.fixture
def gated(tmp_path):
    with gated_daemon(tmp_path) as both:
        yield both


def test_a_quick_call_overtakes_a_slow_one_even_on_the_same_key(gated):
    daemon, gate = gated
    with Wire(daemon.address, concurrent=True) as wire:
        assert wire.greeting[1]["in_flight"] == 64
        slow, quick = import_key(wire, "gated"), import_key(wire)
        wire.send(mac(slow, b"wait"), 7)
        gate.wait_for(1)
        for number, handle in ((8, quick), (2**32 - 1, slow)):
            wire.send(mac(handle, b"now"), number)
            assert (wire.receive(), wire.answered) == (["ok", tag(b"now")], number)
        gate.open()
        assert (wire.receive(), wire.answered) == (["ok", tag(b"wait")], 7)


def test_a_client_that_did_not_ask_for_it_keeps_its_order_and_its_frames(gated):
    daemon, gate = gated
    with Wire(daemon.address) as wire, Wire(daemon.address) as other:
        assert wire.greeting[1].keys() == {"protocol", "poll_seconds"}
        slow, quick = import_key(wire, "gated"), import_key(wire)
        calls = [(quick, b"1"), (slow, b"wait"), (quick, b"3")]
        wire.socket.sendall(b"".join(wire.frame(msgspec.msgpack.encode(mac(*c))) for c in calls))
        gate.wait_for(1)
        assert other.value("mac", handle=import_key(other), data=b"") == tag(b"")
        gate.open()
        assert [wire.receive()[1] for _ in calls] == [tag(data) for _, data in calls]


def test_a_busy_stream_refuses_a_second_call_and_is_unharmed(gated):
    daemon, gate = gated
    with Wire(daemon.address, concurrent=True) as wire:
        stream = wire.value("open_stream", handle=import_key(wire, "gated"), operation="mac")
        wire.send(["update_stream", {"handle": stream, "data": b""}], 2)
        gate.wait_for(1)
        assert wire.ask("finalize_stream", handle=stream)[:2] == ["error", "InvalidState"]
        gate.open()
        assert wire.receive() == ["ok", None]
        assert wire.value("finalize_stream", handle=stream) == b"streamed"


@pytest.mark.parametrize("name", [None, "stored"])
@pytest.mark.parametrize("how", ["release", "disconnect"])
def test_a_key_outlasts_the_calls_that_use_it_and_no_more(gated, name, how):
    daemon, gate = gated
    with Wire(daemon.address, concurrent=True) as wire, daemon.connect() as ks:
        handle = import_key(wire, "gated", name)
        for number in (2, 3, 4):
            wire.send(mac(handle, b"wait"), number)
        gate.wait_for(3)
        if how == "release":
            wire.value("release", handles=[handle])
            assert wire.ask("mac", handle=handle, data=b"")[:2] == ["error", "NotFound"]
        else:
            wire.socket.shutdown(socket.SHUT_WR)
        assert ks.status().live_keys == 1
        gate.open()
        assert [wire.receive() for _ in range(3)] == [["ok", tag(b"wait")]] * 3
        eventually(lambda: ks.status().live_keys == 0)


def test_a_key_that_is_released_during_a_call_on_the_loop_is_not_kept(daemon):
    with Wire(daemon.address, concurrent=True) as wire, daemon.connect() as ks:
        for _ in range(50):
            handle = import_key(wire)
            calls = [["release", {"handles": [handle]}], *[mac(handle, bytes(40_000))] * 4]
            wire.socket.sendall(b"".join(wire.frame(msgspec.msgpack.encode(c)) for c in calls))
            assert {wire.receive()[1] for _ in calls} <= {None, tag(bytes(40_000)), "NotFound"}
        eventually(lambda: ks.status().live_keys == 0)


def test_a_provider_that_hangs_fills_only_its_lane_and_one_identity_only_its_share(gated):
    daemon, gate = gated
    with daemon.connect() as ks:
        tokens = [ks.create_identity(name).token for name in ("greedy", "second", "third")]
    wires = [Wire(daemon.address, token=token, concurrent=True) for token in tokens]
    with wires[0] as greedy, wires[1] as second, wires[2] as third:
        handles = [import_key(wire, "gated") for wire in wires]
        for number in range(100):
            greedy.send(mac(handles[0], b"wait"), 1 + number)
        gate.wait_for(24)
        assert second.value("mac", handle=handles[1], data=b"") == tag(b"")
        assert gate.arrived() == 24
        for number in range(20):
            second.send(mac(handles[1], b"wait"), 1 + number)
        gate.wait_for(32)
        assert third.value("mac", handle=import_key(third, name="k"), data=b"") == tag(b"")
        with daemon.connect() as ks:
            assert len(ks.create_key("rsa", "RSA-2048").sign(b"")) == 256
        assert gate.arrived() == 32
        assert len(os.listdir(f"/proc/{daemon.process.pid}/task")) < 32 + 20
        gate.open()
        answers = {(greedy.receive()[1], greedy.answered) for _ in range(100)}
        assert answers == {(tag(b"wait"), 1 + number) for number in range(100)}


def test_large_calls_to_a_provider_that_hangs_do_not_shut_out_other_large_calls(gated):
    daemon, gate = gated
    with Wire(daemon.address, concurrent=True) as wire:
        slow, quick, data = import_key(wire, "gated"), import_key(wire), b"wait" * 20_000
        for number in range(2, 14):
            wire.send(mac(slow, data), number)
        assert wire.value("mac", handle=quick, data=data) == tag(data)
        gate.wait_for(12)


def test_a_connection_has_64_calls_in_flight(tmp_path):
    with (
        gated_daemon(tmp_path, "[limits]\nthreads = 128") as (daemon, gate),
        Wire(daemon.address, concurrent=True) as wire,
        daemon.connect() as ks,
    ):
        handle = import_key(wire, "gated")
        for number in range(70):
            wire.send(mac(handle, b"wait"), 1 + number)
        gate.wait_for(64)
        ks.create_key("k", "HS256")  # time for any further one to arrive
        assert gate.arrived() == 64
        gate.open()
        assert [wire.receive()[0] for _ in range(70)] == ["ok"] * 70


def test_a_stop_answers_what_it_began_and_then_says_so(gated):
    daemon, gate = gated
    with Wire(daemon.address, concurrent=True) as wire, Wire(daemon.address) as plain:
        wire.send(mac(import_key(wire, "gated"), b"wait"), 5)
        gate.wait_for(1)
        daemon.process.terminate()
        assert plain.receive() is None
        with pytest.raises(BrokenPipeError):
            eventually(lambda: wire.socket.send(b"\0") and False)
        gate.open()
        assert (wire.receive(), wire.answered) == (["ok", tag(b"wait")], 5)
        assert (wire.receive()[0], wire.answered, wire.receive()) == ("stopping", 0, None)


def test_a_stop_that_cannot_wait_for_a_call_does_not_claim_that_it_was_never_begun(tmp_path):
    with (
        gated_daemon(tmp_path, "drain_seconds = 0.2") as (daemon, gate),
        Wire(daemon.address, concurrent=True) as wire,
    ):
        wire.send(mac(import_key(wire, "gated"), b"wait"))
        gate.wait_for(1)
        assert daemon.stop() == 0
        assert wire.receive() is None


def test_no_answer_of_a_group_leaves_without_its_record(daemon):
    def ask_twenty():
        calls = (msgspec.msgpack.encode(mac(handle, b"")) for _ in range(20))
        wire.socket.sendall(b"".join(wire.frame(call, 1 + n) for n, call in enumerate(calls)))
        return {(wire.receive()[1], wire.answered) for _ in range(20)}

    def records():
        files = (daemon.home / "audit").glob("*.jsonl")
        return sum(file.read_text().count('"action":"mac"') for file in files)

    pid = daemon.process.pid
    with Wire(daemon.address, concurrent=True) as wire:
        handle, limits = import_key(wire), resource.prlimit(pid, resource.RLIMIT_FSIZE)
        assert (ask_twenty(), records()) == ({(tag(b""), 1 + n) for n in range(20)}, 20)
        size = max(file.stat().st_size for file in (daemon.home / "audit").glob("*.jsonl"))
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (size + 100, limits[1]))
        assert (ask_twenty(), records()) == ({("Unavailable", 1 + n) for n in range(20)}, 20)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
        assert (ask_twenty(), records()) == ({(tag(b""), 1 + n) for n in range(20)}, 40)
    with daemon.connect() as ks:
        assert ks.verify_audit().problem is None


def test_the_body_of_a_frame_that_is_too_large_is_never_read_as_requests(daemon):
    with daemon.connect() as ks:
        token = ks.create_identity("app").token
        with Wire(daemon.address, token=token, concurrent=True) as wire:
            ks.revoke_identity("app")  # so the refusal has to ask the store who is calling
            body = wire.frame(msgspec.msgpack.encode(["whoami", {}]), 2)
            wire.socket.sendall((2**30).to_bytes(4) + (1).to_bytes(4) + body)
            assert (wire.receive()[1], wire.answered) == ("LimitExceeded", 0)
            assert wire.receive() is None


def test_a_caller_that_never_reads_is_not_read_either_and_is_dropped(make_daemon):
    daemon = make_daemon("[transports.local]\nstall_seconds = 0.5").start()
    with Wire(daemon.address, concurrent=True) as wire, daemon.connect() as ks:
        handle = wire.value("create_key", name=None, algorithm="A256GCM")["handle"]
        with pytest.raises(ConnectionError):
            for _ in range(2000):  # 120 MB, of which the sockets' buffers take a few
                wire.send(["encrypt", {"handle": handle, "data": bytes(60_000)}])
        eventually(lambda: ks.status().clients == 1)


@pytest.mark.parametrize("concurrent", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_any_mix_of_requests_cut_anywhere_gets_the_right_answers(shared_daemon, seed, concurrent):
    chance = random.Random(seed)
    with Wire(shared_daemon.address, concurrent=concurrent) as wire:
        handle, sent, expected = import_key(wire), b"", {}
        for number in range(1, 301):
            size = chance.choice([0, 1, 64, 64, 64, 5000, chance.randrange(65_480, 65_560), 99_999])
            data, count = chance.randbytes(size), chance.choice([2, 300])
            request, expected[number] = chance.choice(
                [
                    *[(mac(handle, data), tag(data))] * 4,
                    (
                        ["mac_many", {"handle": handle, "items": [b"x"] * count}],
                        [tag(b"x")] * count,
                    ),
                    (mac(0, data), "NotFound"),
                    (["mac", data], "InvalidArgument"),
                ]
            )
            sent += wire.frame(msgspec.msgpack.encode(request), number)

        def send():
            at = 0
            while at < len(sent):
                size = chance.choice([1, 3, 7, 100, 4000, 70_000, 300_000])
                wire.socket.sendall(sent[at : (at := at + size)])

        (sender := threading.Thread(target=send)).start()
        answers = {}
        for turn in expected:
            value = wire.receive()[1]
            answers[wire.answered if concurrent else turn] = value
        sender.join()
    assert answers == expected
