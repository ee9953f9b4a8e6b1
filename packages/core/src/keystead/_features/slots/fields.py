"""What a descriptor's fields mean, whatever its syntax."""

import base64
import binascii
import difflib
import os
import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

import attrs

from keystead._contracts.descriptor import DescriptorField
from keystead._model import lazy_attrs, limits, names
from keystead._model.errors import ConfigError, InvalidArgument, quote

T = TypeVar("T")
Sections = Mapping[str, Mapping[str, DescriptorField]]

HELD = tuple(f"held.{part}" for part in ("format", "type", "object_id", "reference", "public_key"))
_KNOWN = {
    "metadata": (
        *("availability", "provisioned_at", "update_counter", "hash"),
        *("kek.keyslotname", "kek.algo", "kek.iv"),
    ),
    "key": ("key_path", "key_format", "key", *HELD),
}
SECTION_OF = {name: section for section, known in _KNOWN.items() for name in known}
_MAY_BE_BLANK = ("provisioned_at", "update_counter", "kek.iv")  # as in a template
MOST_FIELDS = 1000


@lazy_attrs.frozen
class Kek:
    slot: str
    algorithm: str | None
    nonce: bytes | None


@lazy_attrs.frozen
class BackendKey:
    """A key that provisioning made inside a backend."""

    type: str
    """That of its provider."""
    object_id: str
    reference: bytes
    public_key: bytes | None

    def spelled(self) -> dict[str, str | None]:
        encoded = (
            base64.b64encode(p).decode() if p else None for p in (self.reference, self.public_key)
        )
        return dict(zip(HELD, ("1", self.type, self.object_id, *encoded), strict=True))


@lazy_attrs.frozen(kw_only=True)
class Fields:
    availability: str = "active"
    provisioned_at: datetime | None = None
    update_counter: int = 0
    hash: bytes | None = attrs.field(default=None, repr=False)
    kek: Kek | None = None
    key_path: Path | None = None
    key_format: str | None = None
    inline_key: str | None = attrs.field(default=None, repr=False)
    held: BackendKey | None = None
    for_provider: Mapping[str, str] = attrs.field(factory=dict, repr=False)
    """The fields of `[key]` that the core does not know."""
    doubts: tuple[str, ...] = attrs.field(default=(), eq=False)
    """Unknown fields that look like misspelled known ones."""

    @property
    def has_material(self) -> bool:
        return self.key_path is not None or self.inline_key is not None


def _one_of(*words: str) -> Callable[[str], str]:
    return lambda value: words[words.index(value.lower())]


def _matching(pattern: str, value: str) -> str:
    if not (found := re.fullmatch(pattern, value, re.IGNORECASE)):
        raise ValueError
    return found[1]


def _time(value: str) -> datetime:
    time = datetime.fromisoformat(value.removesuffix(" UTC"))
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).astimezone(UTC)


def _hex(pattern: str) -> Callable[[str], bytes]:
    return lambda value: bytes.fromhex(_matching(pattern, value))


def _base64(value: str) -> bytes:
    return base64.b64decode(value, validate=True)


def _path(value: str) -> Path:
    if not value.isprintable() or not Path(value).name:
        raise ValueError
    return Path(os.fsdecode(value.encode()))  # the same file under any locale


def misspelling(value: str) -> str | None:
    """The remedy for a value that is written as in another kind of file."""
    if re.search(r"\s[#;]", value):
        return "put the comment on a line of its own, after a #"
    if value.endswith(('"', "'")):
        return "leave out the quotes"
    return None


def hex_digits(inline_key: str) -> str | None:
    """The digits of a key in hex. Text that could be hex or base64 is hex."""
    found = re.fullmatch(r"(?:0[xX])?([0-9A-Fa-f: ]+)", inline_key)
    return re.sub("[: ]", "", found[1]) if found else None


def _inline(value: str) -> str:
    if len(value) > 3 * limits.SECRET_BYTES:
        raise ValueError
    if (digits := hex_digits(value)) is None:
        sound = (
            re.fullmatch(r"[\w+/-]{2,}={0,2}", value, re.ASCII) and len(value.rstrip("=")) % 4 != 1
        )
    else:
        sound = len(digits) % 2 == 0 or None
    if not sound:
        raise ValueError
    return value


@lazy_attrs.frozen
class _Reader:
    sections: Sections
    path: Path

    def place(self, field: DescriptorField) -> str:
        return quote(self.path) + (f", line {field.line}" if field.line else "")

    def wrong(self, name: str, problem: str) -> ConfigError:
        return ConfigError(f"{self.place(self.sections[SECTION_OF[name]][name])}: {problem}")

    def get(self, name: str, convert: Callable[[str], T], expected: str) -> T | None:
        field = self.sections.get(SECTION_OF[name], {}).get(name)
        if field is None or (not field.value and name in _MAY_BE_BLANK):
            return None
        if not field.value:
            raise self.wrong(name, f"{name} is empty; give it {expected}, or remove it")
        try:
            return convert(field.value)
        except (ValueError, OverflowError, InvalidArgument, binascii.Error):
            # The value is never shown: a key may have been pasted into any field.
            step = misspelling(field.value) or "mend it"
            raise self.wrong(name, f"{name} must be {expected}; {step}") from None

    def doubts(self) -> list[str]:
        """Ignoring a misplaced `availability` or `kek.keyslotname` would serve the wrong key."""
        doubts = []
        for section, fields in self.sections.items():
            for name, field in fields.items():
                meant, ours = name.lower(), section.lower() in _KNOWN
                home = SECTION_OF.get(meant)
                if (section, name) == (home, meant):
                    continue
                if home and (
                    ours or not section or difflib.get_close_matches(section[:40], [home])
                ):
                    raise ConfigError(
                        f"{self.place(field)}: write this as {meant}, in the section {home}"
                    )
                if ours and (near := difflib.get_close_matches(meant[:40], SECTION_OF, 1, 0.75)):
                    doubts.append(
                        f"{self.place(field)}: the field is unknown (did you mean {near[0]}?)"
                    )
        return doubts

    def kek(self) -> Kek | None:
        slot = self.get("kek.keyslotname", names.key_name, "the name of a slot")
        algorithm = self.get("kek.algo", str, "the algorithm of the KEK")
        nonce = self.get("kek.iv", _hex("(?:0x)?([0-9a-f]{16,128})"), "8 to 64 bytes in hex")
        if slot is None and (algorithm or nonce):
            raise self.wrong(
                "kek.iv" if nonce else "kek.algo", "kek.keyslotname is missing; add it"
            )
        return Kek(slot, algorithm, nonce) if slot else None

    def held(self) -> BackendKey | None:
        written = "as provisioning wrote it"
        version = self.get("held.format", _one_of("1"), "1, unless a newer Keystead wrote it")
        object_id = self.get("held.object_id", lambda v: _matching("([0-9a-f]{32})", v), written)
        reference = self.get("held.reference", _base64, written)
        public_key = self.get("held.public_key", _base64, written)
        if (type := self.get("held.type", str, written)) and version and object_id and reference:
            return BackendKey(type, object_id, reference, public_key)
        for name in HELD:
            if name in self.sections.get("key", {}):
                raise self.wrong(
                    name, "some held.* fields are missing; restore them, or remove all"
                )
        return None


def read_fields(sections: Sections, path: Path) -> Fields:
    """`path` is the descriptor's. Raises `ConfigError` with the line of a wrong field."""
    if sum(map(len, sections.values())) > MOST_FIELDS:
        raise ConfigError(f"{quote(path)} has over {MOST_FIELDS} fields; is it the right file?")
    read = _Reader(sections, path)
    doubts = read.doubts()
    key_path = read.get("key_path", _path, "the path of a file")
    if key_path and ".." in key_path.parts:
        raise read.wrong(
            "key_path", "key_path climbs out with '..'; give it in full, or from this folder"
        )
    if key_path and key_path.parts[0] == "~":
        raise read.wrong("key_path", "~ means nothing here; give the path in full")
    states = _one_of("active", "disabled", "unavailable")
    fields = Fields(
        availability=read.get("availability", states, "active, disabled or unavailable")
        or "active",
        provisioned_at=read.get("provisioned_at", _time, "a time such as 2030-01-31T12:00:00Z"),
        update_counter=int(
            read.get("update_counter", lambda v: _matching("([0-9]{1,18})", v), "a whole number")
            or 0
        ),
        hash=read.get("hash", _hex("sha256: *([0-9a-f]{64})"), "sha256: and 64 hex digits"),
        kek=read.kek(),
        key_path=key_path and path.parent / key_path,
        key_format=read.get("key_format", _one_of("raw", "pem", "der"), "raw, pem or der"),
        inline_key=read.get("key", _inline, "hex or base64 of at most 8 KiB, without quotes"),
        held=read.held(),
        for_provider={
            name: field.value
            for name, field in sections.get("key", {}).items()
            if name not in _KNOWN["key"]
        },
        doubts=tuple(doubts),
    )
    sources = [
        name for name in ("key_path", "key", "held.reference") if name in sections.get("key", {})
    ]
    if fields.held:
        sources += [name for name in fields.for_provider if name.startswith(f"{fields.held.type}.")]
    if len(sources) > 1:
        raise read.wrong(
            sources[0] if fields.held else "key", "other fields give a key too; keep one"
        )
    return fields
