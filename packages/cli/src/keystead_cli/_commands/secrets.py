"""The commands whose answer is a secret for the caller: random, derived or agreed bytes."""

from __future__ import annotations

import base64
import os
from collections.abc import Callable
from typing import Any

import click

import keystead
from keystead_cli._command_classes import command, options
from keystead_cli._connection import client, open_key
from keystead_cli._input import associated_data, read_small
from keystead_cli._options import (
    FILE,
    aad_options,
    file_argument,
    hkdf_options,
    key_argument,
    output_options,
    provider_option,
    version_option,
)
from keystead_cli._output import is_stdout, open_output
from keystead_cli._reports import print_json

secret_output_options = options(
    click.option(
        "--format", type=click.Choice(["hex", "base64", "raw"]), help="The encoding. Default: hex."
    ),
    output_options("Write the secret to a file, with mode 0600.", default="-"),
    click.option("--json", "as_json", is_flag=True, help="Print JSON, with `format` and `value`."),
)
length_option = click.option(
    "--length",
    type=click.IntRange(1),
    default=32,
    metavar="N",
    help="The length in bytes. Default: 32.",
)
ciphertext_option = click.option(
    "--ciphertext", type=FILE, required=True, metavar="FILE", help="Where the ciphertext goes."
)
use_version_option = version_option("Use this version, by number or id.")


def _write_secret(
    make: Callable[[], bytes], format: str | None, output: str, force: bool, as_json: bool
) -> None:
    format = format or "hex"
    if as_json and (format == "raw" or not is_stdout(output)):
        raise click.UsageError("--json prints text; leave out -o and --format raw")
    with open_output(output, force=force, private=True, allow_terminal=format != "raw") as sink:
        secret = make()
        text = secret.hex() if format == "hex" else base64.b64encode(secret).decode()
        if as_json:
            print_json({"format": format, "value": text})
        else:
            sink.write(secret if format == "raw" else f"{text}\n".encode())


def _write_key_secret(
    name: str, version: int | str | None, use: Callable[[keystead.Key], bytes], **how: Any
) -> None:
    def make() -> bytes:
        with open_key(name, version) as key:
            return use(key)

    _write_secret(make, **how)


def _write_secret_and_ciphertext(
    name: str, use: Callable[[keystead.Key], tuple[bytes, bytes]], path: str, **how: Any
) -> None:
    """The ciphertext is on disk before the secret is shown, so the secret can be had again."""
    both = (path, how["output"])
    if all(map(is_stdout, both)) or len(set(map(os.path.realpath, both))) == 1:
        raise click.UsageError("the secret and the ciphertext would mix; name a file for each")

    def make() -> bytes:
        with open_output(path, force=how["force"]) as sink:
            with open_key(name) as key:
                secret, ciphertext = use(key)
            sink.write(ciphertext)
        return secret

    _write_secret(make, **how)


@command("random", "keystead random\nkeystead random 64 --format raw --provider hsm -o seed.bin")
@click.argument("count", type=click.IntRange(1), default=32)
@provider_option
@secret_output_options
def random(count: int, provider: str | None, **how: Any) -> None:
    """Print COUNT random bytes: 32 by default, and up to 1 MiB."""

    def make() -> bytes:
        with client() as ks:
            return ks.random(count, provider=provider)

    _write_secret(make, **how)


@command("data-key", "keystead data-key orders --ciphertext key.box --format raw -o key.bin")
@key_argument
@ciphertext_option
@length_option
@aad_options
@secret_output_options
def data_key(
    name: str, ciphertext: str, length: int, aad: str | None, aad_file: str | None, **how: Any
) -> None:
    """Print a fresh key for envelope encryption.

    `keystead decrypt` gives its bytes back from the ciphertext.
    """
    data = associated_data(aad, aad_file)
    _write_secret_and_ciphertext(
        name, lambda key: key.data_key(length, aad=data), ciphertext, **how
    )


@command("derive", "keystead derive master --info tenant-7 --length 16")
@key_argument
@length_option
@hkdf_options
@use_version_option
@secret_output_options
def derive(
    name: str, length: int, salt: bytes, info: bytes, version: int | str | None, **how: Any
) -> None:
    """Print bytes derived by HKDF."""
    _write_key_secret(name, version, lambda key: key.derive(length, salt=salt, info=info), **how)


@command("agree", "keystead agree mine theirs.pem")
@key_argument
@file_argument
@use_version_option
@secret_output_options
def agree(name: str, file: str, version: int | str | None, **how: Any) -> None:
    """Print the X25519 or ECDH secret shared with the public key in FILE."""
    peer = read_small(file, "a public key")
    _write_key_secret(name, version, lambda key: key.agree(peer), **how)


@command("encapsulate", "keystead encapsulate theirs --ciphertext secret.kem")
@key_argument
@ciphertext_option
@secret_output_options
def encapsulate(name: str, ciphertext: str, **how: Any) -> None:
    """Print a fresh secret for the holder of an ML-KEM key."""
    _write_secret_and_ciphertext(name, keystead.Key.encapsulate, ciphertext, **how)


@command("decapsulate", "keystead decapsulate mine secret.kem")
@key_argument
@file_argument
@use_version_option
@secret_output_options
def decapsulate(name: str, file: str, version: int | str | None, **how: Any) -> None:
    """Print the secret in an ML-KEM ciphertext."""
    ciphertext = read_small(file, "a ciphertext")
    _write_key_secret(name, version, lambda key: key.decapsulate(ciphertext), **how)
