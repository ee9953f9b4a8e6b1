"""A command's client: connected to the daemon if one is up, else with the store opened here."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import click

import keystead
from keystead_cli import _passphrases
from keystead_cli._command_classes import global_option
from keystead_cli._terminal import can_ask, log_to_stderr, note

R = TypeVar("R")

ANSWER_SECONDS = 30.0
STORE_SECONDS = 15.0  # for each process that holds the store in turn
_TRY_SECONDS = 1.0  # after which the daemon is tried again


def connect() -> keystead.Client:
    """Connect to the daemon, and never fall back to opening the store."""
    timeout = global_option("timeout") or ANSWER_SECONDS
    return keystead.connect(
        global_option("address"), timeout=timeout, config=global_option("config")
    )


def run_locally(call: Callable[[str | None], R], *, daemon: bool = False, new: bool = False) -> R:
    """Run the engine here. `call` gets the store's passphrase, which is asked for if need be."""
    context = click.get_current_context()
    if global_option("address"):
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
    """Keep the store's passphrase for `run_locally`, which then does not ask for it."""
    if passphrase is not None:
        click.get_current_context().meta["keystead.passphrase"] = passphrase
    return passphrase


def _open(create_store: bool) -> keystead.Client:
    def attempt(create: bool) -> keystead.Client:
        config = global_option("config")
        return run_locally(
            lambda typed: keystead.open(config, passphrase=typed, create=create, wait=_TRY_SECONDS),
            new=create,
        )

    try:
        return attempt(create=False)  # first, since only a new passphrase is asked for twice
    except (keystead.StoreBusy, keystead.PassphraseNeeded):
        raise
    except keystead.StoreError:
        # A new store would not know the token.
        if not create_store or "KEYSTEAD_TOKEN" in os.environ:
            raise
    return attempt(create=True)  # which refuses where a store seems to be lost or damaged


def connect_or_open(*, create_store: bool = False) -> tuple[keystead.Client, bool]:
    """A client, and whether a daemon is behind it. With `create_store` a missing store is made."""
    holder, deadline = None, 0.0
    while True:  # whoever holds the store may be a daemon that is about to listen
        try:
            return connect(), True
        except keystead.Unavailable:
            # The local store may not be the one that the named daemon serves.
            if global_option("address") or os.environ.get("KEYSTEAD_ADDRESS", "").strip():
                raise
        try:
            return _open(create_store), False
        except keystead.StoreBusy as busy:
            if holder is None and can_ask():
                note(f"waiting: {busy}")
            if str(busy) != holder:  # the message names the holder; a new one restarts the wait
                holder, deadline = (
                    str(busy),
                    time.monotonic() + (global_option("timeout") or STORE_SECONDS),
                )
            elif time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def client(*, create_store: bool = False) -> keystead.Client:
    return connect_or_open(create_store=create_store)[0]


def at_version(key: keystead.Key, version: int | str | None) -> keystead.Key:
    return key if version is None else key.version(version)


@contextlib.contextmanager
def open_key(name: str, version: int | str | None = None) -> Iterator[keystead.Key]:
    with client() as ks:
        yield at_version(ks.key(name), version)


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
