"""The contract of a descriptor format: the syntax of the file that deploys a slot."""

from collections.abc import Mapping
from typing import Protocol

import attrs

from keystead._model import lazy_attrs


@lazy_attrs.frozen
class DescriptorField:
    """One field of a slot's descriptor.

    Attributes:
        value: Its text, which may be a secret.
        line: The number of its line, for error messages, if the format can tell.
    """

    value: str = attrs.field(repr=False)
    line: int | None = None


class DescriptorFormat(Protocol):
    """The syntax of a descriptor. The core reads and writes the file, and checks the fields."""

    def parse(self, text: str, source: str) -> Mapping[str, Mapping[str, DescriptorField]]:
        """Read a descriptor.

        Args:
            text: The file's content, decoded and with LF line ends.
            source: What to call the file in an error.

        Returns:
            The fields, by section and then by name.

        Raises:
            ConfigError: A line is wrong. Give `source` and the line's number, and never its value.
        """

    def update(self, text: str, changes: Mapping[str, Mapping[str, str | None]]) -> str:
        """Change some fields of a descriptor, and keep everything else.

        Args:
            text: The present content, which is empty if the file does not exist yet.
            changes: The new values, by section and then by name. None removes a field.

        Returns:
            The new content.
        """
