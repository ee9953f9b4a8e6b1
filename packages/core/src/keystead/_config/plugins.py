"""Finding plugins by entry point. Only the ones that are asked for are imported."""

import functools
import inspect
from typing import TYPE_CHECKING, Any

import attrs
import pluggy

from keystead._config import entry_points
from keystead._config.places import Places
from keystead._contracts.hooks import CONTRACT, Connector, Hooks, Plugin, PluginContext
from keystead._model.errors import ConfigError, Error, quote, suggest

if TYPE_CHECKING:
    from keystead._config.config import PluginTable


@functools.cache
def _installed() -> list[entry_points.EntryPoint]:
    # One scan of the environment serves every group.
    return entry_points.scan()


@functools.cache
def find_plugin(kind: str, name: str) -> Any:
    """The answer of the hook `keystead_KIND` of the plugin with this entry-point name."""
    group = "keystead.transports" if kind == "connector" else f"keystead.{kind}s"
    what = f"the {group.removeprefix('keystead.')[:-1]} plugin {quote(name)}"
    installed = [point for point in _installed() if point.group == group]
    found = {point.value: point for point in installed if point.name == name}
    if not found:
        # No package is named: one that is made up from a typing error may be anybody's.
        raise ConfigError(
            f"{what} is not installed; install it (Keystead's own come with the extra of their "
            f"name), or {suggest(name, sorted({point.name for point in installed}))}"
        )

    def packages() -> str:
        return ", ".join(map(entry_points.package_of, found.values()))

    if len(found) > 1:
        raise ConfigError(f"{what} is in several packages ({packages()}); uninstall all but one")
    manager = pluggy.PluginManager("keystead")
    manager.add_hookspecs(Hooks)
    try:
        manager.register(next(iter(found.values())).load(), name)
        answer = getattr(manager.hook, f"keystead_{kind}")()
    except ModuleNotFoundError as error:
        raise ConfigError(
            f"{what} needs the module {quote(error.name)}; reinstall {packages()} with its "
            "dependencies"
        ) from error
    except (Exception, SystemExit) as error:
        raise ConfigError(
            f"{what} is broken ({type(error).__name__}: {quote(error)}); "
            f"reinstall or upgrade {packages()}"
        ) from error
    if not isinstance(answer, Connector if kind == "connector" else Plugin):
        raise ConfigError(
            f"{what} does not implement the hook keystead_{kind}; upgrade {packages()}, or use "
            "another plugin"
        )
    if answer.contract != CONTRACT:
        newer = isinstance(answer.contract, int) and answer.contract > CONTRACT
        behind = "keystead" if newer else packages()
        raise ConfigError(
            f"{what} was written for contract version {answer.contract!r}, and this Keystead has "
            f"version {CONTRACT}; upgrade {behind}"
        )
    return answer


def create_plugin(kind: str, configured: "PluginTable", places: Places) -> Any:
    """Build the provider, store, transport or descriptor format that a table describes."""
    table = configured.table
    try:
        plugin = find_plugin(kind, configured.type)
    except ConfigError as error:
        if not table.values:
            raise
        untyped = "type" not in table.values and configured.type == configured.name
        lead = "without `type` the table's name is taken for it, and " if untyped else ""
        raise table.error("type", f"{lead}{error}") from error.__cause__
    shared = attrs.fields_dict(configured.shared_settings)
    context = PluginContext(
        name=configured.name,
        config_folder=places.config.parent,
        state_folder=places.state,
        runtime_folder=places.runtime,
    )
    try:
        return plugin.create(table.read(plugin.settings, beside=shared), context)
    except Error:
        raise
    except Exception as error:
        # Its own text is left out: it may quote a secret from the table.
        module = inspect.getmodule(plugin.create)
        raise table.error(
            None,
            f"the {kind} plugin {quote(configured.type)} failed with {type(error).__name__}; "
            f"upgrade the package of {module.__name__ if module else 'that plugin'}",
        ) from error
