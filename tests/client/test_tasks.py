"""An asynchronous client that tasks share, and cancel."""

import asyncio
import contextlib
import gc
import hmac
import io
import os
import random
import subprocess
import sys
import threading
import time
import warnings

import attrs
import pytest

import keystead
from keystead._client import discovery
from support.relay import PATIENCE

SECRET = bytes(range(32))


def tag(data):
    return hmac.digest(SECRET, data, "sha256")


async def held(relay, action, call):
    """The call's task, once its request is held back, and the function that lets that go on."""
    relay.hold(action)
    task = asyncio.ensure_future(call)
    return task, await asyncio.to_thread(relay.held)


async def cancel(task):
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


def released(relay):
    return [handle for _, fields in relay.requests for handle in fields.get("handles", ())]


def test_no_thread_is_started_and_a_blocking_client_loads_no_asyncio(shared_daemon, name):
    program = f"""
import sys, threading, keystead
keystead.connect({shared_daemon.address!r}).create_key(None, "HS256").mac(b"m")
assert "asyncio" not in sys.modules
import asyncio
threading.Thread.start = None

async def main():
    async with keystead.connect_async({shared_daemon.address!r}) as ks:
        key = await ks.create_key({name!r}, "Ed25519")
        await key.verify(await key.sign(b"m"), b"m")
        (await key.as_cryptography()).sign(b"m")
        async with key.sign_stream() as stream:
            await stream.update(b"m")
            await key.verify(await stream.finalize(), b"m")
        async with ks.create_domain({name!r}, ["ES256", "PS256", "HS256", "EdDSA"]) as domain:
            for algorithm in ("ES256", "PS256", "HS256", "EdDSA"):
                token = await domain.sign_jwt(dict(sub="a"), algorithm=algorithm)
                assert await domain.verify_jwt(token) == dict(sub="a")
            assert len((await domain.jwks())["keys"]) == 3
        assert len(await ks.keys({name!r})) == 1 and await ks.identities() is not None

asyncio.run(main())
"""
    subprocess.run([sys.executable, "-X", "dev", "-W", "error", "-c", program], check=True)


def test_every_method_can_be_awaited(daemon):
    """A method that does not return its connection's result would give nothing to await."""

    async def main():
        async with keystead.connect_async(daemon.address) as ks:
            await ks.create_identity("app"), await ks.reissue_token("app")
            key = await ks.create_key("k", "A256GCM", exportable=True)
            first = await key.version()
            await key.rotate(), await key.import_version(SECRET), await key.migrate("openssl")
            await key.grant("app", ["encrypt"]), await key.withdraw("app")
            await key.disable(), await key.enable(), await key.configure(labels={"a": "b"})
            await first.retain(), await first.expire(), await first.revoke()
            assert (await first.info()).versions[0].status == "revoked"
            secret, box = await key.data_key()
            assert await key.decrypt_many([await key.rewrap(box)]) == [secret]
            assert await key.export() == SECRET
            await key.delete(), await key.recover(), await key.destroy()

            kem, ecdh = await ks.create_key(None, "ML-KEM-768"), await ks.create_key(None, "X25519")
            secret, box = await kem.encapsulate()
            assert await kem.decapsulate(box) == secret
            assert len(await ecdh.agree(await ecdh.public_key())) == 32
            root = await ks.create_key(None, "HKDF-SHA256")
            mac = await root.derive_key("HS256")
            await mac.verify_mac(hmac.digest(await root.derive(32), b"m", "sha256"), b"m")

            domain = await ks.create_domain("d", ["HS256"])
            await domain.share("app", ["verify"]), await domain.rotate()
            await domain.import_key(SECRET, "HS256", kid="old")
            assert len((await domain.keys())[0].versions) == 3
            await ks.revoke_identity("app"), await ks.rebind_provider("openssl")
            await ks.purge_cache(), await ks.rotate_root_key(), await ks.verify_audit()
            await ks.add_recovery_key(recovery := io.BytesIO())
            assert recovery.getvalue() and (await ks.identities())[0].revoked

    asyncio.run(main())


def test_tasks_a_thread_and_files_share_one_connection(any_relay):
    async def work(key, cipher, seed):
        chance = random.Random(seed)
        for _ in range(10):
            data = chance.randbytes(chance.choice([0, 9, 9, 9, 9, 9, 40_000, 700_000]))
            assert await key.mac(data) == tag(data)
            assert await cipher.decrypt(await cipher.encrypt(data)) == data

    async def files(cipher):
        for _ in range(10):
            await cipher.encrypt_stream(io.BytesIO(b"file"), sealed := io.BytesIO())
            await cipher.decrypt_stream(io.BytesIO(sealed.getvalue()), opened := io.BytesIO())
            assert opened.getvalue() == b"file"

    async def on_the_loop(adapter):
        for _ in range(10):
            adapter.public_key().verify(adapter.sign(b"m"), b"m")  # it blocks the loop
            await asyncio.sleep(0)

    async def main():
        async with keystead.connect_async(any_relay.address) as ks:
            key = await ks.import_key(None, SECRET, "HS256")
            cipher = await ks.create_key(None, "A256GCM")
            adapter = await (await ks.create_key(None, "Ed25519")).as_cryptography()
            await asyncio.gather(
                *(work(key, cipher, seed) for seed in range(20)),
                files(cipher),
                on_the_loop(adapter),
                asyncio.to_thread(asyncio.run, work(key, cipher, 20)),
            )

    asyncio.run(main())
    assert len(any_relay.connections) == 1


def test_a_slow_call_holds_up_no_task_and_times_out_alone(relay):
    async def main():
        async with keystead.connect_async(relay.address, timeout=1) as ks:
            key = await ks.import_key(None, SECRET, "HS256")
            slow, go_on = await held(relay, "mac", key.mac(b"slow"))
            while not slow.done():
                assert await key.mac(b"quick") == tag(b"quick")
                await asyncio.sleep(0.05)
            with pytest.raises(keystead.Unavailable, match="did not answer"):
                await slow
            go_on()
            assert await key.mac(b"next") == tag(b"next")

    asyncio.run(main())


@pytest.mark.parametrize("action", ["create_key", "open_stream", "mac"])
def test_what_a_cancelled_call_opened_or_used_is_released_after_its_answer(any_relay, action):
    async def main():
        async with keystead.connect_async(any_relay.address) as ks:
            key, other = [await ks.import_key(None, SECRET, "HS256") for _ in range(2)]
            call = {
                "create_key": lambda: ks.create_key(None, "HS256"),
                "open_stream": other.mac_stream,
                "mac": lambda: other.mac(b"cancelled"),
            }
            task, go_on = await held(any_relay, action, call[action]())
            await cancel(task)
            closing = asyncio.create_task(other.close())
            await asyncio.sleep(0.05)
            assert len(released(any_relay)) <= (action == "create_key")
            go_on()
            await closing
            async with asyncio.timeout(PATIENCE):
                while len(released(any_relay)) < 1 + (action != "mac"):
                    assert await key.mac(b"m") == tag(b"m")

    asyncio.run(main())


def test_cancellations_at_any_moment_leak_no_handle_and_mix_up_no_answer(make_daemon):
    daemon = make_daemon("[limits]\nhandles_per_client = 40").start()

    async def call(ks, key, data):
        async with ks.key("k") as again, key.mac_stream() as stream:
            await stream.update(data)
            assert await again.mac(data) == await stream.finalize() == tag(data)

    async def main():
        chance = random.Random(1)
        async with keystead.connect_async(daemon.address) as ks:
            key = await ks.import_key("k", SECRET, "HS256")
            for _ in range(100):
                tasks = [asyncio.create_task(call(ks, key, chance.randbytes(9))) for _ in range(4)]
                for task in tasks:
                    for _ in range(chance.randrange(4)):
                        await (ks.whoami() if chance.random() < 0.4 else asyncio.sleep(0))
                    task.cancel()
                for outcome in await asyncio.gather(*tasks, return_exceptions=True):
                    assert outcome is None or isinstance(outcome, asyncio.CancelledError)
            del tasks, task, outcome
            gc.collect()
            keys = []
            async with asyncio.timeout(PATIENCE):
                while len(keys) < 39:
                    with contextlib.suppress(keystead.LimitExceeded):
                        keys.append(await ks.key("k"))

    asyncio.run(main())


def test_a_stream_keeps_its_order_through_cancellations(any_relay):
    parts = [bytes([n]) * size for n, size in enumerate([2**21 + 5, 3, 2**20 + 1, 7])]

    async def main():
        async with keystead.connect_async(any_relay.address) as ks:
            stream = await (await ks.import_key(None, SECRET, "HS256")).mac_stream()
            first, go_on = await held(any_relay, "update_stream", stream.update(parts[0]))
            later = [asyncio.create_task(stream.update(part)) for part in parts[1:]]
            await cancel(first)
            await cancel(later[1])
            assert any_relay.count("update_stream") == 1
            go_on()
            assert await stream.finalize() == tag(b"".join(parts))

    asyncio.run(main())


def test_a_stream_that_its_loop_left_in_mid_part_gives_no_result(relay):
    async def begin():
        ks = await keystead.connect_async(relay.address)
        stream = await (await ks.import_key(None, SECRET, "HS256")).mac_stream()
        return ks, stream, await held(relay, "update_stream", stream.update(bytes(2**21)))

    ks, stream, (_, go_on) = asyncio.run(begin())
    go_on()
    with pytest.raises(keystead.InvalidState):
        asyncio.run(stream.finalize())
    asyncio.run(ks.close())


def test_closing_waits_for_the_calls_in_flight_and_frees_the_socket(relay):
    async def main():
        ks = await keystead.connect_async(relay.address)
        socket = ks._inner._connection.blocking.dialer.link.channel.socket
        slow, go_on = await held(relay, "random", ks.random(3))
        closing = asyncio.create_task(ks.close())
        await asyncio.sleep(0.05)
        go_on()
        assert (len(await slow), await closing, socket.fileno()) == (3, None, -1)
        with pytest.raises(keystead.InvalidState, match="closed"):
            await ks.random(1)

    asyncio.run(main())


def test_a_client_works_from_a_later_loop_and_in_a_forked_child(shared_daemon, name):
    ks = asyncio.run(keystead.connect_async(shared_daemon.address))
    ephemeral = asyncio.run(ks.import_key(None, SECRET, "HS256"))
    key = asyncio.run(ks.import_key(name, SECRET, "HS256"))
    with contextlib.closing(asyncio.new_event_loop()) as loop, warnings.catch_warnings():
        assert loop.run_until_complete(ephemeral.mac(b"m")) == tag(b"m")
        warnings.simplefilter("ignore", DeprecationWarning)
        if not (child := os.fork()):
            right = False
            try:
                right = asyncio.run(key.mac(b"child")) == tag(b"child")
            finally:
                os._exit(0 if right else 1)
        assert os.waitpid(child, 0)[1] == 0
        assert loop.run_until_complete(ephemeral.mac(b"parent")) == tag(b"parent")
    asyncio.run(ks.close())


def test_a_warning_names_the_callers_line_and_an_error_comes_when_awaited(shared_daemon, ks):
    async def main():
        async with keystead.connect_async(shared_daemon.address) as client:
            key = await client.import_key(None, b"short", "HS256")
            mistaken = key.mac("text")
            with pytest.raises(keystead.InvalidArgument, match="encode the text"):
                await mistaken

    with pytest.warns(keystead.KeysteadWarning) as caught:
        asyncio.run(main())
        ks.import_key(None, b"short", "HS256")
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_a_connector_without_an_asynchronous_end_gets_a_thread(shared_daemon, name, monkeypatch):
    connector = attrs.evolve(discovery.find_plugin("connector", "unixsocket"), connect_async=None)
    monkeypatch.setattr(discovery, "find_plugin", lambda *_: connector)

    async def main():
        async with keystead.connect_async(shared_daemon.address) as ks:
            assert any(each.name.startswith("keystead-client") for each in threading.enumerate())
            async with ks.import_key(name, SECRET, "HS256") as key, key.mac_stream() as stream:
                await asyncio.gather(stream.update(b"a"), stream.update(b"b"))
                assert await stream.finalize() == await key.mac(b"ab") == tag(b"ab")
            assert [info.name for info in await ks.keys(name)] == [name]

    asyncio.run(main())


def test_the_wait_behind_calls_that_are_being_answered_is_not_timed(relay):
    async def main():
        async with keystead.connect_async(relay.address, timeout=1.5) as ks:
            queue = [await held(relay, "random", ks.random(n)) for n in range(1, 6)]
            for _, go_on in queue[:-1]:
                await asyncio.sleep(0.5)
                go_on()
            assert [len(await task) for task, _ in queue[:-1]] == [1, 2, 3, 4]
            with pytest.raises(keystead.Unavailable, match="did not answer"):
                await queue[-1][0]

    asyncio.run(main())


def test_a_forked_child_can_go_on_with_its_parents_loop(shared_daemon, name):
    with contextlib.closing(asyncio.new_event_loop()) as loop, warnings.catch_warnings():
        run = loop.run_until_complete
        ks = run(keystead.connect_async(shared_daemon.address, timeout=10))
        key, ephemeral = [run(ks.import_key(each, SECRET, "HS256")) for each in (name, None)]
        socket = ks._inner._connection.blocking.dialer.link.channel.socket
        number = socket.fileno()
        warnings.simplefilter("ignore", DeprecationWarning)
        if not (child := os.fork()):
            right = False
            try:
                while os.dup(0) < number:  # so that the next socket gets the same number
                    pass
                os.close(number)
                right = run(key.mac(b"child")) == tag(b"child")
            finally:
                os._exit(0 if right else 1)
        assert os.waitpid(child, 0)[1] == 0
        assert run(ephemeral.mac(b"parent")) == tag(b"parent")
        run(ks.close())


def test_a_crowd_of_tasks_pins_a_domains_version_once(make_daemon):
    daemon = make_daemon("[limits]\nhandles_per_client = 10").start()

    async def main():
        async with keystead.connect_async(daemon.address) as ks:
            domain = await ks.create_domain("d", ["HS256"])
            other = await ks.create_domain("other", ["HS256"])
            claims = [{"n": n} for n in range(50)]
            for _ in range(2):
                tokens = await asyncio.gather(*map(domain.sign_jwt, claims))
                assert await asyncio.gather(*map(domain.verify_jwt, tokens)) == claims
                await domain.rotate()
            refusals = await asyncio.gather(*map(other.verify_jwt, tokens), return_exceptions=True)
            assert {type(each) for each in refusals} == {keystead.InvalidSignature}

    asyncio.run(main())


def test_keys_that_tasks_close_together_are_released_by_one_request(relay):
    async def main():
        async with keystead.connect_async(relay.address) as ks:
            keys = [await ks.create_key(None, "HS256") for _ in range(20)]
            await asyncio.gather(*(key.close() for key in keys))
            assert (relay.count("release"), len(set(released(relay)))) == (1, 20)

    asyncio.run(main())


def test_a_loop_that_was_blocked_past_the_timeout_still_gets_its_answer(shared_daemon):
    async def main():
        async with keystead.connect_async(shared_daemon.address, timeout=1) as ks:
            key = await ks.create_key(None, "A256GCM")
            call = asyncio.create_task(key.encrypt(bytes(100_000)))
            await asyncio.sleep(0)
            time.sleep(2)
            assert await key.decrypt(await call) == bytes(100_000)

    asyncio.run(main())
