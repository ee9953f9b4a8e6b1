"""A public module's names, imported at first use."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def module_hooks(
    namespace: dict[str, Any], homes: Mapping[str, str]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """A module's `__getattr__` and `__dir__`. `homes` gives each name's module below `keystead`."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        value = namespace[name] = getattr(importlib.import_module(f"keystead.{homes[name]}"), name)
        return value

    return find, lambda: namespace["__all__"]
