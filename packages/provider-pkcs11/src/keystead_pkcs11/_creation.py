"""Making and removing Keystead's own objects."""

import contextlib
import functools
from collections.abc import Callable

from keystead import Error, InvalidArgument, Unsupported
from keystead.spi import KeyData, KeySpec, load_private_key, take_secret, wipe
from keystead_pkcs11 import _errors, _export, _templates
from keystead_pkcs11._capabilities import GENERATORS
from keystead_pkcs11._connection import Connection
from keystead_pkcs11._pool import Pool
from keystead_pkcs11._reference import Reference, object_id
from keystead_pkcs11._token_proxy import TokenProxy
from keystead_pkcs11._wire import Template

_HMAC_BLOCK = 64  # no hash has a shorter one


def destroy(token: TokenProxy, spec: KeySpec) -> None:
    query = (("TOKEN", spec.persistent), ("ID", object_id(spec)))
    pool = token.writers if spec.persistent else token.readers
    token.call(pool, "destroy a key", ("destroy", query, Reference.own(spec).query))


def generate(connection: Connection, spec: KeySpec) -> KeyData:
    return _make(connection, spec, functools.partial(_generate, connection, spec))


def import_key(connection: Connection, spec: KeySpec, secret: memoryview) -> KeyData:
    put = _import_secret if spec.algorithm.symmetric else _import_pair
    return _make(connection, spec, functools.partial(put, connection, spec, secret))


def _make(
    connection: Connection, spec: KeySpec, put: Callable[[Pool, Template], KeyData]
) -> KeyData:
    """A failure leaves nothing behind."""
    token = connection.token
    if spec.algorithm.name not in connection.capabilities.algorithms:
        reason = connection.capabilities.why_unsupported(spec.algorithm, None)
        raise Unsupported(f"{reason}; use another algorithm or provider")
    if spec.persistent and token.read_only:
        raise _errors.write_protected(token.name)
    # A session object dies with its session, and only the login session lasts.
    pool = token.writers if spec.persistent else token.login_session
    template, query = _templates.secret_template(spec), Reference.own(spec).query
    try:
        made = put(pool, template)
        if spec.exportable and not _export.can_wrap(connection, query):
            # SoftHSM wraps no Ed25519 key. With the PIN, anybody can take an extractable one.
            destroy(token, spec)
            made = put(pool, template | {"SENSITIVE": False})
            wipe(_export.read_out(token, spec, query))  # better refused now than when it is needed
        return made
    except Error:
        with contextlib.suppress(Error):  # the router's record of the intent covers this case
            destroy(token, spec)
        raise


def _generate(connection: Connection, spec: KeySpec, pool: Pool, template: Template) -> KeyData:
    token, algorithm, reference = connection.token, spec.algorithm, Reference.own(spec)
    mechanism = GENERATORS[algorithm.family]
    connection.capabilities.require(mechanism)
    action = f"generate {algorithm.name} keys with CKM_{mechanism}"
    if algorithm.symmetric:
        sized = template | {"VALUE_LEN": algorithm.secret_bytes}
        token.call(pool, action, ("generate", reference.query, mechanism, sized))
        return KeyData(reference.encode())
    public, timeout = _templates.public_template(spec), token.settings.timeout
    if algorithm.bits:
        public |= {"MODULUS_BITS": algorithm.bits, "PUBLIC_EXPONENT": b"\1\0\1"}
        timeout = max(timeout, token.settings.generate_timeout)
    else:
        public["EC_PARAMS"] = _templates.curve_parameters(algorithm)[0]
    names = _templates.PUBLIC_COMPONENTS[algorithm.family]
    request = ("generate_pair", reference.query, mechanism, (public, template), names)
    key = _templates.public_key_from(algorithm, token.call(pool, action, request, timeout))
    if key is None:
        raise Unsupported(
            f"{token.name} gave no usable public key for {algorithm.name}; "
            "use another algorithm or provider"
        )
    return KeyData(reference.encode(), _templates.spki(key))


def _import_secret(
    connection: Connection, spec: KeySpec, secret: memoryview, pool: Pool, template: Template
) -> KeyData:
    algorithm = spec.algorithm
    hmac = algorithm.family == "hmac"
    if not secret or (not hmac and len(secret) != algorithm.secret_bytes):
        raise InvalidArgument(
            f"{algorithm.name} takes a key of {algorithm.secret_bytes} bytes, not {len(secret)}; "
            "check the key and the algorithm"
        )
    # HMAC pads its key with zeros itself, and tokens refuse one that is shorter than the hash.
    value = bytearray(max(len(secret), _HMAC_BLOCK * hmac))
    try:
        memoryview(value)[: len(secret)] = secret
        _put(connection, pool, spec, template, value, None)
    finally:
        wipe(value)
    return KeyData(Reference.own(spec, len(secret) if hmac else None).encode())


def _import_pair(
    connection: Connection, spec: KeySpec, secret: memoryview, pool: Pool, template: Template
) -> KeyData:
    key, token = load_private_key(spec, secret), connection.token
    if token.info.manufacturer.startswith("Mozilla") and spec.algorithm.family != "rsa":
        # NSS files the key under its point.
        template = template | {"NSS_DB": _templates.raw_point(key.public_key())}
    encoded = take_secret(_templates.pkcs8(key))
    try:
        _put(connection, pool, spec, template, encoded, key)
    finally:
        wipe(encoded)
    public = _templates.public_template(spec) | _templates.public_components(key.public_key())
    token.call(pool, "store a public key", ("create", None, public))
    return KeyData(Reference.own(spec).encode(), _templates.spki(key.public_key()))


def _put(
    connection: Connection,
    pool: Pool,
    spec: KeySpec,
    template: Template,
    encoded: bytearray,
    key: object,
) -> None:
    token, query = connection.token, Reference.own(spec).query
    if connection.transfer.send(pool, query, template, encoded):
        return
    destroy(token, spec)  # a failed unwrapping may leave half an object
    parts = {"VALUE": encoded} if key is None else _templates.private_components(key)
    action = f"import {spec.algorithm.name} keys, wrapped or by C_CreateObject"
    token.call(pool, action, ("create", query, template | parts), secret=True)
