from contextlib import ExitStack, closing

import pytest

import keystead_postgres
from keystead.spi import PluginContext
from support.postgres import Cluster


@pytest.fixture(scope="session")
def postgres_cluster():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(postgres_cluster):
    yield postgres_cluster
    postgres_cluster.thaw()
    postgres_cluster.start()


@pytest.fixture
def url(cluster):
    yield (url := cluster.new_database())
    cluster.thaw()
    cluster.start()
    cluster.sql(f"DROP DATABASE {url.rpartition('/')[2]} (FORCE)")  # else every standby copies it


@pytest.fixture
def build(tmp_path):
    """Makes a store from settings, as the engine does."""
    plugin = keystead_postgres.keystead_store()
    context = PluginContext(
        name="store", config_folder=tmp_path, state_folder=tmp_path, runtime_folder=tmp_path
    )
    with ExitStack() as stores:

        def build(url, **settings):
            settings = plugin.settings(url=url, **{"timeout": 60, **settings})
            return stores.enter_context(closing(plugin.create(settings, context)))

        yield build


@pytest.fixture
def store(build, url):
    store = build(url)
    store.open(create=True, watch=True)
    return store
