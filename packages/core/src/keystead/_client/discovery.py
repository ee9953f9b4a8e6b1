"""Finding a daemon."""

import os
import re
from pathlib import Path

from keystead._client.client import Client
from keystead._config import toml_file
from keystead._config.places import DEFAULT_TRANSPORT_TYPE, SOCKET_NAME, ConfigPath, find_places
from keystead._config.plugins import find_plugin
from keystead._contracts.hooks import Connector
from keystead._model.errors import ConfigError, InvalidArgument, quote

Address = str | os.PathLike[str] | None


def caller_token(token: str | None) -> str | None:
    """The argument, or KEYSTEAD_TOKEN. An empty one is an error, never the UID's wider rights."""
    token = os.environ.get("KEYSTEAD_TOKEN") if token is None else token
    if token is None:
        return None
    if not isinstance(token, str) or not (token := token.strip().lstrip("\ufeff")):
        raise InvalidArgument("the token is empty or not text; give one, or unset KEYSTEAD_TOKEN")
    return token.encode(errors="replace").decode()


def configured_address(config: ConfigPath) -> Path:
    places = find_places(config)
    if os.access(places.config, os.R_OK) or places.config_was_named:  # other users may not read it
        tables = toml_file.parse(places).table("transports")
        if tables.values:
            from keystead._config.config import socket_path

            return socket_path(tables) or places.runtime / SOCKET_NAME
    return places.runtime / SOCKET_NAME


def find_daemon(
    address: Address, token: str | None, timeout: float | None, config: ConfigPath
) -> tuple[Connector, tuple[str, str | None, float | None]]:
    """The connector, and the arguments to connect with."""
    if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < 2**31):
        raise InvalidArgument("the timeout must be a number of seconds above 0, or None")
    where = os.fsdecode(
        address or os.environ.get("KEYSTEAD_ADDRESS", "").strip() or configured_address(config)
    ).removeprefix("unix://")
    if url := re.match(r"([a-z][a-z0-9+.-]*)://", where):
        transport = url[1]
    else:
        transport, where = DEFAULT_TRANSPORT_TYPE, os.path.abspath(where)
    try:
        connector = find_plugin("connector", transport)
    except ConfigError as error:
        if not url:
            raise
        raise ConfigError(
            f"this client cannot use a {quote(url[0], 40)} address, so give the path of the "
            f"daemon's socket; {error}"
        ) from error.__cause__
    return connector, (where, caller_token(token), timeout)


def connect(
    address: Address = None,
    *,
    token: str | None = None,
    timeout: float | None = 30,
    config: ConfigPath = None,
) -> Client:
    """Connect to a running daemon.

    Args:
        address: A socket's path or a transport's URL. Defaults to `KEYSTEAD_ADDRESS`, and then to
            the socket in the configuration.
        token: An identity's token. Defaults to `KEYSTEAD_TOKEN`. Without one, the caller is
            authenticated by its UID.
        timeout: Seconds to wait for each answer, or None for no limit. It does not apply to
            migrating a key, restoring, rotating the root key or verifying the audit log. A call
            waits no longer than this for a daemon that restarts.
        config: A configuration file, or a folder that stands for `KEYSTEAD_HOME`. It is read only
            to find the socket.

    Returns:
        A client, to close or to use in `with`.

    Raises:
        Unavailable: No daemon answers there.
        AccessDenied: The token or the UID is not accepted.
        ConfigError: The configuration is wrong, or no installed transport serves the address.
        InvalidArgument: The token is empty, or the timeout is not above 0.
        LimitExceeded: The daemon or the identity has too many connections.
    """
    connector, arguments = find_daemon(address, token, timeout, config)
    return Client(lambda: connector.connect(*arguments), timeout)
