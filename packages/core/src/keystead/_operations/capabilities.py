"""What a key can do in one place and not in another, found by trying it in both."""

import functools
from collections.abc import Callable, Collection, Iterator

from keystead._contracts.key_handle import KeyHandle, SignatureScheme
from keystead._model.algorithms import Algorithm
from keystead._model.errors import Error, Unavailable
from keystead._model.hashes import HASH_BYTES
from keystead._model.zeroization import wipe

Trial = Callable[[KeyHandle], bool]

_SAMPLE = b"keystead: can the copy do it?"
_LONG = bytes(2**20)


def _works(trial: Trial, handle: KeyHandle) -> bool:
    try:
        return trial(handle)
    except Unavailable:  # an outage says nothing about the key
        raise
    except Error:
        return False


def _oaep(public: KeyHandle, hash: str, label: bytes, handle: KeyHandle) -> bool:
    return handle.oaep_decrypt(public.oaep_encrypt(_SAMPLE, hash, label), hash, label) == _SAMPLE


def _signs(public: KeyHandle, scheme: SignatureScheme, data: bytes, handle: KeyHandle) -> bool:
    public.verify(handle.sign(data, scheme), data, scheme)
    return True


def _decrypts(original: KeyHandle, data: bytes, aad: bytes, handle: KeyHandle) -> bool:
    return handle.decrypt(*original.encrypt(data, aad), aad) == data


def _macs(original: KeyHandle, hash: str | None, data: bytes, handle: KeyHandle) -> bool:
    tags = (each.hmac(data, hash) if hash else each.mac(data) for each in (original, handle))
    return len(set(tags)) == 1


def _exports(handle: KeyHandle) -> bool:
    wipe(handle.export())
    return True


def _trials(
    algorithm: Algorithm, uses: Collection[str], original: KeyHandle, public: KeyHandle
) -> Iterator[tuple[str, Trial]]:
    partial, family = functools.partial, algorithm.family
    sizes = {"an empty message": b"", "a large message": _LONG}
    if "mac" in uses:
        for hash in HASH_BYTES if family == "hmac" else ():
            if hash != algorithm.hash:
                yield f"HMAC with {hash}", partial(_macs, original, hash, _SAMPLE)
        for size, data in sizes.items():
            yield f"the MAC of {size}", partial(_macs, original, None, data)
    if "decrypt" in uses and family == "aead":
        yield "decrypting with associated data", partial(_decrypts, original, _SAMPLE, _SAMPLE)
        for size, data in sizes.items():
            yield f"decrypting {size}", partial(_decrypts, original, data, b"")
    if "decrypt" in uses and family == "rsa":
        for hash in ("sha1", *HASH_BYTES):
            yield f"RSA-OAEP with {hash}", partial(_oaep, public, hash, b"")
            yield f"RSA-OAEP with {hash} and associated data", partial(_oaep, public, hash, _SAMPLE)
    if "sign" in uses and algorithm.hash:
        for padding in ("pkcs1v15", "pss") if family == "rsa" else (None,):
            for hash in HASH_BYTES:
                how = " and ".join(filter(None, (hash, padding)))
                yield (
                    f"signing with {how}",
                    partial(_signs, public, SignatureScheme(hash, padding), _SAMPLE),
                )
    elif "sign" in uses:
        yield "signing a large message", partial(_signs, public, SignatureScheme(), _LONG)
    if "export" in uses:
        yield "export", _exports


def missing_in_copy(
    algorithm: Algorithm,
    uses: Collection[str],
    original: KeyHandle,
    copy: KeyHandle,
    public: KeyHandle,
) -> list[str]:
    """What the original can do and the copy cannot. `public` is for a key pair."""
    trials = _trials(algorithm, uses, original, public)
    return [name for name, trial in trials if not _works(trial, copy) and _works(trial, original)]
