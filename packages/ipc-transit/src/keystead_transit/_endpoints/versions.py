"""config, rotate and trim."""

from keystead_transit import _hmac_keys, _kinds
from keystead_transit._calls import Call, Data
from keystead_transit._endpoints.keys import check_key_options, describe
from keystead_transit._fields import boolean, duration, integer
from keystead_transit._refusals import Failure, Refusal, unsupported
from keystead_transit._ring import Ring
from keystead_transit._routing import endpoint


def _minimum(call: Call, ring: Ring, use: str) -> int | None:
    number: int | None = call.fields.get(f"min_{use}_version")
    if number is not None and number < 0:
        raise Refusal(f"min {use} version cannot be negative")
    if number is not None and number > ring.latest:
        raise Refusal(
            f"cannot set min {use} version of {number}, latest key version is {ring.latest}"
        )
    return number


@endpoint(
    "POST",
    "keys/{name}/config",
    min_decryption_version=integer,
    min_encryption_version=integer,
    deletion_allowed=boolean,
    exportable=boolean,
    allow_plaintext_backup=boolean,
    auto_rotate_period=duration,
)
def configure_key(call: Call) -> Data:
    fields = call.fields
    ring = call.ring(f"no existing key named {call.name} could be found")
    new_accept, new_produce = _minimum(call, ring, "decryption"), _minimum(call, ring, "encryption")
    if new_accept == 0:
        new_accept = 1
        call.warnings.append(
            "since Vault 0.3 (prior to the OpenBao fork), transit key numbering starts at 1; "
            "forcing minimum to 1"
        )
    accept = new_accept or ring.min_decryption
    produce = ring.info.min_produce_version if new_produce is None else new_produce
    if 0 < produce < accept:
        raise Refusal(
            f"cannot set min encryption/decryption values; min encryption version of {produce} "
            f"must be greater than or equal to min decryption version of {accept}"
        )
    check_key_options(fields)
    if fields.get("exportable") and not ring.info.exportable:
        raise unsupported("setting exportable later", "a key is exportable from the start or never")
    if produce < ring.min_available:
        raise Refusal("min encryption version should not be less than min available version")
    if accept < ring.min_available:
        raise Refusal("min decryption version should not be less then min available version")
    ring.key.configure(
        min_accept_version=new_accept,
        min_produce_version=new_produce,
        protected=not fields["deletion_allowed"] if "deletion_allowed" in fields else None,
        rotate_every=fields.get("auto_rotate_period"),
    )
    ring.forget()
    return describe(call, ring)


@endpoint("POST", "keys/{name}/rotate")
def rotate_key(call: Call) -> Data:
    ring = call.ring("key not found")
    ring.need_enabled(Failure)
    labels = ring.info.labels
    if _kinds.IMPORTED in labels and _kinds.ALLOW_ROTATION not in labels:
        raise Failure(f"imported key {call.name} does not allow rotation within Vault")
    ring.key.rotate(keep_valid=True)
    if _kinds.IMPORTED in labels:
        ring.key.configure(labels={_kinds.IMPORTED: None, _kinds.KEY_SIZE: None})
    ring.forget()
    return describe(call, ring)


@endpoint("POST", "keys/{name}/trim", min_available_version=integer)
def trim_key(call: Call) -> Data:
    ring = call.ring("invalid key name")
    info, lowest = ring.info, call.fields.get("min_available_version")
    if lowest is None:
        raise Refusal("missing min_available_version")
    for wrong, problem in (
        (lowest < ring.min_available, "cannot be decremented"),
        (not info.min_produce_version, "cannot be set when minimum encryption version is not set"),
        (lowest > info.min_produce_version, "cannot be greater than minmum encryption version"),
        (lowest > ring.min_decryption, "cannot be greater than minimum decryption version"),
        (lowest == 0, "should be positive"),
    ):
        if wrong:
            raise Refusal(f"minimum available version {problem}")
    # A trim that is cut short is sent again.
    ring.key.configure(labels={**_kinds.LABELS, _kinds.MIN_AVAILABLE: str(lowest)})
    trimmed = [version for version in info.versions if version.number < lowest]
    for version in trimmed:
        if not version.destroyed:
            ring.pinned(version).destroy()
    _hmac_keys.destroy(call.client, info, trimmed)
    ring.forget()
    return describe(call, ring)
