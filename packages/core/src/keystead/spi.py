"""What a plugin may use, beside `keystead` itself. docs/plugins/overview.md is the guide."""

from typing import TYPE_CHECKING

from keystead._client.service import Service
from keystead._contracts.descriptor import DescriptorField, DescriptorFormat
from keystead._contracts.hooks import CONTRACT, Connector, Plugin, PluginContext, hookimpl
from keystead._contracts.key_handle import (
    Accumulator,
    BufferedAccumulator,
    KeyHandle,
    KeySpec,
    SignatureScheme,
)
from keystead._contracts.provider import BackendDown, KeyData, Provider
from keystead._contracts.store import Change, Conflict, Record, Store
from keystead._contracts.transport import Channel, ConnectionLost, Credentials, Transport
from keystead._model.algorithms import ALGORITHMS, HASH_BYTES, Algorithm, find_algorithm
from keystead._model.blocking import WouldBlock, leave_loop
from keystead._model.durations import seconds
from keystead._model.errors import ERRORS, error_name, quote
from keystead._model.limits import REQUEST_BYTES
from keystead._model.text import decode_text, read_passphrase
from keystead._model.zeroization import take_secret, wipe
from keystead._requests import REQUESTS
from keystead._requests.base import Request
from keystead._sockets.connection import Connection
from keystead._sockets.conversation import Conversation
from keystead._sockets.listeners import Listener, peer_credentials, socket_address
from keystead._sockets.transports import LoopTransport, SocketTransport

if TYPE_CHECKING:
    from keystead._contracts.public_handle import PublicKeyHandle
    from keystead._formats.provider_keys import load_private_key

__all__ = [
    "ALGORITHMS",
    "CONTRACT",
    "ERRORS",
    "HASH_BYTES",
    "REQUESTS",
    "REQUEST_BYTES",
    "Accumulator",
    "Algorithm",
    "BackendDown",
    "BufferedAccumulator",
    "Change",
    "Channel",
    "Conflict",
    "Connection",
    "ConnectionLost",
    "Connector",
    "Conversation",
    "Credentials",
    "DescriptorField",
    "DescriptorFormat",
    "KeyData",
    "KeyHandle",
    "KeySpec",
    "Listener",
    "LoopTransport",
    "Plugin",
    "PluginContext",
    "Provider",
    "PublicKeyHandle",
    "Record",
    "Request",
    "Service",
    "SignatureScheme",
    "SocketTransport",
    "Store",
    "Transport",
    "WouldBlock",
    "decode_text",
    "error_name",
    "find_algorithm",
    "hookimpl",
    "leave_loop",
    "load_private_key",
    "peer_credentials",
    "quote",
    "read_passphrase",
    "seconds",
    "socket_address",
    "take_secret",
    "wipe",
]


def __getattr__(name: str) -> object:
    if name == "PublicKeyHandle":  # imports `cryptography`, which a client can do without
        from keystead._contracts.public_handle import PublicKeyHandle

        return PublicKeyHandle
    if name == "load_private_key":
        from keystead._formats.provider_keys import load_private_key

        return load_private_key
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
