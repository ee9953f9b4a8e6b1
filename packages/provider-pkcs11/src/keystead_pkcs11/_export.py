"""Taking an exportable key out of a token: wrapped, or else by reading its attributes."""

from keystead import Unsupported
from keystead.spi import KeySpec, load_private_key, take_secret, wipe
from keystead_pkcs11 import _errors, _templates, _wire
from keystead_pkcs11._connection import Connection
from keystead_pkcs11._reference import Reference
from keystead_pkcs11._token_proxy import TokenProxy
from keystead_pkcs11._wire import Query


def export(connection: Connection, spec: KeySpec, reference: Reference) -> bytearray:
    try:
        secret = connection.transfer.receive(reference.query)
    except Unsupported:
        secret = read_out(connection.token, spec, reference.query)
    try:  # SoftHSM pads with zeros, whatever the mechanism
        if spec.algorithm.symmetric:
            return secret[: reference.length]
        key = load_private_key(spec, memoryview(secret)[: _der_length(secret)])
        return take_secret(_templates.pkcs8(key))  # tokens differ in the optional fields
    finally:
        wipe(secret)


def can_wrap(connection: Connection, query: Query) -> bool:
    try:
        connection.transfer.fetch(query)
    except Unsupported:
        return False
    return True


def read_out(token: TokenProxy, spec: KeySpec, query: Query) -> bytearray:
    """The secret of a key that is not sensitive."""
    names = _templates.SECRET_COMPONENTS[spec.algorithm.family]
    found = token.call(token.readers, "read a key", ("read", query, names))
    if len(found) != 1:
        raise _errors.translate(_wire.AMBIGUOUS if found else _wire.MISSING, token.name, "")
    if len(found[0]) != len(names):
        raise Unsupported(
            f"{token.name} neither wraps this {spec.algorithm.name} key out nor shows it; "
            "keep an exportable key in another provider"
        )
    if spec.algorithm.symmetric:
        return take_secret(found[0]["VALUE"])
    unchecked = take_secret(_templates.pkcs8(_templates.private_key_from(spec.algorithm, found[0])))
    try:
        return take_secret(_templates.pkcs8(load_private_key(spec, unchecked)))
    finally:
        wipe(unchecked)


def _der_length(der: bytearray) -> int:
    if der[1] < 0x80:
        return 2 + der[1]
    header = 2 + der[1] - 0x80
    return header + int.from_bytes(der[2:header])
