"""Reaching the keys: through the daemon when one is up, and else in this process."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import click

import keystead
from keystead_cli import _passphrases
from keystead_cli._declaring import setting
from keystead_cli._terminal import can_ask, log_to_stderr, note

R = TypeVar("R")

ANSWER_SECONDS = 30.0
STORE_SECONDS = 15.0  # for each process that holds the store in turn
_TRY_SECONDS = 1.0


def connect() -> keystead.Client:
    """The daemon, and nothing in its place."""
    timeout = setting("timeout") or ANSWER_SECONDS
    return keystead.connect(setting("address"), timeout=timeout, config=setting("config"))


def locally(call: Callable[[str | None], R], *, daemon: bool = False, new: bool = False) -> R:
    """Run the engine here. `call` gets the store's passphrase, which is asked for if need be."""
    context = click.get_current_context()
    if setting("address"):
        raise click.UsageError("this command works on the local store; leave --address out")
    if not context.meta.get("keystead.logging"):
        context.meta["keystead.logging"] = True
        context.call_on_close(log_to_stderr(daemon=daemon))
    try:
        return call(context.meta.get("keystead.passphrase"))
    except keystead.PassphraseNeeded:
        if "keystead.passphrase" in context.meta or not can_ask():
            raise
    prompt = f"{'New passphrase' if new else 'Passphrase'} of the store"
    passphrase = context.meta["keystead.passphrase"] = _passphrases.ask(prompt, new=new)
    return call(passphrase)


def remember_passphrase(passphrase: str | None) -> str | None:
    """The store's, for `locally`."""
    if passphrase is not None:
        click.get_current_context().meta["keystead.passphrase"] = passphrase
    return passphrase


def _open(set_up: bool) -> keystead.Client:
    def attempt(create: bool) -> keystead.Client:
        config = setting("config")
        return locally(
            lambda typed: keystead.open(config, passphrase=typed, create=create, wait=_TRY_SECONDS),
            new=create,
        )

    try:
        return attempt(create=False)  # first, since only a new passphrase is asked for twice
    except (keystead.StoreBusy, keystead.PassphraseNeeded):
        raise
    except keystead.StoreError:
        if not set_up or "KEYSTEAD_TOKEN" in os.environ:  # a new store would not know the token
            raise
    return attempt(create=True)  # which refuses where a store seems to be lost or damaged


def reach(*, set_up: bool = False) -> tuple[keystead.Client, bool]:
    """A client, and whether a daemon is behind it. With `set_up` a missing store is made."""
    holder, deadline = None, 0.0
    while True:  # whoever holds the store may be a daemon that is about to listen
        try:
            return connect(), True
        except keystead.Unavailable:
            if setting("address") or os.environ.get("KEYSTEAD_ADDRESS", "").strip():
                raise
        try:
            return _open(set_up), False
        except keystead.StoreBusy as busy:
            if holder is None and can_ask():
                note(f"waiting: {busy}")
            if str(busy) != holder:  # a queue of commands that moves is worth waiting in
                holder, deadline = (
                    str(busy),
                    time.monotonic() + (setting("timeout") or STORE_SECONDS),
                )
            elif time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def client(*, set_up: bool = False) -> keystead.Client:
    return reach(set_up=set_up)[0]


def pinned(key: keystead.Key, version: int | str | None) -> keystead.Key:
    return key if version is None else key.version(version)


@contextlib.contextmanager
def open_key(name: str, version: int | str | None = None) -> Iterator[keystead.Key]:
    with client() as ks:
        yield pinned(ks.key(name), version)


def find_or_create(ks: keystead.Client, name: str, algorithm: str | None) -> keystead.Key:
    """The key of this name. Given an algorithm, a missing one is created."""
    try:
        return ks.key(name)
    except keystead.NotFound:
        if algorithm is None:
            raise
    try:
        key = ks.create_key(name, algorithm, replace=False)
    except keystead.AlreadyExists:  # another command was quicker
        return ks.key(name)
    note(f"created the {key.algorithm} key {key.name!r}")
    return key
