"""Listening sockets: made here, or inherited from systemd."""

import contextlib
import errno
import os
import socket
import stat
import struct
from collections.abc import Iterator
from pathlib import Path

from keystead._model import lazy_attrs
from keystead._model.errors import ConfigError, Unavailable, quote

_LONGEST_PATH = 107
_FIRST_INHERITED = 3
_BACKLOG = 1024


@contextlib.contextmanager
def socket_address(path: str | Path) -> Iterator[str]:
    """Name a Unix socket so that it fits `sun_path`, however deep its folder is.

    Args:
        path: The socket's path.

    Yields:
        An address for `bind` or `connect`, which is valid within the `with` block.

    Raises:
        OSError: The path is long, and its folder cannot be opened.
    """
    path = os.fspath(path)
    if len(os.fsencode(path)) <= _LONGEST_PATH:
        yield path
        return
    folder = os.open(os.path.dirname(path), os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{os.path.basename(path)}"
    finally:
        os.close(folder)


def peer_credentials(connection: socket.socket) -> tuple[int, int]:
    """Ask the kernel who is at the other end of a Unix socket.

    Args:
        connection: A connected Unix socket.

    Returns:
        The peer's process ID and user ID.
    """
    raw = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("iII"))
    pid, uid, _ = struct.unpack("iII", raw)
    return pid, uid


def _inherited(address: str | tuple[str, int]) -> socket.socket | None:
    count = os.environ.get("LISTEN_FDS", "")
    if os.environ.get("LISTEN_PID") != str(os.getpid()) or not count.isdecimal():
        return None
    for descriptor in range(_FIRST_INHERITED, _FIRST_INHERITED + int(count)):
        with contextlib.suppress(OSError):
            candidate = socket.socket(fileno=descriptor)
            candidate.set_inheritable(False)
            name = candidate.getsockname()
            if isinstance(name, str) and isinstance(address, str):
                if os.path.realpath(name) == os.path.realpath(address):
                    return candidate
            elif name[:2] == address:
                return candidate
            candidate.detach()  # it may be another transport's, so it stays open
    return None


def _remove_if_stale(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise ConfigError(f"{quote(path)} exists and is not a socket; move it, or set another path")
    with socket.socket(socket.AF_UNIX) as probe, socket_address(path) as address:
        probe.setblocking(False)
        if probe.connect_ex(address) != errno.ECONNREFUSED:
            raise Unavailable(
                f"another process listens on {quote(path)}; stop it, or set another path"
            )
    path.unlink()


def _mode_bits(mode: str) -> int:
    try:
        if 0 <= (bits := int(mode, 8)) <= 0o777:
            return bits
    except ValueError:
        pass
    raise ConfigError(f'the socket mode {quote(mode)} is not octal; write it like "0660"')


def _group_id(group: str | int) -> int:
    import grp

    try:
        return int(group) if str(group).isdecimal() else grp.getgrnam(str(group)).gr_gid
    except KeyError:
        raise ConfigError(f"there is no group {quote(group)}; create it, or name another") from None


@lazy_attrs.define
class Listener:
    """A listening socket. `unix` and `tcp` take over one that systemd passed for the address.

    Attributes:
        socket: The socket.
        address: Its path, or `host:port`.
    """

    socket: socket.socket
    address: str
    _made: tuple[Path, int] | None = None

    @classmethod
    def unix(cls, path: Path, mode: str = "0666", group: str | int | None = None) -> "Listener":
        """Listen on a Unix socket, and replace one that a dead process left.

        Args:
            path: The socket's path. Missing folders are created.
            mode: Its permissions, in octal.
            group: Its group, by name or number.

        Returns:
            The listener.

        Raises:
            ConfigError: The path, the mode or the group cannot be used.
            Unavailable: Another process listens there.
        """
        if inherited := _inherited(str(path)):
            return cls(inherited, str(path))
        bits, gid = _mode_bits(mode), -1 if group is None else _group_id(group)
        listener = cls(socket.socket(socket.AF_UNIX), str(path))
        try:
            path.parent.mkdir(0o711, parents=True, exist_ok=True)
            _remove_if_stale(path)
            with socket_address(path) as address:
                listener.socket.bind(address)
            listener._made = path, path.lstat().st_ino
            os.chown(path, -1, gid)
            path.chmod(bits)
            listener.socket.listen(_BACKLOG)  # last, so that nobody connects before the chmod
        except BaseException as error:
            listener.close()
            if not isinstance(error, OSError):
                raise
            raise ConfigError(
                f"cannot listen on {quote(path)}: {error.strerror or error}; check the folder "
                "and its permissions"
            ) from None
        return listener

    @classmethod
    def tcp(cls, host: str, port: int) -> "Listener":
        """Listen on a TCP port.

        Args:
            host: A name, an IPv4 address, or an IPv6 address without brackets.
            port: The port, or 0 for any free one.

        Returns:
            The listener, whose `address` has the port that was bound.

        Raises:
            ConfigError: The address cannot be bound.
        """
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            bound = _inherited((host, port)) or socket.create_server(
                (host, port), family=family, backlog=_BACKLOG
            )
        except OSError as error:
            raise ConfigError(
                f"cannot listen on {quote(host)} port {port}: {error.strerror}; "
                "free the port, or set another address"
            ) from None
        return cls(bound, f"{f'[{host}]' if ':' in host else host}:{bound.getsockname()[1]}")

    def close(self) -> None:
        """Close the socket, and remove its file if this listener made it. Safe to repeat."""
        made, self._made = self._made, None
        if made:  # while the socket is open, no other file can have its inode's number
            with contextlib.suppress(OSError):
                if made[0].lstat().st_ino == made[1]:  # else a successor has taken the path
                    made[0].unlink()
        self.socket.close()
