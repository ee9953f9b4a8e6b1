"""The algorithms that the core knows by name. A provider may declare others."""

from collections.abc import Mapping
from types import MappingProxyType

import attrs

from keystead._model import lazy_attrs

OPERATIONS = frozenset(
    {"encrypt", "decrypt", "sign", "verify", "mac", "wrap", "unwrap", "agree", "derive"}
)
PERMISSIONS = OPERATIONS | {"export", "import"}


@lazy_attrs.frozen
class Algorithm:
    """A kind of key, and what it does.

    A provider declares a standard one from `ALGORITHMS`, or makes its own. Its own leaves out
    `family`, `curve` and `bits`.

    Attributes:
        name: What callers ask for, and what is stored with each key.
        operations: Some of encrypt, decrypt, sign, verify, mac, wrap, unwrap, agree and derive.
        family: aead, hmac, cmac, eddsa, ecdsa, rsa, ml-dsa, kw, kwp, x25519, ecdh, ml-kem, hkdf,
            seed or other.
        secret_bytes: The length of a generated key, which makes the algorithm symmetric. With None,
            a key needs a public part, and encrypts by `KeyHandle.oaep_encrypt`.
        hash: The hash of an HMAC or HKDF, or the default one of a signature that hashes first.
            `KeyHandle.sign` must then follow the scheme's `hash` and `prehashed`.
        curve: The SEC 2 name of an ECDSA or ECDH curve.
        bits: The size of an RSA modulus.
        aliases: Other spellings of the name.
    """

    name: str
    operations: frozenset[str]
    family: str = "other"
    secret_bytes: int | None = None
    hash: str | None = None
    curve: str | None = None
    bits: int | None = None
    aliases: tuple[str, ...] = ()

    @property
    def symmetric(self) -> bool:
        """Whether a key is a plain secret with no public part."""
        return self.secret_bytes is not None

    def only(self, *operations: str) -> "Algorithm":
        """Narrow the algorithm, for a provider that lacks some of its operations.

        Args:
            *operations: The operations to keep.

        Returns:
            A copy with those alone.
        """
        return attrs.evolve(self, operations=self.operations & frozenset(operations))


_CIPHER = frozenset({"encrypt", "decrypt"})
_SIGN = frozenset({"sign", "verify"})
_MAC = frozenset({"mac"})
_WRAP = frozenset({"wrap", "unwrap"})
_AGREE = frozenset({"agree"})
_DERIVE = frozenset({"derive"})

_TABLE = (
    *(
        Algorithm(f"AES-{n}-GCM", _CIPHER, "aead", n // 8, aliases=(f"A{n}GCM",))
        for n in (128, 256)
    ),
    Algorithm("ChaCha20-Poly1305", _CIPHER, "aead", 32),
    *(
        Algorithm(f"HMAC-SHA{n}", _MAC, "hmac", n // 8, f"sha{n}", aliases=(f"HS{n}",))
        for n in (256, 384, 512)
    ),
    *(Algorithm(f"AES-{n}-CMAC", _MAC, "cmac", n // 8) for n in (128, 256)),
    Algorithm("Ed25519", _SIGN, "eddsa", aliases=("EdDSA",)),
    Algorithm("ECDSA-P256", _SIGN, "ecdsa", None, "sha256", "secp256r1", aliases=("ES256",)),
    Algorithm("ECDSA-P384", _SIGN, "ecdsa", None, "sha384", "secp384r1", aliases=("ES384",)),
    Algorithm("ECDSA-P521", _SIGN, "ecdsa", None, "sha512", "secp521r1", aliases=("ES512",)),
    Algorithm("ECDSA-secp256k1", _SIGN, "ecdsa", None, "sha256", "secp256k1", aliases=("ES256K",)),
    Algorithm("RSA-2048", _SIGN | _CIPHER, "rsa", hash="sha256", bits=2048, aliases=("RS256",)),
    *(Algorithm(f"RSA-{n}", _SIGN | _CIPHER, "rsa", hash="sha256", bits=n) for n in (3072, 4096)),
    *(Algorithm(f"ML-DSA-{n}", _SIGN, "ml-dsa") for n in (44, 65, 87)),
    *(Algorithm(f"AES-{n}-KW", _WRAP, "kw", n // 8) for n in (128, 256)),
    *(Algorithm(f"AES-{n}-KWP", _WRAP, "kwp", n // 8) for n in (128, 256)),
    Algorithm("X25519", _AGREE, "x25519"),
    *(Algorithm(f"ECDH-P{n}", _AGREE, "ecdh", curve=f"secp{n}r1") for n in (256, 384)),
    *(Algorithm(f"ML-KEM-{n}", _AGREE, "ml-kem") for n in (768, 1024)),
    Algorithm("HKDF-SHA256", _DERIVE, "hkdf", 32, "sha256"),
    Algorithm("HD-Seed", _DERIVE, "seed", 64),
)

ALGORITHMS: Mapping[str, Algorithm] = MappingProxyType({a.name: a for a in _TABLE})
"""The standard algorithms, by name."""
_SPELLINGS = {spelling.lower(): a for a in _TABLE for spelling in (a.name, *a.aliases)}


def find_algorithm(spelling: str) -> Algorithm | None:
    """Look up a standard algorithm.

    Args:
        spelling: Its name or an alias, in any case.

    Returns:
        The algorithm, or None.
    """
    return _SPELLINGS.get(spelling.strip().lower())
