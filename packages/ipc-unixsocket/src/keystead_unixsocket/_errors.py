"""The error that both the connector and the client's end raise."""

from keystead import Unavailable, spi


def no_daemon_error(path: str) -> Unavailable:
    return Unavailable(
        f"no daemon listens on {spi.quote(path)}; start one with `keystead serve`, or set "
        "KEYSTEAD_ADDRESS"
    )
