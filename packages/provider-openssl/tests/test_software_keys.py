import random
import subprocess
import sys

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, padding, rsa, x25519
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.cmac import CMAC
from hypothesis import given, settings
from hypothesis import strategies as st

from keystead import (
    DecryptionFailed,
    InvalidArgument,
    InvalidSignature,
    LimitExceeded,
    Unsupported,
    spi,
)
from keystead_openssl import OpenSSLProvider

PROVIDER = OpenSSLProvider()
DER = serialization.Encoding.DER
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=40)


def spec(name):
    return spi.KeySpec(spi.ALGORITHMS[name], "0" * 32)


def made(name, secret=None):
    if secret is None:
        return PROVIDER.generate(spec(name))
    return PROVIDER.import_key(spec(name), memoryview(secret))


def key(name, secret=None):
    data = made(name, secret)
    return PROVIDER.load(spec(name), memoryview(data.blob), data.public_key)


def pkcs8(private, passphrase=None):
    how = serialization.NoEncryption()
    if passphrase:
        how = serialization.BestAvailableEncryption(passphrase)
    return private.private_bytes(DER, serialization.PrivateFormat.PKCS8, how)


def child(seed, path, name="ECDSA-secp256k1"):
    return key("HD-Seed", seed).derive_child(path, spi.ALGORITHMS[name])


@pytest.fixture(scope="module")
def rsa_der():
    return bytes(made("RSA-2048").blob)


@pytest.mark.parametrize(
    ("name", "taken", "refused"),
    [
        ("AES-128-GCM", [16], [0, 24, 32]),
        ("AES-256-KW", [32], [16, 64]),
        ("HMAC-SHA512", [0, 1, 1024], [1025]),
        ("HKDF-SHA256", [0, 1024], [1025]),
        ("HD-Seed", [16, 64], [15, 65]),
    ],
)
def test_a_raw_key_must_have_a_length_that_its_algorithm_takes(name, taken, refused):
    for length in taken:
        assert key(name, b"k" * length).export() == b"k" * length
    for length in refused:
        with pytest.raises(InvalidArgument, match=f"{name} takes .* not {length};"):
            made(name, bytes(length))
        with pytest.raises(InvalidArgument):
            PROVIDER.load(spec(name), memoryview(bytes(length)), None)


def test_a_key_of_another_algorithm_is_named_in_the_refusal(rsa_der):
    with pytest.raises(InvalidArgument, match="is RSA-2048, not RSA-3072"):
        made("RSA-3072", rsa_der)
    with pytest.raises(InvalidArgument, match="is ECDSA-P256 or ECDH-P256, not Ed25519"):
        PROVIDER.load_public(spec("Ed25519"), made("ECDSA-P256").public_key)
    with pytest.raises(InvalidArgument, match="unsupported type"):
        made("Ed25519", pkcs8(ed448.Ed448PrivateKey.generate()))


def test_an_encrypted_private_key_and_a_damaged_public_one_are_refused():
    with pytest.raises(InvalidArgument, match="unencrypted"):
        made("ECDSA-P256", pkcs8(ec.generate_private_key(ec.SECP256R1()), b"passphrase"))
    with pytest.raises(InvalidArgument, match="damaged"):
        PROVIDER.load_public(spec("ECDSA-P256"), made("ECDSA-P256").public_key[:-1])


def test_an_rsa_key_whose_numbers_disagree_is_refused_on_import(rsa_der):
    n = serialization.load_der_private_key(rsa_der, None).private_numbers()
    wrong = rsa.RSAPrivateNumbers(n.p, n.q, n.d, n.dmp1 ^ 2, n.dmq1, n.iqmp, n.public_numbers)
    with pytest.raises(InvalidArgument):
        made("RSA-2048", pkcs8(wrong.private_key(unsafe_skip_rsa_key_validation=True)))


def test_pss_signatures_have_the_salt_that_jose_demands(rsa_der):
    signature = key("RSA-2048", rsa_der).sign(b"hello", spi.SignatureScheme("sha256", "pss"))
    public = serialization.load_der_private_key(rsa_der, None).public_key()
    pss = padding.PSS(padding.MGF1(hashes.SHA256()), 32)
    public.verify(signature, b"hello", pss, hashes.SHA256())


def test_rsa_encrypts_up_to_its_room_and_then_states_it(rsa_der):
    handle = key("RSA-2048", rsa_der)
    box = handle.oaep_encrypt(bytes(190), "sha256", b"")
    assert handle.oaep_decrypt(box, "sha256", b"") == bytes(190)
    with pytest.raises(InvalidArgument, match="at most 190 bytes"):
        handle.oaep_encrypt(bytes(191), "sha256", b"")


def test_ml_dsa_streams_past_the_limit_at_which_ed25519_stops():
    scheme, chunk = spi.SignatureScheme(), bytes(9 * 2**20)
    handle = key("ML-DSA-44")
    signer = handle.sign_stream(scheme)
    signer.update(chunk)
    signer.update(chunk)
    verifier = handle.verify_stream(signer.finalize(), scheme)
    verifier.update(chunk)
    verifier.update(chunk)
    verifier.finalize()
    buffered = key("Ed25519").sign_stream(scheme)
    buffered.update(chunk)
    with pytest.raises(LimitExceeded):
        buffered.update(chunk)


def test_a_peer_that_would_fix_the_shared_secret_is_refused():
    zero = x25519.X25519PublicKey.from_public_bytes(bytes(32))
    peer = zero.public_bytes(DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    with pytest.raises(InvalidArgument):
        key("X25519").agree(peer)


def test_hkdf_derives_up_to_its_limit():
    handle = key("HKDF-SHA256")
    assert [len(handle.derive(length, b"", b"")) for length in (0, 8160)] == [0, 8160]
    for length in (-1, 8161):
        with pytest.raises(InvalidArgument, match="at most 8160"):
            handle.derive(length, b"", b"")


def test_plain_key_wrap_points_to_the_padded_kind():
    with pytest.raises(InvalidArgument, match="KWP"):
        key("AES-128-KW").wrap(memoryview(bytes(20)))


def test_each_mark_of_a_hardened_step_means_the_same():
    seed = bytes(range(16))
    assert child(seed, "m/0'/1") == child(seed, "m/0h/1") == child(seed, " m/0H/1\r\n")
    assert child(seed, "m/0'/1") != child(seed, "m/0/1")


@pytest.mark.parametrize(
    "path", ["", "M/0", "0'", "m/", "m//1", "m/-1", "m/1''", "m/٣", "m/2147483648", "m/" + "9" * 30]
)
def test_a_malformed_path_is_refused(path):
    with pytest.raises(InvalidArgument, match="not a path"):
        child(bytes(16), path)


def test_a_path_has_at_most_255_steps():
    assert child(bytes(16), "m" + "/0'" * 255, "Ed25519")
    with pytest.raises(LimitExceeded, match="255"):
        child(bytes(16), "m" + "/0'" * 256, "Ed25519")


def test_a_seed_names_the_children_that_it_can_have():
    with pytest.raises(Unsupported, match="Ed25519, ECDSA-P256, ECDSA-secp256k1"):
        child(bytes(16), "m", "RSA-2048")


@SEEDED
@given(st.binary(min_size=1, max_size=100))
def test_padded_wrap_returns_exactly_what_went_in(secret):
    handle = key("AES-256-KWP", bytes(range(32)))
    assert handle.unwrap(handle.wrap(memoryview(secret))) == secret


@SEEDED
@given(st.binary(max_size=80))
def test_junk_gets_the_documented_error(junk):
    for name in ("AES-128-KW", "AES-128-KWP"):
        with pytest.raises(DecryptionFailed):
            key(name, bytes(16)).unwrap(junk)
    for name in ("AES-256-GCM", "ChaCha20-Poly1305"):
        with pytest.raises(DecryptionFailed):
            key(name, bytes(32)).decrypt(bytes(12), junk, b"")
    for name in ("Ed25519", "ECDSA-P256", "ML-DSA-44"):
        with pytest.raises(InvalidSignature):
            key(name).verify(junk, b"", spi.SignatureScheme(spi.ALGORITHMS[name].hash))
        with pytest.raises(InvalidArgument):
            made(name, junk)


def test_importing_the_provider_leaves_the_slow_modules_for_later():
    code = "import sys, keystead_openssl; print('serialization' in ' '.join(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize("size", [2**18, 2**18 + 1, 2**20 - 1])
def test_a_long_message_has_one_cmac_however_it_is_passed(size):
    secret, data = bytes(range(32)), random.Random(size).randbytes(size)
    handle, reference = key("AES-256-CMAC", secret), CMAC(AES(secret))
    reference.update(data)
    (stream := handle.mac_stream()).update(data)
    assert {handle.mac(data), *handle.mac_many([data]), stream.finalize()} == {reference.finalize()}
