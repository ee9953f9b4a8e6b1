"""A daemon has slow key files read by another process, so that its other callers go on."""

import json
import os
import random
import resource
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.asymmetric import ec, rsa

import keystead
from keystead import InvalidArgument, Unavailable, spi
from keystead._formats import der, key_import
from keystead._formats.key_import import read_key, read_peer_key
from keystead._host import key_reader
from support.needs import eventually
from support.processes import children, is_running, stopped

PASSPHRASE = b"correct horse"
PADDING = b"# a comment\n" * 1000

# Any key that the daemon's own process checks, or decrypts, ends it.
WATCHED = """import os, keystead_cli
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
load = serialization.load_der_private_key
def watched(data, password, *, unsafe_skip_rsa_key_validation=False):
    key = load(data, password, unsafe_skip_rsa_key_validation=True)
    if password or (isinstance(key, RSAPrivateKey) and not unsafe_skip_rsa_key_validation):
        os._exit(1)
    return key
serialization.load_der_private_key = watched
keystead_cli.main()
"""


def pem(key, passphrase=None):
    encryption = forms.BestAvailableEncryption(passphrase) if passphrase else forms.NoEncryption()
    return key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, encryption)


def public(key):
    how = forms.Encoding.PEM, forms.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(*how)


def spoiled(key, **changes):
    """Its PKCS#1, with some numbers replaced."""
    k = key.private_numbers()
    numbers = {"version": 0, "n": k.public_numbers.n, "e": 65537, "d": k.d, "p": k.p, "q": k.q}
    numbers |= {"dp": k.dmp1, "dq": k.dmq1, "qi": k.iqmp} | changes
    return bytes(der.encode(der.SEQUENCE, *map(der.encode_integer, numbers.values())))


def read(data, algorithm=None, passphrase=None):
    """The key or the refusal, as if neither had been seen before."""
    key_import._sound_rsa_keys.clear()
    try:
        return read_key(bytearray(data), algorithm, passphrase and bytearray(passphrase))
    except keystead.Error as error:
        return type(error), str(error)


def new_rsa_key():
    return rsa.generate_private_key(65537, 2048)


@pytest.fixture(scope="module")
def key():
    return new_rsa_key()


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """Takes a shell script that is to run in place of the reading process."""

    def replace(script):
        (program := tmp_path / "python").write_text(f"#!/bin/sh\n{script}\n")
        program.chmod(0o700)
        monkeypatch.setattr(sys, "executable", str(program))

    return replace


def test_no_request_has_the_daemon_itself_check_an_rsa_key(make_daemon, key):
    daemon = make_daemon('[providers.openssl]\n[providers.other]\ntype = "openssl"')
    with daemon.start(command=[sys.executable, "-c", WATCHED]).connect() as ks:
        stored = ks.import_key("k", pem(key))
        key_of_file = ks.import_key(None, public(key))
        key_of_file.verify(stored.sign(b"data"), b"data")
        stored.import_version(pem(new_rsa_key(), PASSPHRASE), passphrase=PASSPHRASE)
        kek = ks.create_key(None, "AES-256-KWP")
        made = ks.create_key(None, "RSA-2048", exportable=True)
        assert kek.unwrap(kek.wrap(made), "RSA-2048").public_key() == made.public_key()
        moved = ks.create_key("moved", "RSA-2048", exportable=True, provider="openssl")
        moved.migrate("other")
        with pytest.raises(InvalidArgument, match="do not make an RSA key"):
            ks.import_key(None, spoiled(key, dp=key.private_numbers().dmp1 ^ 2))
    assert not children(daemon.process.pid)


def test_the_other_process_answers_as_this_one_does(key):
    curve, source = ec.generate_private_key(ec.SECP256R1()), random.Random(1)
    own = spi.Algorithm("Own", frozenset({"sign"}), aliases=("mine",))
    secret = {"kty": "oct", "kid": "schlüssel", "k": "", "note": " " * 9000}
    cases = [
        (pem(key),),
        (pem(key, PASSPHRASE), spi.ALGORITHMS["RSA-2048"], PASSPHRASE),
        (pem(key, PASSPHRASE), None, b"wrong"),
        (pem(curve, PASSPHRASE), spi.ALGORITHMS["ECDH-P256"], PASSPHRASE),
        (pem(curve, PASSPHRASE), own, PASSPHRASE),
        (PADDING + public(curve),),
        (public(curve) * 257,),
        (json.dumps(secret).encode(), spi.ALGORITHMS["HMAC-SHA256"]),
        (source.randbytes(2**20), own),
        *((spoiled(key, **{name: source.getrandbits(1023) | 2**1023 | 1}),) for name in "dp"),
    ]
    here = [read(*case) for case in cases]
    assert sum(isinstance(each, key_import.ParsedKey) for each in here) == 7
    with key_reader.in_use():
        assert [read(*case) for case in cases] == here


def test_only_slow_files_need_the_other_process_and_its_failure_refuses_them(key, reader):
    curve = ec.generate_private_key(ec.SECP256R1())
    slow = [pem(key), pem(curve, PASSPHRASE), PADDING + pem(curve), public(curve) * 9]
    reader("exit 0")
    assert all(read(data, None, PASSPHRASE).public_key for data in slow)  # outside a daemon
    with key_reader.in_use():
        assert read(pem(curve)).secret and read(public(key)).public_key
        assert {read(data, None, PASSPHRASE)[0] for data in slow} == {Unavailable}
        with pytest.raises(Unavailable, match="checks key files"):
            read_peer_key(PADDING + public(curve), spi.ALGORITHMS["ECDH-P256"])
        os.unlink(sys.executable)
        assert "No such file" in read(pem(key))[1]


def test_what_a_cheap_check_refuses_needs_no_other_process(key, reader):
    reader("exit 0")
    with key_reader.in_use():
        assert "do not make an RSA key" in read(spoiled(key, p=2**19937 - 1))[1]
        assert "not RSA-4096" in read(pem(key), spi.ALGORITHMS["RSA-4096"])[1]
        for data in (pem(key), pem(key, PASSPHRASE)):
            with pytest.raises(InvalidArgument, match=r"^the peer's key is a private one"):
                read_peer_key(data, spi.ALGORITHMS["X25519"])


def test_a_key_that_passed_is_not_checked_again_and_a_refused_one_is(key, reader):
    damaged = spoiled(key, qi=key.private_numbers().iqmp ^ 2)
    with key_reader.in_use():
        secret = read(pem(key)).secret
        with pytest.raises(InvalidArgument):
            read_key(bytearray(damaged), None, None)
        reader("exit 0")
        spec = spi.KeySpec(spi.ALGORITHMS["RSA-2048"], "0" * 32)
        assert pem(spi.load_private_key(spec, secret)) == pem(key)
        with pytest.raises(Unavailable):
            spi.load_private_key(spec, damaged)


def test_a_process_that_never_answers_is_killed(key, reader, monkeypatch):
    before = set(children(os.getpid()))
    reader("exec /bin/sleep 600")
    monkeypatch.setattr(key_reader, "READ_SECONDS", 0.2)
    with key_reader.in_use():
        assert read(pem(key))[0] is Unavailable
    assert set(children(os.getpid())) <= before


def test_only_so_many_files_are_read_at_once(key, reader, tmp_path, monkeypatch):
    go, most = tmp_path / "go", key_reader.MOST_READERS
    reader(
        f": > {tmp_path}/started-$$; until [ -e {go} ]; do /bin/sleep 0.02; done\n"
        f'exec {sys.executable} "$@"'
    )
    monkeypatch.setattr(key_reader, "WAIT_SECONDS", 0.1)
    with key_reader.in_use(), ThreadPoolExecutor(most) as threads:
        try:
            first = [threads.submit(read, pem(key)) for _ in range(most)]
            eventually(lambda: len(list(tmp_path.glob("started-*"))) == most)
            assert "busy" in read(pem(key))[1]
        finally:
            go.touch()
        assert all(each.result().secret for each in first)
        assert read(pem(key)).secret


def test_the_process_is_told_no_secret_but_the_file(key, reader, tmp_path, monkeypatch):
    monkeypatch.setenv("KEYSTEAD_TOKEN", "s3cr3t")
    monkeypatch.setenv("PGPASSWORD", "s3cr3t")
    reader(f'{{ echo "$@"; /usr/bin/env; }} > {tmp_path}/told; exec {sys.executable} "$@"')
    with key_reader.in_use():
        assert read(pem(key, b"s3cr3t"), None, b"s3cr3t").secret
    told = (tmp_path / "told").read_text()
    assert "key_reader" in told and "s3cr3t" not in told


def test_others_are_served_while_a_file_is_read_and_the_reader_ends_with_the_daemon(daemon, key):
    costly = der.read(
        key.private_bytes(
            forms.Encoding.DER, forms.PrivateFormat.PKCS8, forms.BestAvailableEncryption(PASSPHRASE)
        )
    ).children()
    scheme, parameters = costly[0].children()
    function, cipher = parameters.children()
    name, settings = function.children()
    salt, _, prf = settings.children()
    settings = der.encode(der.SEQUENCE, salt.whole, der.encode_integer(10**7), prf.whole)
    parameters = der.encode(
        der.SEQUENCE, der.encode(der.SEQUENCE, name.whole, settings), cipher.whole
    )
    data = der.encode(
        der.SEQUENCE, der.encode(der.SEQUENCE, scheme.whole, parameters), costly[1].whole
    )
    with daemon.connect() as ks, daemon.connect() as other, ThreadPoolExecutor(1) as threads:
        importing = threads.submit(ks.import_key, None, bytes(data), passphrase=PASSPHRASE)
        (child,) = eventually(lambda: children(daemon.process.pid))
        with stopped([child]):
            assert len(other.random(16)) == 16 and not importing.done()
        daemon.kill()
        eventually(lambda: not is_running(child))
        assert isinstance(importing.exception(), Unavailable)


def test_the_process_is_hardened_before_it_asks_for_the_file():
    before = set(children(os.getpid()))
    with key_reader._child() as pipe:
        pipe.receive()
        (child,) = set(children(os.getpid())) - before
        assert resource.prlimit(child, resource.RLIMIT_CORE) == (0, 0)
        assert os.stat(f"/proc/{child}/mem").st_uid == 0  # as for all that cannot be dumped
