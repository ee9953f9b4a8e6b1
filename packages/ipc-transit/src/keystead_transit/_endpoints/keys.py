"""Creating, reading, listing and deleting keys."""

import contextlib
from datetime import UTC, datetime
from typing import NoReturn

from keystead import AlreadyExists, VersionInfo, spi
from keystead_transit import _hmac_keys, _kinds
from keystead_transit._calls import Call, Data
from keystead_transit._encoding import decode_context
from keystead_transit._fields import boolean, duration, integer, text
from keystead_transit._key_forms import listed_public_key
from keystead_transit._kinds import Kind
from keystead_transit._refusals import Failure, Refusal, unsupported
from keystead_transit._ring import Ring
from keystead_transit._routing import endpoint

KEY_OPTIONS: Data = {
    "type": text,
    "derived": boolean,
    "exportable": boolean,
    "allow_plaintext_backup": boolean,
    "auto_rotate_period": duration,
    "context": text,
}

_HMAC_ALGORITHMS = {32: "HMAC-SHA256", 48: "HMAC-SHA384", 64: "HMAC-SHA512"}


def timestamp(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def refuse_convergent() -> NoReturn:
    raise unsupported("convergent_encryption", "for look-ups, store an HMAC beside the ciphertext")


def check_key_options(fields: Data) -> None:
    if 0 < spi.seconds(fields.get("auto_rotate_period", 0)) < 3600:
        raise Refusal("auto rotate period must be 0 to disable or at least an hour")
    if fields.get("allow_plaintext_backup"):
        raise unsupported("allow_plaintext_backup", "use `keystead backup`, which encrypts")


def check_derivable(kind: Kind) -> None:
    if kind.derived and not kind.derivable:
        raise Failure(
            f"key derivation and convergent encryption not supported for keys of type {kind.type}"
        )


def make_key(call: Call, kind: Kind, algorithm: str | None = None) -> None:
    call.client.create_key(
        call.name,
        algorithm or kind.stored_algorithm,
        exportable=call.fields.get("exportable", False),
        rotate_every=call.fields.get("auto_rotate_period") or None,
        keep_valid=True,
        protected=True,
        labels=kind.labels(),
    ).close()


@endpoint("POST", "keys/{name}", convergent_encryption=boolean, key_size=integer, **KEY_OPTIONS)
def create_key(call: Call) -> Data:
    fields = call.fields
    check_key_options(fields)
    if fields.get("convergent_encryption"):
        if not fields.get("derived"):
            raise Refusal("convergent encryption requires derivation to be enabled")
        refuse_convergent()
    kind = _kinds.new_kind(fields.get("type", _kinds.DEFAULT_TYPE), fields.get("derived", False))
    size = fields.get("key_size", 0)
    if size and kind.type != "hmac":
        raise Refusal(f"key_size is not valid for algorithm {kind.type}")
    if size and not 32 <= size <= 512:
        raise Refusal(f"invalid key_size {size}")
    if ring := call.caller.find(call.name):
        return describe(call, ring)
    check_derivable(kind)
    if kind.type == "hmac" and not size:
        raise Failure("invalid key size for HMAC key, must be between 32 and 512 bytes")
    if size and size not in _HMAC_ALGORITHMS:
        raise unsupported(f"key_size {size}", "use 32, 48 or 64")
    with contextlib.suppress(AlreadyExists):
        make_key(call, kind, _HMAC_ALGORITHMS.get(size))
    return describe(call, call.ring("key not found"))


@endpoint("GET", "keys/{name}", context=text)
def describe_key(call: Call) -> Data:
    ring = call.ring(Refusal("", 404))
    return describe(call, ring, decode_context(call.fields.get("context", "")))


@endpoint("LIST", "keys/?", after=text, limit=integer)
def list_keys(call: Call) -> Data:
    after, limit = call.fields.get("after", ""), call.fields.get("limit", 0)
    names = sorted(
        name
        for name in (str(info.name) for info in call.client.keys(""))
        if name > after and not name.rpartition(":")[2].startswith(_kinds.OWN_PREFIX)
    )
    if not names:
        raise Refusal("", 404)
    return {"keys": names[:limit] if limit > 0 else names}


@endpoint("DELETE", "keys/{name}")
def destroy_key(call: Call) -> None:
    start = f"error deleting policy {call.name}:"
    ring = call.ring(f"{start} could not delete key; not found")
    info = ring.info
    if info.protected:
        raise Refusal(f"{start} deletion is not allowed for this key")
    ring.key.destroy()
    call.caller.drop(call.name)
    _hmac_keys.destroy(call.client, info, info.versions)


@endpoint("DELETE", "keys/{name}/soft-delete")
def disable_key(call: Call) -> Data | None:
    if (ring := call.caller.find(call.name)) is None:
        return None
    if ring.soft_deleted:
        call.warnings.append("key was already marked as soft deleted")
    ring.key.disable()
    ring.forget()
    return describe(call, ring)


@endpoint("POST", "keys/{name}/soft-delete-restore")
def enable_key(call: Call) -> Data | None:
    if (ring := call.caller.find(call.name)) is None:
        return None
    if not ring.soft_deleted:
        call.warnings.append("key was already restored")
    if ring.info.deleted:
        ring.key.recover()
    ring.key.enable()
    ring.forget()
    return describe(call, ring)


@endpoint("GET", "config/keys")
def describe_mount(call: Call) -> Data:
    call.client.whoami()
    return {"disable_upsert": call.settings.disable_upsert}


def describe(call: Call, ring: Ring, context: bytes = b"") -> Data:
    info, kind = ring.info, ring.kind
    data: Data = {
        "name": call.name,
        "type": kind.type,
        "derived": kind.derived,
        "exportable": info.exportable,
        "deletion_allowed": not info.protected,
        "allow_plaintext_backup": False,
        "soft_deleted": ring.soft_deleted,
        "imported_key": _kinds.IMPORTED in info.labels,
        "auto_rotate_period": int(info.rotate_every or 0),
        "latest_version": ring.latest,
        "min_available_version": ring.min_available,
        "min_decryption_version": ring.min_decryption,
        "min_encryption_version": info.min_produce_version,
        "supports_encryption": kind.can("encrypt"),
        "supports_decryption": kind.can("decrypt"),
        "supports_signing": kind.can("sign"),
        "supports_derivation": kind.derivable,
    }
    if data["imported_key"]:
        data["imported_key_allow_rotation"] = _kinds.ALLOW_ROTATION in info.labels
    if kind.derived:
        data |= {"kdf": "hkdf_sha256", "convergent_encryption": kind.convergent}
    if kind.counter:
        data |= dict.fromkeys(("kdf", "kdf_mode"), "hmac-sha256-counter")
    if kind.convergent:
        data["convergent_encryption_version"] = -1
    if kind.type == "hmac":
        data["key_size"] = int(info.labels.get(_kinds.KEY_SIZE) or kind.algorithm.secret_bytes or 0)
    else:
        data["keys"] = {str(v.number): _describe_version(ring, v, context) for v in ring.listed()}
    return data


def _describe_version(ring: Ring, version: VersionInfo, context: bytes) -> int | Data:
    kind = ring.kind
    if kind.algorithm.symmetric:
        return int(version.valid_from.timestamp())
    public_key = ""
    if context and kind.derived:
        ring.need_enabled(Failure, "failed to derive key to return public component: ")
    if context or not kind.derived:
        with ring.working(version, context) as key:
            public_key = listed_public_key(key, kind.algorithm.family)
    return {
        "name": kind.type.replace("ecdsa-p", "P-"),
        "public_key": public_key,
        "creation_time": timestamp(version.valid_from),
        "certificate_chain": "",
    }
