"""csr."""

from __future__ import annotations

from typing import Any

import click

import keystead
from keystead import spi
from keystead_cli._command_classes import command
from keystead_cli._connection import open_key
from keystead_cli._options import comma_list, hash_option, key_argument, output_options
from keystead_cli._output import open_output


def _hash(key: keystead.Key, name: str | None) -> Any:
    from cryptography.hazmat.primitives import hashes

    known = spi.find_algorithm(key.algorithm)
    own = known.hash if known else None
    if own is None:
        if name is not None:
            raise keystead.InvalidArgument(
                f"{key.algorithm} has no choice of hash; leave --hash out"
            )
        return None
    return getattr(hashes, (name or own).upper().replace("-", "_"))()


@command(
    "csr",
    """
    keystead csr web --subject CN=example.org --san example.org --san www.example.org
    keystead csr web --subject "/O=Example Ltd/CN=example.org" --san IP:192.0.2.1 -o web.csr
    """,
)
@key_argument
@click.option(
    "--subject",
    required=True,
    metavar="NAME",
    help="The subject, as CN=x,O=y (RFC 4514) or as /O=y/CN=x.",
)
@click.option(
    "--san",
    multiple=True,
    callback=comma_list,
    metavar="NAME",
    help="An alternative name: DNS:, IP:, email: or URI: and its value. The kind may be "
    "left out where the value shows it. Repeat it for more.",
)
@hash_option
@click.option(
    "--format", type=click.Choice(["pem", "der"]), default="pem", help="The encoding. Default: pem."
)
@output_options("Write to a file.", default="-")
def csr(
    name: str,
    subject: str,
    san: list[str] | None,
    hash: str | None,
    format: str,
    output: str,
    force: bool,
) -> None:
    """Make a certificate signing request."""
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding

    from keystead_cli import _x509_names

    builder = x509.CertificateSigningRequestBuilder().subject_name(_x509_names.subject(subject))
    if san:
        names = x509.SubjectAlternativeName(map(_x509_names.alternative_name, san))
        builder = builder.add_extension(names, critical=False)
    with open_output(output, force=force, allow_terminal=format == "pem") as sink:
        with open_key(name) as key:
            request = builder.sign(key.as_cryptography(), _hash(key, hash))
        sink.write(request.public_bytes(Encoding.PEM if format == "pem" else Encoding.DER))
