"""A request's parameters, converted as loosely as OpenBao does: `bao` sends all as text."""

import re
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import parse_qsl

import msgspec

from keystead_transit._errors import ApiError, printable, unsupported

Schema = Mapping[str, Callable[[Any], Any]]

INVALID_FIELD = "Field validation failed: "

# The words that Go's strconv.ParseBool takes.
_TRUE = ("1", "t", "T", "TRUE", "true", "True")
_FALSE = ("0", "f", "F", "FALSE", "false", "False", "")
_UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}
_DURATION_PART = rf"([0-9]{{1,12}}(?:\.[0-9]{{1,9}})?)({'|'.join(_UNITS)})"
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")
_GO_TYPES = {
    list: "[]interface {}",
    dict: "map[string]interface {}",
    str: "string",
    bool: "bool",
    type(None): "<nil>",
}
_JSON_TYPES = {list: "array", str: "string", bool: "bool"}
_FORM_FIELDS = 64


def go_type(value: object) -> str:
    return _GO_TYPES.get(type(value), "json.Number")


def wrong_type(wanted: str, value: object) -> str:
    return f"expected type '{wanted}', got unconvertible type '{go_type(value)}'"


def whole_number(word: str) -> int | None:
    return int(word) if _WHOLE.fullmatch(word) else None


def text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int | float):
        return str(int(value) if isinstance(value, bool) else value)
    raise ValueError(f"'' {wrong_type('string', value)}")


def integer(value: Any) -> int:
    if isinstance(value, list | dict):
        raise ValueError(f"'' {wrong_type('int', value)}")
    if (number := whole_number(text(value) or "0")) is None:
        problem = "value out of range" if text(value).isdecimal() else "invalid syntax"
        raise ValueError(f"'' cannot parse value as 'int': strconv.ParseInt: {problem}")
    return number


def boolean(value: Any) -> bool:
    if isinstance(value, list | dict):
        raise ValueError(f"'' {wrong_type('bool', value)}")
    if text(value) not in _TRUE + _FALSE:
        raise ValueError("'' cannot parse value as 'bool': strconv.ParseBool: invalid syntax")
    return text(value) in _TRUE


def duration(value: Any) -> int:
    """Seconds."""
    if isinstance(value, list | dict | bool):
        raise ValueError("could not parse duration from input")
    word = text(value) or "0"
    if (seconds := whole_number(word)) is None:
        if not re.fullmatch(f"-?(?:{_DURATION_PART}){{1,8}}", word):
            raise ValueError(f'time: invalid duration "{printable(word)}"')
        parts = re.findall(_DURATION_PART, word)
        seconds = int(sum(float(count) * _UNITS[unit] for count, unit in parts))
        seconds *= -1 if word[0] == "-" else 1
    if seconds < 0:
        raise ValueError(f"cannot provide negative value '{seconds}'")
    return seconds


def anything(value: Any) -> Any:
    return value


def unknown_parameter(name: str) -> ApiError:
    error = unsupported(f"the parameter '{printable(name)}'", "leave it out, or check its spelling")
    error.reason = "a parameter is not supported"
    return error


def convert(
    values: Mapping[str, Any], schema: Schema, prefix: str = INVALID_FIELD
) -> dict[str, Any]:
    """A null counts as absent, but as empty where it stands for the data itself."""
    fields = {}
    for name, value in values.items():
        if value is None:
            if name in ("plaintext", "input"):
                fields[name] = ""
        elif name in schema:
            try:
                fields[name] = schema[name](value)
            except ValueError as error:
                raise ApiError(
                    f'{prefix}error converting input for field "{name}": {error}'
                ) from None
        elif value != "":
            raise unknown_parameter(name)
    return fields


def read_form(form: bytes | bytearray) -> dict[str, Any]:
    try:
        return dict(parse_qsl(form.decode(), True, max_num_fields=_FORM_FIELDS, errors="strict"))
    except ValueError:
        raise ApiError(f"a query or form must be UTF-8, with up to {_FORM_FIELDS} fields") from None


def read_body(body: bytes | bytearray, content_type: bytes, max_items: int) -> dict[str, Any]:
    if not body or body.isspace():
        return {}
    # curl calls every body a form unless told otherwise.
    if content_type.startswith(b"application/x-www-form-") and body.lstrip()[:1] not in b"{[":
        return read_form(body)
    # Decoded, a body of tiny values would take thirty times its size.
    most = 1024 + 16 * max_items
    if len(body) > most and sum(body.count(mark) for mark in b",[{") > most:
        raise ApiError(f"the body has over {most} values; send up to {max_items} items at a time")
    try:
        values = msgspec.json.decode(body)
    except RecursionError:
        problem = "exceeded max depth"
    except (msgspec.DecodeError, UnicodeError) as error:
        problem = "unexpected EOF" if "truncated" in str(error) else "the body is not valid JSON"
    else:
        if values is None or isinstance(values, dict):
            return values or {}
        found = _JSON_TYPES.get(type(values), "number")
        problem = f"json: cannot unmarshal {found} into Go value of type {_GO_TYPES[dict]}"
    raise ApiError(f"failed to decode JSON input: {problem}")
