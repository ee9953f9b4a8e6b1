"""What one caller can do that might stall the others.

Each function prepares on a new daemon, and returns a call that checks its answer.
"""

import functools
import itertools

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

import keystead
from benchmarks import samples
from benchmarks.figures import MIB
from benchmarks.peers.ssh_agent import bind_call
from benchmarks.samples import MESSAGE, tag

_DER = serialization.Encoding.DER
_PUBLIC = serialization.PublicFormat.SubjectPublicKeyInfo


def _client(daemon):
    with daemon.connect() as admin:
        return daemon.connect(token=admin.create_identity("noisy").token, timeout=120)


def _refused(error, function, *arguments):
    try:
        function(*arguments)
    except error:
        return
    raise AssertionError(f"{function.__name__} was not refused")


@functools.cache
def _rsa(effort):
    return rsa.generate_private_key(65537, effort.size(4096, 2048))


def _file(key):
    return key.private_bytes(_DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _damaged_files(effort):
    """In turn: a key with primes that are too long for its modulus, and one with a wrong exponent.

    The primes are real ones, so a test of them runs all its rounds before the damage shows.
    """
    key = _rsa(effort).private_numbers()
    p, q = (2**exponent - 1 for exponent in effort.size((4423, 4253), (1279, 607)))
    head, tail = (0, key.public_numbers.n, key.public_numbers.e), (key.dmp1, key.dmq1, key.iqmp)
    damages = [(key.d, p, q), (key.d + 2, key.p, key.q)]
    return itertools.cycle([_sequence(*head, *damage, *tail) for damage in damages])


def _sequence(*integers):
    """In DER. `cryptography` writes no key whose primes do not make its modulus."""

    def element(kind, body):
        size = len(body).to_bytes((len(body).bit_length() + 7) // 8)
        return bytes([kind]) + (size if len(body) < 128 else bytes([128 + len(size)]) + size) + body

    return element(48, b"".join(element(2, n.to_bytes(n.bit_length() // 8 + 1)) for n in integers))


def rsa_imports(daemon, effort):
    ks, file = _client(daemon), _file(_rsa(effort))
    public = _rsa(effort).public_key().public_bytes(_DER, _PUBLIC)

    def call():
        with ks.import_key(None, file) as key:
            assert key.public_key("der") == public

    return call


def damaged_imports(daemon, effort):
    ks, files = _client(daemon), _damaged_files(effort)
    return lambda: _refused(keystead.InvalidArgument, ks.import_key, None, next(files))


def damaged_peers(daemon, effort):
    key, files = _client(daemon).create_key("agreement", "ECDH-P256"), _damaged_files(effort)
    return lambda: _refused(keystead.InvalidArgument, key.agree, next(files))


def generations(daemon, effort):
    ks, algorithm = _client(daemon), effort.size("RSA-4096", "RSA-2048")

    def call():
        with ks.create_key(None, algorithm) as key:
            key.verify(key.sign(MESSAGE), MESSAGE)

    return call


def _three_keys(daemon):
    ks = _client(daemon)
    signer = ks.import_key("signing", samples.ED25519_FILE)
    return samples.import_mac_key(ks), ks.create_key("aes", "AES-256-GCM"), signer


def large_inputs(daemon, effort):
    mac, aes, signer = _three_keys(daemon)
    [data] = samples.messages(1, effort.size(16, 1) * MIB)
    right_tag, signature = tag(data), samples.signature(data)

    def call():
        assert mac.mac(data) == right_tag
        assert aes.decrypt(aes.encrypt(data)) == data
        assert signer.sign(data) == signature

    return call


def large_batches(daemon, effort):
    mac, aes, signer = _three_keys(daemon)
    items = samples.messages(effort.size(10_000, 500))
    tags, signatures = list(map(tag, items)), list(map(samples.signature, items))

    def call():
        assert mac.mac_many(items) == tags
        assert aes.decrypt_many(aes.encrypt_many(items)) == items
        assert signer.sign_many(items) == signatures

    return call


def revoked_calls(daemon, effort):
    key = samples.import_mac_key(_client(daemon))
    with daemon.connect() as admin:
        admin.revoke_identity("noisy")
    return lambda: _refused(keystead.AccessDenied, key.mac, MESSAGE)


def session_binds(daemon, effort):
    return bind_call(str(daemon.home / "agent.sock"))


def calls_over_the_limit(daemon, effort):
    key, right_tag = samples.import_mac_key(_client(daemon)), tag(MESSAGE)

    def until_refused():
        for _ in range(100_000):
            try:
                assert key.mac(MESSAGE) == right_tag
            except keystead.LimitExceeded:
                return
        raise AssertionError("the limit refused no call")

    return until_refused
