"""The same API, awaited: each class runs the methods of a blocking one on an `AsyncConnection`."""

import asyncio
import copy
import functools
from collections.abc import AsyncIterator, Callable, Coroutine
from datetime import datetime
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from keystead._client.arguments import as_time
from keystead._client.async_connection import (
    AsyncConnection,
    LoopConnection,
    ThreadConnection,
    Worker,
)
from keystead._client.client import FOLLOW_SECONDS, Client
from keystead._client.discovery import Address, find_daemon
from keystead._client.domain import Domain
from keystead._client.key import Key
from keystead._client.stream import Stream
from keystead._config.places import ConfigPath
from keystead._requests.administration import ReadAudit

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
W = TypeVar("W", bound="_AsyncWrapper[Any]")


def _on(original: T, connection: object) -> T:
    """The same client or key, on another kind of connection."""
    twin: Any = copy.copy(original)
    twin._connection = connection
    return twin  # type: ignore[no-any-return]


class _AsyncWrapper(Generic[T]):
    def __init__(self, inner: T) -> None:
        self._inner = inner  # its methods return something to await, whatever their types say

    async def close(self) -> None:
        """Release what it has open. Safe to repeat."""
        await self._inner.close()  # type: ignore[attr-defined]

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class _AwaitableContext(Coroutine[Any, Any, W]):
    """A coroutine whose result can also be entered directly, with `async with`."""

    def __init__(self, coroutine: Coroutine[Any, Any, W]) -> None:
        self._coroutine = coroutine

    def __await__(self) -> Any:
        return self._coroutine.__await__()

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, *exception: Any) -> Any:
        return self._coroutine.throw(*exception)

    def close(self) -> None:
        self._coroutine.close()

    async def __aenter__(self) -> W:
        self._entered = await self._coroutine
        return self._entered

    async def __aexit__(self, *_: object) -> None:
        await self._entered.close()


def _documented_as(blocking: object) -> Callable[[F], F]:
    def copy_docstring(function: F) -> F:
        function.__doc__ = blocking.__doc__
        return function

    return copy_docstring


def _awaited(
    method: Callable[Concatenate[Any, P], R],
) -> Callable[Concatenate[Any, P], Coroutine[Any, Any, R]]:
    @functools.wraps(method)
    async def call(self: _AsyncWrapper[Any], /, *args: P.args, **kwargs: P.kwargs) -> R:
        return await method(self._inner, *args, **kwargs)  # type: ignore[misc, no-any-return]

    return call


def _in_thread(
    method: Callable[Concatenate[Any, P], R],
) -> Callable[Concatenate[Any, P], Coroutine[Any, Any, R]]:
    """For a method that reads or writes a blocking file."""

    @functools.wraps(method)
    async def call(self: _AsyncWrapper[Any], /, *args: P.args, **kwargs: P.kwargs) -> R:
        blocking = _on(self._inner, self._inner._connection.blocking)
        return await asyncio.to_thread(method, blocking, *args, **kwargs)

    return call


def _awaited_context(
    method: Callable[Concatenate[Any, P], Any], wrapper: Callable[[], type[W]]
) -> Callable[Concatenate[Any, P], _AwaitableContext[W]]:
    @functools.wraps(method)
    def call(
        self: _AsyncWrapper[Any], /, *args: P.args, **kwargs: P.kwargs
    ) -> _AwaitableContext[W]:
        async def run() -> W:
            return wrapper()(await method(self._inner, *args, **kwargs))

        return _AwaitableContext(run())

    return call


def _key() -> "type[AsyncKey]":
    return AsyncKey


class AsyncStream(_AsyncWrapper[Stream]):
    """A `Stream` for asyncio: it has the same methods, awaited, and works in `async with`.

    Its calls run in the order in which they began, and a cancelled one still runs to its end.
    """

    update = _awaited(Stream.update)
    finalize = _awaited(Stream.finalize)
    reset = _awaited(Stream.reset)


class AsyncKey(_AsyncWrapper[Key]):
    """A `Key` for asyncio: it has the same methods, awaited, and works in `async with`.

    A method that opens a key or a stream gives an `AsyncKey` or an `AsyncStream`. Await the call,
    or use it directly in `async with`.
    """

    @property
    @_documented_as(Key.name)
    def name(self) -> str | None:
        return self._inner.name

    @property
    @_documented_as(Key.algorithm)
    def algorithm(self) -> str:
        return self._inner.algorithm

    def __repr__(self) -> str:
        return f"<AsyncKey {self.name!r} {self.algorithm}>"

    @_documented_as(Key.wrap)
    async def wrap(self, key: "AsyncKey") -> bytes:
        inner: Any = self._inner
        wrapped: bytes = await inner.wrap(getattr(key, "_inner", key))
        return wrapped

    encrypt = _awaited(Key.encrypt)
    decrypt = _awaited(Key.decrypt)
    sign = _awaited(Key.sign)
    verify = _awaited(Key.verify)
    mac = _awaited(Key.mac)
    verify_mac = _awaited(Key.verify_mac)
    mac_many = _awaited(Key.mac_many)
    sign_many = _awaited(Key.sign_many)
    encrypt_many = _awaited(Key.encrypt_many)
    decrypt_many = _awaited(Key.decrypt_many)
    mac_stream = _awaited_context(Key.mac_stream, lambda: AsyncStream)
    sign_stream = _awaited_context(Key.sign_stream, lambda: AsyncStream)
    verify_stream = _awaited_context(Key.verify_stream, lambda: AsyncStream)
    encrypt_stream = _in_thread(Key.encrypt_stream)
    decrypt_stream = _in_thread(Key.decrypt_stream)
    data_key = _awaited(Key.data_key)
    rewrap = _awaited(Key.rewrap)
    rewrap_stream = _in_thread(Key.rewrap_stream)
    unwrap = _awaited_context(Key.unwrap, _key)
    agree = _awaited(Key.agree)
    encapsulate = _awaited(Key.encapsulate)
    decapsulate = _awaited(Key.decapsulate)
    derive = _awaited(Key.derive)
    derive_key = _awaited_context(Key.derive_key, _key)
    derive_child = _awaited_context(Key.derive_child, _key)
    public_key = _awaited(Key.public_key)
    export = _awaited(Key.export)
    as_cryptography = _awaited(Key.as_cryptography)
    info = _awaited(Key.info)
    version = _awaited_context(Key.version, _key)
    rotate = _awaited(Key.rotate)
    import_version = _awaited(Key.import_version)
    retain = _awaited(Key.retain)
    expire = _awaited(Key.expire)
    revoke = _awaited(Key.revoke)
    migrate = _awaited(Key.migrate)
    configure = _awaited(Key.configure)
    grant = _awaited(Key.grant)
    withdraw = _awaited(Key.withdraw)
    disable = _awaited(Key.disable)
    enable = _awaited(Key.enable)
    delete = _awaited(Key.delete)
    recover = _awaited(Key.recover)
    destroy = _awaited(Key.destroy)


class AsyncDomain(_AsyncWrapper[Domain]):
    """A `Domain` for asyncio: it has the same methods, awaited, and works in `async with`."""

    @property
    @_documented_as(Domain.name)
    def name(self) -> str:
        return self._inner.name

    def __repr__(self) -> str:
        return f"<AsyncDomain {self.name!r}>"

    sign_jwt = _awaited(Domain.sign_jwt)
    verify_jwt = _awaited(Domain.verify_jwt)
    jwks = _awaited(Domain.jwks)
    rotate = _awaited(Domain.rotate)
    keys = _awaited(Domain.keys)
    share = _awaited(Domain.share)
    import_key = _awaited(Domain.import_key)


class AsyncClient(_AsyncWrapper[Client]):
    """A `Client` for asyncio: it has the same methods, awaited, and works in `async with`.

    `connect_async` makes one. A method that opens a key or a domain gives an `AsyncKey` or an
    `AsyncDomain`: await the call, or use it directly in `async with`. `audit` is for `async for`.

    Tasks may share a client, and their calls run at the same time. A cancelled call may still be
    carried out, and what it opens is released. A `source` or `sink` is a blocking binary file here
    too, so a method that takes one runs in a thread.
    """

    create_key = _awaited_context(Client.create_key, _key)
    import_key = _awaited_context(Client.import_key, _key)
    key = _awaited_context(Client.key, _key)
    key_by_id = _awaited_context(Client.key_by_id, _key)
    keys = _awaited(Client.keys)
    create_domain = _awaited_context(Client.create_domain, lambda: AsyncDomain)
    domain = _awaited_context(Client.domain, lambda: AsyncDomain)
    random = _awaited(Client.random)
    whoami = _awaited(Client.whoami)
    status = _awaited(Client.status)
    create_identity = _awaited(Client.create_identity)
    reissue_token = _awaited(Client.reissue_token)
    revoke_identity = _awaited(Client.revoke_identity)
    identities = _awaited(Client.identities)
    verify_audit = _awaited(Client.verify_audit)
    backup = _in_thread(Client.backup)
    restore = _in_thread(Client.restore)
    reseal = _awaited(Client.reseal)
    rotate_root_key = _awaited(Client.rotate_root_key)
    add_recovery_key = _in_thread(Client.add_recovery_key)
    rebind_provider = _awaited(Client.rebind_provider)
    purge_cache = _awaited(Client.purge_cache)

    @_documented_as(Client.audit)
    async def audit(
        self,
        *,
        identity: str | None = None,
        key: str | None = None,
        allowed: bool | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        follow: bool = False,
    ) -> AsyncIterator[dict[str, Any]]:
        request = ReadAudit(None, identity, key, allowed, as_time(since), as_time(until))
        connection: Any = self._inner._connection
        while True:
            page = await connection.call(request)
            for record in page.records:
                yield record
            request.cursor = page.cursor
            if not page.more:
                if not follow:
                    return
                await asyncio.sleep(FOLLOW_SECONDS)

    @_documented_as(Client.close)
    async def close(self) -> None:
        await super().close()


def connect_async(
    address: Address = None,
    *,
    token: str | None = None,
    timeout: float | None = 30,
    config: ConfigPath = None,
) -> _AwaitableContext[AsyncClient]:
    """Connect to a running daemon from asyncio. It raises what `connect` raises.

    Args:
        address: As for `connect`.
        token: As for `connect`.
        timeout: As for `connect`.
        config: As for `connect`.

    Returns:
        An `AsyncClient`, once awaited or entered with `async with`.
    """

    async def run() -> AsyncClient:
        connector, arguments = find_daemon(address, token, timeout, config)
        again = functools.partial(connector.connect, *arguments)
        connection: AsyncConnection
        if connector.connect_async is None:
            worker = Worker()
            client = await asyncio.wrap_future(worker.submit(Client, again, timeout))
            connection = ThreadConnection(client._connection, worker)
        else:
            connect = functools.partial(connector.connect_async, *arguments)
            first = [await connect()]
            client = Client(lambda: first.pop() if first else again(), timeout)
            connection = LoopConnection(client._connection, connect)
        return AsyncClient(_on(client, connection))

    return _AwaitableContext(run())
