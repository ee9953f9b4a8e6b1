"""Reading a slot's descriptor and key file as of one moment."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import attrs

from keystead._config.config import Config, PluginTable
from keystead._config.plugins import create_plugin
from keystead._config.settings import SlotSettings
from keystead._config.tables import Table
from keystead._contracts.descriptor import DescriptorFormat
from keystead._features.slots.fields import Fields, misspelling, read_fields
from keystead._features.slots.trust import read_whole, trusted
from keystead._kernel.mediator.key_source import KeyReplaced
from keystead._model import lazy_attrs, limits
from keystead._model.errors import ConfigError, quote
from keystead._model.text import decode_text

Stamp = tuple[int, int, int, int]


def _stamp(found: os.stat_result) -> Stamp:
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def staged_path(fields: Fields) -> Path:
    """Where the key of exactly this descriptor lies until it takes the key file's place."""
    assert fields.key_path is not None
    real = Path(os.path.realpath(fields.key_path))
    moment = fields.provisioned_at and fields.provisioned_at.timestamp()
    made = repr((fields.update_counter, moment, fields.hash, fields.kek and fields.kek.nonce))
    return real.with_name(f".{real.name}.{hashlib.sha256(made.encode()).hexdigest()[:16]}.new")


@lazy_attrs.frozen
class Deployment:
    """Equal deployments hold the same key."""

    fields: Fields
    key_stamp: Stamp | None = None
    """None unless the descriptor names a key file that exists."""
    key_file: Path | None = attrs.field(default=None, eq=False)
    """The key file, or its staged successor if provisioning was cut short."""
    modified: float = attrs.field(default=0, eq=False)


@lazy_attrs.frozen
class SlotFiles:
    path: Path
    """The descriptor."""
    format: DescriptorFormat
    owners: frozenset[int]
    """Who may own the files, and so write them."""

    @classmethod
    def of(cls, config: Config, slot: SlotSettings) -> "SlotFiles":
        kind = slot.deployment_format
        table = PluginTable(kind, kind, Table({}, config.places.config, ""))
        # Not the slot's writers: whoever edits a descriptor can point it at any other key.
        owners = {0, os.geteuid(), *config.general.admin_uids}
        with contextlib.suppress(OSError):
            owners.add(config.places.state.stat().st_uid)  # the daemon's, when root stands in
        format = create_plugin("descriptor", table, config.places)
        return cls(slot.deployment_path, format, frozenset(owners))

    def text(self) -> tuple[str, os.stat_result | None]:
        """A descriptor that does not exist is empty."""
        try:
            with trusted(self.path, self.owners, limits.TEXT_FILE_BYTES) as (file, found):
                return decode_text(bytes(read_whole(file, found.st_size)), self.path), found
        except FileNotFoundError:
            return "", None

    def parse(self, text: str) -> Fields:
        return read_fields(self.format.parse(text, str(self.path)) if text else {}, self.path)

    def read(self) -> Deployment:
        """Readers take no lock: they look again if a writer came in between."""
        text, found = self.text()
        for _ in range(20):
            fields = self.parse(text)
            deployment = Deployment(fields, modified=found.st_mtime if found else 0)
            if fields.key_path is None:
                return deployment
            for candidate in (staged_path(fields), fields.key_path):
                with (
                    contextlib.suppress(FileNotFoundError),
                    trusted(candidate, self.owners, limits.KEY_FILE_BYTES) as (_, key),
                ):
                    deployment = Deployment(fields, _stamp(key), candidate, key.st_mtime)
                    break
            before, (text, found) = text, self.text()
            if text == before:
                return deployment
        raise self._replaced()

    @contextlib.contextmanager
    def _unchanged(self, deployment: Deployment) -> Iterator[tuple[int, int]]:
        assert deployment.key_file is not None
        try:
            with trusted(deployment.key_file, self.owners, limits.KEY_FILE_BYTES) as (file, found):
                if _stamp(found) != deployment.key_stamp:
                    raise self._replaced()
                yield file, found.st_size
        except FileNotFoundError:
            raise self._replaced() from None

    def key_bytes(self, deployment: Deployment) -> bytearray:
        """The content of the key file, for the caller to wipe."""
        if deployment.key_file is None:
            path = deployment.fields.key_path
            step = misspelling(str(path)) or "put it back or provision the slot"
            raise ConfigError(
                f"the key file {quote(path)} does not exist; {step}, or correct key_path in "
                + quote(self.path)
            )
        with self._unchanged(deployment) as (file, size):
            return read_whole(file, size)

    def _replaced(self) -> KeyReplaced:
        return KeyReplaced(f"the files of {quote(self.path)} keep changing; try again")
