"""sign and verify."""

import base64
import contextlib

from cryptography.hazmat.primitives.asymmetric import utils

from keystead import InvalidSignature, spi
from keystead_transit._batches import answer_each, read_batch
from keystead_transit._calls import Call, Data
from keystead_transit._encoding import (
    decode,
    decode_context,
    decode_input,
    encode,
    join_version,
    split_version,
)
from keystead_transit._endpoints.hmacs import hash_word, verify_hmacs
from keystead_transit._errors import ApiError, InternalError, printable, unsupported
from keystead_transit._fields import anything, boolean, integer, text, whole_number
from keystead_transit._key_formats import raw_public_key
from keystead_transit._key_types import HASHES
from keystead_transit._router import endpoint

_OPTIONS: Data = {
    "input": text,
    "context": text,
    "hash_algorithm": text,
    "algorithm": text,
    "urlalgorithm": text,
    "prehashed": boolean,
    "signature_algorithm": text,
    "marshaling_algorithm": text,
    "salt_length": text,
    "batch_input": anything,
}
_SCALAR_BYTES = {"secp384r1": 48, "secp521r1": 66}
_NO_CONTEXT = "error deriving key: "


class _Scheme:
    """A request's options, and the key that they are for."""

    def __init__(self, call: Call, signing: bool) -> None:
        fields = call.fields
        word, marshaling = hash_word(fields), fields.get("marshaling_algorithm", "asn1")
        if marshaling not in ("asn1", "jws"):
            raise ApiError(f'invalid marshaling type "{printable(marshaling)}"')
        salt = _salt_length(fields["salt_length"]) if "salt_length" in fields else 0
        missing = "signing key not found" if signing else "signature verification key not found"
        self.key = call.key(missing, cached=True)
        self._jws = marshaling == "jws"
        algorithm = self.key.type.algorithm
        if not self.key.type.can("sign" if signing else "verify"):
            what = "signing" if signing else "verification"
            raise ApiError(f"key type {self.key.type.name} does not support {what}")
        if word not in HASHES and word != "none":
            raise ApiError(f'invalid hash algorithm "{printable(word)}"')
        prehashed = fields.get("prehashed", False)
        padding = fields.get("signature_algorithm") or "pss"
        if word == "none":
            if not prehashed or padding != "pkcs1v15":
                raise ApiError(
                    "hash_algorithm=none requires both prehashed=true and "
                    "signature_algorithm=pkcs1v15"
                )
            raise unsupported("hash_algorithm=none", "send the bare digest, and name its hash")
        self._scalar_bytes = _SCALAR_BYTES.get(str(algorithm.curve), 32)
        self.family = algorithm.family
        self.how: Data = {}
        if self.family in ("ecdsa", "rsa"):
            self.how = {"hash": HASHES[word], "prehashed": prehashed}
        if self.family == "rsa":
            if padding not in ("pss", "pkcs1v15"):
                raise InternalError(f"unsupported rsa signature algorithm {printable(padding)}")
            self.how["padding"] = padding
            lengths = (0, -1, spi.HASH_BYTES[HASHES[word]]) if signing else (0,)
            if padding == "pss" and salt not in lengths:
                raise unsupported(
                    f"this salt_length, when {'signing' if signing else 'verifying'},",
                    "leave it out: a salt is made as long as the hash, and any length verifies",
                )

    def read(self, item: Data) -> tuple[bytes, bytes]:
        """The input and the context."""
        if "input" not in item:
            raise ApiError("missing input")
        context = item.get("context")
        return decode_input(item["input"]), decode_context(context) if context else b""

    def arguments(self, data: bytes) -> Data | None:
        """For `Key.sign` or `Key.verify`. None for a digest of the wrong length."""
        if not self.how.get("prehashed") or len(data) == spi.HASH_BYTES[self.how["hash"]]:
            return self.how
        if self.family == "ecdsa":  # its signature does not name the hash, so the length will do
            for name, size in spi.HASH_BYTES.items():
                if size == len(data):
                    return self.how | {"hash": name}
            raise unsupported("prehashed input of this length", "send a SHA-2 or SHA-3 digest")
        return None

    def marshal(self, signature: bytes) -> str:
        if not self._jws:
            return encode(signature)
        if self.family == "ecdsa":
            scalars = utils.decode_dss_signature(signature)
            signature = b"".join(scalar.to_bytes(self._scalar_bytes) for scalar in scalars)
        return base64.urlsafe_b64encode(signature).decode().rstrip("=")

    def unmarshal(self, encoded: str) -> bytes:
        if self._jws:
            # Base64url without padding. `!` makes the letters of standard base64 fail to decode.
            encoded = encoded.translate(str.maketrans("-_+/=", "+/!!!")) + "=" * (-len(encoded) % 4)
        signature = decode(encoded, "invalid base64 signature value")
        if self.family != "ecdsa":
            return signature
        if self._jws:
            if len(signature) != 2 * self._scalar_bytes:
                return b""  # matches nothing
            r, s = signature[: self._scalar_bytes], signature[self._scalar_bytes :]
            return utils.encode_dss_signature(int.from_bytes(r), int.from_bytes(s))
        try:
            utils.decode_dss_signature(signature)
        except ValueError:
            raise ApiError("supplied signature is invalid") from None
        return signature


def _salt_length(word: str) -> int:
    """As Go has it: 0 for any, and -1 for the hash's."""
    length = {"auto": 0, "hash": -1}.get(word.lower(), whole_number(word))
    if length is None:
        raise ApiError(f"salt length neither 'auto', 'hash', nor an int: {printable(word)}")
    if length < -1:
        raise ApiError(f"salt length is invalid: {length}")
    return length


def _paths(action: str) -> tuple[str, ...]:
    return tuple(action + rest for rest in ("/{name}/{hash}", "/{name}", "/{name}/{word}"))


@endpoint("POST", *_paths("sign"), on_loop=True, key_version=integer, **_OPTIONS)
def sign(call: Call) -> Data:
    scheme = _Scheme(call, signing=True)
    key, batch = scheme.key, read_batch(call, ("input", "context"))
    call.fields.setdefault("input", "")

    def work(index: int, item: Data) -> Data:
        data, context = scheme.read(item)
        key.require_enabled(InternalError)
        version = key.version_to_produce(
            call.fields.get("key_version", 0), "signing", InternalError
        )
        if not version.has_secret:
            raise InternalError("requested version for signing does not contain a private part")
        key.require_context(context, InternalError, _NO_CONTEXT)
        if (how := scheme.arguments(data)) is None:
            raise InternalError("crypto/rsa: input must be hashed with given hash")
        with key.working_key(version, context) as handle:
            signature = join_version(version.number, scheme.marshal(handle.sign(data, **how)))
            result = {"signature": signature, "key_version": version.number}
            if key.type.derived:
                # OpenBao spells the field differently in a batch.
                result["publickey" if batch else "public_key"] = raw_public_key(handle)
        return result

    return answer_each(call, batch, work, blank={"key_version": 0})


@endpoint("POST", *_paths("verify"), on_loop=True, signature=text, hmac=text, **_OPTIONS)
def verify(call: Call) -> Data:
    # key_version lets the results of sign be sent back as they are.
    batch = read_batch(call, ("input", "context", "signature", "hmac", "key_version"))
    call.fields.setdefault("input", "")
    if _what_to_check(call, batch) == "hmac":
        return verify_hmacs(call, batch)
    scheme = _Scheme(call, signing=False)

    def work(index: int, item: Data) -> Data:
        return {"valid": _matches(scheme, item)}

    return answer_each(call, batch, work, blank={"valid": False})


def _what_to_check(call: Call, batch: list[Data] | None) -> str:
    found = {
        "signature" if "signature" in item else "hmac" if "hmac" in item else ""
        for item in batch or [call.fields]
    }
    if found == {""}:
        if batch:
            raise ApiError("no batch_input elements have 'signature' or 'hmac'")
        raise ApiError("neither a 'signature' nor an 'hmac' were given to verify")
    if found >= {"signature", "hmac"}:
        raise ApiError("elements of batch_input must all provide 'signature' or all provide 'hmac'")
    if "" in found:
        raise ApiError(f"some elements of batch_input are missing '{max(found)}'")
    return found.pop()


def _matches(scheme: _Scheme, item: Data) -> bool:
    key = scheme.key
    data, context = scheme.read(item)
    key.require_enabled()
    number, encoded = split_version(item["signature"], "signature")
    versions = key.versions_to_accept(number, "signature")
    signature = scheme.unmarshal(encoded)
    key.require_context(context, InternalError, _NO_CONTEXT)
    if (how := scheme.arguments(data)) is None:
        key.handle.info()  # so that this verdict too is authorized and audited
        return False
    for version in versions:
        with contextlib.suppress(InvalidSignature), key.working_key(version, context) as handle:
            handle.verify(signature, data, **how)
            return True
    return False


ENDPOINTS = [sign, verify]
