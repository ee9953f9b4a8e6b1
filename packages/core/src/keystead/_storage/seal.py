"""The seal: a record in the clear, which holds the root key under a key file, a passphrase
or a key in a provider."""

import binascii
import contextlib
import hashlib
import json
import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import attrs

from keystead._contracts.key_handle import KeyHandle, KeySpec
from keystead._contracts.provider import Provider
from keystead._model import lazy_attrs, limits
from keystead._model.algorithms import ALGORITHMS
from keystead._model.errors import (
    ConfigError,
    DecryptionFailed,
    InvalidArgument,
    NotFound,
    StoreError,
    quote,
    remedy,
)
from keystead._model.files import sync_folder, write_atomically
from keystead._model.text import decode_text
from keystead._model.zeroization import take_secret, wipe, wiped
from keystead._storage import records
from keystead._storage.root_key import KEY_BYTES, Buffer, decrypt, encrypt, new_key

RECORD = "meta", "seal"
RECOVERY = "meta", "recovery"
FORMAT = 1
ALGORITHM = ALGORITHMS["AES-256-GCM"]

_FILE_PREFIX = b"keystead-seal-1:"
_FILE = re.compile(rb"\s*" + _FILE_PREFIX + rb"([0-9a-fA-F]{64})\s*")
_FILE_BYTES = 1024
_COST = {"memory_kib": 64 * 1024, "iterations": 3, "lanes": 4}  # RFC 9106's second choice
_HIGHEST_COST = {"memory_kib": 1024 * 1024, "iterations": 16, "lanes": 16}
_UNCHANGED = "nothing was changed"


class WrongPassphrase(StoreError):
    """Or the seal record is damaged, which looks the same."""


@lazy_attrs.frozen(kw_only=True)
class Seal:
    format: int
    type: str
    root: bytes
    salt: bytes = b""
    memory_kib: int = 0
    iterations: int = 0
    lanes: int = 0
    provider: str = ""
    home: str = ""
    object_id: str = ""
    blob: bytes = b""

    def encode(self) -> bytes:
        return json.dumps(records.to_json(self)).encode()


def decode(value: bytes) -> Seal:
    try:
        fields = json.loads(value)
        if fields["format"] != FORMAT:
            raise StoreError("the store's seal is in a newer format; upgrade Keystead")
        seal = records.from_json(Seal, fields)
        sound = all(type(getattr(seal, f.name)) is f.type for f in attrs.fields(Seal))
    except (ValueError, TypeError, LookupError, RecursionError):
        sound = False
    if not sound or seal.type not in ("file", "passphrase", "provider"):
        raise _damaged()
    return seal


def _damaged() -> StoreError:
    return StoreError(
        "the store's seal record is damaged; use `keystead seal recover` if there is a recovery "
        "key, or else `keystead restore FILE --replace-store`"
    )


def encode_recovery(boxes: list[bytes]) -> bytes:
    return json.dumps({"format": FORMAT, "roots": [box.hex() for box in boxes]}).encode()


def decode_recovery(value: bytes) -> list[bytes]:
    with contextlib.suppress(ValueError, TypeError, LookupError, RecursionError):
        if (fields := json.loads(value))["format"] == FORMAT:
            return [bytes.fromhex(box) for box in fields["roots"]]
    raise StoreError(
        "the store's recovery record is damaged or in a newer format; upgrade Keystead"
    )


def _behind_links(path: Path) -> Path:
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


def successor(path: Path) -> Path:
    """Where a new key file waits until the store has been sealed by it."""
    path = _behind_links(path)  # it may have been put on another disk
    return path.with_name(f"{path.name}.new")


def own_file(path: Path, store_id: str) -> Path:
    """For a store that shares `path` with another."""
    path = _behind_links(path)
    return path.with_name(f"{path.name}.{store_id}")


def keep(path: Path, content_of: Path) -> Path | None:
    """Copy a key file that is about to be replaced: a store, or a copy of one, may need it."""
    path = _behind_links(path)
    try:
        with content_of.open("rb", buffering=0) as file:
            content = take_secret(file.read(_FILE_BYTES))
    except (FileNotFoundError, IsADirectoryError):
        return None
    with wiped(content):
        kept = path.with_name(f"{path.name}.old-{hashlib.sha256(content).hexdigest()[:12]}")
        with contextlib.suppress(FileExistsError):
            write_atomically(kept, content, replace=False)
    return kept


def _read_key_file(path: Path) -> bytearray:
    content = bytearray(_FILE_BYTES)
    try:
        with path.open("rb", buffering=0) as file:
            view = memoryview(content)[: file.readinto(content)]
        found = _FILE.fullmatch(view)
        if found is None:  # perhaps saved again by an editor
            with contextlib.suppress(ConfigError):
                view = memoryview(decode_text(bytes(view), path).encode())
                found = _FILE.fullmatch(view)
        if found is None:
            raise StoreError(f"{quote(path)} is not a seal key; put the store's own back")
        return take_secret(binascii.unhexlify(view[found.start(1) : found.end(1)]))
    except OSError as error:
        step = remedy(error, "put it back, mend its permissions, or use `keystead seal recover`")
        raise StoreError(
            f"cannot read the seal key {quote(path)}: {error.strerror}; {step} ({_UNCHANGED})"
        ) from None
    finally:
        wipe(content)


def write_key_file(path: Path, *, replace: bool) -> None:
    """Without `replace`, a key that is there already stays."""
    content, key = bytearray(_FILE_PREFIX + bytes(2 * KEY_BYTES) + b"\n"), new_key()
    digits = take_secret(binascii.hexlify(key))
    content[len(_FILE_PREFIX) : -1] = digits
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError):
            write_atomically(path, content, replace=replace)
    except OSError as error:
        step = remedy(error, "mend the folder's permissions, or set [seal] path")
        raise StoreError(
            f"cannot write the seal key {quote(path)}: {error.strerror}; {step}"
        ) from None
    finally:
        for buffer in (content, key, digits):
            wipe(buffer)


def ensure_key_file(path: Path) -> None:
    """For a new store. A key that is there may be another store's, so it stays."""
    if not os.path.lexists(path):
        write_key_file(path, replace=False)
    try:
        wipe(_read_key_file(path))
    except StoreError as error:
        raise StoreError(f"{error}; for a new seal key, move that file away") from None


def by_file(root: Buffer, path: Path) -> Seal:
    with wiped(_read_key_file(path)) as key:
        return Seal(format=FORMAT, type="file", root=encrypt(key, root, "root"))


def try_file(seal: Seal, path: Path) -> bytearray | None:
    with wiped(_read_key_file(path)) as key:
        return decrypt(key, seal.root, "root")


def promote(seal: Seal, path: Path) -> bytearray | None:
    """The root key, if the seal was changed to a key file that is not in its place yet."""
    root, path = None, _behind_links(path)
    with contextlib.suppress(StoreError):
        root = try_file(seal, successor(path)) if seal.type == "file" else None
    if root is not None:
        with contextlib.suppress(OSError):
            keep(path, path)
            os.replace(successor(path), path)
            sync_folder(path.parent)
    return root


def find_file(seal: Seal, path: Path) -> tuple[Path, bytearray]:
    """The key file that opens it, which may lie beside `path`, and the root key."""
    problem = StoreError(
        f"the seal key {quote(path)} does not belong to this store; put the store's own back, or "
        f"use `keystead seal recover` ({_UNCHANGED})"
    )
    try:
        if (root := try_file(seal, path)) is not None:
            return path, root
    except StoreError as error:
        problem = error
    real = _behind_links(path)
    beside = re.compile(re.escape(real.name) + r"(\.[0-9a-f]{16})?(\.new|\.old-[0-9a-f]{12})?")
    with contextlib.suppress(OSError):
        for name in sorted(filter(beside.fullmatch, os.listdir(real.parent))):
            with contextlib.suppress(StoreError):
                if (root := try_file(seal, real.with_name(name))) is not None:
                    return real.with_name(name), root
    raise problem


def open_file(seal: Seal, path: Path) -> bytearray:
    if (root := promote(seal, path)) is None:
        found, root = find_file(seal, path)
        if ".old-" in found.name.removeprefix(_behind_links(path).name):
            logging.getLogger("keystead").warning(
                "%s has been replaced, and this store opens with %s; keep that file",
                *map(quote, (path, found)),
            )
    return root


def normalized(passphrase: str) -> bytes:
    if len(passphrase) <= limits.PASSPHRASE_BYTES:  # first, as normalizing takes quadratic time
        text = unicodedata.normalize("NFC", passphrase).encode(errors="surrogatepass")
        if 0 < len(text) <= limits.PASSPHRASE_BYTES:
            return text
    raise InvalidArgument(f"a passphrase has 1 to {limits.PASSPHRASE_BYTES} bytes; use another")


@contextlib.contextmanager
def stretched(seal: Seal, passphrase: str) -> Iterator[bytearray]:
    from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

    text = normalized(passphrase)
    if not all(0 < getattr(seal, name) <= most for name, most in _HIGHEST_COST.items()):
        raise _damaged()
    try:
        stretch = Argon2id(
            salt=seal.salt,
            length=KEY_BYTES,
            iterations=seal.iterations,
            lanes=seal.lanes,
            memory_cost=seal.memory_kib,
        )
    except ValueError:
        raise _damaged() from None
    with wiped(take_secret(stretch.derive(text))) as key:
        yield key


def fresh_stretching() -> Seal:
    """A new salt and today's cost, for `stretched`."""
    return Seal(format=FORMAT, type="passphrase", root=b"", salt=os.urandom(16), **_COST)  # type: ignore[arg-type]


def by_passphrase(root: Buffer, passphrase: str) -> Seal:
    seal = fresh_stretching()
    with stretched(seal, passphrase) as key:
        return attrs.evolve(seal, root=encrypt(key, root, "root"))


def open_passphrase(seal: Seal, passphrase: str) -> bytearray:
    with stretched(seal, passphrase) as key:
        root = decrypt(key, seal.root, "root")
    if root is None:
        raise WrongPassphrase(f"the passphrase does not open this store; check it ({_UNCHANGED})")
    return root


def key_spec(object_id: str) -> KeySpec:
    return KeySpec(ALGORITHM, object_id, "keystead seal")


def check_provider(name: str, provider: Provider) -> None:
    if not provider.external:  # its blob would be the key itself, in the clear
        raise ConfigError(
            f"provider {quote(name)} keeps its keys in the store, and so cannot seal it; name a "
            "token or a key server"
        )


@contextlib.contextmanager
def _loaded(seal: Seal, provider: Provider) -> Iterator[KeyHandle]:
    handle = provider.load(key_spec(seal.object_id), memoryview(bytearray(seal.blob)), None)
    try:
        yield handle
    finally:
        handle.release()


def by_provider(root: Buffer, name: str, provider: Provider, object_id: str, blob: Buffer) -> Seal:
    seal = Seal(
        format=FORMAT,
        type="provider",
        root=b"",
        provider=name,
        object_id=object_id,
        blob=bytes(blob),
    )
    plaintext = bytes(root)
    try:
        with _loaded(seal, provider) as handle:
            seal = attrs.evolve(seal, root=b"".join(handle.encrypt(plaintext, b"")))
    finally:
        wipe(take_secret(plaintext))
    wipe(open_provider(seal, name, provider))  # a backend that only encrypts must not get the store
    return seal


def open_provider(seal: Seal, name: str, provider: Provider) -> bytearray:
    check_provider(name, provider)
    try:
        with _loaded(seal, provider) as handle:
            return take_secret(handle.decrypt(seal.root[:12], seal.root[12:], b""))
    except (NotFound, DecryptionFailed):
        raise StoreError(
            f"provider {quote(name)} does not hold this store's seal key; connect the backend "
            f"that does ({_UNCHANGED})"
        ) from None
