"""The sample of a store that has things set aside, a rotated root key and a rollback behind it."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import keystead
from compatibility.samples import MESSAGE, PASSPHRASE
from support.backups import open_home

FOLDER = Path(__file__).with_name("undoing-sample")
CONFIG = f"""
[deletion]
wait = "36500d"
[slots.slot]
algorithm = "HMAC-SHA256"
allowed_operations = ["mac"]
allowed_uids = [{os.geteuid()}]
allowed_write_uids = [{os.geteuid()}]
deployment_path = "slot.kv"
"""

# For each key: what puts it out of use, and what brings it back.
MISTAKES = {
    "disabled": (lambda key: key.disable(), lambda key: key.enable()),
    "deleted": (lambda key: key.delete(), lambda key: key.recover()),
    "version": (lambda key: key.version(1).delete(), lambda key: key.recover(1)),
    "superseded": (lambda key: key.rotate(), lambda key: key.recover(1)),
    "narrowed": (lambda key: key.configure(operations=["verify"]), lambda key: key.recover()),
    "lost": (lambda key: key.disable(), lambda key: key.enable()),
}


def write(folder=FOLDER):
    folder.mkdir()  # it is never written again
    with tempfile.TemporaryDirectory() as temporary:
        home, made = Path(temporary, "home"), {}

        def back_up(ks, name):
            with (folder / name).open("wb") as sink:
                ks.backup(sink, passphrase=PASSPHRASE)

        def err(ks, name):
            made[name] = ks.create_key(name, "Ed25519").sign(MESSAGE).hex()
            if name == "lost":
                back_up(ks, "backup-from-the-lost-time")
            MISTAKES[name][0](ks.key(name))

        with open_home(home, CONFIG) as ks:
            for name in MISTAKES.keys() - {"lost"}:
                err(ks, name)
            made["slot"] = ks.create_key("slot", "HMAC-SHA256").mac(MESSAGE).hex()
            ks.create_key("slot", "HMAC-SHA256")
            with (folder / "recovery.key").open("wb") as sink:
                ks.add_recovery_key(sink)
            ks.rotate_root_key()
        shutil.copyfile(home / "store.db", folder / "older.db")
        with keystead.open(home) as ks:
            err(ks, "lost")
        shutil.copyfile(folder / "older.db", home / "store.db")
        keystead.accept_rollback(home)
        with keystead.open(home) as ks:
            back_up(ks, "backup")
        for name in ("store.db", "seal.key"):
            shutil.copyfile(home / name, folder / name)
        shutil.copytree(
            home / "audit", folder / "audit", ignore=shutil.ignore_patterns(".*", "*.lock")
        )
        (mark,) = home.glob(".mark-*")
        fields = json.loads(mark.read_text().partition("\n")[0]) | {"location": ""}
        (folder / mark.name).write_text(json.dumps(fields) + "\n")
        (folder / "made.json").write_text(json.dumps(made, indent=1, sort_keys=True) + "\n")
