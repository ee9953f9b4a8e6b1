"""The PostgreSQL store on a primary with a synchronous standby, or with logical replication."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest

import support
from keystead import Unavailable
from keystead.spi import Change
from keystead_postgres import _schema
from support.needs import eventually
from support.postgres import Cluster, PgBouncer

SAMPLE = Path(support.__path__[0]).parent / "compatibility/samples/0.1.0/postgres.sql"
WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
IDENTITY = "SELECT relreplident FROM pg_class WHERE oid = 'keystead.version'::regclass"


def put(store, name):
    store.commit([Change("key", name, None, b"1")])


@pytest.fixture(scope="module")
def cluster():
    with Cluster("wal_level = logical") as cluster:
        yield cluster


@pytest.fixture
def standby(store, cluster):
    """A synchronous standby that went down after the record "a" was committed."""
    with Cluster(standby_of=cluster) as standby:
        cluster.set("synchronous_standby_names", "*")
        eventually(lambda: cluster.sql("SELECT FROM pg_stat_replication WHERE sync_state = 'sync'"))
        put(store, "a")
        standby.stop()
        yield standby
        cluster.set("synchronous_standby_names", "")
        eventually(lambda: not cluster.sql(f"SELECT {WAITING}"))


@pytest.mark.parametrize("connections", [1, 4])
def test_reads_go_on_while_commits_wait_for_a_standby(standby, cluster, url, build, connections):
    store = build(url, connections=connections)
    store.open(watch=True)
    with ThreadPoolExecutor(6) as threads:
        commits = [threads.submit(put, store, name) for name in "bcdefg"]
        eventually(lambda: cluster.sql(f"SELECT {WAITING}"))
        for _ in range(20):
            assert [record.name for record in store.scan("key")] == ["a"]
        assert [record.name for record in store.snapshot()] == ["a"]
        assert store.poll(0) == []
        build(url).open(create=True, watch=True)
        assert not any(commit.done() for commit in commits)
        standby.start()
        assert [commit.result(60) for commit in commits] == [None] * 6


@pytest.mark.parametrize("pooled", [False, True])
def test_a_commit_names_the_standby_and_says_what_is_known(standby, cluster, url, build, pooled):
    cluster.sql(
        f"SET synchronous_commit = local; CREATE ROLE user_{pooled} LOGIN PASSWORD 'x'; "
        f"GRANT USAGE ON SCHEMA keystead TO user_{pooled}; "
        f"GRANT ALL ON ALL TABLES IN SCHEMA keystead TO user_{pooled}",
        url,
    )
    with PgBouncer(cluster, "transaction") as pooler:
        ordinary = url.replace("postgres@", "user_false:x@")
        store, peer = (build(pooler.url_like(url) if pooled else ordinary, timeout=4) for _ in "12")
        store.open()
        peer.open()
        with pytest.raises(Unavailable, match="unknown whether.*synchronous standby"):
            put(store, "b")
        given_up = cluster.log().count("statement timeout")
        for writer in (store, peer, peer):
            with pytest.raises(Unavailable, match="nothing was written.*synchronous standby"):
                put(writer, "c")
        assert cluster.log().count("statement timeout") <= given_up + 1  # who knows does not wait
        assert store.get("key", "b") is None
        standby.start()
        assert eventually(lambda: store.get("key", "b")) == b"1"
        put(store, "c")


def test_a_commit_whose_wait_was_cancelled_is_not_acknowledged(standby, cluster, url, build):
    store = build(f"{url}?options=-cclient_min_messages%3Derror")
    store.open()
    with ThreadPoolExecutor(1) as thread:
        commit = thread.submit(put, store, "b")
        eventually(lambda: cluster.sql(f"SELECT pg_cancel_backend(pid) {WAITING}"))
        with pytest.raises(Unavailable, match="made the change.*synchronous standby.*failover"):
            commit.result(60)
    assert store.get("key", "b") == b"1"
    standby.start()
    put(store, "c")


def test_a_migration_does_not_lock_readers_out_for_a_standby(
    standby, store, url, build, monkeypatch
):
    step = "ALTER TABLE keystead.records ADD extra text"
    monkeypatch.setattr(_schema, "MIGRATIONS", [*_schema.MIGRATIONS, step])
    build(url, timeout=10).open()
    assert store.get("key", "a") == b"1"


def test_a_store_is_created_and_changed_in_a_published_database(cluster, url, build):
    cluster.sql("CREATE PUBLICATION everything FOR ALL TABLES", url)
    store = build(url)
    store.open(create=True)
    for old, new in [(None, b"1"), (b"1", b"2"), (b"2", None)]:
        store.commit([Change("key", "a", old, new)])
        assert store.get("key", "a") == new


def test_a_published_store_of_0_1_0_is_mended_and_keeps_its_version(cluster, url, build):
    cluster.sql(SAMPLE.read_text(), url)
    cluster.sql("CREATE PUBLICATION everything FOR ALL TABLES", url)
    store = build(url)
    store.open()
    put(store, "a")
    assert cluster.sql("UPDATE keystead.version SET number = number RETURNING *", url) == [(1,)]


def test_a_published_store_of_0_1_0_can_be_migrated(cluster, url, build, monkeypatch):
    cluster.sql(SAMPLE.read_text(), url)
    cluster.sql("CREATE PUBLICATION everything FOR ALL TABLES", url)
    monkeypatch.setattr(_schema, "MIGRATIONS", [*_schema.MIGRATIONS, "SELECT"])
    build(url).open()
    assert cluster.sql("SELECT number FROM keystead.version", url) == [(2,)]


def test_a_store_of_0_1_0_opens_where_it_cannot_be_mended_now(cluster, url, build):
    cluster.sql(SAMPLE.read_text(), url)
    build(f"{url}?options=-cdefault_transaction_read_only%3Don").open()
    with psycopg.connect(url) as dump:
        dump.execute("LOCK keystead.version IN ACCESS SHARE MODE")  # as pg_dump does
        store = build(url)
        store.open()
        put(store, "a")
    assert cluster.sql(IDENTITY, url) == [("d",)]


def test_a_logical_replica_is_refused_until_it_stops_following(store, cluster, url, build):
    copy = cluster.new_database()
    cluster.sql(cluster.client("pg_dump", "--schema-only", url).replace("\n\\", "\n--"), copy)
    cluster.sql("CREATE PUBLICATION everything FOR ALL TABLES", url)
    cluster.sql("SELECT pg_create_logical_replication_slot('copy', 'pgoutput')", url)
    cluster.sql(
        f"CREATE SUBSCRIPTION copy CONNECTION '{url}' PUBLICATION everything "
        "WITH (create_slot = false)",
        copy,
    )
    put(store, "a")
    eventually(lambda: len(cluster.sql("SELECT FROM keystead.records, keystead.version", copy)))
    replica = build(copy)
    with pytest.raises(Unavailable, match="logical replica.*subscription"):
        replica.open()
    cluster.sql("DROP SUBSCRIPTION copy", copy)
    replica.open()
    assert replica.get("key", "a") == b"1"
