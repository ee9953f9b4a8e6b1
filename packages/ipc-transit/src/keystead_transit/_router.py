"""From a method and a path to an endpoint, and its parameters."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple
from urllib.parse import unquote

import attrs

from keystead import InvalidArgument, NotFound, spi
from keystead_transit._calls import Call, Caller, Data
from keystead_transit._errors import InternalError
from keystead_transit._fields import INVALID_FIELD, Schema, convert
from keystead_transit._key_names import OWN_PREFIX, PLAIN_NAME

Handler = Callable[[Call], Data | None]

_LANES = {"GET": "reads", "LIST": "listings"}
_PLACEHOLDERS = {
    "{name}": "(?P<name>.+)",
    "{hash}": "(?P<urlalgorithm>sha[0-9-]+|none)",
    "{word}": "(?P<urlalgorithm>[^/]+)",
}


@attrs.frozen
class Endpoint:
    method: str
    """GET, LIST, DELETE or POST, which stands for PUT too."""
    paths: tuple[str, ...]
    """Patterns below the mount, which may use the placeholders."""
    schema: Schema | None
    """None for a route that is refused whatever its parameters."""
    handler: Handler
    prefix: str = INVALID_FIELD
    """Starts the complaint about a parameter's type."""
    on_loop: bool = False
    """Whether it starts on the event loop. It then calls `leave_loop` before it changes anything
    or works for long, and is run again from the start."""

    def call(self, call: Call, values: Data) -> Data | None:
        """`call.fields` holds what the path gave, and gains the `values`."""
        if not self.on_loop:
            spi.leave_loop(_LANES.get(self.method, "changes"))
        if not values.keys().isdisjoint(call.fields):
            replaced = sorted(call.fields.keys() & values.keys())
            call.warnings.append(
                "Endpoint replaced the value of these parameters with the values captured from "
                f"the endpoint's path: [{' '.join(replaced)}]"
            )
            values = {name: value for name, value in values.items() if name not in replaced}
        if self.schema is not None:
            call.fields |= convert(values, self.schema, self.prefix)
        try:
            return self.handler(call)
        except NotFound:
            # A key kept open may have been destroyed, and its name may be in use again.
            if not call.caller.drop(call.fields.get("name", "")):
                raise
        return self.handler(call)


def endpoint(
    method: str,
    *paths: str,
    prefix: str = INVALID_FIELD,
    on_loop: bool = False,
    **schema: Callable[..., object],
) -> Callable[[Handler], Endpoint]:
    return lambda handler: Endpoint(method, paths, schema, handler, prefix, on_loop)


class Route(NamedTuple):
    endpoint: Endpoint
    captured: Mapping[str, str]
    fixed: bool
    """Whether the path leads here whatever keys there are."""


class Router:
    """The first path that fits wins.

    Keystead's names may hold slashes and more, and OpenBao's may not. Such a name fits only when
    that key exists, so every other path gets the answer that OpenBao gives.
    """

    def __init__(self, endpoints: list[Endpoint]) -> None:
        self._paths: dict[re.Pattern[str], dict[str, Endpoint]] = {}
        for each in endpoints:
            for path in each.paths:
                for placeholder, pattern in _PLACEHOLDERS.items():
                    path = path.replace(placeholder, pattern)
                self._paths.setdefault(re.compile(path), {})[each.method] = each
        # Only the patterns' results are cached. Whether a key exists depends on caller and time.
        self._matches = functools.lru_cache(maxsize=256)(self._match)

    def find(self, caller: Caller, method: str, path: str) -> Route:
        for place, (methods, captured, plain) in enumerate(self._matches(path)):
            if plain or _exists(caller, captured["name"]):
                if method not in methods:
                    raise InternalError("unsupported operation", 405)
                return Route(methods[method], captured, fixed=plain and not place)
        raise InternalError("unsupported path", 404)

    def _match(self, path: str) -> list[tuple[dict[str, Endpoint], Data, bool]]:
        found = []
        for pattern, methods in self._paths.items():
            if match := pattern.fullmatch(path):
                captured = {k: unquote(v) for k, v in match.groupdict().items() if v is not None}
                plain = PLAIN_NAME.fullmatch(captured.get("name", "none")) is not None
                found.append((methods, captured, plain))
        return found


def _exists(caller: Caller, name: str) -> bool:
    if name.rpartition(":")[2].startswith(OWN_PREFIX):
        return False
    try:
        return caller.find(name, lazy=True) is not None
    except InvalidArgument:
        return False
