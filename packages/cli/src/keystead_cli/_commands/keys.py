"""Making keys, looking at them, and saying who may use them."""

from __future__ import annotations

from typing import Any

import attrs
import click

import keystead
from keystead import spi
from keystead_cli._command_classes import Option, command, options
from keystead_cli._connection import client, open_key
from keystead_cli._options import (
    UINT32,
    algorithm_option,
    json_option,
    key_argument,
    label_option,
    operations_option,
    output_options,
    provider_option,
    seconds,
    version_option,
)
from keystead_cli._output import open_output
from keystead_cli._reports import duration, print_fields, print_json, print_table, report
from keystead_cli._terminal import note
from keystead_cli._undo_hints import kept_until, report_change, undo_hints

_KEEP_VALID = "Let older versions still sign, MAC and encrypt after a rotation."
_PROTECTED = "Refuse to delete or destroy the key."

exportable_option = click.option(
    "--exportable", is_flag=True, help="Allow export. It cannot be allowed later."
)
new_key_options = options(
    provider_option,
    operations_option("Allow only these operations. Default: all that the algorithm has."),
    exportable_option,
    click.option("--keep-valid", is_flag=True, help=_KEEP_VALID),
    click.option("--protected", is_flag=True, help=_PROTECTED),
    label_option,
)


def _rotate_every_option(help: str) -> Option:
    return click.option("--rotate-every", type=seconds, metavar="DURATION", help=help)


def report_new_key(as_json: bool, done: str, info: keystead.KeyInfo) -> None:
    kind = "key" if any(version.has_secret for version in info.versions) else "public key"
    sentence = f"{done} the {info.algorithm} {kind} {info.name!r} in {info.provider!r}."
    if info.origin == "slot":
        sentence += " It replaces any earlier key of that slot."
    newest = attrs.evolve(info, set_aside=info.set_aside[:1])
    report_change(as_json, info, sentence, undo_hints([], [newest]))


def note_version_number(key: keystead.Key, version: int | str | None, command: str) -> None:
    """Ciphertexts name their version, so an import needs the number that an export omits."""
    algorithm = spi.find_algorithm(key.algorithm)
    if algorithm and algorithm.family in ("aead", "hkdf"):
        for each in key.info().versions:
            named = each.active if version is None else version in (each.number, each.id)
            if named and each.number != 1:
                note(f"this is version {each.number}; {command} it with --number {each.number}")


def _state(key: keystead.KeyInfo) -> list[str]:
    """What is out of use, in few words, with the date of what is erased first."""
    words = ["disabled"] * key.disabled
    whole = [item for item in key.set_aside if item.what == "key"]
    if items := whole or sorted(key.set_aside, key=lambda item: (not item.until, item.until)):
        more = f" and {len(items) - 1} more" if items[1:] else ""
        what = "deleted," if whole else f"{items[0].description}{more}"
        words.append(f"{what} set aside {kept_until(items[0])}")
    return words


def _print_keys(keys: list[keystead.KeyInfo]) -> None:
    def row(key: keystead.KeyInfo) -> tuple[object, ...]:
        active = next((version.number for version in key.versions if version.active), None)
        return key.name, key.algorithm, key.provider, active, key.origin, _state(key)

    columns = 6 if any(key.disabled or key.set_aside for key in keys) else 5
    headings = ("NAME", "ALGORITHM", "PROVIDER", "ACTIVE", "ORIGIN", "NOTES")
    print_table(headings[:columns], (row(key)[:columns] for key in keys))


def print_versions(key: keystead.KeyInfo) -> None:
    aside = {item.version for item in key.set_aside if item.what in ("version", "secret")}

    def row(version: keystead.VersionInfo) -> tuple[object, ...]:
        remarks = {
            "active": version.active,
            "destroyed": version.destroyed,
            "set aside": version.number in aside,
            "no secret": not (version.has_secret or version.destroyed or version.number in aside),
            f"kid {version.alias}": version.alias,
        }
        notes = [remark for remark, holds in remarks.items() if holds]
        return (
            *(version.number, version.status, version.valid_from),
            *(version.provider, version.id, notes),
        )

    headings = ("VERSION", "STATUS", "VALID FROM", "PROVIDER", "ID", "NOTES")
    print_table(headings, map(row, key.versions), state=1)
    if key.set_aside:
        print()
        rows = ((item.description, kept_until(item), item.undo) for item in key.set_aside)
        print_table(("SET ASIDE", "KEPT", "TO UNDO"), rows)


@command(
    "create",
    """
    keystead key create orders -a AES-256-GCM --rotate-every 90d
    keystead key create release -a ECDSA-P256 --provider hardware
    """,
)
@click.argument("name")
@algorithm_option(
    "The algorithm, such as AES-256-GCM. `keystead provider list` shows all.", required=True
)
@new_key_options
@_rotate_every_option("Rotate on a schedule, such as 90d.")
@json_option
def create(name: str, algorithm: str, as_json: bool, **settings: Any) -> None:
    """Make a key, or provision a slot."""
    with client(create_store=True) as ks:
        info = ks.create_key(name, algorithm, **settings).info()
    report_new_key(as_json, "Created", info)


@command("list", "keystead key list\nkeystead key list ssh/ --json")
@click.argument("prefix", default="")
@json_option
def list_(prefix: str, as_json: bool) -> None:
    """List the keys that you can reach, or those that start with PREFIX."""
    with client() as ks:
        keys = ks.keys(prefix)
    if as_json:
        print_json(keys)
    elif keys:
        _print_keys(keys)
    else:
        note(
            f"no key starts with {prefix!r}" if prefix else "no keys; see `keystead key create -h`"
        )


@command("show", "keystead key show orders\nkeystead key show alice:orders --json")
@key_argument
@click.option("--by-id", is_flag=True, help="NAME is the id of one of its versions.")
@json_option
def show(name: str, by_id: bool, as_json: bool) -> None:
    """Show a key's settings, grants and versions."""
    with client() as ks:
        info = (ks.key_by_id if by_id else ks.key)(name).info()
    if as_json:
        print_json(info)
        return
    print_fields(
        {
            "Name": info.name,
            "Algorithm": info.algorithm,
            "Provider": info.provider,
            "Origin": info.origin,
            "Owner": info.owner,
            "Operations": info.operations,
            "Exportable": info.exportable,
            "Disabled": info.disabled or None,
            "Deleted": info.deleted or None,
            "Protected": info.protected or None,
            "Rotates every": duration(info.rotate_every),
            "Keeps versions valid": info.keep_valid or None,
            "Produces from version": info.min_produce_version or None,
            "Accepts from version": info.min_accept_version or None,
            **{f"Label {label}": value for label, value in info.labels.items()},
            **{f"Granted to {identity}": words for identity, words in info.grants.items()},
        }
    )
    print()
    print_versions(info)


@command(
    "public",
    """
    keystead key public release -o release.pem
    keystead key public ssh/deploy --format openssh >> ~/.ssh/authorized_keys
    """,
)
@key_argument
@click.option(
    "--format",
    type=click.Choice(["pem", "der", "openssh", "jwk"], case_sensitive=False),
    help="The encoding. Default: pem.",
)
@version_option("Use this version, by number or id. Default: the active one.")
@output_options("Write to a file.", default="-")
@click.option("--json", "as_json", is_flag=True, help="The same as --format jwk.")
def public(
    name: str,
    format: str | None,
    version: int | str | None,
    output: str,
    force: bool,
    as_json: bool,
) -> None:
    """Print a key's public part."""
    if as_json and format not in (None, "jwk"):
        raise click.UsageError("--json means --format jwk; give one of them")
    format = "jwk" if as_json else format or "pem"
    with open_output(output, force=force, allow_terminal=format != "der") as sink:
        with open_key(name, version) as key:
            data = key.public_key(format)
        sink.write(data if format == "der" else data.rstrip(b"\n") + b"\n")


@command(
    "configure",
    """
    keystead key configure orders --rotate-every 30d --protected
    keystead key configure orders --operations decrypt --label team=payments
    """,
)
@key_argument
@operations_option("Keep only these operations. Only `key recover` gives the others back.")
@_rotate_every_option("Rotate on a schedule, such as 90d; 0 turns it off.")
@click.option("--keep-valid/--no-keep-valid", default=None, help=_KEEP_VALID)
@click.option("--protected/--no-protected", default=None, help=_PROTECTED)
@click.option(
    "--min-produce-version",
    type=UINT32,
    metavar="N",
    help="Older versions do not sign, MAC or encrypt; 0 turns it off.",
)
@click.option(
    "--min-accept-version",
    type=UINT32,
    metavar="N",
    help="Older versions do not verify or decrypt; 0 turns it off.",
)
@label_option
@click.option(
    "--remove-label", multiple=True, metavar="NAME", help="Remove this label. Repeat it for more."
)
@json_option
def configure(
    name: str,
    labels: dict[str, str] | None,
    remove_label: tuple[str, ...],
    as_json: bool,
    **settings: Any,
) -> None:
    """Change the settings that are given, and keep the others."""
    settings["labels"] = {**dict.fromkeys(remove_label), **(labels or {})} or None
    if all(value is None for value in settings.values()):
        raise click.UsageError("nothing to change; give a setting")
    with open_key(name) as key:
        before = key.info()
        key.configure(**settings)
        info = key.info()
    sentence = f"Changed the settings of {info.name!r}."
    report_change(as_json, info, sentence, undo_hints([before], [info]))


def _report_grants(as_json: bool, info: keystead.KeyInfo, identity: str) -> None:
    granted = ", ".join(info.grants.get(identity, ())) or "nothing"
    report(as_json, info, f"On {info.name!r}, {identity!r} is now granted: {granted}.")


@command("grant", "keystead key grant orders --to shop --operations encrypt,decrypt")
@key_argument
@click.option("--to", "identity", required=True, metavar="IDENTITY", help="Who may use it.")
@operations_option("What it may do, such as sign,verify or encrypt,decrypt.", required=True)
@json_option
def grant(name: str, identity: str, operations: list[str], as_json: bool) -> None:
    """Let another identity use a key.

    That identity calls the key OWNER:NAME.
    """
    with open_key(name) as key:
        key.grant(identity, operations)
        info = key.info()
    _report_grants(as_json, info, identity)


@command(
    "withdraw",
    """
    keystead key withdraw orders --from shop
    keystead key withdraw orders --from shop --operations decrypt
    """,
)
@key_argument
@click.option("--from", "identity", required=True, metavar="IDENTITY", help="Who loses the right.")
@operations_option("Only these operations. Default: all.")
@json_option
def withdraw(name: str, identity: str, operations: list[str] | None, as_json: bool) -> None:
    """Take back what was granted."""
    with open_key(name) as key:
        key.withdraw(identity, operations)
        info = key.info()
    _report_grants(as_json, info, identity)
