"""The errors. A message names the key or provider, the cause and the next step, never a secret."""

import errno
from collections.abc import Iterable


class Error(Exception):
    """The base of every error that Keystead raises.

    A message names the key or provider, the cause and the next step, and never a secret. Match on
    the class, since messages may change. The direct subclasses cross the socket as themselves.

    Attributes:
        from_daemon: Whether a daemon answered with this error. False if it arose in this process,
            as when no daemon was reached.
    """

    from_daemon = False


class NotFound(Error):
    """There is no such key, version, identity, provider or handle, or the key was destroyed."""


class AlreadyExists(Error):
    """The name is taken."""


class AccessDenied(Error):
    """The caller is not authenticated, or lacks the right."""


class InvalidArgument(Error):
    """The request is malformed."""


class InvalidSignature(Error):
    """The signature, MAC or token does not match."""


class DecryptionFailed(Error):
    """A ciphertext does not decrypt, or its version is revoked.

    The cause is withheld, so that the error is no oracle.
    """


class InvalidState(Error):
    """A step is out of order, the key is disabled or deleted, or a version's status forbids it."""


class Unsupported(Error):
    """The algorithm or the provider cannot do this."""


class Unavailable(Error):
    """The daemon, a backend, the store or the audit log is out of reach. It may come back."""


class LimitExceeded(Error):
    """A size or a count is over its documented limit. The request is refused whole."""


class StoreError(Error):
    """The store or its seal is missing, damaged or in use, or the store was rolled back."""


class ConfigError(Error):
    """The configuration, a descriptor or a plugin is wrong."""


class KeysteadWarning(UserWarning):
    """The request succeeded, and there is something that the caller should know."""


ERRORS: dict[str, type[Error]] = {"Error": Error} | {c.__name__: c for c in Error.__subclasses__()}
"""The error classes, by the names under which they cross a wire."""


# These come after `ERRORS`, so that they cross a wire as their base classes.
class StoreBusy(StoreError):
    """Another process owns the store."""


class PassphraseNeeded(StoreError):
    """The store is sealed by a passphrase, and none was given."""


class RateLimited(LimitExceeded):
    """An identity is over `[limits] calls_per_second`, and the request did nothing.

    It lets a transport answer with a status of its own. Over the socket it is a `LimitExceeded`.
    """


def error_name(error: Error) -> str:
    """Name an error for the wire.

    Args:
        error: Any Keystead error.

    Returns:
        The name of its nearest class in `ERRORS`.
    """
    return next(cls.__name__ for cls in type(error).__mro__ if ERRORS.get(cls.__name__) is cls)


def quote(text: object, limit: int = 300) -> str:
    """Make untrusted text safe for a message, a log or a terminal.

    Args:
        text: Anything that `str` takes. Never pass a secret.
        limit: How many characters to keep.

    Returns:
        The text in quotes, cut short and with control characters escaped.
    """
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")


_REMEDIES = {
    errno.ENOSPC: "make room on that disk",
    errno.EDQUOT: "make room or raise the quota",
    errno.EFBIG: "raise the limit on file size (ulimit -f)",
    errno.EMFILE: "close some clients or raise the limit on open files (ulimit -n)",
    errno.ENFILE: "raise the system's limit on open files",
    errno.EROFS: "mount it for writing",
    errno.EIO: "check the disk",
}


def remedy(error: OSError, otherwise: str) -> str:
    """The next step, where the machine is at fault and not the file that was asked for."""
    return _REMEDIES.get(error.errno or 0, otherwise)


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or all of them."""
    import difflib

    by_folded = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(word[:100].lower(), by_folded, n=1):
        return f"did you mean {by_folded[near[0]]!r}?"
    return "use one of " + ", ".join(by_folded.values()) if by_folded else "there are none"
