"""The daemon."""

import contextlib
import importlib
import logging
import signal
import threading

from keystead._config.config import Config, load_config
from keystead._config.places import ConfigPath
from keystead._config.plugins import create_plugin
from keystead._contracts.transport import Transport
from keystead._host import key_reader, process, serve_loop, startup
from keystead._host.engine import Engine
from keystead._model import lazy_attrs
from keystead._model.errors import ConfigError, InvalidArgument, InvalidState

MOST_WORKERS = 256

_HOLDER = "keystead serve"
_CLAIM_SECONDS = 2.0  # a command may have the store for a moment
_log = logging.getLogger("keystead")


def serve(config: ConfigPath = None, *, workers: int = 1, passphrase: str | None = None) -> None:
    """Run the daemon until SIGTERM or SIGINT. SIGHUP reloads the slots and the policy.

    It logs to the logger `keystead`, and sets up a store where there has never been one.

    Args:
        config: A configuration file, or a folder that stands for `KEYSTEAD_HOME`. Either must
            exist. By default, the environment says where it is.
        workers: The number of processes that serve, from 1 to 256.
        passphrase: The seal's passphrase, if it has one. By default it is read from the file that
            `KEYSTEAD_PASSPHRASE_FILE` or `[seal] passphrase_file` names.

    Raises:
        ConfigError: The configuration cannot be read, or is wrong.
        InvalidArgument: `workers` is out of range.
        InvalidState: It was not called from the main thread.
        PassphraseNeeded: The seal has a passphrase, and none was given.
        StoreBusy: A daemon or another program has the SQLite store open.
        StoreError: The store is missing, damaged or rolled back, or its seal does not open.
        Unavailable: A worker could not start.
    """
    if type(workers) is not int or not 1 <= workers <= MOST_WORKERS:
        raise InvalidArgument(
            f"there can be 1 to {MOST_WORKERS} workers; one for each core is best"
        )
    if threading.current_thread() is not threading.main_thread():
        raise InvalidState("the daemon needs signals; call serve from the main thread")
    process.harden()
    process.tune()
    settings = load_config(config)
    transports: dict[str, Transport] = {
        name: create_plugin("transport", table, settings.places)
        for name, table in settings.transports.items()
    }
    if not transports:
        raise ConfigError("every transport is disabled, so nobody could call; enable one")
    # Before any fork, so that workers share it all, and no first request waits for it.
    importlib.import_module("keystead._host.management_routes")
    importlib.import_module("keystead._contracts.public_handle")
    lazy_attrs.build_all()
    with contextlib.ExitStack() as stack:
        signals = process.Signals(*process.STOP, signal.SIGHUP)
        stack.callback(signals.close)
        stack.enter_context(key_reader.in_use())
        run = _serve_alone if workers == 1 else _supervise
        run(settings, workers, passphrase, transports, signals, stack)
    _log.info("stopped")


def _listen(transports: dict[str, Transport], stack: contextlib.ExitStack) -> str:
    for transport in transports.values():
        stack.callback(transport.close)
    return ", ".join(f"{name} on {transport.listen()}" for name, transport in transports.items())


def _report_ready(addresses: str) -> None:
    _log.info("serving %s", addresses)
    process.notify("READY=1", f"STATUS=serving {addresses}")


def _reload(engine: Engine) -> None:
    with process.reloading():
        serve_loop.reload(engine)


def _serve_alone(
    config: Config,
    workers: int,
    passphrase: str | None,
    transports: dict[str, Transport],
    signals: process.Signals,
    stack: contextlib.ExitStack,
) -> None:
    engine = startup.start_engine(config, _HOLDER, passphrase, embedded=False, wait=_CLAIM_SECONDS)
    stack.callback(engine.close)
    addresses = _listen(transports, stack)
    serve_loop.serve_until_stopped(
        engine,
        list(transports.values()),
        signals,
        on_start=lambda: _report_ready(addresses),
        on_tick=process.feed_watchdog,
        on_reload=_reload,
        on_stop=lambda: process.notify("STOPPING=1"),
    )


def _supervise(
    config: Config,
    workers: int,
    passphrase: str | None,
    transports: dict[str, Transport],
    signals: process.Signals,
    stack: contextlib.ExitStack,
) -> None:
    from keystead._host.workers import Supervisor

    owner = stack.enter_context(contextlib.closing(startup.create_store(config)))
    startup.claim(config, owner, _HOLDER, create=True, wait=_CLAIM_SECONDS)
    with startup.store_and_providers(config) as (store, providers, _):
        root = startup.unlock(config, store, providers, passphrase, create=True, inherited=True)
    stack.callback(root.close)
    addresses = f"{_listen(transports, stack)} with {workers} workers"
    supervisor = Supervisor(config, root, list(transports.values()), workers, passphrase)
    supervisor.run(signals, lambda: _report_ready(addresses))
