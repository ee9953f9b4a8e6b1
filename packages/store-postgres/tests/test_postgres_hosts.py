"""The PostgreSQL store with several hosts, of which some are silent or are standbys."""

import select
import socket
from contextlib import ExitStack

import pytest

from keystead import ConfigError, StoreError, Unavailable
from keystead.spi import Change
from support.needs import free_port
from support.postgres import Cluster, PgBouncer


def put(store, name):
    store.commit([Change("key", name, None, b"1")])


def through(url, *ports):
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"postgresql://postgres@{hosts}/{url.rpartition('/')[2]}"


class SilentHost:
    """The kernel accepts its connections, and nobody answers them."""

    def __init__(self, stack, address=("127.0.0.1", 0)):
        self._stack = stack
        self._listener = stack.enter_context(socket.create_server(address))
        self.port = self._listener.getsockname()[1]

    def new_callers(self):
        count = 0
        while select.select([self._listener], [], [], 0)[0]:
            self._stack.enter_context(self._listener.accept()[0])
            count += 1
        return count


@pytest.fixture
def silent_host():
    with ExitStack() as stack:
        yield lambda *address: SilentHost(stack, *address)


@pytest.fixture
def stale(store, cluster):
    """A standby that lacks the record "a"."""
    with Cluster(standby_of=cluster) as standby:
        standby.stop_replication()
        put(store, "a")
        yield standby


def test_silent_hosts_are_passed_over_and_not_tried_again(cluster, url, build, silent_host):
    first, second = silent_host(), silent_host()
    store = build(through(url, first.port, free_port(), second.port, cluster.port), timeout=5)
    store.open(create=True, watch=True)
    assert first.new_callers() and second.new_callers()
    cluster.stop()
    cluster.start()
    put(store, "a")
    assert [record.name for record in store.snapshot()] == ["a"]
    assert store.poll(0) is None
    assert first.new_callers() == second.new_callers() == 0


def test_hosts_from_the_environment_are_passed_over_too(cluster, build, silent_host, monkeypatch):
    monkeypatch.setenv("PGHOST", "127.0.0.1,127.0.0.1")
    monkeypatch.setenv("PGPORT", f"{silent_host().port},{cluster.port}")
    assert not build("user=postgres dbname=postgres", timeout=5).exists()


def test_a_silent_address_of_a_name_is_passed_over(cluster, build, silent_host, monkeypatch):
    silent = silent_host(("127.0.0.2", cluster.port))
    addresses = [(0, 0, 0, "", (address, 0)) for address in ("127.0.0.2", "127.0.0.1")]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: addresses)
    assert not build(cluster.url().replace("127.0.0.1", "localhost"), timeout=5).exists()
    assert silent.new_callers()


def test_a_pooler_whose_server_is_silent_is_passed_over(store, cluster, url, build):
    with Cluster(standby_of=cluster) as frozen, PgBouncer(frozen, "transaction") as pooler:
        frozen.promote()
        cluster.sql("SELECT", pooler.url_like(url))  # from now on it lets clients in by itself
        frozen.freeze()
        put(store, "a")
        store = build(through(url, pooler.port, cluster.port), timeout=5)
        store.open()
        assert store.get("key", "a") == b"1"


def test_calls_follow_a_failover_from_a_primary_that_went_silent(store, cluster, url, build):
    with Cluster(standby_of=cluster) as standby:
        store = build(through(url, cluster.port, standby.port), timeout=5)
        store.open(watch=True)
        put(store, "a")
        standby.stop_replication()
        cluster.freeze()
        standby.promote()
        assert store.get("key", "a") == b"1"
        cluster.thaw()  # the old primary still takes itself for one, and must get no more calls
        put(store, "b")
        assert store.poll(0) is None
        assert len(standby.sql("SELECT FROM keystead.records", standby.url_like(url))) == 2


def test_each_host_that_failed_is_named_with_its_cause(stale, url, build, silent_host):
    silent, closed = silent_host().port, free_port()
    with pytest.raises(Unavailable) as refusal:
        build(through(url, silent, closed, stale.port), timeout=3).open()
    for port, cause in [(silent, "no answer"), (closed, "refused"), (stale.port, "is a standby")]:
        refusal.match(f"127.0.0.1:{port}: [^;]*{cause}")


def test_a_silent_host_does_not_hide_a_refusal(cluster, build, silent_host):
    with pytest.raises(StoreError, match="create the database"):
        build(through("/absent", silent_host().port, cluster.port), timeout=3).open()


@pytest.mark.parametrize("place", ["url", "environment"])
def test_no_target_session_attrs_lets_a_standby_serve(
    stale, cluster, url, build, monkeypatch, place
):
    for wish in ("any", "prefer-standby", "standby", "read-only", "primary", "read-write"):
        query = f"?target_session_attrs={wish}" if place == "url" else ""
        if place == "environment":
            monkeypatch.setenv("PGTARGETSESSIONATTRS", wish)
        with pytest.raises(Unavailable, match="is a standby|is read-only"):
            build(through(url, stale.port) + query).open()
        store = build(through(url, stale.port, cluster.port) + query)
        store.open()
        assert store.get("key", "a") == b"1"


def test_the_hosts_of_a_service_file_lead_to_the_primary(
    stale, cluster, url, build, monkeypatch, tmp_path
):
    (tmp_path / "services").write_text(
        f"[keys]\nhost=127.0.0.1,127.0.0.1\nport={stale.port},{cluster.port}\nuser=postgres\n"
        "target_session_attrs=any\n"
    )
    monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "services"))
    store = build(f"service=keys dbname={url.rpartition('/')[2]}")
    store.open()
    assert store.get("key", "a") == b"1"


def test_load_balance_hosts_spreads_stores_over_the_hosts(cluster, url, build):
    with PgBouncer(cluster, "transaction") as pooler:
        spread = through(url, cluster.port, pooler.port) + "?load_balance_hosts=random"
        assert not any(build(spread).exists() for _ in range(25))
        assert 0 < (pooler.folder / "log").read_text().count("login attempt") < 25


def test_lists_of_hosts_and_ports_that_do_not_pair_are_refused(build):
    with pytest.raises(ConfigError, match="one port for all the hosts, or one for each"):
        build("host=127.0.0.1,127.0.0.1,127.0.0.1 port=1,2")
