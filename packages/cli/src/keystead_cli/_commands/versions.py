"""A key's life: rotating, retiring and moving its versions."""

from __future__ import annotations

import shlex
from datetime import datetime

import click

from keystead_cli._command_classes import Command, command
from keystead_cli._connection import at_version, open_key
from keystead_cli._options import (
    json_option,
    key_argument,
    provider_option,
    valid_from_option,
    version_option,
)
from keystead_cli._reports import cell
from keystead_cli._undo_hints import report_change, undo_hints


def describe_key(name: str, version: int | str | None) -> str:
    return repr(name) if version is None else f"version {version} of {name!r}"


@command(
    "rotate",
    """
    keystead key rotate orders
    keystead key rotate release --valid-from 2d --provider hsm
    """,
)
@key_argument
@valid_from_option
@provider_option
@click.option(
    "--keep-valid", is_flag=True, help="Let the older versions still sign, MAC and encrypt."
)
@json_option
def rotate(
    name: str, valid_from: datetime | None, provider: str | None, keep_valid: bool, as_json: bool
) -> None:
    """Add a new version. The older ones still verify and decrypt."""
    with open_key(name) as key:
        before = key.info()
        new = key.rotate(valid_from=valid_from, provider=provider, keep_valid=keep_valid)
        hints = undo_hints([before], [key.info()])
    report_change(
        as_json,
        new,
        f"Added {describe_key(name, new.number)} in {new.provider!r}, "
        f"valid from {cell(new.valid_from)}.",
        hints,
    )


def _status_command(method: str, status: str, help: str) -> Command:
    @command(method, f"keystead key {method} orders --version 1")
    @key_argument
    @version_option("The version, by number or id.", required=True)
    @json_option
    def set_status(name: str, version: int | str, as_json: bool) -> None:
        with open_key(name) as key:
            before = key.info()
            getattr(key.version(version), method)()
            info = key.info()
        hints = undo_hints([before], [info])
        if status == "expired" and not hints:
            words = shlex.join([name, "--version", str(version)])
            hints = [f"To undo: keystead key recover {words}"]
        report_change(as_json, info, f"Version {version} of {name!r} is {status}.", hints)

    set_status.help = help
    return set_status


retain = _status_command(
    "retain", "retained", "Let a version verify and decrypt, and nothing more."
)
expire = _status_command("expire", "expired", "Take a version out of use.")
revoke = _status_command(
    "revoke", "revoked", "Take a version that cannot be trusted out of use, for good."
)


@command("migrate", "keystead key migrate orders --to hsm")
@key_argument
@click.option("--to", "provider", required=True, metavar="P", help="The provider to move to.")
@version_option("Only this version, by number or id.")
@json_option
def migrate(name: str, provider: str, version: int | str | None, as_json: bool) -> None:
    """Move a key to another provider. Safe to interrupt and run again."""
    with open_key(name) as key:
        before = key.info()
        at_version(key, version).migrate(provider)
        info = key.info()
    sentence = f"Moved {describe_key(name, version)} to {provider!r}."
    report_change(as_json, info, sentence, undo_hints([before], [info]))
