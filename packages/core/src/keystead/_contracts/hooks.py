"""The hooks through which a plugin introduces itself."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pluggy

from keystead._contracts.transport import AsyncChannel, Channel, Transport
from keystead._model import lazy_attrs

if TYPE_CHECKING:  # a client needs none of them
    from keystead._contracts.descriptor import DescriptorFormat
    from keystead._contracts.provider import Provider
    from keystead._contracts.store import Store

CONTRACT = 1
"""The version of the contracts. A plugin states, as a literal, the one that it was written for."""

hookimpl = pluggy.HookimplMarker("keystead")
"""The decorator that marks a plugin's function as the implementation of a hook."""
_hookspec = pluggy.HookspecMarker("keystead")

T_co = TypeVar("T_co", covariant=True)


@lazy_attrs.frozen
class NoSettings:
    """The settings of a plugin that takes none."""


@lazy_attrs.frozen(kw_only=True)
class PluginContext:
    """Where one configured instance of a plugin runs.

    Attributes:
        name: The name of its table, such as `hsm` for `[providers.hsm]`.
        config_folder: Where relative paths start. Settings of type `Path` arrive already resolved.
        state_folder: The folder for files that must last.
        runtime_folder: The folder for sockets.
    """

    name: str
    config_folder: Path
    state_folder: Path
    runtime_folder: Path


@lazy_attrs.frozen(kw_only=True)
class Plugin(Generic[T_co]):
    """A hook's answer: how to build the plugin's object from its table in the configuration.

    Attributes:
        contract: The `CONTRACT` that the plugin was written for, as a literal. A core with another
            one refuses the plugin by name.
        create: Builds the object from an instance of `settings` and a `PluginContext`. It must not
            wait for a backend or start a thread.
        settings: An attrs class, which the core fills from the table. Its fields may be `str`,
            `int`, `float`, `bool`, `Path`, a `Literal`, `tuple[X, ...]`, or one of them `| None`.
            Metadata `{"min": a, "max": b}` bounds a number.
    """

    contract: int
    create: Callable[[Any, PluginContext], T_co]
    settings: type = NoSettings


@lazy_attrs.frozen(kw_only=True)
class Connector:
    """The client's end of a transport, chosen by the scheme of an address such as `name://...`.

    Attributes:
        contract: As for `Plugin`.
        connect: Opens a `Channel`, given the address, the token or None, and the timeout in seconds
            or None. The client calls it again after `ConnectionLost`.
        connect_async: The same for asyncio. If it is given, both must open an `AsyncChannel`.
            Without it, an `AsyncClient` makes its calls in turn on a thread.
    """

    contract: int
    connect: Callable[[str, str | None, float | None], Channel]
    connect_async: Callable[[str, str | None, float | None], Awaitable[AsyncChannel]] | None = None


class Hooks:
    """The hooks. A plugin's module implements one as a plain function marked with `hookimpl`.

    The name of the module's entry point is the `type` that the configuration gives.
    """

    @_hookspec(firstresult=True)
    def keystead_provider(self) -> "Plugin[Provider] | None":
        """Introduce a provider, in the entry-point group `keystead.providers`.

        Returns:
            How to build it.
        """

    @_hookspec(firstresult=True)
    def keystead_store(self) -> "Plugin[Store] | None":
        """Introduce a store, in the entry-point group `keystead.stores`.

        Returns:
            How to build it.
        """

    @_hookspec(firstresult=True)
    def keystead_descriptor(self) -> "Plugin[DescriptorFormat] | None":
        """Introduce a descriptor format, in the entry-point group `keystead.descriptors`.

        Returns:
            How to build it.
        """

    @_hookspec(firstresult=True)
    def keystead_transport(self) -> Plugin[Transport] | None:
        """Introduce the daemon's end of a transport, in the group `keystead.transports`.

        Returns:
            How to build it.
        """

    @_hookspec(firstresult=True)
    def keystead_connector(self) -> Connector | None:
        """Introduce the client's end of a transport, if it has one, in `keystead.transports`.

        Returns:
            How to connect.
        """
