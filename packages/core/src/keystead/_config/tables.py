"""One table of the configuration, read into an attrs class, with errors that name the line."""

import os
import re
import types
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, TypeVar

import attrs

from keystead._model import lazy_attrs
from keystead._model.errors import ConfigError, quote, suggest

T = TypeVar("T")

_KEY_PART = r"""\s*(?:"([^"]*)"|'([^']*)'|([\w-]+))\s*(\.?)"""
_EXPECTED = {
    str: "text in quotes",
    Path: "a path in quotes",
    int: "a whole number without quotes",
    float: "a number without quotes",
    bool: "true or false without quotes",
}


def _dotted_key(text: str) -> tuple[str, ...]:
    parts, at = [], 0
    while match := re.compile(_KEY_PART).match(text, at):
        parts.append(match[1] or match[2] or match[3] or "")
        at = match.end()
        if not match[4]:
            break
    return tuple(parts)


def _line_of(text: str, wanted: tuple[str, ...]) -> int | None:
    """The line that comes closest to a setting. tomllib keeps no positions."""
    table: tuple[str, ...] = ()
    best, best_depth = None, 0
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line.startswith("["):
            here = table = _dotted_key(line.lstrip("["))
        elif "=" in line and not line.startswith("#"):
            here = table + _dotted_key(line)
        else:
            continue
        depth = min(len(here), len(wanted))
        if depth > best_depth and here[:depth] == wanted[:depth]:
            best, best_depth = number, depth
    return best


@lazy_attrs.frozen
class Table:
    values: dict[str, Any] = attrs.field(repr=False)
    file: Path
    text: str = attrs.field(repr=False, eq=False)
    keys: tuple[str, ...] = ()

    def error(self, key: str | None, problem: str) -> ConfigError:
        line = _line_of(self.text, self.keys if key is None else (*self.keys, key))
        place = quote(self.file) + (f", line {line}" if line else "")
        inside = f" in [{quote('.'.join(self.keys))[1:-1]}]" if self.keys else ""
        return ConfigError(f"{place}{inside}: {problem}")

    def table(self, key: str) -> "Table":
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(key, f"{quote(key)} must be a table, under a heading in brackets")
        return attrs.evolve(self, values=values, keys=(*self.keys, key))

    def tables(self) -> Iterator[tuple[str, "Table"]]:
        return ((key, self.table(key)) for key in self.values)

    def possible_paths(self) -> Iterator[tuple[str, Path]]:
        """Each setting that is text, as the file that it would name. Only its plugin knows."""
        for key, value in self.values.items():
            if isinstance(value, str) and "\0" not in value:
                yield key, self._path(value.strip())

    def _path(self, value: str) -> Path:
        """The same file under any locale."""
        return self.file.parent / os.path.expanduser(os.fsdecode(value.encode()))

    def _unknown(self, key: str, known: list[str]) -> ConfigError:
        from keystead._config.settings import GeneralSettings  # which a client does without

        if self.keys and key in attrs.fields_dict(GeneralSettings):
            hint = "move it to the top of the file, above the first heading"
        elif f"{key}_file" in known:
            hint = f"put it in a file, and name that in {key}_file"
        elif len(self.keys) == 2 and isinstance(self.values[key], dict):
            dotted = quote(f'[{self.keys[0]}."{self.keys[1]}.{key}"]')
            hint = f"put a name with a dot in quotes, as in {dotted}, or {suggest(key, known)}"
        else:
            hint = suggest(key, known)
        return self.error(key, f"unknown setting {quote(key)}; {hint}")

    def read(self, settings: type[T], *, beside: Iterable[str] | None = ()) -> T:
        """Build `settings`. Keys in `beside` are somebody else's; with None, all others are."""
        fields = {field.name: field for field in attrs.fields(settings)}  # type: ignore[arg-type]
        if beside is not None:
            known = [*fields, *beside]
            for key in self.values:
                if key not in known:
                    raise self._unknown(key, known)
        hints = typing.get_type_hints(settings)
        arguments = {}
        for name, field in fields.items():
            if name in self.values:
                arguments[name] = self._value(name, self.values[name], hints[name], field.metadata)
            elif field.default is attrs.NOTHING:
                raise self.error(None, f"the setting {name!r} is missing; add it")
        try:
            return settings(**arguments)
        except (ValueError, ConfigError) as error:
            raise self.error(None, str(error)) from None

    def _value(self, key: str, value: Any, kind: Any, bounds: typing.Mapping[str, Any]) -> Any:
        origin, members = typing.get_origin(kind), typing.get_args(kind)
        if origin in (types.UnionType, typing.Union):
            choices = [member for member in members if member is not type(None)]
            kind = type(value) if type(value) in choices else choices[0]
            return self._value(key, value, kind, bounds)
        if origin is tuple:
            if not isinstance(value, list):
                raise self.error(key, f"{key} must be a list in square brackets")
            return tuple(self._value(key, item, members[0], bounds) for item in value)
        if origin is Literal:
            word = self._value(key, value, type(members[0]), bounds)
            if word not in members:
                hint = suggest(str(word), map(str, members))
                raise self.error(key, f"{key} cannot be {quote(word)}; {hint}")
            return word
        accepted = {Path: (str,), float: (int, float)}.get(kind, (kind,))
        if type(value) not in accepted:
            what = key if value is self.values[key] else f"each item of {key}"
            raise self.error(key, f"{what} must be {_EXPECTED[kind]}")
        if isinstance(value, str):
            value = value.strip()
            if "\0" in value or (kind is Path and not value):
                raise self.error(key, f"{key} must be {_EXPECTED[kind]}, not empty and with no NUL")
            return self._path(value) if kind is Path else value
        low, high = bounds.get("min", 0), bounds.get("max", 2**32)
        if kind is not bool and not low <= value <= high:
            raise self.error(key, f"{key} must be from {low} to {high}")
        return value
