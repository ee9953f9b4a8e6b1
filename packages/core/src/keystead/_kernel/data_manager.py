"""What each client has open: a tree of clients, and of key references and contexts beneath them."""

import itertools
from collections import Counter
from collections.abc import Collection

from keystead._config.settings import LimitSettings
from keystead._kernel.locks import Level, make_lock
from keystead._model import limits
from keystead._model.blocking import leave_loop, off_loop, this_thread
from keystead._model.errors import InvalidState, LimitExceeded, quote

_QUICK_RELEASES = 16


class Node:
    """What a handle stands for: a key reference, or a context such as a stream."""

    __slots__ = ("lent",)
    is_context = False
    lent: bool
    """Whether a request has it. One thread uses a node at a time."""

    @property
    def counted_as(self) -> str | None:
        """A name under which `DataManager.counts` counts it, if any."""
        return None

    @property
    def quick(self) -> bool:
        """Whether the event loop may release it."""
        return False

    def twin(self) -> "Node":
        """Another of the same, for a request that comes while this one is lent."""
        raise InvalidState("another call on this stream is still running; wait for its answer")

    def release(self) -> None:
        """Let go of all beneath it. Called once, with no lock held."""


class ClientNode:
    __slots__ = ("audit_cursor", "children", "contexts", "identity", "name", "twins")

    def __init__(self, name: str) -> None:
        self.name = name
        self.identity: str | None = None
        """Whom its handles belong to. A bare UID has none yet."""
        self.audit_cursor: str | None = None
        """Where its reading of the audit log stands."""
        self.twins: dict[int, list[Node]] = {}
        self.children: dict[int, Node] = {}
        self.contexts = 0


class DataManager:
    def __init__(self, settings: LimitSettings) -> None:
        self._settings = settings
        self._lock = make_lock(Level.TREE)
        self._handles = itertools.count(1)  # never reused, so a stale one reaches nothing
        self._clients: set[ClientNode] = set()
        self._by_name: Counter[str] = Counter()
        self._counted: Counter[str] = Counter()
        self._contexts = 0

    def add_client(self, name: str) -> ClientNode:
        client, most = ClientNode(name), self._settings.clients_per_identity
        with self._lock:
            if self._by_name[name] >= most:
                raise LimitExceeded(
                    f"{quote(name)} has {most} connections open; close some, or raise [limits] "
                    "clients_per_identity"
                )
            self._by_name[name] += 1
            self._clients.add(client)
        return client

    def check_room(self, client: ClientNode) -> None:
        if len(client.children) >= (most := self._settings.handles_per_client):
            raise LimitExceeded(
                f"this client has {most} keys and streams open; close some, or raise [limits] "
                "handles_per_client"
            )

    def add(self, client: ClientNode, node: Node) -> int:
        """The node's handle. It is lent to the request, or released if it finds no room."""
        try:
            with self._lock:
                self.check_room(client)
                if client not in self._clients:
                    raise LimitExceeded("this client is closed; connect again")
                if node.is_context and client.contexts >= limits.CONTEXTS:
                    raise LimitExceeded(
                        f"this client has {limits.CONTEXTS} streams open; close some"
                    )
                handle = next(self._handles)
                client.children[handle], node.lent = node, True
                self._count(client, node, 1)
        except LimitExceeded:
            node.release()
            raise
        return handle

    def lend(self, client: ClientNode, handle: int) -> Node | None:
        """The node behind a handle, or a twin of it. No other request gets it until `take_back`."""
        with self._lock:
            if (node := client.children.get(handle)) is None:
                return None
            if not node.lent:
                node.lent = True
                return node
            if twins := client.twins.get(handle):
                return twins.pop()
        return node.twin()

    def take_back(self, client: ClientNode, borrowed: dict[int, Node]) -> None:
        while borrowed:
            handle, node = borrowed.popitem()
            with self._lock:
                if (original := client.children.get(handle)) is node:
                    node.lent = False
                    continue
                if original is not None:
                    client.twins.setdefault(handle, []).append(node)
                    continue
            off_loop(client.name, node.release)  # its handle was deleted meanwhile

    def delete(self, client: ClientNode, handles: Collection[int]) -> None:
        """What is lent is released when it comes back."""
        if this_thread.records is not None and not self._are_quick(client, handles):
            leave_loop()
        for handle in handles:
            with self._lock:
                idle = client.twins.pop(handle, [])
                if node := client.children.pop(handle, None):
                    self._count(client, node, -1)
                    idle += [] if node.lent else [node]
            for each in idle:  # outside the lock, since it takes others and may call a provider
                each.release()

    def _are_quick(self, client: ClientNode, handles: Collection[int]) -> bool:
        if len(handles) > _QUICK_RELEASES:
            return False
        with self._lock:
            nodes = filter(None, map(client.children.get, handles))
            idle = all(node.quick and not node.lent for node in nodes)
            return idle and client.twins.keys().isdisjoint(handles)

    def delete_client(self, client: ClientNode) -> None:
        with self._lock:  # first, so that a request that still runs can add nothing
            known = client in self._clients
            self._clients.discard(client)
            self._by_name -= Counter([client.name] if known else [])
            handles = list(client.children)
        self.delete(client, handles)

    def clients(self) -> list[ClientNode]:
        with self._lock:
            return list(self._clients)

    def counts(self) -> tuple[int, int, Counter[str]]:
        """Of clients, of contexts, and of nodes by their `counted_as`."""
        with self._lock:
            return len(self._clients), self._contexts, +self._counted

    def _count(self, client: ClientNode, node: Node, step: int) -> None:
        if node.is_context:
            client.contexts += step
            self._contexts += step
        if name := node.counted_as:
            self._counted[name] += step
