"""The PostgreSQL store behind PgBouncer."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from keystead import StoreError, Unavailable
from keystead.spi import Change
from keystead.testing import StoreSuite
from support.needs import eventually
from support.postgres import Cluster, PgBouncer

# Every transaction gets a session on which nothing is left of the one before.
FORGETFUL = "server_reset_query_always = 1\nserver_round_robin = 1"


def put(store, name):
    store.commit([Change("key", name, None, b"1")])


@pytest.fixture(scope="module")
def pooler(postgres_cluster):
    with PgBouncer(postgres_cluster, "transaction", FORGETFUL) as pooler:
        yield pooler


@pytest.fixture(scope="module")
def awkward_url(postgres_cluster):
    url = postgres_cluster.new_database()
    for default in ("default_transaction_isolation = serializable", "synchronous_commit = off"):
        postgres_cluster.sql(f"ALTER DATABASE {url.rpartition('/')[2]} SET {default}")
    return url


class TestTransactionMode(StoreSuite):
    @pytest.fixture
    def make_store(self, cluster, pooler, awkward_url, build):
        cluster.sql("DROP SCHEMA IF EXISTS keystead CASCADE", awkward_url)
        return lambda: build(pooler.url_like(awkward_url))


@pytest.mark.parametrize("mode", ["session", "transaction"])
def test_commits_are_synchronous_and_are_heard_of(store, cluster, url, build, mode):
    cluster.sql(
        f"ALTER DATABASE {url.rpartition('/')[2]} SET synchronous_commit = off; "
        "ALTER TABLE keystead.records ADD mode text DEFAULT current_setting('synchronous_commit')",
        url,
    )
    with PgBouncer(cluster, mode, FORGETFUL) as pooler, ThreadPoolExecutor(1) as thread:
        pooled = build(pooler.url_like(url))
        pooled.open(watch=True)
        poll = thread.submit(pooled.poll, 120)
        eventually(poll.running)
        put(pooled, "a")
        assert poll.result(30) == [("key", "a")]
        assert [record.name for record in pooled.snapshot()] == ["a"]
    assert cluster.sql("SELECT mode FROM keystead.records", url) == [("on",)]


def test_nothing_is_left_on_a_session_that_other_programs_share(cluster, url, build):
    state = (
        "SELECT name, setting FROM pg_settings WHERE source = 'session' "
        "AND name NOT IN ('application_name', 'client_encoding') "  # which PgBouncer keeps apart
        "UNION SELECT 'listens', pg_listening_channels()"
    )
    with PgBouncer(cluster, "transaction", "default_pool_size = 1") as pooler:
        store = build(pooler.url_like(url))
        store.open(create=True, watch=True)
        put(store, "a")
        assert store.poll(0) == [("key", "a")]
        assert cluster.sql(state, pooler.url_like(url)) == []


def test_a_commit_that_waits_too_long_says_that_nothing_was_written(
    store, cluster, pooler, url, build
):
    pooled = build(pooler.url_like(url), timeout=3)
    pooled.open()
    with psycopg.connect(url) as holder:
        holder.execute("SELECT FROM keystead.version FOR UPDATE")
        with pytest.raises(Unavailable, match="nothing was written.*held lock"):
            put(pooled, "a")
    put(pooled, "a")


def test_a_commit_whose_server_the_pooler_loses_has_an_unknown_outcome(store, cluster, url, build):
    waiting = "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    with PgBouncer(cluster, "transaction", "query_timeout = 1") as pooler:
        pooled = build(pooler.url_like(url))
        pooled.open()
        with psycopg.connect(url) as holder:
            holder.execute("SELECT FROM keystead.version FOR UPDATE")
            with pytest.raises(Unavailable, match="unknown whether"):
                put(pooled, "a")
            assert cluster.sql(waiting)  # so the pooler's error was no rollback


def test_statement_mode_is_refused_before_a_backup_would_fail(store, cluster, url, build):
    with PgBouncer(cluster, "statement") as pooler:
        pooled = build(pooler.url_like(url))
        with pytest.raises(StoreError, match="statement pooling.*pool_mode to transaction"):
            pooled.open()


def test_an_option_that_the_pooler_does_not_know_is_named(pooler, url, build):
    with pytest.raises(StoreError, match="unsupported startup parameter.*remove it from `url`"):
        build(f"{pooler.url_like(url)}?options=-cwork_mem%3D1MB").open()


def test_a_pooler_that_turns_to_a_standby_serves_nothing_until_promotion(
    store, cluster, url, build
):
    with Cluster(standby_of=cluster) as standby, PgBouncer(cluster, "transaction") as pooler:
        standby.stop_replication()
        pooled = build(pooler.url_like(url))
        pooled.open(watch=True)
        put(pooled, "a")
        pooler.point_at(standby)
        for call in (
            lambda: pooled.get("key", "a"),
            lambda: pooled.scan("key"),
            lambda: list(pooled.snapshot()),
            lambda: pooled.poll(0),
            lambda: put(pooled, "b"),
        ):
            with pytest.raises(Unavailable, match="is a standby"):
                call()
        standby.promote()
        assert pooled.poll(0) is None
        put(pooled, "b")


def test_a_pooler_that_first_saw_a_standby_works_after_its_promotion(store, cluster, url, build):
    with Cluster(standby_of=cluster) as standby, PgBouncer(standby, "transaction") as pooler:
        pooled = build(pooler.url_like(url))
        with pytest.raises(Unavailable, match="standby"):
            pooled.open()
        standby.promote()  # PgBouncer goes on greeting clients with in_hot_standby=on
        pooled.open()
        put(pooled, "a")


def test_a_failover_that_the_pooler_hides_means_anything_changed(store, cluster, url, build):
    with Cluster(standby_of=cluster) as standby, PgBouncer(cluster, "transaction") as pooler:
        standby.stop_replication()
        pooled = build(pooler.url_like(url))
        pooled.open(watch=True)
        put(pooled, "lost")
        assert pooled.poll(0) == [("key", "lost")]
        standby.promote()
        pooler.point_at(standby)
        put(pooled, "same number in the log")
        assert pooled.poll(0) is None
