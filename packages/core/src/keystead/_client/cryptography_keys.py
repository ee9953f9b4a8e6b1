"""Private keys for the `cryptography` library that hold nothing, and sign through a `Key`."""

from collections.abc import Callable
from typing import Any, NoReturn, Protocol, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, mldsa, rsa
from cryptography.hazmat.primitives.asymmetric.padding import MGF1, PSS, PKCS1v15
from cryptography.hazmat.primitives.asymmetric.utils import Prehashed

from keystead._model.errors import Unsupported, quote
from keystead._model.hashes import HASH_BYTES


class Signer(Protocol):
    """What these objects need of a `Key`."""

    @property
    def name(self) -> str | None: ...

    @property
    def algorithm(self) -> str: ...

    def sign(
        self,
        data: bytes,
        *,
        hash: str | None = None,
        padding: str | None = None,
        prehashed: bool = False,
    ) -> bytes: ...


class _PrivateKey:
    def __init__(self, pinned: Signer, public_key: bytes) -> None:
        self._key = pinned
        self._public: Any = serialization.load_der_public_key(public_key)

    def __repr__(self) -> str:
        return f"<private key of {self._key!r}>"

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def public_key(self) -> Any:
        return self._public

    def private_bytes(self, *_: object, **__: object) -> NoReturn:
        raise self._cannot(
            "show its private part, which stays in Keystead",
            "sign with this object, or call Key.export() if the key is exportable",
        )

    def private_numbers(self) -> NoReturn:
        self.private_bytes()

    def private_bytes_raw(self) -> NoReturn:
        self.private_bytes()

    def _cannot(self, what: str, advice: str) -> Unsupported:
        return Unsupported(
            f"the key {quote(self._key.name or 'without a name')} cannot {what}; {advice}"
        )

    def _hash(self, algorithm: object) -> tuple[hashes.HashAlgorithm, bool]:
        """The hash, and whether the data is its digest already."""
        # Prehashed has no public way to tell its hash.
        hash = algorithm._algorithm if isinstance(algorithm, Prehashed) else algorithm
        if not isinstance(hash, hashes.HashAlgorithm) or hash.name not in HASH_BYTES:
            raise self._cannot(
                f"sign with {type(hash).__name__}", "use a SHA-2 or SHA-3 hash, such as SHA256()"
            )
        return hash, hash is not algorithm


class _Rsa(_PrivateKey, rsa.RSAPrivateKey):
    @property
    def key_size(self) -> int:
        return int(self._public.key_size)

    def sign(self, data: Any, padding: object, algorithm: object) -> bytes:
        hash, prehashed = self._hash(algorithm)
        if isinstance(padding, PKCS1v15):
            name = "pkcs1v15"
        elif padding in (PSS(MGF1(hash), PSS.DIGEST_LENGTH), PSS(MGF1(hash), hash.digest_size)):
            name = "pss"
        else:  # a certificate states its padding's parameters, so a near match is a bad signature
            raise self._cannot(
                "sign with this padding",
                "use PKCS1v15(), or PSS(MGF1(hash), PSS.DIGEST_LENGTH) with the signature's hash",
            )
        signature = self._key.sign(data, hash=hash.name, padding=name, prehashed=prehashed)
        if name == "pss":
            self.check_salt(signature, data, padding, algorithm)
        return signature

    def check_salt(self, signature: bytes, data: Any, padding: object, algorithm: object) -> None:
        """Some servers choose the length of a PSS signature's salt themselves."""
        try:
            self._public.verify(signature, data, padding, algorithm)
        except InvalidSignature:
            raise self._cannot(
                "sign PSS with a salt as long as the hash: its backend chose another length",
                "use PKCS#1 v1.5 (RS256), or a key in another provider",
            ) from None

    def decrypt(self, ciphertext: bytes, padding: object) -> NoReturn:
        raise self._cannot("decrypt through this object, which only signs", "call Key.decrypt()")


class _Ecdsa(_PrivateKey, ec.EllipticCurvePrivateKey):
    @property
    def curve(self) -> ec.EllipticCurve:
        curve: ec.EllipticCurve = self._public.curve
        return curve

    @property
    def key_size(self) -> int:
        return self.curve.key_size

    def sign(self, data: Any, signature_algorithm: object) -> bytes:
        if not isinstance(signature_algorithm, ec.ECDSA):
            raise self._cannot("sign with this scheme", "pass ECDSA(hash)")
        if signature_algorithm.deterministic_signing:
            raise self._cannot("promise deterministic ECDSA", "leave that option out")
        hash, prehashed = self._hash(signature_algorithm.algorithm)
        return self._key.sign(data, hash=hash.name, prehashed=prehashed)

    def exchange(self, algorithm: object, peer_public_key: object) -> NoReturn:
        raise self._cannot("agree on a secret", "call Key.agree() on an ECDH key")


class _Ed25519(_PrivateKey, ed25519.Ed25519PrivateKey):
    def sign(self, data: Any) -> bytes:
        return self._key.sign(data)


class _MlDsa(_PrivateKey):
    def sign(self, data: Any, context: Any = None) -> bytes:
        if context:
            raise self._cannot("sign with a context string", "leave it out")
        return self._key.sign(data)

    def sign_mu(self, mu: object) -> NoReturn:
        raise self._cannot("sign an external mu", "pass the message to sign()")


class _MlDsa44(_MlDsa, mldsa.MLDSA44PrivateKey):
    pass


class _MlDsa65(_MlDsa, mldsa.MLDSA65PrivateKey):
    pass


class _MlDsa87(_MlDsa, mldsa.MLDSA87PrivateKey):
    pass


_CLASSES: dict[str, type[_PrivateKey]] = {
    **{f"RSA-{bits}": _Rsa for bits in (2048, 3072, 4096)},
    **{f"ECDSA-{curve}": _Ecdsa for curve in ("P256", "P384", "P521", "secp256k1")},
    "Ed25519": _Ed25519,
    "ML-DSA-44": _MlDsa44,
    "ML-DSA-65": _MlDsa65,
    "ML-DSA-87": _MlDsa87,
}


def adapter_for(key: Signer) -> Callable[[Signer, bytes], Any]:
    """What makes a private key object of a pinned version and its public key in DER."""
    if key.algorithm not in _CLASSES:
        raise Unsupported(
            f"the key {quote(key.name or 'without a name')} is {key.algorithm}, which "
            "`cryptography` cannot sign with; use an RSA, ECDSA, Ed25519 or ML-DSA key"
        )
    return _CLASSES[key.algorithm]
