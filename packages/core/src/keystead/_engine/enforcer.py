"""Every access decision. Nothing is allowed that is not granted here, and nothing here does I/O."""

import functools
import math

import attrs

from keystead._config.config import Config
from keystead._config.settings import SlotSettings
from keystead._engine.views import KeyView
from keystead._model.algorithms import OPERATIONS
from keystead._model.errors import AccessDenied, Error, InvalidState, Unsupported, quote
from keystead._model.names import ADMIN

# Rights beside the permissions of `algorithms.PERMISSIONS`.
REACH = "reach"
MANAGE = "manage"
VERIFY_MAC = "verify_mac"

_NO_RIGHTS: frozenset[str] = frozenset()


@attrs.frozen(kw_only=True)
class Caller:
    name: str
    """As the audit log has it."""
    identity: str | None = None
    """Its namespace. None for a UID that only slots know."""
    uid: int | None = None
    """None with a token, which brings no rights of the UID."""
    expires: float = math.inf

    @property
    def admin(self) -> bool:
        return self.identity == ADMIN


@functools.lru_cache(1024)  # a million handles share a few sets
def _rights(allowed: tuple[str, ...], granted: tuple[str, ...], *more: str) -> frozenset[str]:
    rights = {*allowed} & {*granted}
    if "mac" in allowed and {"mac", "verify"} & {*granted}:
        rights.add(VERIFY_MAC)
    return frozenset({REACH, *rights, *more})


class Enforcer:
    def __init__(self, config: Config) -> None:
        self.slots = config.slots
        self.resources = config.resources
        self.admin_uids = frozenset(config.general.admin_uids)
        self.slot_uids = frozenset(
            uid
            for slot in self.slots.values()
            for uid in (*slot.allowed_uids, *slot.allowed_write_uids)
        )

    # Reaching a key

    def slot_for(self, caller: Caller, name: str) -> str | None:
        """The slot that a bare name means to this caller, who may still lack the right to it."""
        if caller.uid is None:
            return None
        if mapped := self.resources.get(caller.uid, {}).get(name):
            return mapped
        return name if self.slot_rights(caller, name) else None

    def slot_rights(self, caller: Caller, name: str) -> frozenset[str]:
        """A slot's own lists decide, for an admin too."""
        slot = self.slots.get(name)
        if slot and caller.uid in slot.allowed_uids:
            return _rights(slot.allowed_operations, slot.allowed_operations)
        return _rights((), ()) if slot and caller.uid in slot.allowed_write_uids else _NO_RIGHTS

    def owns(self, caller: Caller, owner: str) -> bool:
        return caller.admin or caller.identity == owner

    def rights(self, caller: Caller, view: KeyView) -> frozenset[str]:
        key = view.key
        if view.origin == "slot":
            return self.slot_rights(caller, key.name)
        allowed: tuple[str, ...] = (
            *key.operations,
            "import",
            *(["export"] if key.exportable else []),
        )
        if view.suspended:
            allowed = ()
        if view.origin == "ephemeral" or self.owns(caller, key.owner):
            return _rights(allowed, allowed, MANAGE)
        granted = key.grants.get(caller.identity or "")
        return _rights(allowed, granted) if granted else _NO_RIGHTS

    def unreachable(self, caller: Caller, name: str) -> AccessDenied:
        """The one answer to a caller with no right to a name, whether or not there is a key."""
        if caller.admin:
            return AccessDenied(
                f"the slot {quote(name)} does not list this user; add its UID to allowed_uids or "
                "allowed_write_uids"
            )
        return AccessDenied(
            f"{quote(caller.name)} has no right to a key {quote(name)}; check the name, or ask "
            "its owner or the admin for a grant"
        )

    # Writing a key

    def check_creation(self, caller: Caller, owner: str | None) -> str:
        """The namespace in which the caller may create."""
        owner = owner or caller.identity
        if owner is None or not self.owns(caller, owner):
            raise AccessDenied(
                f"{quote(caller.name)} may not create keys there; use a name in an identity of "
                "your own, or ask the admin for one"
            )
        return owner

    def check_provisioning(self, caller: Caller, name: str) -> SlotSettings:
        slot = self.slots.get(name)
        if slot is None or caller.uid not in slot.allowed_write_uids:
            raise AccessDenied(
                f"{quote(caller.name)} may not provision the slot {quote(name)}; add its UID to "
                "allowed_write_uids"
            )
        return slot

    # Which provider may write

    def writing_provider(self, name: str, wanted: str | None) -> str:
        first = self.slots[name].providers[0]
        if wanted not in (None, first):
            raise AccessDenied(
                f"only provider {quote(first)} may write the slot {quote(name)}; leave the "
                "provider out"
            )
        return first

    # The operation

    def refusal(self, caller: Caller, view: KeyView, right: str) -> Error:
        """Why `right` is not among the caller's."""
        key, algorithm = view.key, view.algorithm
        operation = "mac" if right == VERIFY_MAC else right
        if operation in OPERATIONS and operation not in algorithm.operations:
            able = ", ".join(sorted(algorithm.operations))
            return Unsupported(f"{algorithm.name} keys cannot {operation}; use this one to {able}")
        if view.origin == "slot":
            if right in (MANAGE, "import"):
                return AccessDenied(
                    "a slot is changed in the configuration, or provisioned anew with "
                    "`keystead key create` or `key import`"
                )
            return AccessDenied(
                f"{quote(caller.name)} may not {operation} with this slot; see its "
                "allowed_operations and allowed_uids"
            )
        if view.suspended and right != MANAGE:
            state, command = ("deleted", "recover") if key.deleted else ("disabled", "enable")
            return InvalidState(f"it is {state}; `keystead key {command}` brings it back")
        if operation in key.withheld:
            return AccessDenied(
                f"its operations leave out {operation}; `keystead key recover` gives it back"
            )
        if right == "export" and not key.exportable:
            return AccessDenied("it was not created exportable; only such a key can leave")
        if operation in OPERATIONS and operation not in key.operations:
            return AccessDenied(f"its operations leave out {operation}; use another key")
        if right == MANAGE:
            return AccessDenied("only its owner and the admin may change it; ask one of them")
        return AccessDenied(
            f"{quote(caller.name)} was not granted {operation}; ask its owner or the admin"
        )

    def check_admin(self, caller: Caller, action: str) -> None:
        if not caller.admin:
            raise AccessDenied(
                f"{action} is for the admin, and this is {quote(caller.name)}; call as one of "
                "admin_uids, without a token"
            )

    def may_rewrap_withdrawn(self, caller: Caller) -> bool:
        """Whether expired and revoked versions still open for a rewrap."""
        return caller.admin
