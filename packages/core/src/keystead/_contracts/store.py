"""The contract of a store: an ordered, transactional map of sealed values."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence

import attrs

from keystead._model import lazy_attrs
from keystead._model.errors import StoreError


class Conflict(StoreError):
    """A record was not as the writer had read it. Raise it only if nothing was written."""


@lazy_attrs.frozen
class Record:
    """One entry of a store.

    Attributes:
        kind: Its sort, such as `key`. Each kind has its own names.
        name: Its name within that kind.
        value: Its sealed content.
    """

    kind: str
    name: str
    value: bytes = attrs.field(repr=False)


@lazy_attrs.frozen
class Change:
    """A compare-and-swap of one record. With equal values, it only checks.

    Attributes:
        kind: The record's kind.
        name: The record's name.
        old: The value that it must have, or None if it must not exist.
        new: The value to give it, or None to delete it.
    """

    kind: str
    name: str
    old: bytes | None = attrs.field(repr=False)
    new: bytes | None = attrs.field(repr=False)


class Store(ABC):
    """An ordered, transactional map from a kind and a name to a sealed value.

    Any thread may call any method. Names hold no NUL. Leave caching to the core. Any method may
    raise the errors below.

    Attributes:
        shared: Whether unrelated processes may have it open at once.
        location: Where it is, for messages. It holds no password.

    Raises:
        Unavailable: The store is out of reach. Raise it within a bounded time, and recover unaided.
        StoreError: The store is damaged, full or read-only.
    """

    shared: bool = False

    location: str

    @abstractmethod
    def exists(self) -> bool:
        """Look for the store, and change nothing.

        Returns:
            Whether `open(create=True)` was ever called on this location.
        """

    def claim(self, holder: str) -> None:  # noqa: B027
        """Become the only owner until `close`. A shared store does nothing.

        It is called before `open`. Workers are forked in between, and inherit the claim.

        Args:
            holder: A description of this process, for whoever is refused later.

        Raises:
            StoreBusy: Another process owns the store. The message gives that one's `holder`.
        """

    @abstractmethod
    def open(self, *, create: bool = False, watch: bool = False) -> None:
        """Connect, and migrate the schema. Make no connection and start no thread before this.

        Args:
            create: Whether to create the store if it does not exist.
            watch: Whether other processes write too, so that `poll` will be called.

        Raises:
            StoreError: The schema is newer than this code, or there is no store and `create` is
                false.
        """

    @abstractmethod
    def get(self, kind: str, name: str) -> bytes | None:
        """Read one record.

        Args:
            kind: The record's kind.
            name: The record's name.

        Returns:
            Its committed value, or None if there is no such record.
        """

    @abstractmethod
    def scan(self, kind: str, prefix: str = "", after: str = "", limit: int = 1000) -> list[Record]:
        """Read a page of the records of one kind.

        Args:
            kind: Their kind.
            prefix: What their names must start with. It is plain text, with no wildcards.
            after: What their names must sort above.
            limit: The most to return.

        Returns:
            The first records that match, by name in code-point order.
        """

    @abstractmethod
    def commit(self, changes: Sequence[Change]) -> None:
        """Make all the changes durably, or none.

        Args:
            changes: At most one for each record. One that only checks must hold until the commit
                ends.

        Raises:
            Conflict: A record does not have its `old` value.
        """

    @abstractmethod
    def snapshot(self) -> Generator[Record, None, None]:
        """Read every record as of one moment, without holding up writers.

        Yields:
            The records, by kind and then by name.
        """

    @abstractmethod
    def poll(self, timeout: float) -> list[tuple[str, str]] | None:
        """Wait for changes. One thread calls it, and only after `open(watch=True)`.

        A return proves that the store was reached during this call.

        Args:
            timeout: The most seconds to wait for a change.

        Returns:
            The kind and name of what was committed since the last poll or since `open`, which may
            include this process's own commits. None means that anything may have changed.
        """

    @abstractmethod
    def close(self) -> None:
        """Disconnect and give up the claim. It must be safe to repeat, and before `open`."""
