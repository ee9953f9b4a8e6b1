"""The PostgreSQL store over TLS, to a server whose certificate a private CA signed."""

import datetime
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from keystead import StoreError
from keystead.spi import Change
from support.postgres import Cluster

PEM = serialization.Encoding.PEM


def certify(name, issuer=None):
    """A key and its certificate: a CA's own, or a host's from `issuer`."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject, day = x509.Name.from_rfc4514_string(f"CN={name}"), datetime.timedelta(1)
    signer, signer_name = (issuer[0], issuer[1].subject) if issuer else (key, subject)
    builder = x509.CertificateBuilder(
        signer_name, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    ).add_extension(x509.BasicConstraints(ca=not issuer, path_length=None), critical=True)
    return key, builder.sign(signer, hashes.SHA256())


@pytest.fixture(scope="module")
def authority():
    return certify("Our CA")


@pytest.fixture(scope="module")
def server(authority):
    key, certificate = certify("db.test", authority)
    cluster = Cluster("ssl = on")
    cluster.give("server.crt", certificate.public_bytes(PEM))
    cluster.give(
        "server.key",
        key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    )
    with cluster:
        yield cluster


@pytest.fixture
def ours(authority, tmp_path, monkeypatch):
    """The CA's file. Nothing trusts it yet."""
    for variable in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(variable, raising=False)
    (tmp_path / "ours.pem").write_bytes(authority[1].public_bytes(PEM))
    return tmp_path / "ours.pem"


@pytest.fixture
def system_trusts_ours(ours, monkeypatch):
    """As if it were installed: the system's OpenSSL knows, and the one in psycopg does not."""
    paths = ssl.get_default_verify_paths()._replace(cafile=str(ours))
    monkeypatch.setattr(ssl, "get_default_verify_paths", lambda: paths)


def address(server, options, host="db.test"):
    return f"host={host} hostaddr=127.0.0.1 port={server.port} user=postgres {options}"


def assert_works_over_tls(server, build, options):
    database = server.new_database().rpartition("/")[2]
    store = build(address(server, f"dbname={database} {options}"))
    store.open(create=True, watch=True)
    value = bytes(range(256)) * 8192  # more than a TLS record and a socket's buffer
    store.commit([Change("key", "a", None, value)])
    assert store.get("key", "a") == value
    assert store.poll(60) == [("key", "a")]
    encrypted = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)"
    assert server.sql(f"{encrypted} WHERE datname = '{database}'") == [(True,)]


def test_system_means_the_authorities_of_this_machine(server, build, system_trusts_ours):
    assert_works_over_tls(server, build, "sslmode=verify-full sslrootcert=system")


def test_system_may_come_from_the_environment(server, build, system_trusts_ours, monkeypatch):
    monkeypatch.setenv("PGSSLROOTCERT", "system")
    assert not build(address(server, "dbname=postgres")).exists()
    with pytest.raises(StoreError, match="does not match host name"):
        build(address(server, "dbname=postgres", host="other.test")).exists()


def test_ssl_cert_file_replaces_the_authorities_of_this_machine(server, build, ours, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(ours))
    assert_works_over_tls(server, build, "sslrootcert=system")


def test_a_private_authority_is_given_by_its_file(server, build, ours):
    assert_works_over_tls(server, build, f"sslmode=verify-full sslrootcert={ours}")


def test_an_unknown_authority_is_refused(server, build, ours):
    ours.write_bytes(certify("Another CA")[1].public_bytes(PEM))
    for trusted in ("system", ours):
        with pytest.raises(StoreError, match="certificate verify failed.*CA.*`sslrootcert`"):
            build(address(server, f"sslmode=verify-full sslrootcert={trusted}")).open()


@pytest.mark.parametrize("mode", ["sslmode=verify-full", ""])
def test_another_hosts_certificate_is_refused(server, build, system_trusts_ours, mode):
    with pytest.raises(StoreError, match='"db.test" does not match host name "other.test".*`url`'):
        build(address(server, f"{mode} sslrootcert=system", host="other.test")).open()


def test_system_never_goes_with_a_mode_that_checks_less(server, build, system_trusts_ours):
    with pytest.raises(StoreError, match="weak sslmode.*verify-full"):
        build(address(server, "sslmode=verify-ca sslrootcert=system")).open()


def test_a_missing_file_of_authorities_is_named(server, build, tmp_path):
    with pytest.raises(StoreError, match="absent.pem.*`sslrootcert`"):
        build(address(server, f"sslmode=verify-full sslrootcert={tmp_path}/absent.pem")).open()


def test_a_server_without_tls_is_refused(cluster, build, system_trusts_ours):
    with pytest.raises(StoreError, match="does not support SSL.*turn on `ssl`"):
        build(address(cluster, "sslrootcert=system")).open()
