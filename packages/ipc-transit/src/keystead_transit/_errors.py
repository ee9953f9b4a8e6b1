"""Errors as OpenBao reports them. Clients match on its words, so even its typos are kept."""

from keystead import AccessDenied, Error, StoreError, Unavailable, spi


class ApiError(Exception):
    """`reason` stands in the audit log where `message` could quote a secret sent by mistake."""

    def __init__(self, message: str, status: int = 400, reason: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.status = status
        self.reason = reason or message or "there is nothing at this path"

    def errors(self) -> list[str]:
        return [self.message] if self.message else []

    def is_audited(self) -> bool:
        """Whether this only words a failure that the mediator has recorded."""
        return isinstance(self.__context__, Error)


class InternalError(ApiError):
    """What OpenBao reports as an error of its own, whoever is at fault."""

    def __init__(self, message: str, status: int = 500) -> None:
        super().__init__(message, status)

    def errors(self) -> list[str]:
        return [f"1 error occurred:\n\t* {self.message}\n\n"]


def unsupported(option: str, instead: str) -> ApiError:
    return ApiError(f"{option} is not supported by Keystead; {instead}")


def translate(error: Error) -> ApiError:
    if isinstance(error, AccessDenied):
        # OpenBao gives no reason for a denial. The audit log has it.
        return ApiError("permission denied", 403)
    if isinstance(error, spi.RateLimited):
        return ApiError(str(error), 429)
    if isinstance(error, Unavailable | StoreError):
        return ApiError(str(error), 503)
    return ApiError(str(error), 500 if type(error) is Error else 400)


def printable(text: object) -> str:
    """A caller's word, short and printable, to repeat in a message."""
    return "".join(c if c.isprintable() else "?" for c in str(text)[:100])
