"""The data and keys that every contender is given, and the right answers for them."""

import hmac
import random

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_random = random.Random(1)

MESSAGE = _random.randbytes(64)
SECRET = _random.randbytes(32)

_ed25519 = Ed25519PrivateKey.from_private_bytes(_random.randbytes(32))
ED25519_PUBLIC = _ed25519.public_key().public_bytes_raw()
ED25519_SIGNATURE = _ed25519.sign(MESSAGE)
ED25519_FILE = _ed25519.private_bytes(
    serialization.Encoding.PEM, serialization.PrivateFormat.OpenSSH, serialization.NoEncryption()
)


def messages(count, size=64):
    return [_random.randbytes(size) for _ in range(count)]


def tag(message, secret=SECRET):
    return hmac.digest(secret, message, "sha256")


def signature(message):
    return _ed25519.sign(message)


def import_mac_key(client, name="mac", **options):
    """A stored key with SECRET, seen to give the right answer."""
    key = client.import_key(name, SECRET, "HMAC-SHA256", **options)
    assert key.mac(MESSAGE) == tag(MESSAGE)
    return key


def mac_maker(daemon, token=None):
    """Store the key `mac`. Each use of the result gives a checked call on a new connection."""
    with daemon.connect(token=token) as client:
        import_mac_key(client)

    def make():
        key = daemon.connect(token=token).key("mac")
        assert key.mac(MESSAGE) == tag(MESSAGE)
        return lambda: key.mac(MESSAGE)

    return make


def checking(make):
    """The same maker of HMAC calls, whose every answer is checked."""

    def make_checking():
        call, right_tag = make(), tag(MESSAGE)

        def checked():
            assert call() == right_tag

        return checked

    return make_checking
