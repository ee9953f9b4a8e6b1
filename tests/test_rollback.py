"""A store that went back in time."""

import contextlib
import shutil

import pytest

import keystead
from compatibility import samples
from keystead._engine import history
from support.backups import backup, open_home, restore
from support.command import Terminal
from support.daemon import clean_environment

DATA = b"an order"


class Home:
    def __init__(self, path):
        self.path, self._copies = path, []

    def open(self, **options):
        self.path.mkdir(exist_ok=True)
        return keystead.open(self.path, **options)

    @contextlib.contextmanager
    def losing(self):
        """What is done in the block is lost: the store is put back as it was."""
        old = (self.path / "store.db").read_bytes()
        with self.open() as ks:
            yield ks
        (self.path / "store.db").write_bytes(old)

    def accept(self, **options):
        return keystead.accept_rollback(self.path, **options)


@pytest.fixture
def home(tmp_path, cheap_stretching):
    home = Home(tmp_path / "home")
    with home.open() as ks:
        home.token = ks.create_identity("bob").token
        key = ks.create_key("k", "AES-256-GCM")
        key.grant("bob", ["decrypt", "encrypt"])
        home.box = key.encrypt(DATA)
    return home


def bob_decrypts(home):
    with contextlib.suppress(keystead.Error), home.open(token=home.token) as ks:
        return ks.key("admin:k").decrypt(home.box) == DATA
    return False


def raise_the_minimum(ks):
    ks.key("k").rotate()
    ks.key("k").configure(min_accept_version=2)


TAKING = {
    "identity revoked": lambda ks: ks.revoke_identity("bob"),
    "token reissued": lambda ks: ks.reissue_token("bob"),
    "grant withdrawn": lambda ks: ks.key("k").withdraw("bob"),
    "operation withdrawn": lambda ks: ks.key("k").withdraw("bob", ["decrypt"]),
    "version revoked": lambda ks: ks.key("k").version(1).revoke(),
    "version expired": lambda ks: ks.key("k").version(1).expire(),
    "version destroyed": lambda ks: ks.key("k").version(1).destroy(),
    "key disabled": lambda ks: ks.key("k").disable(),
    "key deleted": lambda ks: ks.key("k").delete(),
    "key destroyed": lambda ks: ks.key("k").destroy(),
    "key narrowed": lambda ks: ks.key("k").configure(operations=["encrypt"]),
    "minimum raised": raise_the_minimum,
}


@pytest.mark.parametrize("change", TAKING)
def test_a_right_that_was_taken_away_does_not_come_back(home, change):
    assert bob_decrypts(home)
    with home.losing() as ks:
        TAKING[change](ks)
    with pytest.raises(keystead.StoreError, match="accept-rollback"):
        home.open()
    plan = home.accept(dry_run=True)
    assert not bob_decrypts(home)
    assert home.accept() == plan
    assert plan.lost and len(plan.repeated) == 1
    assert not bob_decrypts(home)
    with home.open() as ks:
        assert ks.verify_audit().problem is None


def test_what_was_undone_or_had_failed_is_not_done_again(home):
    with home.losing() as ks:
        key = ks.key("k")
        key.disable()
        key.enable()
        key.delete()
        key.recover()
        key.withdraw("bob")
        key.grant("bob", ["decrypt"])
        key.configure(protected=True)
        with pytest.raises(keystead.InvalidState):
            key.destroy()
    assert len(home.accept().lost) == 7
    assert bob_decrypts(home)
    with home.open() as ks:
        assert ks.key("k").info().grants == {"bob": ["decrypt"]}


def test_no_version_number_is_used_twice_even_after_a_second_rollback(home):
    with home.open() as ks:
        ks.create_domain("web", ["HS256"])
        ks.create_key("untouched", "HS256")
    with home.losing() as ks:
        ks.key("k").rotate()
        ks.key("k").import_version(bytes(32), number=7)
        ks.create_key("new", "AES-256-GCM").rotate()
        ks.domain("web").rotate()
    home.accept()
    with home.losing() as ks:
        assert ks.key("k").rotate().number == 8
    home.accept()
    with home.open() as ks:
        ks.domain("web").rotate()
        assert ks.domain("web").keys()[0].versions[-1].number == 3
        assert ks.create_key("new", "AES-256-GCM").info().versions[0].number == 3
        assert [ks.key(name).rotate().number for name in ("k", "k", "untouched")] == [9, 10, 2]


@pytest.mark.parametrize("gone", ["audit", "marks beside the store"])
def test_one_copy_of_the_mark_is_enough_even_without_the_log(home, gone):
    with home.losing() as ks:
        lost = [ks.key("k").rotate().number for _ in range(3)]
    if gone == "audit":
        shutil.rmtree(home.path / "audit")
    for mark in home.path.glob(".mark-*") if gone != "audit" else ():
        mark.write_text("garbled")
    with pytest.raises(keystead.StoreError, match="back in time"):
        home.open()
    assert ("may not show all" in " ".join(home.accept().notes)) == (gone == "audit")
    with home.open() as ks:
        assert [ks.key("k").rotate().number for _ in range(2)] == [lost[-1] + 1, lost[-1] + 2]


def test_a_newer_backup_brings_back_lost_keys_and_none_that_was_revoked_after_it(home):
    with home.losing() as ks:
        token, key = ks.create_identity("eve").token, ks.key("k")
        boxes = [(key.rotate(), key.encrypt(DATA))[1] for _ in range(2)]
        content = backup(ks)
        key.version(2).revoke()
        ks.revoke_identity("eve")
    home.accept()
    with home.open() as ks:
        restore(ks, content)
        assert ks.key("k").decrypt(boxes[1]) == DATA
        with pytest.raises(keystead.DecryptionFailed):
            ks.key("k").decrypt(boxes[0])
    with pytest.raises(keystead.AccessDenied):
        home.open(token=token)


def test_a_key_whose_recovery_was_lost_gets_a_whole_wait_again(home, clocks):
    with home.open() as ks:
        ks.key("k").delete()
    with home.losing() as ks:
        ks.key("k").recover()
    clocks.wait(days=40)
    home.accept()
    with home.open() as ks:
        ks.key("k").recover()
    assert bob_decrypts(home)


@pytest.mark.parametrize("change", ["reseal", "rotate_root_key"])
def test_a_store_from_before_a_new_seal_is_accepted_too(home, change):
    with home.losing() as ks:
        getattr(ks, change)()
        ks.revoke_identity("bob")
    assert home.accept().repeated == ["the identity 'bob' is revoked"]
    with home.open() as ks:
        assert ks.key("k").decrypt(home.box) == DATA


def test_putting_the_newer_store_back_is_enough(home):
    old = (home.path / "store.db").read_bytes()
    with home.open() as ks:
        for _ in range(3 * history.KEPT):  # so that old commits' records are pruned
            ks.reissue_token("bob")
    new = (home.path / "store.db").read_bytes()
    (home.path / "store.db").write_bytes(old)
    with pytest.raises(keystead.StoreError, match="back in time"):
        home.open()
    assert any("accept-rollback" in (each.remedy or "") for each in keystead.doctor(home.path))
    assert (home.path / "store.db").read_bytes() == old
    (home.path / "store.db").write_bytes(new)
    home.open().close()
    with pytest.raises(keystead.InvalidState, match="nothing to accept"):
        home.accept()


def test_use_alone_and_a_copy_of_the_whole_folder_raise_no_alarm(home, tmp_path):
    with home.losing() as ks:
        ks.key("k").encrypt(DATA)
    shutil.copytree(home.path, tmp_path / "drill")
    with open_home(tmp_path / "drill", "") as drill:
        drill.revoke_identity("bob")
    assert bob_decrypts(home)


def test_a_store_of_the_first_release_that_is_put_back_is_noticed(tmp_path):
    home, sample = Home(tmp_path), samples.RELEASES[0]
    logs = [f"audit/{file.name}" for file in (sample / "audit").iterdir()]
    samples.install(sample, tmp_path, "store.db", "seal.key", *logs)
    with home.losing() as ks:
        ks.revoke_identity("alice")
    report = home.accept()
    assert (len(report.lost), report.repeated) == (1, ["the identity 'alice' is revoked"])


@pytest.mark.parametrize("workers", [1, 2])
def test_a_daemon_does_not_start_until_the_operator_has_seen_and_accepted(make_daemon, workers):
    daemon = make_daemon()
    home = Home(daemon.home)
    with home.open() as ks:
        token = ks.create_identity("bob").token
    with home.losing() as ks:
        ks.revoke_identity("bob")
    daemon.spawn("--workers", str(workers))
    assert daemon.process.wait(60) == 1 and "accept-rollback" in daemon.log()
    listed = daemon.run("store", "accept-rollback")
    assert (listed.returncode, "revoke_identity" in listed.stdout) == (2, True)
    env = clean_environment(KEYSTEAD_HOME=daemon.home)
    with Terminal("store", "accept-rollback", env=env) as terminal:
        terminal.answer("Accept this?", "y")
        assert terminal.wait() == 0
    with pytest.raises(keystead.AccessDenied):
        daemon.start("--workers", str(workers)).connect(token=token)
