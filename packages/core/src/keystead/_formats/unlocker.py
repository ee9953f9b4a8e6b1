"""The state of reading one file: its passphrase, its budget of work and the buffers to wipe."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from cryptography.hazmat.primitives.ciphers import BlockCipherAlgorithm, Cipher, algorithms, modes

from keystead._formats import der, errors
from keystead._formats.slow_steps import before_slow_step
from keystead._model.errors import InvalidArgument, LimitExceeded
from keystead._model.zeroization import take_secret, wipe

Mode = modes.ModeWithInitializationVector | modes.ModeWithNonce


class Unlocker:
    def __init__(self, passphrase: bytearray | None, *, peer: bool = False) -> None:
        self.passphrase = passphrase or bytearray()
        self.peer = peer
        """Whether the file stands for a peer, so that a private key in it is a mistake."""
        self._spent = 0.0
        self._buffers: list[bytearray] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for buffer in self._buffers:
            wipe(buffer)

    def hold(self, fresh: bytes | bytearray) -> bytearray:
        """Take over a new buffer with a secret, and wipe it when the file has been read."""
        self._buffers.append(fresh if isinstance(fresh, bytearray) else take_secret(fresh))
        return self._buffers[-1]

    def spend(self, cost: int, limit: int, unit: str) -> None:
        """Call before a key derivation, with the cost that the file asks for."""
        if cost < 1:
            raise errors.damaged(f"it asks for no {unit}")
        self._spent += cost / limit
        if self._spent > 1:
            raise LimitExceeded(
                f"the key file asks for {cost} {unit}, and the limit for a whole file is {limit}; "
                "encrypt it again at a lower cost"
            )
        before_slow_step()

    def refusal(self) -> InvalidArgument:
        """Why decryption failed. Without a passphrase, the empty one has been tried."""
        return errors.passphrase_wrong() if self.passphrase else errors.passphrase_missing()

    def decrypt(self, cipher: BlockCipherAlgorithm, mode: Mode, data: der.Bytes) -> memoryview:
        """The SEQUENCE under an unauthenticated cipher. Noise means a wrong passphrase."""
        block = cipher.block_size // 8
        padded = isinstance(mode, modes.CBC)
        if not data or (padded and len(data) % block):
            raise errors.damaged("its encrypted part is cut short")
        plain = memoryview(self.hold(bytearray(len(data) + block)))
        plain = plain[: Cipher(cipher, mode).decryptor().update_into(data, plain)]
        with errors.malformed_as(self.refusal()):
            content = der.read(plain)
            content.children()
        padding = plain[len(content.whole) :]
        expected = block - len(content.whole) % block if padded else 0
        if content.tag != der.SEQUENCE or padding != bytes([expected]) * expected:
            raise self.refusal()
        return content.whole


def block_cipher(name: str, key: der.Bytes) -> BlockCipherAlgorithm:
    """AES, CAMELLIA or DES; the length of a DES key tells single from triple."""
    if name == "AES":
        return algorithms.AES(key)
    from cryptography.hazmat.decrepit.ciphers.algorithms import Camellia, TripleDES

    return Camellia(bytes(key)) if name == "CAMELLIA" else TripleDES((bytes(key) * 3)[:24])


@contextmanager
def as_bytes(secret: bytearray) -> Iterator[bytes]:
    """A copy for a library that takes only `bytes`, zeroed afterwards."""
    copy = bytes(secret)
    try:
        yield copy
    finally:
        wipe(take_secret(copy))
