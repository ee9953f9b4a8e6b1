"""The quick scan finds what `importlib.metadata` finds."""

import os
import random
import sys
import zipfile
from importlib import metadata

import pytest

from keystead._config import entry_points
from keystead._config.entry_points import EntryPoint

GROUPS = ("keystead.providers", "keystead.stores", "keystead.transports", "keystead.descriptors")
DECLARATION = "[keystead.providers]\nacme = acme_hsm\n"
ACME = EntryPoint("keystead.providers", "acme", "acme_hsm")


def reference():
    return sorted(
        (group, point.name, point.value)
        for group in GROUPS
        for point in metadata.entry_points(group=group)
    )


def install(folder, name, text=DECLARATION):
    (folder / name).mkdir(parents=True, exist_ok=True)
    (folder / name / "METADATA").write_text("Name: Acme-HSM\nVersion: 1\n")
    (folder / name / "entry_points.txt").write_text(text)


@pytest.mark.parametrize("seed", range(10))
def test_it_agrees_on_folders_whose_packages_hide_each_other(seed, tmp_path, monkeypatch):
    choose = random.Random(seed).choice
    for place in "abc":
        for package in (choose(("acme_hsm", "Acme.HSM")), choose(("other", "third"))):
            lines = [
                f"[{choose((*GROUPS, 'console_scripts'))}]",
                f"# old = {place}",
                "",
                choose((f"{package}={place}", f"  {package} = {place}.x:y.z [extra]  ")),
                choose(("", f"[pytest11]\nkeystead.x = {place}")),
            ]
            name = package + choose(("-1.0.dist-info", ".egg-info", "-2-py3.11.egg-info"))
            install(tmp_path / place, name, choose(("\n", "\r\n")).join(lines))
    (tmp_path / "a/bare-1.dist-info").mkdir()
    monkeypatch.chdir(tmp_path / "c")
    places = [str(tmp_path / place) for place in ("a", "absent", "b", "a")]
    monkeypatch.setattr(sys, "path", [*places, "", *sys.path])
    assert entry_points._metadata_folders() is not None
    assert sorted(entry_points.scan()) == reference()


def test_a_package_in_a_zip_file_is_found(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "app.pyz", "w") as archive:
        archive.writestr("acme_hsm-1.dist-info/METADATA", "Name: acme-hsm\nVersion: 1\n")
        archive.writestr("acme_hsm-1.dist-info/entry_points.txt", DECLARATION)
    monkeypatch.syspath_prepend(tmp_path / "app.pyz")
    assert ACME in entry_points.scan()
    assert sorted(entry_points.scan()) == reference()


def test_a_package_that_only_a_finder_knows_is_found(tmp_path, monkeypatch):
    class Finder(metadata.DistributionFinder):
        def find_spec(self, *_):
            return None

        def find_distributions(self, context=None):
            return [metadata.Distribution.at(tmp_path / "acme_hsm-1.dist-info")]

    install(tmp_path, "acme_hsm-1.dist-info")
    monkeypatch.setattr(sys, "meta_path", [*sys.meta_path, Finder()])
    assert ACME in entry_points.scan()
    assert entry_points.package_of(ACME) == "Acme-HSM"


@pytest.mark.parametrize("value", ["os.path", "os:path", "os : path.join", "os:sep [a, b]"])
def test_a_value_loads_the_same_object(value):
    loaded = EntryPoint("group", "name", value).load()
    assert loaded is metadata.EntryPoint("name", value, "group").load()
    assert loaded in (os.path, os.path.join, os.sep)
