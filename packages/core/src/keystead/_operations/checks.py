"""Checks on arguments that several requests share."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from keystead._kernel.kms.references import KeyReference
from keystead._kernel.kms.service import require_undeleted
from keystead._kernel.kms.views import KeyView
from keystead._model import durations, limits
from keystead._model.algorithms import PERMISSIONS
from keystead._model.blocking import COMPUTING, leave_loop
from keystead._model.errors import InvalidArgument, LimitExceeded, Unsupported, quote, suggest
from keystead._model.hashes import HASH_BYTES

_QUICK_ITEMS = 256
_QUICK_AAD_BYTES = 256 * limits.KIB  # it is authenticated anew for each item
_LAST_MOMENT = 32_503_680_000  # the year 3000


def too_large(size: int) -> LimitExceeded:
    return LimitExceeded(
        f"{size} bytes are over the limit of {limits.DATA_BYTES // limits.MIB} MiB for one call; "
        "use a stream, or a smaller batch"
    )


def message(data: bytes, overhead: int = 0) -> bytes:
    if len(data) > limits.DATA_BYTES + overhead:
        raise too_large(len(data))
    return data


def batch(items: Sequence[bytes], overhead: int = 0) -> Sequence[bytes]:
    if len(items) > limits.BATCH_ITEMS:
        raise LimitExceeded(f"a batch has at most {limits.BATCH_ITEMS} items; split this one")
    if (size := sum(map(len, items))) > limits.DATA_BYTES + overhead * len(items):
        raise too_large(size)
    return items


def leave_loop_for(items: Sequence[bytes], quick: int = _QUICK_ITEMS, aad: bytes = b"") -> None:
    """Call it once the key is in use, so that a device's batch has gone to the device's lane."""
    if len(items) > quick or len(items) * len(aad) > _QUICK_AAD_BYTES:
        leave_loop(COMPUTING)


def small(value: bytes, what: str) -> bytes:
    if len(value) > limits.AAD_BYTES:
        raise LimitExceeded(
            f"{what} has {len(value)} bytes, over the limit of {limits.AAD_BYTES}; pass less"
        )
    return value


def hash_name(spelling: str, *more: str) -> str:
    name = spelling[:20].lower().replace("sha-", "sha").replace("_", "-")
    if name not in HASH_BYTES and name not in more:
        hint = suggest(name, [*HASH_BYTES, *more])
        raise InvalidArgument(f"the hash {quote(spelling, 40)} cannot be used; {hint}")
    return name


def operations(asked: Iterable[str], possible: Collection[str], algorithm: str) -> tuple[str, ...]:
    chosen = {operation.strip().lower() for operation in asked}
    for operation in sorted(chosen - set(possible)):
        hint = suggest(operation, sorted(possible))
        if operation in PERMISSIONS:  # no typing error, and the nearest word is its opposite
            hint = f"use one of {', '.join(sorted(possible))}"
        raise InvalidArgument(
            f"{quote(operation, 40)} is not an operation of this {algorithm} key; {hint}"
        )
    if not chosen:
        raise InvalidArgument(f"no operation was named; use some of {', '.join(sorted(possible))}")
    return tuple(sorted(chosen))


def labels(given: Mapping[str, str]) -> dict[str, str]:
    if len(given) > limits.LABELS:
        raise LimitExceeded(f"a key has at most {limits.LABELS} labels; remove some")
    for name, value in given.items():
        if len(name.encode()) + len(value.encode()) > limits.LABEL_BYTES:
            raise LimitExceeded(f"a label has at most {limits.LABEL_BYTES} bytes; shorten it")
        if not name:
            raise InvalidArgument("a label's name is empty; give it one")
    return dict(given)


def period(rotate_every: float | None) -> float | None:
    if rotate_every and durations.seconds(rotate_every) < 1:
        raise InvalidArgument("rotate_every must be at least a second, or 0 for never")
    return rotate_every or None


def moment(valid_from: float | None) -> dict[str, Any]:
    """As fields of a version."""
    if valid_from is not None and not 0 <= valid_from <= _LAST_MOMENT:
        raise InvalidArgument("valid_from must lie between 1970 and 3000; check it")
    return {} if valid_from is None else {"valid_from": valid_from}


def stored(key: KeyReference, *, deleted_too: bool = False) -> KeyView:
    if key.view.origin != "stored":
        raise Unsupported("only a stored key can do this; create one, with a name")
    if not deleted_too:
        require_undeleted(key.view.key)
    return key.view
