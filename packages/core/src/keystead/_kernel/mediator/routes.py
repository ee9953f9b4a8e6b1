"""A route: the handler of one type of request, and the check that is made before it runs.

Each file of handlers returns its routes from `routes`, and `_host/` merges them.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from keystead._kernel.kms.references import KeyReference
from keystead._kernel.mediator.callers import REACH
from keystead._kernel.mediator.session import Context, Session
from keystead._requests.base import HandleRequest, Request

C = TypeVar("C", bound=Context)
Q = TypeVar("Q", bound=Request[Any])
H = TypeVar("H", bound=HandleRequest[Any])


class Gate(enum.Enum):
    KEY = enum.auto()
    CONTEXT = enum.auto()
    ADMIN = enum.auto()
    CALLER = enum.auto()


class Route(NamedTuple):
    request: type
    gate: Gate
    handler: Callable[..., Any]
    batch: bool
    """Whether the request has `items`, which its audit record counts."""
    rights: frozenset[str] = frozenset()
    context: type[Context] | None = None
    quick: bool = False
    """Whether the event loop may try it. It changes at most the caller's handles, last."""


def _route(request: type, gate: Gate, handler: Callable[..., Any], **more: Any) -> Route:
    return Route(request, gate, handler, hasattr(request, "items"), **more)


def on_key(
    request: type[H], handler: Callable[[Session, H, KeyReference], Any], *rights: str
) -> Route:
    """For a caller who has these rights on the key behind the request's handle."""
    return _route(request, Gate.KEY, handler, rights=frozenset({REACH, *rights}))


def on_context(request: type[H], handler: Callable[[Session, H, C], Any], kind: type[C]) -> Route:
    """For a context of this kind behind the handle, whose `authorize` is called first."""
    return _route(request, Gate.CONTEXT, handler, context=kind)


def quick(route: Route) -> Route:
    return route._replace(quick=True)


def for_admin(request: type[Q], handler: Callable[[Session, Q], Any]) -> Route:
    """For the admin alone."""
    return _route(request, Gate.ADMIN, handler)


def for_callers(request: type[Q], handler: Callable[[Session, Q], Any]) -> Route:
    """For any authenticated caller. A handler that names a key must ask the enforcer about it."""
    return _route(request, Gate.CALLER, handler)
