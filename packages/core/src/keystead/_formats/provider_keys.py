"""Loading a private key for a provider, without holding up a daemon's other callers."""

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from keystead._contracts.key_handle import KeySpec
from keystead._contracts.public_handle import PublicKeyHandle
from keystead._formats.key_import import read_key
from keystead._formats.key_types import to_pkcs8, to_spki
from keystead._model.errors import InvalidArgument
from keystead._model.zeroization import wipe, wiped


def load_private_key(spec: KeySpec, secret: bytes | bytearray | memoryview) -> PrivateKeyTypes:
    """Load and check a private key. Use it in place of `cryptography`'s `load_der_private_key`.

    That function stops every thread while it checks an RSA key, which can take seconds. This one
    has a daemon make the same check in another process, and skips it for a key that just passed.

    Args:
        spec: The key that it should be, of a standard asymmetric algorithm.
        secret: The key in unencrypted DER.

    Returns:
        The key as an object of `cryptography`.

    Raises:
        InvalidArgument: The key is damaged, or is not of the algorithm in `spec`.
        Unavailable: The check could not be made.
        Unsupported: That algorithm is symmetric, or is not a standard one.
    """
    try:
        key = serialization.load_der_private_key(secret, None, unsafe_skip_rsa_key_validation=True)
    except (ValueError, TypeError, UnsupportedAlgorithm):  # TypeError: it is encrypted
        raise InvalidArgument(
            "the private key is damaged or of an unknown type; pass unencrypted PKCS#8"
        ) from None
    PublicKeyHandle(spec, to_spki(key.public_key()))  # refuses another kind or size, and names it
    if spec.algorithm.family == "rsa":
        with wiped(to_pkcs8(key)) as encoded:
            wipe(read_key(encoded, spec.algorithm, None).secret)
    return key
