"""sign, verify and mac."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import click

import keystead
from keystead_cli._command_classes import command, options
from keystead_cli._connection import client, find_or_create, open_key
from keystead_cli._input import Input, read_small
from keystead_cli._options import (
    FILE,
    file_argument,
    hash_option,
    hex_bytes,
    json_option,
    key_argument,
    output_options,
    version_option,
)
from keystead_cli._output import check_json, is_same_file, is_stdout, open_output
from keystead_cli._reports import print_json, report

scheme_options = options(
    hash_option,
    click.option(
        "--padding",
        type=click.Choice(["pkcs1v15", "pss"], case_sensitive=False),
        help="The padding, for RSA. Default: pkcs1v15.",
    ),
)


def _run_stream(stream: keystead.Stream, source: Input) -> bytes:
    with stream:
        for part in source.parts():
            stream.update(part)
        return stream.finalize()


def _verify(
    key: keystead.Key, signature: bytes, source: Input, hash: str | None, padding: str | None
) -> None:
    if source.whole is not None:
        key.verify(signature, source.whole, hash=hash, padding=padding)
    else:
        _run_stream(key.verify_stream(signature, hash=hash, padding=padding), source)


def _signer_of(
    path: str, name: str, source: Input, hash: str | None, padding: str | None
) -> keystead.Key | None:
    """The key, if `path` holds its active version's signature of `source`. Nothing is created."""
    with contextlib.suppress(keystead.Error):
        if os.path.isfile(path):
            signature = read_small(path, "a signature")
            with open_key(name) as key:
                _verify(key.version(), signature, source, hash, padding)
                return key
    return None


@contextlib.contextmanager
def _report_verification(as_json: bool, name: str, file: str, what: str) -> Iterator[None]:
    answer = {"key": name, "file": file}
    try:
        yield
    except keystead.InvalidSignature:
        if as_json:
            print_json({**answer, "valid": False})
        raise
    report(as_json, {**answer, "valid": True}, f"The {what} of {file!r} by {name!r} is valid.")


@command(
    "sign",
    """
    keystead sign release app.tar.gz --create
    keystead sign release app.tar.gz -o app.sig --hash sha512 --force
    tar c src | keystead sign release - -o src.sig
    """,
)
@key_argument
@file_argument
@output_options("Where the signature goes. Default: FILE.sig.")
@click.option("--create", is_flag=True, help="Make an ECDSA-P256 key, and a store, if missing.")
@scheme_options
@json_option
def sign(
    name: str,
    file: str,
    output: str | None,
    force: bool,
    create: bool,
    hash: str | None,
    padding: str | None,
    as_json: bool,
) -> None:
    """Sign a file.

    The signature is the standard bytes that OpenSSL reads. If the output already holds a valid
    signature of this file by the key's active version, it is left as it is.

    A file of any size takes constant memory. Ed25519 and Falcon are the exceptions: they need the
    whole message, and take up to 16 MiB.
    """
    if output is None:
        output = "-" if file == "-" else f"{file}.sig"
    check_json(as_json, output)
    with Input(file) as source, contextlib.ExitStack() as stack:
        if is_same_file(output, source.status):
            raise click.UsageError("the signature would overwrite the file; give -o another name")
        try:
            sink = stack.enter_context(open_output(output, force=force))
        except keystead.AlreadyExists:
            # Signing the same file again succeeds, so that a script can be run twice.
            if not (key := _signer_of(output, name, source, hash, padding)):
                raise
            outcome = f"{file!r} is already signed with {name!r}"
        else:
            with client(create_store=create) as ks:
                key = find_or_create(ks, name, "ECDSA-P256" if create else None)
                if source.whole is not None:
                    signature = key.sign(source.whole, hash=hash, padding=padding)
                else:
                    signature = _run_stream(key.sign_stream(hash=hash, padding=padding), source)
            sink.write(signature)
            outcome = f"Signed {file!r} with {name!r}"
    if not is_stdout(output):
        answer = {"key": name, "algorithm": key.algorithm, "file": file, "output": output}
        report(as_json, answer, f"{outcome}: {output}")


@command(
    "verify",
    """
    keystead verify release app.tar.gz
    keystead verify release app.tar.gz --signature app.sig --hash sha512
    """,
)
@key_argument
@file_argument
@click.option(
    "-s", "--signature", type=FILE, metavar="SIG", help="The signature file. Default: FILE.sig."
)
@scheme_options
@json_option
def verify(
    name: str,
    file: str,
    signature: str | None,
    hash: str | None,
    padding: str | None,
    as_json: bool,
) -> None:
    """Check a file's signature.

    The exit status is 0 only if it is valid.
    """
    if signature is None and file == "-":
        raise click.UsageError("standard input has no FILE.sig; give --signature")
    with _report_verification(as_json, name, file, "signature"), Input(file) as source:
        given = read_small(f"{file}.sig" if signature is None else signature, "a signature")
        with open_key(name) as key:
            _verify(key, given, source, hash, padding)


@command(
    "mac",
    """
    keystead mac webhook payload.json
    keystead mac webhook payload.json --verify "$(cat payload.mac)"
    """,
)
@key_argument
@file_argument
@click.option("--verify", "tag", type=hex_bytes, metavar="HEX", help="Check this tag instead.")
@version_option("Use this version, by number or id.")
@json_option
def mac(name: str, file: str, tag: bytes | None, version: int | str | None, as_json: bool) -> None:
    """Print a file's MAC in hex, or check one."""
    if tag is None:
        with Input(file) as source, open_key(name, version) as key:
            whole = source.whole
            tag = _run_stream(key.mac_stream(), source) if whole is None else key.mac(whole)
        report(as_json, {"key": name, "file": file, "mac": tag.hex()}, tag.hex())
        return
    with (
        _report_verification(as_json, name, file, "MAC"),
        Input(file) as source,
        open_key(name, version) as key,
    ):
        if source.whole is not None:
            key.verify_mac(tag, source.whole)
        else:
            _run_stream(key.verify_stream(tag), source)
