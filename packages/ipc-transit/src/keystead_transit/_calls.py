"""What an endpoint works with: the caller's keys, and one request's parameters."""

from collections import OrderedDict
from typing import Any

import attrs

from keystead import Client, NotFound, spi
from keystead_transit._errors import ApiError
from keystead_transit._settings import Settings
from keystead_transit._transit_key import TransitKey

Data = dict[str, Any]

_OPEN_KEYS = 32


class Caller:
    """One token on one connection. It keeps the keys that it used last open."""

    def __init__(self, service: spi.Service, credentials: spi.Credentials) -> None:
        self.client = service.client(credentials)
        self.credentials = credentials
        self._revision = service.revision
        self._open_keys: OrderedDict[str, TransitKey] = OrderedDict()

    def find(self, name: str, *, cached: bool = False, lazy: bool = False) -> TransitKey | None:
        """With `cached`, the key is described again only if it may have changed.

        With `lazy`, a plain AEAD key is not checked even then, and may prove to be destroyed.
        """
        if key := self._open_keys.get(name):
            self._open_keys.move_to_end(name)
            if (cached or lazy) and key.info_is_current():
                return key
            key.invalidate_info()
            try:
                if not (lazy and key.is_plain_aead):
                    _ = key.info
            except NotFound:
                del self._open_keys[name]
            else:
                return key
        spi.leave_loop()
        try:
            key = TransitKey(self.client, self.client.key(name), self._revision)
        except NotFound:
            return None
        if len(self._open_keys) >= _OPEN_KEYS:
            self._open_keys.popitem(last=False)
        self._open_keys[name] = key
        return key

    def drop(self, name: str) -> bool:
        return self._open_keys.pop(name, None) is not None


@attrs.define(repr=False, on_setattr=attrs.setters.NO_OP)
class Call:
    caller: Caller
    settings: Settings
    fields: Data
    """From the body or the query, and from the path."""
    status: int = 200
    warnings: list[str] = attrs.Factory(list)
    unaudited_error: ApiError | None = None
    """The first item of a batch that did not reach the mediator."""

    @property
    def client(self) -> Client:
        return self.caller.client

    @property
    def name(self) -> str:
        return str(self.fields["name"])

    def key(
        self, missing: ApiError | str, *, cached: bool = False, lazy: bool = False
    ) -> TransitKey:
        if key := self.caller.find(self.fields["name"], cached=cached, lazy=lazy):
            return key
        raise missing if isinstance(missing, ApiError) else ApiError(missing)
