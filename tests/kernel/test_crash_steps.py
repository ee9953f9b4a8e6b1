"""A daemon that dies after each step of a rotation or a migration, and loses nothing."""

import itertools
import signal

import pytest

import keystead
from faults.ledger import accept, objects_of, objects_on, produce
from faults.machine import Machine
from support import tokens
from support.needs import eventually

pytestmark = [pytest.mark.backend, pytest.mark.usefixtures("impatient")]


@pytest.fixture(scope="module")
def machine():
    with Machine() as machine:
        yield machine


def crash_after_each_step(machine, prepare, change, finish, config=""):
    """`prepare` gives a key's outputs. Returns the steps, each of which was once the last."""
    token, steps = tokens.SoftHSM(machine.new_folder()).token(), []
    config += token.toml()
    with machine.daemon(config, stepping=True).start() as daemon, daemon.connect() as ks:
        for count in itertools.count(1):
            key, outputs = prepare(ks, f"k{count}")
            daemon.plan.write_text(str(count))
            try:
                change(key)
            except keystead.Unavailable:
                assert daemon.process.wait(60) == -signal.SIGKILL
            else:
                break
            finally:
                last = daemon.plan.read_text()
                daemon.plan.unlink()
            steps.append(last)
            daemon.start()
            # Its orphans are gone by then, and SoftHSM cannot be listed while it is being written.
            eventually(lambda: ks.status().providers["hsm"].state == "ready")
            for output in (*outputs, produce(key)):
                accept(key, output)
            finish(key)
            for output in (*outputs, produce(key)):
                accept(key, output)
            assert objects_on(token) == objects_of(ks)
            assert ks.verify_audit().problem is None
    return steps


@pytest.mark.parametrize("waits", [True, False], ids=["with a wait", "without"])
def test_a_rotation_on_a_token_is_whole_or_absent_and_leaves_no_orphan(machine, waits):
    rotated = []

    def prepare(ks, name):
        key = ks.create_key(name, "ECDSA-P256", provider="hsm")
        return key, [produce(key)]

    def finish(key):
        versions = [(each.status, each.has_secret) for each in key.info().versions]
        assert versions in ([("valid", True)], [("retained", False), ("valid", True)])
        rotated.append(len(versions) == 2)
        assert len(key.info().set_aside) == (waits and rotated[-1])
        if key.info().set_aside:
            key.recover(1)
            accept(key.version(1), produce(key.version(1)))
            key.version(1).retain()

    config = "" if waits else "[deletion]\nwait = 0\n"
    steps = crash_after_each_step(machine, prepare, lambda key: key.rotate(), finish, config)
    assert {"write", "commit", "generate"} <= set(steps) and ("destroy" in steps) != waits
    assert rotated == sorted(rotated) and set(rotated) == {False, True}


def test_a_migration_keeps_every_version_and_is_finished_by_running_it_again(machine):
    places = set()

    def prepare(ks, name):
        key = ks.create_key(name, "AES-256-GCM")
        first = produce(key)
        key.rotate()
        return key, [first, produce(key)]

    def providers(key):
        return tuple(version.provider for version in key.info().versions)

    def finish(key):
        places.add(providers(key))
        key.migrate("hsm")
        assert providers(key) == ("hsm", "hsm")

    steps = crash_after_each_step(machine, prepare, lambda key: key.migrate("hsm"), finish)
    assert steps.count("import_key") == 2
    assert places == {("openssl", "openssl"), ("openssl", "hsm"), ("hsm", "hsm")}


def test_a_migration_out_of_a_token_wipes_the_source_only_once_the_copy_is_safe(machine):
    def prepare(ks, name):
        key = ks.create_key(name, "HMAC-SHA256", provider="hsm", exportable=True)
        return key, [produce(key)]

    def move(key):
        key.migrate("openssl")
        assert key.info().provider == "openssl"

    assert "destroy" in crash_after_each_step(machine, prepare, move, move)
