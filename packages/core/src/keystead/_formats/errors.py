"""The refusals that several formats share, so that each cause reads the same in all of them."""

from collections.abc import Iterator
from contextlib import contextmanager

from keystead._model.errors import Error, InvalidArgument, LimitExceeded, Unsupported


def passphrase_missing() -> InvalidArgument:
    return InvalidArgument("the key file is encrypted and no passphrase was given; supply it")


def passphrase_wrong() -> InvalidArgument:
    return InvalidArgument(
        "the passphrase is wrong for this key file; check it, or else the file is damaged"
    )


def damaged(detail: str = "its content is malformed or cut short") -> InvalidArgument:
    return InvalidArgument(f"the key file is damaged: {detail}; take a fresh copy of it")


def several_keys() -> InvalidArgument:
    return InvalidArgument("the file holds several different keys; put each in a file of its own")


def private_peer_key() -> InvalidArgument:
    return InvalidArgument("the peer's key is a private one; pass only its public key")


def unsupported_type(name: str) -> Unsupported:
    return Unsupported(
        f"the key's type, {name}, is not supported; use Ed25519, X25519, P-256, P-384, P-521, "
        "secp256k1, RSA of 2048, 3072 or 4096 bits, ML-DSA, ML-KEM-768 or ML-KEM-1024, or name "
        "the algorithm if a plugin brings it"
    )


def unsupported_encryption(name: str) -> Unsupported:
    return Unsupported(
        f"the key file is protected with {name}, which is not supported; "
        "encrypt it again under AES with the tool that made it"
    )


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise LimitExceeded(
            f"{what} takes {size} bytes, over the limit of {limit}; is it the right file?"
        )


@contextmanager
def malformed_as(error: Error) -> Iterator[None]:
    """Parsers fail in many ways on bad input, and their messages may quote it."""
    try:
        yield
    except (Error, OSError):  # the latter from a late import, and no fault of the input
        raise
    except Exception:
        raise error from None
