"""Keystead inside the application's own process."""

import contextlib
import os
import threading
import weakref

from keystead._client.client import Client
from keystead._client.discovery import caller_token
from keystead._config.config import load_config
from keystead._config.places import ConfigPath
from keystead._contracts.transport import Channel, Credentials
from keystead._host import seal_access, startup
from keystead._host.engine import Engine
from keystead._model.errors import InvalidState
from keystead._model.files import write_atomically

_TEMPLATE = b"""\
# Keystead's configuration. Every setting is optional: the manual's reference has them all.
# Without any, keys are software keys in a SQLite store, served on a Unix socket.

# [providers.hsm]
# type = "pkcs11"
# module = "libsofthsm2.so"
# token = "production"
# pin_file = "hsm.pin"
"""


def init(config: ConfigPath = None, *, passphrase: str | None = None) -> dict[str, str]:
    """Set up a store and its seal. Nothing is ever overwritten.

    Args:
        config: A configuration file, or a folder that stands for `KEYSTEAD_HOME`. Either must
            exist. By default, the environment says where it is.
        passphrase: Seals the store by this passphrase. By default the seal is what `[seal]` says,
            or else a key file.

    Returns:
        Where things are, under the keys `store`, `seal` and `configuration`.

    Raises:
        AlreadyExists: There is a store already.
        ConfigError: The configuration cannot be read, or is wrong.
        PassphraseNeeded: `[seal]` asks for a passphrase, and none was given.
        StoreBusy: A daemon or another program has the SQLite store open.
        StoreError: The store or its seal cannot be written.
    """
    settings = load_config(config)
    with startup.store_and_providers(settings) as (store, providers, _):
        startup.claim(settings, store, "keystead init", create=True, wait=2)
        seal = seal_access.set_up(settings, store, providers, passphrase)
    file = settings.places.config
    with contextlib.suppress(OSError):  # it exists, or is not this user's to write
        file.parent.mkdir(0o700, parents=True, exist_ok=True)
        write_atomically(file, _TEMPLATE, replace=False)
    return {"store": store.location, "seal": seal, "configuration": str(file)}


def _close(engine: Engine, pid: int) -> None:
    if os.getpid() == pid:
        engine.close()


class _Embedded:
    """The one channel of an engine, which ends with it."""

    concurrent = True

    def __init__(self, engine: Engine, credentials: Credentials) -> None:
        self._pid = os.getpid()
        self.close = weakref.finalize(self, _close, engine, self._pid)
        self.call = engine.mediator.session(credentials).call

    def abandon(self) -> None:
        # From the garbage collector, perhaps in a thread that holds one of the engine's locks.
        if os.getpid() == self._pid and self.close.alive:
            with contextlib.suppress(RuntimeError):  # the interpreter is ending
                threading.Thread(target=self.close, name="keystead closing").start()


def open(
    config: ConfigPath = None,
    *,
    token: str | None = None,
    passphrase: str | None = None,
    create: bool = True,
    wait: float = 0.0,
) -> Client:
    """Run Keystead inside this process, with no daemon.

    The client owns a SQLite store until it is closed, and refuses to work in a forked child.

    Args:
        config: A configuration file, or a folder that stands for `KEYSTEAD_HOME`. Either must
            exist. By default, the environment says where it is.
        token: Act as this identity, and not as the admin. It defaults to `KEYSTEAD_TOKEN`.
        passphrase: The seal's passphrase, if it has one. By default it is read from the file that
            `KEYSTEAD_PASSPHRASE_FILE` or `[seal] passphrase_file` names.
        create: Set up a store where there has never been one.
        wait: Seconds to wait for the store's present owner to close it.

    Returns:
        A client, to be closed or used in a `with`.

    Raises:
        AccessDenied: The token is unknown, expired or revoked.
        ConfigError: The configuration cannot be read, or is wrong.
        PassphraseNeeded: The seal has a passphrase, and none was given.
        StoreBusy: A daemon or another program has the SQLite store open.
        StoreError: The store is missing, damaged or rolled back, or its seal does not open.
    """
    uid, pid = os.geteuid(), os.getpid()
    credentials = Credentials(
        source=f"embedded uid={uid} pid={pid}",
        peer=f"uid={uid}",
        uid=uid,
        token=caller_token(token),
    )
    engine = startup.start_engine(
        load_config(config), "keystead.open", passphrase, embedded=True, create=create, wait=wait
    )
    try:
        channels: list[Channel] = [_Embedded(engine, credentials)]
    except BaseException:
        engine.close()
        raise

    def connect() -> Channel:
        if not channels:
            raise InvalidState(
                "an embedded client stays with the process that opened it; after a fork, connect "
                "to a daemon instead"
            )
        return channels.pop()

    return Client(connect)
