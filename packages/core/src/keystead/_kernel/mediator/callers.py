"""An authenticated caller, and the rights that one can have on a key."""

import functools
import math

from keystead._model import lazy_attrs
from keystead._model.names import ADMIN

# Rights beside the permissions of `algorithms.PERMISSIONS`.
REACH = "reach"
"""To open the key and describe it. Every other right includes it."""
MANAGE = "manage"
VERIFY_MAC = "verify_mac"

NO_RIGHTS: frozenset[str] = frozenset()


@lazy_attrs.frozen(kw_only=True)
class Caller:
    name: str
    """As the audit log has it."""
    identity: str | None = None
    """Its namespace. None for a UID that only the key source admits."""
    uid: int | None = None
    """None with a token, which brings no rights of the UID."""
    expires: float = math.inf

    @property
    def admin(self) -> bool:
        return self.identity == ADMIN


@functools.lru_cache(1024)  # a million handles share a few sets
def rights_of(allowed: tuple[str, ...], granted: tuple[str, ...], *more: str) -> frozenset[str]:
    """The operations that the key allows and the caller was granted, with `more`."""
    rights = {*allowed} & {*granted}
    if "mac" in allowed and {"mac", "verify"} & {*granted}:
        rights.add(VERIFY_MAC)
    return frozenset({REACH, *rights, *more})
