"""Where things are when the configuration does not say."""

import os
from pathlib import Path

import attrs

from keystead._model import lazy_attrs
from keystead._model.errors import ConfigError, quote

CONFIG_NAME = "keystead.toml"
DEFAULT_TRANSPORT_TYPE = "unixsocket"
SOCKET_NAME = "keystead.sock"
STORE_NAME = "store.db"
ConfigPath = str | os.PathLike[str] | None


@lazy_attrs.frozen
class Places:
    config: Path
    state: Path
    seal_key: Path
    audit: Path
    runtime: Path
    config_was_named: bool = False


SYSTEM = Places(
    Path("/etc/keystead") / CONFIG_NAME,
    Path("/var/lib/keystead"),
    Path("/etc/keystead/seal.key"),
    Path("/var/log/keystead"),
    Path("/run/keystead"),
)


def path_from_environment(variable: str) -> Path | None:
    value = os.environ.get(variable, "").strip()
    return Path(os.path.expanduser(value)).absolute() if value else None


def _home(folder: Path) -> Places:
    return Places(folder / CONFIG_NAME, folder, folder / "seal.key", folder / "audit", folder)


def _user() -> Places:
    def xdg(variable: str, default: str) -> Path:
        value = os.environ.get(variable, "")
        folder = value if os.path.isabs(value) else os.path.expanduser(default)
        if not os.path.isabs(folder):
            raise ConfigError("this user has no home folder; set KEYSTEAD_HOME")
        return Path(folder) / "keystead"

    config = xdg("XDG_CONFIG_HOME", "~/.config")
    state = xdg("XDG_STATE_HOME", "~/.local/state")
    return Places(
        config / CONFIG_NAME,
        xdg("XDG_DATA_HOME", "~/.local/share"),
        config / "seal.key",
        state / "audit",
        xdg("XDG_RUNTIME_DIR", str(state.parent)),
    )


def _default() -> Places:
    system = os.path.exists(SYSTEM.config.parent)
    try:
        user = _user()
    except ConfigError:
        if system:
            return SYSTEM
        raise
    mine = os.path.exists(user.config) or os.path.exists(user.state)
    return SYSTEM if system and not mine else user


def find_places(config: ConfigPath = None) -> Places:
    """`config` is a configuration file, or a folder that stands for KEYSTEAD_HOME."""
    file = path_from_environment("KEYSTEAD_CONFIG")
    if config is not None:
        file = Path(os.path.expanduser(config)).absolute()
        if os.path.isdir(file):
            return _home(file)
    if home := path_from_environment("KEYSTEAD_HOME"):
        if os.path.isfile(home):
            raise ConfigError(f"KEYSTEAD_HOME is the file {quote(home)}; set it to a folder")
        places = _home(home)
    elif file is None:
        places = _default()
    elif file.parent == SYSTEM.config.parent:
        places = SYSTEM
    elif os.path.exists(file.with_name(STORE_NAME)):
        places = _home(file.parent)
    else:
        places = _user()
    return places if file is None else attrs.evolve(places, config=file, config_was_named=True)
