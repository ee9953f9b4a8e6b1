"""The entry points that installed packages declare in Keystead's groups.

`importlib.metadata` takes as long to import and scan as a whole Python takes to start. So packages
in folders, which is how installers leave them, are read here, and any other layout is left to it.
"""

import importlib
import os
import re
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from typing import Any, NamedTuple

_PREFIX = "keystead."


class EntryPoint(NamedTuple):
    group: str
    name: str
    value: str

    def load(self) -> Any:
        module, _, attributes = self.value.partition("[")[0].partition(":")  # [extras] may follow
        found = importlib.import_module(module.strip())
        for attribute in attributes.replace(".", " ").split():
            found = getattr(found, attribute)
        return found


def _declared(metadata_folder: str) -> Iterator[EntryPoint]:
    try:
        with open(f"{metadata_folder}/entry_points.txt", "rb") as file:
            text = file.read().decode(errors="replace")
    except OSError:
        return
    group = ""
    for line in map(str.strip, text.splitlines()) if _PREFIX in text else ():
        if line.startswith("[") and line.endswith("]"):
            group = line.strip("[]")
        elif group.startswith(_PREFIX) and "=" in line and not line.startswith("#"):
            name, _, value = line.partition("=")
            yield EntryPoint(group, name.strip(), value.strip())


def _metadata_folders() -> list[str] | None:
    """Of the first package of each name. None if a zip file, an egg or a finder may hold others."""
    if any(hasattr(f, "find_distributions") for f in sys.meta_path if f is not PathFinder):
        return None
    folders: dict[str, str] = {}
    for place in (os.fspath(place) or "." for place in sys.path):
        if os.path.isfile(place) or place.lower().endswith(".egg"):
            return None
        try:
            children = os.listdir(place)
        except OSError:
            continue
        for child in children:
            if child.lower().endswith((".dist-info", ".egg-info")):
                package = child.lower().rpartition(".")[0].partition("-")[0]
                folders.setdefault(re.sub(r"[_.]+", "_", package), f"{place}/{child}")
    return list(folders.values())


def _with_packages() -> Iterator[tuple[EntryPoint, str]]:
    from importlib import metadata

    installed = metadata.entry_points()
    for group in installed.groups:
        for point in installed.select(group=group) if group.startswith(_PREFIX) else ():
            package = point.dist.name if point.dist else point.value
            yield EntryPoint(group, point.name, point.value), package


def scan() -> list[EntryPoint]:
    if (folders := _metadata_folders()) is None:
        return [point for point, _ in _with_packages()]
    return [point for folder in folders for point in _declared(folder)]


def package_of(point: EntryPoint) -> str:
    """The name by which it is installed. This is slow, and meant for error messages."""
    return dict(_with_packages()).get(point, point.value)
