"""Changes to a daemon's keys, and a record of what it acknowledged, to hold it to afterwards."""

import collections
import contextlib
import hmac
import itertools
import warnings
from unittest import mock

import keystead
from keystead._storage import seal
from support import backups, slots

DATA = b"an order"
ALGORITHMS = ["AES-256-GCM", "HMAC-SHA256", "ECDSA-P256", "Ed25519"]


def produce(key):
    if "GCM" in key.algorithm:
        return key.encrypt(DATA)
    return key.mac(DATA) if "MAC" in key.algorithm else key.sign(DATA)


def accept(key, output):
    if "GCM" in key.algorithm:
        assert key.decrypt(output) == DATA
    else:
        (key.verify_mac if "MAC" in key.algorithm else key.verify)(output, DATA)


def tag(secret):
    return hmac.digest(secret, DATA, "sha256")


def objects_on(token):
    """How many secrets the token holds for each stored key."""
    labels = (each["label"] for each in token.objects() if each["kind"] != "Public Key")
    return collections.Counter(each[6:] for each in labels if each.startswith("admin:"))


def objects_of(ks):
    """How many it should hold: those in use, and those that are set aside there."""
    count = collections.Counter()
    for info in (each for each in ks.keys() if each.origin == "stored"):
        aside = {each.version for each in info.set_aside if each.what in ("secret", "version")}
        there = (version for version in info.versions if version.provider == "hsm")
        count[info.name] += sum(v.has_secret or v.number in aside for v in there)
        copies = (each for each in info.set_aside if each.what == "copy")
        count[info.name] += sum("'hsm'" in each.description for each in copies)
    return +count


class Ledger:
    """Make it before the daemon first starts. A change that raises may or may not be made."""

    def __init__(self, daemon, random, folder, token=None):
        self.random = random
        self.acknowledged = collections.Counter()
        self._daemon, self._folder = daemon, folder
        self._providers = ["openssl", "hsm"] if token else ["openssl"]
        self._names = (f"k{number}" for number in itertools.count())
        self._outputs = collections.defaultdict(list)
        self._versions = collections.defaultdict(set)
        self._moved, self._unchecked = set(), set()
        self._slots = {slots.declare(daemon, providers=[each]).name: [] for each in self._providers}
        """For each slot, the tags that it may give: the last acknowledged, and those in doubt."""
        self._donor, self._backups = None, []

    def begin(self, ks):
        (phrase := self._folder / "phrase").write_text(backups.PASSPHRASE)
        self._daemon.env["KEYSTEAD_PASSPHRASE_FILE"] = str(phrase)
        for name in self._slots:
            self.provision(ks, name)
        for algorithm in ALGORITHMS:
            self.create(ks, algorithm)

    # Changes

    def create(self, ks, algorithm=None, provider=None):
        name, algorithm = next(self._names), algorithm or self.random.choice(ALGORITHMS)
        self._unchecked.add(name)
        key = ks.create_key(name, algorithm, provider=provider or self._provider())
        self._made("create_key", name)
        self._witness(name, key)
        return name

    def import_(self, ks):
        name, secret = next(self._names), self.random.randbytes(32)
        self._unchecked.add(name)
        ks.import_key(name, secret, "HMAC-SHA256", provider=self._provider())
        self._made("import_key", name).append(tag(secret))

    def rotate(self, ks):
        name = self.random.choice([each for each in self._outputs if each.startswith("k")])
        self._unchecked.add(name)
        key, provider = ks.key(name), "hsm" if name in self._moved else self._provider()
        self._versions[name].add(key.rotate(provider=provider).id)
        self._made("rotate_key", name)
        self._witness(name, key)

    def migrate(self, ks):
        key = ks.key(name := self.create(ks, provider="openssl"))
        if self.random.random() < 0.5:
            key.rotate()
            self._witness(name, key)
        key.migrate("hsm")
        self._made("migrate_key", name)
        self._moved.add(name)

    def provision(self, ks, name=None):
        name, secret = name or self.random.choice(list(self._slots)), self.random.randbytes(32)
        self._slots[name].append(tag(secret))
        with warnings.catch_warnings(action="ignore", category=keystead.KeysteadWarning):
            ks.import_key(name, secret, "HMAC-SHA256")
        self._slots[name] = [tag(secret)]
        self.acknowledged["import_key"] += 1

    def reseal(self, ks):
        ways = [{}] * 8 + [{"provider": each} for each in self._providers[1:]] * 4
        ks.reseal(**self.random.choice([*ways, {"passphrase": backups.PASSPHRASE}]))
        self.acknowledged["reseal"] += 1

    def restore(self, ks):
        """One that was cut short is run again."""
        self.take_backups(1)
        content, outputs = self._backups[0]
        backups.restore(ks, content)
        del self._backups[0]
        self.acknowledged["finish_restore"] += 1
        for name, output in outputs.items():
            self._outputs[name].append(output)
            self._unchecked.add(name)

    def take_backups(self, count):
        """Have that many ready for `restore`."""
        self._backups += [self._next_backup() for _ in range(count - len(self._backups))]

    def _next_backup(self):
        """Of another store, with new keys, and a new version of one that was restored before."""
        self._donor = self._donor or keystead.open(self._folder)
        keys = [self._donor.key(info.name) for info in self._donor.keys()[-1:]]
        for key in keys:
            key.rotate()
        keys += [self._donor.create_key(f"r{next(self._names)}", each) for each in ALGORITHMS[:3]]
        # Cheaply stretched, or nearly every fault would fall into the stretching.
        with mock.patch.dict(seal._COST, memory_kib=64, iterations=1):
            return backups.backup(self._donor), {key.name: produce(key) for key in keys}

    def _provider(self):
        return self.random.choice(self._providers)

    def _made(self, action, name):
        self.acknowledged[action] += 1
        return self._outputs[name]

    def _witness(self, name, key):
        self._outputs[name].append(produce(key))

    # Checks

    def use(self, ks):
        """Whatever a key has made, it still accepts."""
        key = ks.key(name := self.random.choice(list(self._outputs)))
        for output in self._outputs[name]:
            accept(key, output)
        accept(key, produce(key))

    def check(self, ks, *, everything=False):
        """Nothing acknowledged is lost, and what was in doubt is whole or absent."""
        found = {info.name: info for info in ks.keys() if info.owner == "admin"}
        assert not (lost := self._outputs.keys() - found.keys()), f"lost keys: {lost}"
        for name, info in found.items():
            ids = {version.id for version in info.versions}
            assert self._versions[name] <= ids, f"{name} lost a version"
            if name in self._moved:
                assert {each.provider for each in info.versions} == {"hsm"}, f"{name} moved back"
            if everything or name in self._unchecked or ids != self._versions[name]:
                with contextlib.closing(ks.key(name)) as key:
                    self._witness(name, key)
                    for output in self._outputs[name]:
                        accept(key, output)
            self._versions[name] = ids  # once seen, it must stay
        self._unchecked.clear()
        for name, tags in self._slots.items():
            given = ks.key(name).mac(DATA)
            assert given in tags, f"the slot {name} lost its key"
            self._slots[name] = [given]
        assert (problem := ks.verify_audit().problem) is None, problem
        if everything:
            self._check_records(ks)

    def _check_records(self, ks):
        records = [each for each in ks.audit(allowed=True) if not each.get("reason")]
        actions = collections.Counter(record["action"] for record in records)
        assert not (missing := self.acknowledged - actions), f"not in the audit log: {missing}"
        made = {
            each["resource"] for each in records if each["action"] in ("create_key", "import_key")
        }
        silent = [n for n in self._outputs if n.startswith("k") and f"admin:{n}" not in made]
        assert not silent, f"made without a record: {silent}"

    def close(self):
        if self._donor:
            self._donor.close()


@contextlib.contextmanager
def stocked(machine, random, token=None):
    """A running daemon with a few keys and slots, and its ledger."""
    with (
        machine.daemon(token.toml() if token else "") as daemon,
        contextlib.closing(Ledger(daemon, random, machine.new_folder(), token)) as ledger,
    ):
        with daemon.start().connect() as ks:
            ledger.begin(ks)
        yield daemon, ledger
