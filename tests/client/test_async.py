"""The methods that the asynchronous client does not share with the blocking one."""

import asyncio
import contextlib

import keystead


def test_a_key_wraps_another(shared_daemon, name):
    async def main():
        async with await keystead.connect_async(shared_daemon.address) as ks:
            kek = await asyncio.create_task(ks.create_key(name, "AES-256-KWP"))
            key = await ks.create_key(None, "HS256", exportable=True)
            copy = await kek.unwrap(await kek.wrap(key), "HS256")
            assert await copy.mac(b"m") == await key.mac(b"m")
            assert (kek.name, kek.algorithm, copy.name) == (name, "AES-256-KWP", None)

    asyncio.run(main())


def test_the_audit_log_is_read_in_pages_and_followed(shared_daemon, ks, name):
    key = ks.create_key(name, "HS256")
    for _ in range(600):
        key.mac(b"m")

    async def main():
        async with await keystead.connect_async(shared_daemon.address) as client:
            records = [record async for record in client.audit(key=name)]
            async with contextlib.aclosing(client.audit(key=name, follow=True)) as followed:
                assert [await anext(followed) for _ in records] == records
                waiting = asyncio.ensure_future(anext(followed))
                await asyncio.to_thread(key.rotate)
                return records, await waiting

    records, later = asyncio.run(main())
    assert len(records) > 600 and records == list(ks.audit(key=name))[: len(records)]
    assert later["action"] == "rotate_key"
