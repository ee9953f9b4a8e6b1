"""What a command loads, which decides how quickly it starts. A daemon loads it all beforehand."""

import subprocess
import sys

import pytest

from support.daemon import Daemon

pytestmark = pytest.mark.slow

# Logs each module that is imported, and each class for which attrs generates code.
WATCHED = """
import os, sys
log = os.open(os.environ["LOADED"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)

class Watcher:
    def find_spec(self, name, *_):
        os.write(log, f"{name}\\n".encode())

def on_event(event, arguments):
    if event == "compile" and str(arguments[1]).startswith("<attrs generated"):
        os.write(log, f"class {arguments[1].split()[-1].strip('>')}\\n".encode())

sys.meta_path.insert(0, Watcher())
sys.addaudithook(on_event)
import keystead_cli
keystead_cli.main()
"""
COMMAND = [sys.executable, "-c", WATCHED]
EVERYDAY = [
    "sign signing data -o -",
    "verify signing data",
    "encrypt cipher data -o -",
    "decrypt cipher data.box -o -",
    "mac hmac data",
    "key list",
    "key show signing",
    "status",
]
NEVER = ["asyncio", "importlib.metadata", "jwt", "mnemonic", "opentelemetry", "rich", "tomllib"]
DAEMON = ["keystead._sockets.event_loop", "keystead._host.daemon", "keystead_unixsocket._server"]
ENGINE = ["keystead._host", "keystead._kernel", "keystead._storage", "logging", "sqlite3"]


@pytest.fixture(scope="module")
def homes():
    """One with a daemon and one without, each with the same keys and files."""
    with Daemon().start() as served, Daemon() as alone:
        for home in served, alone:
            (home.home / "data").write_text("an order")
            for words in (
                "sign signing data --create",
                "encrypt cipher data --create -o data.box",
                "key create hmac -a HMAC-SHA256",
            ):
                home.run(*words.split(), cwd=home.home).check_returncode()
        yield served, alone


def loaded_by(home, words):
    (log := home.home / "loaded").unlink(missing_ok=True)
    env = home.env | {"LOADED": str(log)}
    done = subprocess.run([*COMMAND, *words.split()], env=env, cwd=home.home, capture_output=True)
    assert done.returncode == 0, done.stderr
    return set(log.read_text().splitlines())


def classes(loaded):
    return sorted(name for name in loaded if name.startswith("class keystead"))


@pytest.mark.parametrize("words", ["--version", "--help", "key --help", "sign --help"])
def test_help_loads_no_client(homes, words):
    loaded = loaded_by(homes[0], words)
    assert "keystead_cli._root" in loaded
    assert not loaded & {*NEVER, *ENGINE, "keystead._client", "cryptography", "pluggy", "socket"}
    assert not classes(loaded)


@pytest.mark.parametrize("words", EVERYDAY)
def test_with_a_daemon_a_command_loads_only_a_client(homes, words):
    loaded = loaded_by(homes[0], words)
    assert "keystead_unixsocket._client" in loaded
    assert not loaded & {
        *NEVER,
        *DAEMON,
        *ENGINE,
        "hashlib",
        "keystead._config.settings",
        "keystead._model.algorithms",
    }
    assert ("cryptography" in loaded) == ("crypt " in words)  # files are encrypted by the client
    assert 0 < len(classes(loaded)) <= 12, classes(loaded)


@pytest.mark.parametrize("words", EVERYDAY)
def test_without_a_daemon_a_command_loads_no_server_and_no_management(homes, words):
    loaded = loaded_by(homes[1], words)
    assert "keystead._host.engine" in loaded
    unused = [
        "keystead._host.management_routes",
        "keystead._features.backup",
        "msgspec",
        "tempfile",
    ]
    assert not loaded & {*NEVER, *DAEMON, *unused}
    assert len(classes(loaded)) <= 50, classes(loaded)


@pytest.mark.parametrize("workers", ["1", "2"])
def test_a_daemons_first_requests_wait_for_no_handler_and_no_class(make_daemon, tmp_path, workers):
    log = tmp_path / "loaded"
    daemon = make_daemon(env={"LOADED": log}).start("--workers", workers, command=COMMAND)
    before = len(log.read_text())
    with daemon.connect() as ks:
        for algorithm, use in ("HMAC-SHA256", "mac"), ("AES-256-GCM", "encrypt"):
            key = ks.create_key(use, algorithm)
            assert getattr(key, use)(b"data")
            key.rotate()
        assert len(list(ks.keys())) == 2
        ks.create_identity("app")
        assert ks.status().ready
    later = log.read_text()[before:].splitlines()
    assert not [name for name in later if "keystead" in name or "cryptography" in name]
