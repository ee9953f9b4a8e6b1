"""export."""

from keystead import VersionInfo
from keystead_transit import _key_forms
from keystead_transit._calls import Call, Data
from keystead_transit._fields import text, whole_number
from keystead_transit._refusals import Failure, Refusal, shown, unsupported
from keystead_transit._ring import Ring
from keystead_transit._routing import endpoint

_START = "export/(?P<type>[^/]+)/{name}"


@endpoint(
    "GET",
    _START + "/(?P<version>v?[0-9]+|latest)",
    _START,
    _START + "/(?P<version>[^/]+)",
    format=text,
)
def export_key(call: Call) -> Data:
    part, format = call.fields["type"], call.fields.get("format", "")
    if part == "certificate-chain":
        raise unsupported("the export type certificate-chain", "keep certificates elsewhere")
    if part not in ("encryption-key", "signing-key", "hmac-key", "public-key"):
        raise Refusal(f"invalid export type: {shown(part)}")
    if format not in ("", "raw", "der", "pem"):
        raise Refusal(f"invalid format: {shown(format)}")
    ring = call.ring(Refusal("", 404))
    if part != "public-key" and not ring.info.exportable:
        raise Refusal("private key material is not exportable")
    ring.need_enabled(Failure)
    if part == "encryption-key" and not ring.kind.can("encrypt"):
        raise Refusal("encryption not supported for the key")
    if part == "signing-key" and not ring.kind.can("sign"):
        raise Refusal("signing not supported for the key")
    keys = {
        str(version.number): _export(ring, version, part, format)
        for version in _versions(ring, call.fields.get("version"))
    }
    return {"name": call.name, "type": ring.kind.type, "keys": keys}


def _versions(ring: Ring, word: str | None) -> list[VersionInfo]:
    if word is None:
        return ring.listed()
    number = ring.latest if word == "latest" else whole_number(word.removeprefix("v"))
    if number is None:
        raise Refusal("invalid key version")
    if number < ring.min_decryption:
        raise Refusal("version for export is below minimum decryption version")
    if found := [version for version in ring.listed() if version.number == number]:
        return found
    raise Refusal("version does not exist or cannot be found")


def _export(ring: Ring, version: VersionInfo, part: str, format: str) -> str:
    kind = ring.kind
    if part == "hmac-key":
        hmac_key = ring.hmac_key(version, create=True)
        assert hmac_key is not None
        return _key_forms.exported_secret(hmac_key, format)
    key = ring.pinned(version)
    if part == "public-key":
        if kind.algorithm.symmetric:
            raise Failure(f"unknown key type {kind.type} for export type public-key")
        if kind.derived:
            raise unsupported("exporting a derived key's public-key", "read it with a context")
        return _key_forms.exported_public_key(key, kind.algorithm.family, format)
    if kind.algorithm.symmetric or kind.derived:
        return _key_forms.exported_secret(key, format)
    return _key_forms.exported_private_key(key, kind.algorithm.family, format)
