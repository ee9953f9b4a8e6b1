"""Keys in use. Their secrets stay on the server; a public key is used in this process."""

import os
from collections.abc import Callable
from enum import Enum

import attrs
from cryptography.hazmat.primitives.asymmetric import utils
from kmip.core import enums
from kmip.core.enums import CryptographicAlgorithm, Operation, PaddingMethod, Tags

from keystead import DecryptionFailed, InvalidSignature, InvalidState, Unavailable, Unsupported, spi
from keystead_kmip import _material
from keystead_kmip import _ttlv as ttlv
from keystead_kmip._capabilities import Capabilities
from keystead_kmip._connection import Connection
from keystead_kmip._errors import OperationFailed
from keystead_kmip._pool import Pool
from keystead_kmip._reference import Reference
from keystead_kmip._ttlv import Encoded, Item, Malformed

_NONCE_BYTES, _TAG_BYTES = 12, 16
_DOES_NOT_OPEN = "the ciphertext does not open with this key and associated data"
# PyKMIP's server reports a wrong tag as a General Failure.
_BAD_CIPHERTEXT = ("CRYPTOGRAPHIC_FAILURE", "GENERAL_FAILURE")
_AES = ttlv.enumeration(Tags.CRYPTOGRAPHIC_ALGORITHM, CryptographicAlgorithm.AES)
# The specification does not say how to ask for CMAC. This is AES with the CMAC mode.
_CMAC = ttlv.enumeration(Tags.BLOCK_CIPHER_MODE, enums.BlockCipherMode.CMAC) + _AES


@attrs.frozen
class RemoteKey:
    """One object on the server."""

    pool: Pool
    capabilities: Callable[[], Capabilities]
    spec: spi.KeySpec
    reference: Reference

    def use(
        self, operation: Enum, parameters: Encoded, *fields: Encoded, read: Callable[[Item], bytes]
    ) -> bytes:
        def work(connection: Connection) -> bytes:
            self.reference.verify_identity(connection)
            try:
                answer = connection.call(
                    operation,
                    ttlv.text(Tags.UNIQUE_IDENTIFIER, self.reference.id),
                    ttlv.structure(Tags.CRYPTOGRAPHIC_PARAMETERS, parameters),
                    *fields,
                )
            except OperationFailed as failed:
                self._explain(connection, operation, failed)
                raise
            return read(answer)

        return self.pool.run(work)

    def _explain(self, connection: Connection, operation: Enum, failed: OperationFailed) -> None:
        """Servers give the same reason for a revoked key, a destroyed one and a missing right."""
        decrypting = operation is Operation.DECRYPT
        state = self.reference.describe(connection).state
        # KMIP lets a revoked key decrypt, so a failure in those states may be a wrong tag.
        may_work = ("ACTIVE", None, *(("DEACTIVATED", "COMPROMISED") if decrypting else ()))
        if decrypting and state in may_work and failed.reason in _BAD_CIPHERTEXT:
            raise DecryptionFailed(_DOES_NOT_OPEN) from None
        if state not in ("ACTIVE", None):
            raise InvalidState(
                f"the key is in the state {ttlv.display_name(str(state))} on "
                f"{connection.settings.server}, which refused {failed.operation}; "
                "activate it there if it is new, and otherwise rotate it"
            ) from None

    def check(self, operation: str, size: int, hash: str | None = None) -> Capabilities:
        server = self.capabilities()
        server.require(self.spec.algorithm, operation)
        server.check_size(size)
        if hash and hash.startswith("sha3-") and not server.full_parameters:
            raise Unsupported(f"{server.settings.server} does not have {hash}; use sha256")
        return server

    def export(self) -> bytearray:
        if not self.spec.exportable:
            raise Unsupported("the key was not made exportable, and stays on the KMIP server")

        def work(connection: Connection) -> bytearray:
            self.reference.verify_identity(connection)
            return _material.fetch_secret(connection, self.reference.id, self.spec)

        return self.pool.run(work)


def _hashing(tag: Enum, hash: str | None) -> Encoded:
    name = str(hash).upper()
    name = name.replace("-", "_") if "-" in name else name.replace("SHA", "SHA_")
    return ttlv.enumeration(tag, enums.HashingAlgorithm[name])


def _data(answer: Item) -> bytes:
    found = answer.get(Tags.DATA)  # may be left out when it is empty
    return found.octets() if found else b""


def _sized(value: bytes, size: int, what: str) -> bytes:
    if len(value) != size:
        raise Malformed(f"{what} has {len(value)} bytes instead of {size}")
    return value


class SecretHandle(spi.KeyHandle):
    __slots__ = ("_key",)

    def __init__(self, key: RemoteKey) -> None:
        self._key = key

    def export(self) -> bytearray:
        return self._key.export()


class MacHandle(SecretHandle):
    __slots__ = ()

    def mac(self, data: bytes) -> bytes:
        if hash := self._key.spec.algorithm.hash:
            return self.hmac(data, hash)
        self._key.check("mac", len(data))
        return self._mac(_CMAC, data, 16)

    def hmac(self, data: bytes, hash: str) -> bytes:
        if self._key.spec.algorithm.family != "hmac" or hash not in spi.HASH_BYTES:
            return super().hmac(data, hash)
        self._key.check("mac", len(data), hash)
        algorithm = ttlv.enumeration(Tags.CRYPTOGRAPHIC_ALGORITHM, _material.hmac_algorithm(hash))
        return self._mac(algorithm, data, spi.HASH_BYTES[hash])

    def _mac(self, parameters: Encoded, data: bytes, size: int) -> bytes:
        return self._key.use(
            Operation.MAC,
            parameters,
            ttlv.octets(Tags.DATA, data),
            read=lambda answer: _sized(answer[Tags.MAC_DATA].octets(), size, "the MAC"),
        )


def _gcm(nonce: bytes) -> Encoded:
    return [
        *ttlv.enumeration(Tags.BLOCK_CIPHER_MODE, enums.BlockCipherMode.GCM),
        *_AES,
        # KMIP counts the IV in bits and the tag in bytes.
        *ttlv.integer(Tags.IV_LENGTH, len(nonce) * 8),
        *ttlv.integer(Tags.TAG_LENGTH, _TAG_BYTES),
    ]


def _associated(aad: bytes) -> Encoded:
    return ttlv.octets(Tags.AUTHENTICATED_ENCRYPTION_ADDITIONAL_DATA, aad) if aad else []


class GcmHandle(SecretHandle):
    __slots__ = ()

    def encrypt(self, data: bytes, aad: bytes) -> tuple[bytes, bytes]:
        self._key.check("encrypt", max(len(data), len(aad)))
        nonce = os.urandom(_NONCE_BYTES)

        def read(answer: Item) -> bytes:
            chosen = answer.get(Tags.IV_COUNTER_NONCE)  # a server may insist on its own
            tag = answer[Tags.AUTHENTICATED_ENCRYPTION_TAG].octets()
            return (
                (_sized(chosen.octets(), _NONCE_BYTES, "the nonce") if chosen else nonce)
                + _sized(_data(answer), len(data), "the ciphertext")
                + _sized(tag, _TAG_BYTES, "the tag")
            )

        box = self._key.use(
            Operation.ENCRYPT,
            _gcm(nonce),
            ttlv.octets(Tags.DATA, data),
            ttlv.octets(Tags.IV_COUNTER_NONCE, nonce),
            _associated(aad),
            read=read,
        )
        return box[:_NONCE_BYTES], box[_NONCE_BYTES:]

    def decrypt(self, nonce: bytes, data: bytes | memoryview, aad: bytes) -> bytes:
        size = len(data) - _TAG_BYTES
        self._key.check("decrypt", max(size, len(aad)))
        if size < 0 or not 8 <= len(nonce) <= 128:
            raise DecryptionFailed(_DOES_NOT_OPEN)
        return self._key.use(
            Operation.DECRYPT,
            _gcm(nonce),
            ttlv.octets(Tags.DATA, data[:size]),
            ttlv.octets(Tags.IV_COUNTER_NONCE, nonce),
            _associated(aad),
            ttlv.octets(Tags.AUTHENTICATED_ENCRYPTION_TAG, data[size:]),
            read=lambda answer: _sized(_data(answer), size, "the plaintext"),
        )


class WrongSignature(Unavailable):
    """What the server signed does not verify with the public key."""


def _rsa(padding: Enum, hash: str | None) -> Encoded:
    return [
        *ttlv.enumeration(Tags.PADDING_METHOD, padding),
        *_hashing(Tags.HASHING_ALGORITHM, hash),
        *ttlv.enumeration(Tags.CRYPTOGRAPHIC_ALGORITHM, CryptographicAlgorithm.RSA),
    ]


def _mgf1(hash: str | None) -> Encoded:
    """Left unsaid, its hash would be SHA-1."""
    generator = ttlv.enumeration(Tags.MASK_GENERATOR, enums.MaskGenerator.MGF1)
    return generator + _hashing(Tags.MASK_GENERATOR_HASHING_ALGORITHM, hash)


class PairHandle(spi.PublicKeyHandle):
    __slots__ = ("_key",)

    def __init__(self, key: RemoteKey, public_key: bytes) -> None:
        super().__init__(key.spec, public_key)
        self._key = key

    def export(self) -> bytearray:
        return self._key.export()

    def sign(self, data: bytes, scheme: spi.SignatureScheme) -> bytes:
        server = self._key.check("sign", len(data), scheme.hash)
        if scheme.prehashed and (reason := server.why_no_digests()):
            raise Unsupported(f"{reason}; pass the whole message instead")
        signature = self._key.use(
            Operation.SIGN,
            self._parameters(scheme, server),
            ttlv.octets(Tags.DIGESTED_DATA if scheme.prehashed else Tags.DATA, data),
            read=lambda answer: answer[Tags.SIGNATURE_DATA].octets(),
        )
        # A server may ignore a parameter, and KMIP does not say how ECDSA is encoded.
        for candidate in self._der_candidates(signature):
            try:
                self.verify(candidate, data, scheme)
            except InvalidSignature:
                continue
            return candidate
        raise WrongSignature(
            f"{server.settings.server} made a signature that does not verify with the key's "
            "public half; try another hash or padding, and check the key on the server"
        )

    def _parameters(self, scheme: spi.SignatureScheme, server: Capabilities) -> Encoded:
        if self._key.spec.algorithm.family == "ecdsa":
            ecdsa = ttlv.enumeration(Tags.CRYPTOGRAPHIC_ALGORITHM, CryptographicAlgorithm.ECDSA)
            return _hashing(Tags.HASHING_ALGORITHM, scheme.hash) + ecdsa
        if scheme.padding != "pss":
            return _rsa(PaddingMethod.PKCS1v15, scheme.hash)
        parameters = _rsa(PaddingMethod.PSS, scheme.hash)
        if server.full_parameters:
            parameters += ttlv.integer(Tags.SALT_LENGTH, spi.HASH_BYTES[str(scheme.hash)])
            parameters += _mgf1(scheme.hash)
        return parameters

    def _der_candidates(self, signature: bytes) -> list[bytes]:
        algorithm = self._key.spec.algorithm
        half = (_material.key_bits(algorithm) + 7) // 8
        if algorithm.family != "ecdsa" or len(signature) != 2 * half:
            return [signature]
        r, s = int.from_bytes(signature[:half]), int.from_bytes(signature[half:])
        return [utils.encode_dss_signature(r, s), signature]

    def sign_stream(self, scheme: spi.SignatureScheme) -> spi.Accumulator[bytes]:
        if self._key.capabilities().why_no_digests():
            return spi.BufferedAccumulator(lambda message: self.sign(message, scheme))
        return super().sign_stream(scheme)

    def oaep_decrypt(self, data: bytes, hash: str, label: bytes) -> bytes:
        if self._key.spec.algorithm.family != "rsa":
            return super().oaep_decrypt(data, hash, label)
        self._key.check("decrypt", 0, hash)
        if len(data) * 8 != self._key.spec.algorithm.bits:
            raise DecryptionFailed(_DOES_NOT_OPEN)
        parameters = _rsa(PaddingMethod.OAEP, hash) + _mgf1(hash)
        if label:
            # P Source is KMIP's name for the OAEP label.
            parameters += ttlv.octets(Tags.P_SOURCE, label)
        ciphertext = ttlv.octets(Tags.DATA, data)
        return self._key.use(Operation.DECRYPT, parameters, ciphertext, read=_data)


def open_handle(key: RemoteKey, public_key: bytes | None) -> spi.KeyHandle:
    algorithm = key.spec.algorithm
    if not algorithm.symmetric:
        return PairHandle(key, public_key or b"")
    return GcmHandle(key) if algorithm.family == "aead" else MacHandle(key)
