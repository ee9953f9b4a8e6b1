"""A domain's tokens and JWKS, as other JOSE libraries see them, through the domain's life."""

import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import joserfc.jwk
import joserfc.jwt
import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

import keystead
from support import vectors
from support.needs import eventually

PUBLIC = ["ES256", "ES384", "ES512", "RS256", "PS256", "EdDSA"]
ALL = [*PUBLIC, "HS256"]
CLAIMS = {"sub": "zoë", "roles": ["a", "b"]}


def kid(token):
    return jwt.get_unverified_header(token)["kid"]


def kids(domain):
    return [key["kid"] for key in domain.jwks()["keys"]]


def by_pyjwt(jwks, token):
    key = jwt.PyJWKSet.from_json(json.dumps(jwks))[kid(token)]
    return jwt.decode(token, key, [key.algorithm_name])


def version(ks, domain, token):
    algorithm = jwt.get_unverified_header(token)["alg"]
    return ks.key(f"domain/{domain.name}/{algorithm}").version(kid(token))


@pytest.mark.filterwarnings("ignore:EdDSA is deprecated")
def test_other_libraries_verify_from_the_jwks_across_a_rotation(ks, name):
    domain = ks.create_domain(name, ALL)
    before = {algorithm: domain.sign_jwt(CLAIMS, algorithm=algorithm) for algorithm in ALL}
    ks.domain(name).rotate()
    after = {algorithm: domain.sign_jwt(CLAIMS, algorithm=algorithm) for algorithm in ALL}
    jwks = domain.jwks()
    key_set = joserfc.jwk.KeySet.import_key_set(jwks)
    assert len({kid(token) for token in [*before.values(), *after.values()]}) == 2 * len(ALL)
    for algorithm, token in [*before.items(), *after.items()]:
        assert jwt.get_unverified_header(token)["alg"] == algorithm
        assert domain.verify_jwt(token) == CLAIMS
        if algorithm in PUBLIC:
            assert by_pyjwt(jwks, token) == CLAIMS
            assert joserfc.jwt.decode(token, key_set, [algorithm]).claims == CLAIMS
    assert sorted(key["alg"] for key in jwks["keys"]) == sorted(2 * PUBLIC)
    members = {member for key in jwks["keys"] for member in key}
    assert members == {"kty", "kid", "alg", "use", "crv", "x", "y", "n", "e"}


@pytest.mark.parametrize("algorithms", [["EdDSA", "ES256"], ["HS256", "ES256"]])
def test_the_first_algorithm_is_the_default(ks, name, algorithms):
    domain = ks.create_domain(name, algorithms)
    assert jwt.get_unverified_header(domain.sign_jwt({}))["alg"] == algorithms[0]
    assert jwt.get_unverified_header(domain.sign_jwt({}, algorithm="es256"))["alg"] == "ES256"
    keys = domain.keys()
    assert [key.name for key in keys] == [f"domain/{name}/{a}" for a in algorithms]
    with pytest.raises(keystead.InvalidArgument, match=f"use one of {algorithms[0]}, ES256"):
        domain.sign_jwt({}, algorithm="none")


def test_a_missing_domain_is_reported_at_once(ks, name):
    with pytest.raises(keystead.NotFound, match=name):
        ks.domain(name)


def test_an_upcoming_key_is_published_before_it_signs(ks, name):
    domain = ks.create_domain(name, ["ES256"])
    first = kid(domain.sign_jwt(CLAIMS))
    start = datetime.now(UTC) + timedelta(seconds=1.5)
    domain.rotate(valid_from=start)
    cached = domain.jwks()
    assert len(cached["keys"]) == 2
    token = eventually(lambda: kid(token := domain.sign_jwt(CLAIMS)) != first and token)
    assert datetime.now(UTC) >= start
    assert by_pyjwt(cached, token) == CLAIMS


@pytest.mark.parametrize("algorithm", ["ES256", "HS256"])
@pytest.mark.parametrize("end", ["revoke", "expire", "destroy"])
def test_an_ended_version_leaves_the_jwks_and_its_tokens_fail(ks, name, algorithm, end):
    domain = ks.create_domain(name, [algorithm])
    old = domain.sign_jwt(CLAIMS)
    domain.rotate()
    new = domain.sign_jwt(CLAIMS)
    assert domain.verify_jwt(old) == CLAIMS
    domain.jwks()
    getattr(version(ks, domain, old), end)()
    for verifier in (domain, ks.domain(name)):
        assert kids(verifier) == ([] if algorithm == "HS256" else [kid(new)])
        assert verifier.verify_jwt(new) == CLAIMS
        with pytest.raises(keystead.InvalidSignature):
            verifier.verify_jwt(old)


def test_signing_goes_on_when_the_active_version_is_revoked(ks, name):
    domain = ks.create_domain(name, ["EdDSA"])
    old = domain.sign_jwt(CLAIMS)
    version(ks, domain, old).revoke()
    new = domain.sign_jwt(CLAIMS)
    assert kids(domain) == [kid(new)] != [kid(old)]


def test_signing_moves_on_from_a_version_that_was_kept_valid(ks, name):
    domain = ks.create_domain(name, ["EdDSA"])
    domain.sign_jwt(CLAIMS)
    new = ks.key(f"domain/{name}/EdDSA").rotate(keep_valid=True)
    assert eventually(lambda: kid(domain.sign_jwt(CLAIMS)) == new.id)


def test_the_kid_names_the_signer_while_rotations_race(shared_daemon, ks, name):
    domain = ks.create_domain(name, ["ES256"])
    done, tokens = threading.Event(), []

    def sign():
        while not done.is_set():
            tokens.append(domain.sign_jwt(CLAIMS))

    with shared_daemon.connect() as operator, ThreadPoolExecutor() as pool:
        signers = [pool.submit(sign) for _ in range(3)]
        try:
            for _ in range(15):
                operator.domain(name).rotate()
                count = len(tokens)
                eventually(lambda n=count: len(tokens) > n + 3 or any(s.done() for s in signers))
        finally:
            done.set()
        for signer in signers:
            signer.result()
    keys = jwt.PyJWKSet.from_dict(domain.jwks())
    assert len({kid(token) for token in tokens}) >= 15
    for token in tokens:
        assert jwt.decode(token, keys[kid(token)], ["ES256"]) == CLAIMS


def pem(key, passphrase=None):
    protection = serialization.NoEncryption()
    if passphrase:
        protection = serialization.BestAvailableEncryption(passphrase)
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, protection
    )


@pytest.mark.parametrize(
    ("algorithm", "generate"),
    [
        ("ES256", lambda: ec.generate_private_key(ec.SECP256R1())),
        ("EdDSA", ed25519.Ed25519PrivateKey.generate),
        ("PS256", lambda: rsa.generate_private_key(65537, 2048)),
        ("RS256", lambda: rsa.generate_private_key(65537, 3072)),
    ],
)
def test_tokens_of_an_imported_key_stay_good(ks, name, algorithm, generate):
    old = generate()
    token = jwt.encode(CLAIMS, old, algorithm, {"kid": "1"})  # also a version's number
    domain = ks.create_domain(name, ["RSA-3072" if algorithm == "RS256" else algorithm])
    active = kid(domain.sign_jwt({}))
    with pytest.raises(keystead.InvalidSignature):
        domain.verify_jwt(token)
    added = domain.import_key(pem(old, b"pw"), algorithm, kid="1", passphrase="pw")
    assert (added.status, added.alias, added.has_secret) == ("retained", "1", False)
    assert domain.verify_jwt(token) == by_pyjwt(domain.jwks(), token) == CLAIMS
    assert kid(ks.domain(name).sign_jwt({})) == active


def test_an_old_public_key_or_secret_is_enough_to_import(ks, name):
    domain = ks.create_domain(name, ["EdDSA", "HS256"])
    old, secret = ed25519.Ed25519PrivateKey.generate(), bytes(range(40))
    public = old.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    domain.import_key(public, "EdDSA", kid="old")
    domain.import_key(secret, "HS256", kid="old")
    assert domain.verify_jwt(jwt.encode(CLAIMS, old, "EdDSA", {"kid": "old"})) == CLAIMS
    assert domain.verify_jwt(jwt.encode(CLAIMS, secret, "HS256", {"kid": "old"})) == CLAIMS
    assert kids(domain).count("old") == 1


def test_a_bad_import_changes_nothing(ks, name):
    domain = ks.create_domain(name, ["EdDSA", "ES256"])
    domain.import_key(pem(ed25519.Ed25519PrivateKey.generate()), "EdDSA", kid="taken")
    before, other = domain.keys(), pem(ed25519.Ed25519PrivateKey.generate())
    for algorithm, old_kid, error in [
        ("EdDSA", "taken", keystead.AlreadyExists),
        ("EdDSA", before[0].versions[0].id, keystead.AlreadyExists),
        ("EdDSA", "", keystead.InvalidArgument),
        ("EdDSA", "x" * 256, keystead.InvalidArgument),
        ("ES256", "new", keystead.InvalidArgument),
        ("RS256", "new", keystead.InvalidArgument),
    ]:
        with pytest.raises(error):
            domain.import_key(other, algorithm, kid=old_kid)
    assert domain.keys() == before


@pytest.mark.parametrize("algorithm", ["RS256", "ES512", "HS256"])
def test_the_signatures_of_rfc_7520_verify(ks, name, algorithm):
    (case,) = (case for case in vectors.cases("jws") if case["algorithm"] == algorithm)
    domain = ks.create_domain(name, [algorithm])
    domain.import_key(json.dumps(case["jwk"]), algorithm, kid=case["jwk"]["kid"])
    # Their payloads are prose, and claims are read only once the signature is good.
    with pytest.raises(keystead.InvalidSignature, match="malformed claims"):
        domain.verify_jwt(case["compact"])
    with pytest.raises(keystead.InvalidSignature) as refused:
        domain.verify_jwt(case["compact"].replace(".S", ".T", 1))
    assert "claims" not in str(refused.value)


@pytest.mark.parametrize("algorithm", ["ES256", "HS256"])
def test_a_share_gives_what_it_names_and_can_be_taken_back(shared_daemon, ks, name, algorithm):
    domain = ks.create_domain(name, [algorithm])
    token, shared_name = domain.sign_jwt(CLAIMS), f"{ks.whoami().name}:{name}"
    with shared_daemon.connect(token=ks.create_identity(name).token) as guest:
        with pytest.raises((keystead.NotFound, keystead.AccessDenied)):
            guest.domain(shared_name)
        domain.share(name, ["sign", "verify"])
        shared = guest.domain(shared_name)
        domain.rotate()
        assert domain.verify_jwt(shared.sign_jwt(CLAIMS)) == shared.verify_jwt(token) == CLAIMS
        with pytest.raises(keystead.AccessDenied):
            shared.rotate()
        domain.share(name, ["verify"])
        assert shared.verify_jwt(token) == CLAIMS
        assert shared.jwks() == domain.jwks()
        with pytest.raises(keystead.AccessDenied):
            shared.sign_jwt(CLAIMS)
        domain.share(name, [])
        with pytest.raises((keystead.NotFound, keystead.AccessDenied)):
            shared.verify_jwt(token)


def test_a_domain_outlasts_a_restart_but_not_a_close(daemon, impatient):
    with daemon.connect() as ks:
        with ks.create_domain("login", ["ES256"]) as domain:
            token = domain.sign_jwt(CLAIMS)
            domain.verify_jwt(token)
            daemon.stop()
            with pytest.raises(keystead.Unavailable):
                domain.verify_jwt(token)
            daemon.start()
            assert domain.verify_jwt(token) == domain.verify_jwt(domain.sign_jwt(CLAIMS))
        for call in (domain.jwks, lambda: domain.sign_jwt({}), lambda: domain.verify_jwt(token)):
            with pytest.raises(keystead.InvalidState, match="closed"):
                call()
        domain = ks.domain("login")
        domain.verify_jwt(token)
    with pytest.raises(keystead.InvalidState, match="closed"):
        domain.verify_jwt(token)


def test_a_domain_can_be_awaited(shared_daemon, name):
    async def round_trip():
        async with keystead.connect_async(shared_daemon.address) as ks:
            domain = await ks.create_domain(name, ["EdDSA"])
            return await domain.verify_jwt(await domain.sign_jwt(CLAIMS))

    assert asyncio.run(round_trip()) == CLAIMS
