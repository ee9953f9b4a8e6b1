"""What a plugin may use, beside `keystead` itself. docs/plugins/overview.md is the guide."""

from typing import TYPE_CHECKING

from keystead._model.lazy_names import module_hooks as _module_hooks

if TYPE_CHECKING:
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
    from keystead._contracts.public_handle import PublicKeyHandle
    from keystead._contracts.store import Change, Conflict, Record, Store
    from keystead._contracts.transport import (
        AsyncChannel,
        Channel,
        ConnectionLost,
        Credentials,
        Transport,
    )
    from keystead._formats.provider_keys import load_private_key
    from keystead._model.algorithms import ALGORITHMS, Algorithm, find_algorithm
    from keystead._model.blocking import WouldBlock, leave_loop
    from keystead._model.durations import seconds
    from keystead._model.errors import ERRORS, RateLimited, error_name, quote
    from keystead._model.hashes import HASH_BYTES
    from keystead._model.limits import REQUEST_BYTES
    from keystead._model.text import decode_text, read_passphrase
    from keystead._model.zeroization import take_secret, wipe
    from keystead._requests import REQUESTS
    from keystead._requests.base import Request
    from keystead._sockets.connection import Connection
    from keystead._sockets.conversation import Conversation
    from keystead._sockets.listeners import Listener, peer_credentials, socket_address
    from keystead._sockets.transports import LoopTransport, SocketTransport

# Imported at first use: a client pays for no server, and no `cryptography`.
_MODULES = {
    "_client.service": "Service",
    "_contracts.descriptor": "DescriptorField DescriptorFormat",
    "_contracts.hooks": "CONTRACT Connector Plugin PluginContext hookimpl",
    "_contracts.key_handle": "Accumulator BufferedAccumulator KeyHandle KeySpec SignatureScheme",
    "_contracts.provider": "BackendDown KeyData Provider",
    "_contracts.public_handle": "PublicKeyHandle",
    "_contracts.store": "Change Conflict Record Store",
    "_contracts.transport": "AsyncChannel Channel ConnectionLost Credentials Transport",
    "_formats.provider_keys": "load_private_key",
    "_model.algorithms": "ALGORITHMS Algorithm find_algorithm",
    "_model.blocking": "WouldBlock leave_loop",
    "_model.durations": "seconds",
    "_model.errors": "ERRORS RateLimited error_name quote",
    "_model.hashes": "HASH_BYTES",
    "_model.limits": "REQUEST_BYTES",
    "_model.text": "decode_text read_passphrase",
    "_model.zeroization": "take_secret wipe",
    "_requests": "REQUESTS",
    "_requests.base": "Request",
    "_sockets.connection": "Connection",
    "_sockets.conversation": "Conversation",
    "_sockets.listeners": "Listener peer_credentials socket_address",
    "_sockets.transports": "LoopTransport SocketTransport",
}
_LAZY = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "ALGORITHMS",
    "CONTRACT",
    "ERRORS",
    "HASH_BYTES",
    "REQUESTS",
    "REQUEST_BYTES",
    "Accumulator",
    "Algorithm",
    "AsyncChannel",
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
    "RateLimited",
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

if not TYPE_CHECKING:
    __getattr__, __dir__ = _module_hooks(globals(), _LAZY)
