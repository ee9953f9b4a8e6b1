"""encrypt, decrypt and rewrap."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import click

import keystead
from keystead_cli._command_classes import command
from keystead_cli._connection import client, find_or_create
from keystead_cli._input import PART_BYTES, Input, associated_data
from keystead_cli._options import (
    aad_options,
    file_argument,
    json_option,
    key_argument,
    output_options,
)
from keystead_cli._output import (
    Output,
    check_json,
    descriptor_of,
    is_same_file,
    is_stdout,
    open_output,
)
from keystead_cli._reports import report

_BOX_BYTES = 17 * PART_BYTES  # the engine has the exact limit
_AEAD_BOX = b"\x01"  # an encrypted file starts otherwise

box_option = click.option(
    "--box",
    is_flag=True,
    help="Use a box, not the file format: one ciphertext as Key.encrypt makes it, of up to 16 MiB.",
)


def _as_box(source: Input) -> bytes:
    return source.read_all("one ciphertext", _BOX_BYTES)


@contextlib.contextmanager
def _open_conversion(
    done: str,
    name: str,
    file: str,
    output: str,
    force: bool,
    as_json: bool,
    *,
    create: bool = False,
    plaintext: bool = False,
) -> Iterator[tuple[keystead.Key, Input, Output]]:
    check_json(as_json, output)
    with Input(file) as source:
        if descriptor_of(output) is not None and is_same_file(output, source.status):
            raise click.UsageError("the output is redirected to the input; use -o and --force")
        with (
            open_output(output, force=force, private=plaintext, allow_terminal=plaintext) as sink,
            client(create_store=create) as ks,
        ):
            if sink.at_terminal:
                source.hide_progress()
            # The key's part ends with the header, and the next in a pipeline may need the store.
            sink.before_writing = ks.close
            yield find_or_create(ks, name, "AES-256-GCM" if create else None), source, sink
    if not is_stdout(output):
        answer = {"key": name, "file": file, "output": output}
        report(as_json, answer, f"{done} {file!r} with {name!r}: {output}")


@command(
    "encrypt",
    """
    keystead encrypt backups dump.sql -o dump.sql.enc --create
    pg_dump shop | keystead encrypt backups - -o shop.enc --aad shop
    """,
)
@key_argument
@file_argument
@output_options("Where the encrypted file goes.", required=True)
@click.option("--create", is_flag=True, help="Make an AES-256-GCM key, and a store, if missing.")
@aad_options
@box_option
@json_option
def encrypt(
    name: str,
    file: str,
    output: str,
    force: bool,
    create: bool,
    aad: str | None,
    aad_file: str | None,
    box: bool,
    as_json: bool,
) -> None:
    """Encrypt a file of any size, in constant memory."""
    data = associated_data(aad, aad_file)
    job = _open_conversion("Encrypted", name, file, output, force, as_json, create=create)
    with job as (key, source, sink):
        if box:
            sink.write(key.encrypt(_as_box(source), aad=data))
        else:
            key.encrypt_stream(source, sink, aad=data)


@command(
    "decrypt",
    """
    keystead decrypt backups dump.sql.enc -o dump.sql
    keystead decrypt backups shop.enc -o - --aad shop | psql shop
    """,
)
@key_argument
@file_argument
@output_options("Where the plaintext goes, with mode 0600.", required=True)
@aad_options
@box_option
@json_option
def decrypt(
    name: str,
    file: str,
    output: str,
    force: bool,
    aad: str | None,
    aad_file: str | None,
    box: bool,
    as_json: bool,
) -> None:
    """Decrypt a file.

    An output file appears only if all of the input is authentic. A pipe gets each 64 KiB once it
    is authenticated, so check the exit status: the input may have been truncated.

    An AEAD box is recognized. An RSA box needs --box.
    """
    data = associated_data(aad, aad_file)
    job = _open_conversion("Decrypted", name, file, output, force, as_json, plaintext=True)
    with job as (key, source, sink):
        if box or source.starts_with(_AEAD_BOX):
            sink.write(key.decrypt(_as_box(source), aad=data))
        else:
            key.decrypt_stream(source, sink, aad=data)


@command(
    "rewrap",
    """
    keystead rewrap backups old.enc -o new.enc
    keystead rewrap backups dump.sql.enc -o dump.sql.enc --force
    """,
)
@key_argument
@file_argument
@output_options("Where the file goes; FILE itself with --force.", required=True)
@aad_options
@box_option
@json_option
def rewrap(
    name: str,
    file: str,
    output: str,
    force: bool,
    aad: str | None,
    aad_file: str | None,
    box: bool,
    as_json: bool,
) -> None:
    """Move an encrypted file to the key's newest version.

    Only a file's header changes, so only a box needs its associated data. The plaintext is never
    shown. An AEAD box is recognized, and an RSA box needs --box.
    """
    data = associated_data(aad, aad_file)
    with _open_conversion("Rewrapped", name, file, output, force, as_json) as (key, source, sink):
        if box or source.starts_with(_AEAD_BOX):
            sink.write(key.rewrap(_as_box(source), aad=data))
        else:
            key.rewrap_stream(source, sink)
