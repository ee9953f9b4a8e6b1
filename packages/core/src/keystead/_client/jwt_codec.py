"""JWTs in their compact form: PyJWT reads and writes them, and a `Key` does the cryptography."""

# A `Key` method that returns None gives something to await under asyncio, so it is yielded too.
# mypy: disable-error-code="func-returns-value"

import json
import math
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, NamedTuple

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.padding import MGF1, PSS
from cryptography.hazmat.primitives.hashes import SHA256
from jwt.algorithms import HMACAlgorithm
from jwt.utils import base64url_encode, der_to_raw_signature, raw_to_der_signature

from keystead._client.arguments import as_time
from keystead._client.cryptography_keys import adapter_for
from keystead._client.key import Key
from keystead._client.steps import Steps
from keystead._model import limits
from keystead._model.errors import InvalidArgument, InvalidSignature, LimitExceeded

TOKEN_BYTES = 64 * limits.KIB

_TIMES = ("exp", "nbf", "iat")
_CURVES = {"ES256": ec.SECP256R1(), "ES384": ec.SECP384R1(), "ES512": ec.SECP521R1()}
_PADDINGS = {"RS256": "pkcs1v15", "PS256": "pss"}


class Token(NamedTuple):
    """A well-formed token, of which nothing is verified yet."""

    text: str
    algorithm: str
    kid: str
    signature: bytes


class _Unsigned(HMACAlgorithm):
    """Leaves the signature empty, for a `Key` to add."""

    def prepare_key(self, key: Any) -> Any:
        return key

    def check_key_length(self, key: Any) -> None:
        return None

    def sign(self, msg: bytes, key: Any) -> bytes:
        return b""


# Its own, so that the application's PyJWT stays as it was.
_JWS = jwt.PyJWS(algorithms=[])
for _name in (*_CURVES, *_PADDINGS, "EdDSA", "HS256"):
    _JWS.register_algorithm(_name, _Unsigned(HMACAlgorithm.SHA256))


def _is_time(value: object) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _too_large() -> LimitExceeded:
    return LimitExceeded(f"a token has at most {TOKEN_BYTES} bytes; put less into its claims")


def payload(claims: Mapping[str, Any]) -> bytes:
    if not isinstance(claims, Mapping) or not all(isinstance(name, str) for name in claims):
        raise InvalidArgument("claims are a dict with text keys; pass one like {'sub': 'alice'}")
    claims = dict(claims)
    for name in _TIMES:
        if isinstance(moment := claims.get(name, 0), datetime):
            claims[name] = int(as_time(moment) or 0)
        elif not _is_time(moment):
            raise InvalidArgument(
                f"the claim {name!r} is not a time; pass a datetime, or seconds since 1970"
            )
    try:
        encoded = json.dumps(claims, separators=(",", ":"), allow_nan=False).encode()
    except (TypeError, ValueError, RecursionError):
        raise InvalidArgument(
            "the claims cannot be written as JSON; use text, finite numbers, lists and dicts"
        ) from None
    if len(encoded) > TOKEN_BYTES:
        raise _too_large()
    return encoded


def signer(pinned: Key, algorithm: str, kid: str) -> Steps[Callable[[bytes], Steps[str]]]:
    """A function from a payload to its token."""
    pss = None
    if algorithm == "PS256":
        pss = adapter_for(pinned)(pinned, (yield pinned.public_key("der")))
    hash = None if algorithm == "EdDSA" else f"sha{algorithm[2:]}"

    def sign(payload: bytes) -> Steps[str]:
        unsigned = _JWS.encode(payload, b"", algorithm, {"kid": kid})
        signed = unsigned.removesuffix(".").encode()
        if algorithm == "HS256":
            signature = yield pinned.mac(signed)
        else:
            signature = yield pinned.sign(signed, hash=hash, padding=_PADDINGS.get(algorithm))
        if curve := _CURVES.get(algorithm):
            signature = der_to_raw_signature(signature, curve)
        if pss:
            pss.check_salt(signature, signed, PSS(MGF1(SHA256()), PSS.DIGEST_LENGTH), SHA256())
        token = unsigned + base64url_encode(signature).decode()
        if len(token) > TOKEN_BYTES:
            raise _too_large()
        return token

    return sign


def public_jwk(pinned: Key) -> Steps[dict[str, str]]:
    jwk: dict[str, str] = json.loads((yield pinned.public_key("jwk")))
    return jwk


def refusal(problem: str, advice: str = "get a new one from its issuer") -> InvalidSignature:
    return InvalidSignature(f"the token {problem}; {advice}")


def _malformed() -> InvalidSignature:
    return refusal("is not a signed JWT", "pass it whole, and without a 'Bearer' before it")


def read(token: str | bytes) -> Token:
    if not isinstance(token, str | bytes):
        raise refusal(f"is a {type(token).__name__}", "pass its text")
    if len(token) > TOKEN_BYTES:
        raise refusal(f"is over the limit of {TOKEN_BYTES} bytes")
    if not token.isascii():
        raise _malformed()
    text = (token if isinstance(token, str) else token.decode()).strip()
    try:
        parts = _JWS.decode_complete(text, options={"verify_signature": False})
    except (jwt.InvalidTokenError, RecursionError):  # their text may quote the token
        raise _malformed() from None
    header = parts["header"]
    if "crit" in header:
        raise refusal("needs an extension (crit) that is not supported")
    algorithm, kid = header.get("alg"), header.get("kid")
    if not isinstance(algorithm, str):
        raise refusal("names no algorithm")
    if not is_kid(kid):
        raise refusal("has no usable kid to name its key")
    return Token(text, algorithm, kid, parts["signature"])


def is_kid(kid: object) -> bool:
    return isinstance(kid, str) and kid.isprintable() and 0 < len(kid.encode()) <= limits.NAME_BYTES


def check_signature(token: Token, key: Key) -> Steps[None]:
    """`key` must be the domain's own for the token's algorithm."""
    signed, signature = token.text.rpartition(".")[0].encode(), token.signature
    if token.algorithm == "HS256":
        yield key.verify_mac(signature, signed)
        return
    if curve := _CURVES.get(token.algorithm):
        try:
            signature = raw_to_der_signature(signature, curve)
        except ValueError:
            raise refusal("has a signature of the wrong length") from None
    yield key.verify(signature, signed, padding=_PADDINGS.get(token.algorithm))


def checked_claims(token: Token, audiences: list[str] | None) -> dict[str, Any]:
    """The claims of a token whose signature is good, if they hold now and for this audience."""
    try:
        claims = jwt.decode(
            token.text,
            audience=audiences,
            options={
                "verify_signature": False,
                "verify_exp": True,
                "verify_nbf": True,
                "verify_aud": True,
            },
        )
    except jwt.ExpiredSignatureError:
        raise refusal("has expired") from None
    except jwt.ImmatureSignatureError:
        raise refusal("is not valid yet", "wait, or check the clocks") from None
    except (jwt.InvalidAudienceError, jwt.MissingRequiredClaimError):
        if audiences is None:
            raise refusal("is for a certain audience", "name the one that you expect") from None
        raise refusal("is not for this audience") from None
    except (jwt.InvalidTokenError, RecursionError, TypeError, OverflowError):
        raise refusal("has malformed claims") from None
    # PyJWT also takes text and booleans for times.
    if not all(_is_time(claims.get(name, 0)) for name in ("exp", "nbf")):
        raise refusal("has malformed claims")
    return claims
