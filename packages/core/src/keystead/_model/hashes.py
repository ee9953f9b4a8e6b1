"""The hashes that the core knows by name."""

from collections.abc import Mapping
from types import MappingProxyType

HASH_BYTES: Mapping[str, int] = MappingProxyType(
    {f"{family}{bits}": bits // 8 for family in ("sha", "sha3-") for bits in (224, 256, 384, 512)}
)
"""The hashes that signatures and HMACs may use, each with the length of its digest."""
