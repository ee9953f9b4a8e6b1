"""What is settled before the client's end is imported, which takes as long as Python's start."""

import os
from types import ModuleType

from keystead import ConfigError, spi
from keystead_unixsocket._errors import no_daemon_error


def _client_for(address: str) -> ModuleType:
    """A command looks for a daemon before it opens the store, and often there is none."""
    path = address.removeprefix("unixsocket://")
    try:
        os.stat(path)
    except FileNotFoundError:
        raise no_daemon_error(path) from None
    except (OSError, ValueError):
        pass  # connecting tells the cause
    try:
        from keystead_unixsocket import _client
    except ModuleNotFoundError as error:
        raise ConfigError(
            f"the transport plugin 'unixsocket' needs the module {spi.quote(error.name)}; "
            "reinstall keystead-unixsocket with its dependencies"
        ) from error
    return _client


def connect(address: str, token: str | None, timeout: float | None) -> spi.AsyncChannel:
    channel: spi.AsyncChannel = _client_for(address).connect(address, token, timeout)
    return channel


async def connect_async(address: str, token: str | None, timeout: float | None) -> spi.AsyncChannel:
    channel: spi.AsyncChannel = await _client_for(address).connect_async(address, token, timeout)
    return channel
