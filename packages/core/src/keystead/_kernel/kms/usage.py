"""Counting encryptions, by blocks that are reserved in the store before they are used."""

import functools
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future

from keystead._kernel.kms.record_cache import RecordCache
from keystead._kernel.kms.service import KeyService
from keystead._kernel.kms.views import KeyView
from keystead._model import limits
from keystead._model.blocking import leave_loop
from keystead._model.errors import Error, LimitExceeded, StoreError, Unavailable, quote
from keystead._storage import timeline
from keystead._storage.records import USAGE, Usage, Version
from keystead._storage.sealed_store import SealedStore, Transaction

FIRST_BLOCK = 2**10
LARGEST_BLOCK = 2**20
UNRESERVED_LIMIT = 2**24
"""What one process may encrypt under one version while the store cannot be written."""

_VERSIONS = 65_536
_COMMIT_SECONDS = 0.5
_log = logging.getLogger("keystead")


class _Allowance:
    __slots__ = ("block", "left", "lock", "owed")

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.left = self.owed = 0
        self.block = FIRST_BLOCK


def _with_timeout(reserve: Callable[[], int]) -> int:
    """A commit can wait long for a standby. One that ends after all only counts too many."""
    outcome = Future[int]()

    def run() -> None:
        try:
            outcome.set_result(reserve())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="keystead counting", daemon=True).start()
    try:
        return outcome.result(_COMMIT_SECONDS)
    except TimeoutError:
        raise Unavailable("the store is slow to commit; check it") from None


class UsageCounter:
    """Random 96-bit nonces are safe for 2**32 messages under one key, so each is counted."""

    def __init__(self, sealed: SealedStore, cache: RecordCache, kms: KeyService) -> None:
        self._sealed = sealed
        self._cache = cache
        self._kms = kms
        self._allowances: dict[str, _Allowance] = {}

    def spend(self, view: KeyView, version: Version, count: int) -> None:
        """Before encrypting. An ephemeral key does not live long enough to need it."""
        if view.origin == "ephemeral":
            return
        allowance = self._allowances.get(version.uid)
        if allowance is None:
            if len(self._allowances) >= _VERSIONS:  # what is dropped was counted already
                self._allowances = {k: v for k, v in self._allowances.copy().items() if v.owed}
            allowance = self._allowances.setdefault(version.uid, _Allowance())
        # Held across the commit, so that one thread reserves for all. No other lock is held here.
        if not allowance.lock.acquire(blocking=False):
            leave_loop()
            allowance.lock.acquire()
        try:
            reserved = self._reserve(version, allowance, count) if allowance.left < count else 0
            allowance.left -= count
        finally:
            allowance.lock.release()
        if reserved >= limits.ROTATE_AFTER_ENCRYPTIONS and view.origin == "stored":
            self._rotate(view, version)

    def _reserve(self, version: Version, allowance: _Allowance, count: int) -> int:
        leave_loop()
        block, owed = max(allowance.block, count), allowance.owed

        def add(transaction: Transaction) -> int:
            usage = transaction.get(USAGE, version.uid) or Usage(reserved=0)
            reserved: int = usage.reserved + owed + block
            if reserved > limits.ENCRYPTIONS:
                raise LimitExceeded(
                    f"version {version.number} has encrypted as many messages as is safe; use a "
                    "newer version, or provision the slot anew"
                )
            transaction.put(USAGE, version.uid, Usage(reserved=reserved))
            return reserved

        try:
            if self._cache.outage:
                raise Unavailable(self._cache.outage)
            update = functools.partial(self._sealed.update, add)
            must_wait = not self._sealed.store.shared or owed + block > UNRESERVED_LIMIT
            reserved, allowance.owed = update() if must_wait else _with_timeout(update), 0
        except (Unavailable, StoreError):  # go on for a while, and count it when the store is back
            if allowance.owed + block > UNRESERVED_LIMIT:
                raise
            reserved, allowance.owed = 0, allowance.owed + block
        allowance.left += block
        allowance.block = min(2 * allowance.block, LARGEST_BLOCK)
        return reserved

    def _rotate(self, view: KeyView, version: Version) -> None:
        if view.active is None or view.active.uid != version.uid:
            return
        try:
            self._kms.auto_rotate(
                view,
                f"version {version.number} has made half of the encryptions that are safe",
                lambda key: (timeline.active(key) or version).uid == version.uid,
            )
        except Error as error:
            _log.warning("key %s is due to rotate, and cannot: %s", quote(view.resource), error)
