"""The agent protocol's messages, without their length prefix. Nothing here does I/O."""

from collections.abc import Collection
from typing import NamedTuple

MESSAGE_BYTES = 256 * 1024  # OpenSSH's own limit, in both directions

FAILURE = b"\x05"
_REQUEST_IDENTITIES, _IDENTITIES_ANSWER, _SIGN_REQUEST, _SIGN_RESPONSE = 11, b"\x0c", 13, b"\x0e"
_OTHERS = {
    **dict.fromkeys((17, 20, 25, 26), ("ssh_add", "use `keystead key import`")),
    **dict.fromkeys((9, 18, 19, 21), ("ssh_remove", "use `keystead key disable`")),
    **dict.fromkeys((22, 23), ("ssh_lock", "it has no lock")),
    27: ("ssh_extension", "it has no extensions"),
}


class ListRequest(NamedTuple):
    pass


class SignRequest(NamedTuple):
    public_key: bytes
    data: bytes
    flags: int


class Refusal(NamedTuple):
    """What the audit log says of a request that is turned away. It quotes none of it."""

    action: str
    reason: str


def parse(message: bytes | memoryview) -> ListRequest | SignRequest | Refusal:
    """Never raises, and copies nothing out of a message that may hold a private key."""
    if not message:
        return Refusal("unknown", "the message is empty")
    kind = message[0]
    if kind == _SIGN_REQUEST:
        key_end = 5 + int.from_bytes(message[1:5])
        data_end = key_end + 4 + int.from_bytes(message[key_end : key_end + 4])
        if len(message) != data_end + 4:
            return Refusal("sign", "the request is malformed")
        return SignRequest(
            bytes(message[5:key_end]),
            bytes(message[key_end + 4 : data_end]),
            int.from_bytes(message[data_end:]),
        )
    if kind == _REQUEST_IDENTITIES:
        if len(message) != 1:
            return Refusal("list_keys", "the request is malformed")
        return ListRequest()
    action, advice = _OTHERS.get(kind, ("unknown", f"message {kind} is unknown to it"))
    return Refusal(action, f"the agent only lists and signs; {advice}")


def string(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


def mpint(number: int) -> bytes:
    """For a positive number: a leading zero byte keeps a set top bit from reading as a sign."""
    return string(number.to_bytes(number.bit_length() // 8 + 1))


def identities_answer(identities: Collection[tuple[bytes, str]]) -> bytes:
    entries = (string(key) + string(comment.encode()) for key, comment in identities)
    return _IDENTITIES_ANSWER + len(identities).to_bytes(4) + b"".join(entries)


def sign_response(signature: bytes) -> bytes:
    return _SIGN_RESPONSE + string(signature)
