"""What all requests have in common."""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar, dataclass_transform, get_args

from keystead._model import lazy_attrs

R = TypeVar("R")
T = TypeVar("T", bound="Request[Any]")


class Request(Generic[R]):
    """A request: an attrs class whose fields are its arguments. Its `repr` shows none of them.

    Each subclass names the client's method that it stands for. A field means what that method's
    argument of the same name means, and the subclass lists its other fields. Times are seconds
    since 1970, and durations are seconds.

    Attributes:
        action: Its name on the wire, in the audit log and in spans.
        reply_type: The type of its reply.
        repeatable: Whether it may be sent again when the reply was lost. No change may: a second
            `enable` could undo another caller's `disable`.
        secret: Whether it or its reply carries a secret. Those are the bytearrays, alone or in a
            list: the mediator wipes the request's, and the transport the reply's and its own
            buffers.
        slow: Whether its time grows with the store, so that the client's timeout does not apply.
    """

    __slots__ = ()

    action: ClassVar[str]
    reply_type: ClassVar[Any]
    repeatable: ClassVar[bool]
    secret: ClassVar[bool]
    slow: ClassVar[bool]


@dataclass_transform(eq_default=False)
def _with_fields(cls: type[T]) -> type[T]:
    return lazy_attrs.define(eq=False, repr=False, getstate_setstate=False)(cls)


@_with_fields
class HandleRequest(Request[R]):
    """A request on a key, stream, backup or restore that the caller has open.

    Attributes:
        handle: What the request that opened it replied with. It is valid on that channel only.
    """

    handle: int


REQUESTS: dict[str, type[Request[Any]]] = {}
"""The subclasses of `Request`, by their `action`."""


@dataclass_transform(eq_default=False)
def request(
    action: str, *, repeatable: bool = True, secret: bool = False, slow: bool = False
) -> Callable[[type[T]], type[T]]:
    """Make a subclass of `Request[Reply]` an attrs class, and add it to `REQUESTS`.

    The arguments become the class attributes that `Request` describes.
    """

    def register(cls: type[T]) -> type[T]:
        (cls.reply_type,) = get_args(vars(cls)["__orig_bases__"][0])
        cls.action, cls.repeatable, cls.secret, cls.slow = action, repeatable, secret, slow
        REQUESTS[action] = cls = _with_fields(cls)
        return cls

    return register


@lazy_attrs.frozen
class Opened:
    """The reply that opens a key.

    Attributes:
        handle: The new handle.
        name: The name as the caller would write it, or None for an ephemeral key.
        algorithm: The algorithm's standard name.
        anchor: What tells this stored key from a later one of the same name.
        version: The pinned version's identifier, if it is pinned.
        notice: A warning to show to the caller.
    """

    handle: int
    name: str | None
    algorithm: str
    anchor: str | None = None
    version: str | None = None
    notice: str | None = None
