"""Backups as bytes, and stores to move them between."""

import contextlib
import io
import sqlite3

import keystead

PASSPHRASE = "correct horse"


def backup(client):
    sink = io.BytesIO()
    client.backup(sink, passphrase=PASSPHRASE)
    return sink.getvalue()


def restore(client, content, passphrase=PASSPHRASE):
    return client.restore(io.BytesIO(content), passphrase=passphrase)


def open_home(home, config):
    """The store in `home`, new or not, under this configuration."""
    home.mkdir(exist_ok=True)
    (home / "keystead.toml").write_text(config)
    return keystead.open(home)


@contextlib.contextmanager
def new_stores(folder):
    """Gives a function that opens a new store in this process, each under a seal of its own."""
    with contextlib.ExitStack() as stack:

        def new_store(config=""):
            home = folder / f"home{len(list(folder.iterdir()))}"
            home.mkdir()  # never one that was used before
            return stack.enter_context(open_home(home, config))

        yield new_store


def copy_online(source, target):
    with (
        contextlib.closing(sqlite3.connect(source)) as one,
        contextlib.closing(sqlite3.connect(target)) as other,
    ):
        one.backup(other)


def aside(key):
    return [(item.what, item.version) for item in key.info().set_aside]
