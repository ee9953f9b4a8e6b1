"""An engine behind its transports, from the first connection to the last."""

import gc
import logging
import signal
import threading
import time
from collections.abc import Callable, Sequence

from keystead._config.config import Config, read_config
from keystead._contracts.transport import Transport
from keystead._host import process
from keystead._host.engine import Engine
from keystead._model.errors import Error
from keystead._sockets.event_loop import EventLoop

TICK_SECONDS = 0.1
_QUIET_SECONDS = 1.0

_log = logging.getLogger("keystead")


def _fixed(config: Config) -> dict[str, object]:
    """The parts of a configuration that only a restart puts in force."""
    return {
        "providers": {name: each.table.values for name, each in config.providers.items()},
        "transports": {name: each.table.values for name, each in config.transports.items()},
        "store": config.store.table.values,
        "default_provider": (config.default_provider, config.one_off_provider),
        "key_memory": config.key_memory,
        "audit": config.audit,
        "limits": config.limits,
    }


def reload(engine: Engine) -> None:
    try:
        config = read_config(engine.config.places)
        engine.reload(config)
    except Error as error:
        _log.error("cannot reload, so the slots and policy stay as they were: %s", error)
        return
    before = _fixed(engine.config)
    if waiting := [name for name, now in _fixed(config).items() if now != before[name]]:
        _log.warning("reloaded the slots and policy; restart for %s", ", ".join(waiting))
    else:
        _log.info("reloaded the slots and policy")


def serve_until_stopped(
    engine: Engine,
    transports: Sequence[Transport],
    signals: process.Signals,
    *,
    on_start: Callable[[], None],
    on_tick: Callable[[], None],
    on_reload: Callable[[Engine], None] = reload,
    on_stop: Callable[[], None] = lambda: None,
) -> None:
    """`on_tick` is called only while the event loop is alive, so it can serve as a heartbeat."""
    gc.freeze()  # what start-up made stays, and need not be looked through again
    with EventLoop(engine.audit.write_group, engine.config.limits.threads) as loop:
        try:
            for transport in transports:
                transport.start(engine.mediator)
            on_start()
            pool, trimmed = loop.shared.pool, 0.0
            while not (received := signals.wait(TICK_SECONDS)) & set(process.STOP):
                if signal.SIGHUP in received:
                    on_reload(engine)
                if loop.is_alive():
                    on_tick()
                if trimmed < pool.last_used < time.monotonic() - _QUIET_SECONDS:
                    trimmed = pool.last_used
                    process.give_memory_back()
            on_stop()
        finally:
            _drain(transports, engine.config.general.drain_seconds)


def _drain(transports: Sequence[Transport], seconds: float) -> None:
    drains = [threading.Thread(target=each.drain, args=(seconds,)) for each in transports]
    for drain in drains:
        drain.start()
    for drain in drains:
        drain.join()
