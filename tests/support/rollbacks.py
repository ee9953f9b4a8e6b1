"""A home whose store is put back as it was, or replaced from a backup."""

import contextlib
import io

import keystead
from support.backups import PASSPHRASE

DATA = b"an order"


class Home:
    def __init__(self, path):
        self.path = path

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

    def replace(self, content):
        (self.path / "store.db").write_bytes(b"damaged")
        return keystead.replace_store(io.BytesIO(content), self.path, passphrase=PASSPHRASE)

    def accept(self, **options):
        return keystead.accept_rollback(self.path, **options)


def stocked(path):
    """With a key `k`, a box under it, and the token of bob, who may open that."""
    home = Home(path)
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
