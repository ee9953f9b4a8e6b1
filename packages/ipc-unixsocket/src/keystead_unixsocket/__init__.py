"""Keystead's native transport: length-prefixed MessagePack on a Unix socket."""

from keystead import spi

__all__ = ["keystead_connector", "keystead_transport"]


@spi.hookimpl
def keystead_transport() -> spi.Plugin[spi.Transport]:
    """Register the transport type `unixsocket`.

    Returns:
        The plugin that creates the daemon's end from its table under `[transports]`.
    """
    # Each hook imports only its own end, so that a client loads no server code.
    from keystead_unixsocket._server import Settings, UnixSocketTransport

    return spi.Plugin(contract=1, settings=Settings, create=UnixSocketTransport)


@spi.hookimpl
def keystead_connector() -> spi.Connector:
    """Register the client's end, for a socket's path or a `unixsocket://` address.

    Returns:
        The connector through which `keystead.connect` reaches a daemon.
    """
    from keystead_unixsocket._connector import connect, connect_async

    return spi.Connector(contract=1, connect=connect, connect_async=connect_async)
