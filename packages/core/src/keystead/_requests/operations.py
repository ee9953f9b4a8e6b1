"""Requests that use a key."""

from keystead._requests.base import HandleRequest, Opened, request


@request("encrypt")
class Encrypt(HandleRequest[bytes]):
    data: bytes
    aad: bytes = b""
    hash: str | None = None


@request("decrypt")
class Decrypt(HandleRequest[bytes]):
    data: bytes
    aad: bytes = b""
    nonce: bytes | None = None
    hash: str | None = None


@request("sign")
class Sign(HandleRequest[bytes]):
    data: bytes
    hash: str | None = None
    padding: str | None = None
    prehashed: bool = False


@request("verify")
class Verify(HandleRequest[None]):
    signature: bytes
    data: bytes
    hash: str | None = None
    padding: str | None = None
    prehashed: bool = False


@request("mac")
class Mac(HandleRequest[bytes]):
    data: bytes
    hash: str | None = None


@request("verify_mac")
class VerifyMac(HandleRequest[None]):
    tag: bytes
    data: bytes
    hash: str | None = None


@request("mac_many")
class MacMany(HandleRequest[list[bytes]]):
    items: list[bytes]


@request("sign_many")
class SignMany(HandleRequest[list[bytes]]):
    items: list[bytes]
    hash: str | None = None
    padding: str | None = None
    prehashed: bool = False


@request("encrypt_many")
class EncryptMany(HandleRequest[list[bytes]]):
    items: list[bytes]
    aad: bytes = b""


@request("decrypt_many")
class DecryptMany(HandleRequest[list[bytes]]):
    items: list[bytes]
    aad: bytes = b""


@request("data_key", secret=True)
class DataKey(HandleRequest[list[bytearray]]):
    """Answers with the plaintext and its box."""

    length: int = 32
    aad: bytes = b""


@request("open_data_key", secret=True)
class OpenDataKey(HandleRequest[bytearray]):
    """`decrypt`, for a plaintext that is itself a key."""

    data: bytes
    aad: bytes = b""


@request("rewrap")
class Rewrap(HandleRequest[bytes]):
    data: bytes
    aad: bytes = b""


@request("wrap")
class Wrap(HandleRequest[bytes]):
    subject: int


@request("unwrap", repeatable=False)
class Unwrap(HandleRequest[Opened]):
    wrapped: bytes
    algorithm: str
    name: str | None = None
    exportable: bool = False
    number: int = 1


@request("agree", secret=True)
class Agree(HandleRequest[bytearray]):
    peer_public_key: bytes


@request("encapsulate", secret=True)
class Encapsulate(HandleRequest[list[bytearray]]):
    """Answers with the secret and its ciphertext."""


@request("decapsulate", secret=True)
class Decapsulate(HandleRequest[bytearray]):
    ciphertext: bytes


@request("derive", secret=True)
class Derive(HandleRequest[bytearray]):
    length: int
    salt: bytes = b""
    info: bytes = b""


@request("derive_key", repeatable=False)
class DeriveKey(HandleRequest[Opened]):
    algorithm: str
    salt: bytes = b""
    info: bytes = b""
    name: str | None = None


@request("derive_child", repeatable=False)
class DeriveChild(HandleRequest[Opened]):
    path: str
    algorithm: str
    name: str | None = None


@request("open_stream")
class OpenStream(HandleRequest[int]):
    operation: str
    """mac, sign or verify."""
    hash: str | None = None
    padding: str | None = None
    signature: bytes | None = None


@request("update_stream", repeatable=False)
class UpdateStream(HandleRequest[None]):
    data: bytes


@request("finalize_stream", repeatable=False)
class FinalizeStream(HandleRequest[bytes]):
    pass


@request("reset_stream", repeatable=False)
class ResetStream(HandleRequest[None]):
    pass
