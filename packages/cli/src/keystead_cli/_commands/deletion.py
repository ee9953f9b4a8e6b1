"""Disabling, deleting and destroying keys, and recovering them."""

from __future__ import annotations

import shlex
import unicodedata

import click

import keystead
from keystead_cli._command_classes import command
from keystead_cli._commands.versions import describe_key
from keystead_cli._connection import at_version, open_key
from keystead_cli._options import json_option, key_argument, version_option
from keystead_cli._reports import cell, count, report
from keystead_cli._terminal import can_ask, printable
from keystead_cli._undo_hints import report_change, undo_hints

only_version_option = version_option("Only this version, by number or id.")


@command("disable", "keystead key disable orders")
@key_argument
@json_option
def disable(name: str, as_json: bool) -> None:
    """Refuse every use of a key, until it is enabled. Nothing is erased."""
    with open_key(name) as key:
        key.disable()
        info = key.info()
    report(as_json, info, f"Disabled {name!r}. To undo: keystead key enable {shlex.quote(name)}")


@command("enable", "keystead key enable orders")
@key_argument
@json_option
def enable(name: str, as_json: bool) -> None:
    """Let a disabled key be used again."""
    with open_key(name) as key:
        key.enable()
        info = key.info()
    report(as_json, info, f"Enabled {name!r}.")


def _hints_if_key_exists(key: keystead.Key, before: keystead.KeyInfo) -> list[str]:
    try:
        return undo_hints([before], [key.info()])
    except keystead.NotFound:
        return []


def _destroy_was_deferred(key: keystead.Key, version: int | str | None) -> bool:
    """Whether `require_wait` has turned destroying it into deleting it."""
    try:
        versions = key.info().versions
    except keystead.NotFound:
        return False
    named = (v for v in versions if version in (v.number, v.id, v.alias))
    return version is None or not all(each.destroyed for each in named)


def _last_use(deletion: keystead.Deletion) -> str:
    if deletion.last_used:
        return f"The key was last used at {cell(deletion.last_used)}, by this host's audit log."
    since = f" since {cell(deletion.searched_from)}" if deletion.searched_from else ""
    return f"The key was not used{since}, by this host's audit log."


@command("delete", "keystead key delete orders\nkeystead key delete orders --version 1")
@key_argument
@only_version_option
@json_option
def delete(name: str, version: int | str | None, as_json: bool) -> None:
    """Take a key out of use now, and erase it when the wait is over.

    The wait is 30 days, or `wait` under [deletion]. Until then `key recover` brings it back.
    The command says when the key was last used.
    """
    with open_key(name) as key:
        before, deletion = key.info(), at_version(key, version).delete()
        hints = _hints_if_key_exists(key, before)
    fate = f"is erased after {cell(deletion.until)}" if deletion.until else "is erased"
    sentence = f"Deleted {describe_key(name, version)}, which {fate}. {_last_use(deletion)}"
    report_change(as_json, deletion, sentence, hints)


@command("recover", "keystead key recover orders\nkeystead key recover ssh/deploy --version 1")
@key_argument
@version_option("Make this version valid again, by number or id.")
@json_option
def recover(name: str, version: int | str | None, as_json: bool) -> None:
    """Bring back what was set aside.

    That is a deleted key, operations that were taken away, a slot's previous key, or what a
    migration left behind. `key show` lists it all. A revocation is final.
    """
    with open_key(name) as key:
        before = key.info()
        key.recover(version)
        info = key.info()
    left = {(item.description, item.version) for item in info.set_aside}
    back = [i.description for i in before.set_aside if (i.description, i.version) not in left]
    hints = undo_hints([before], [info])
    if info.disabled:
        hints.append(f"It is still disabled; see keystead key enable {shlex.quote(name)}")
    if isinstance(version, int) and version < max(
        info.min_accept_version, info.min_produce_version
    ):
        hints.append("It is below a minimum version, which `keystead key configure` lowers.")
    sentence = f"Recovered {describe_key(name, version)}" + (
        f": {'; '.join(back)}." if back else "."
    )
    report_change(as_json, info, sentence, hints)


def _confirm(name: str, version: int | str | None) -> None:
    if not can_ask():
        raise click.UsageError(f"destroying {describe_key(name, version)} is for good; add --yes")
    with open_key(name) as key:  # closed again, so that the store is not held while one thinks
        at_version(key, version)
        info = key.info()
    extent = f", {count(len(info.versions), 'version')}" if version is None else ""
    click.echo(
        printable(
            f"This destroys {describe_key(name, version)} ({info.algorithm}{extent}) for good."
        ),
        err=True,
    )
    typed = click.prompt("Type the key's name to go on", default="", show_default=False, err=True)
    # Terminals differ in how they compose accented letters.
    if unicodedata.normalize("NFC", typed.strip()) != unicodedata.normalize("NFC", name):
        raise click.ClickException("that is not the key's name; nothing was destroyed")


@command("destroy", "keystead key destroy scratch --yes\nkeystead key destroy orders --version 1")
@key_argument
@only_version_option
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
@json_option
def destroy(name: str, version: int | str | None, yes: bool, as_json: bool) -> None:
    """Remove a key's secret, for good.

    What it encrypted can never be read again. `key delete` waits, and can be undone. Without
    --yes, you confirm by typing the key's name at a terminal.
    """
    if not yes:
        _confirm(name, version)
    with open_key(name) as key:
        before = key.info()
        at_version(key, version).destroy()
        waiting = _destroy_was_deferred(key, version)
        hints = _hints_if_key_exists(key, before)
    answer = {"name": name, "version": version, "destroyed": not waiting}
    sentence = f"Destroyed {describe_key(name, version)}."
    if waiting:
        sentence = (
            f"Deleted {describe_key(name, version)}, and erased nothing yet: require_wait is set."
        )
    report_change(as_json, answer, sentence, hints)
