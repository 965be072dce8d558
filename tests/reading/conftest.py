import pytest

from coded_runtime import Cluster
from tests.http_store import serving
from tests.reading.support import workers


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    for name in ("HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.lower(), raising=False)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture
def folder(root, tmp_path):
    """A new folder under the root that the workers may read."""
    (root / tmp_path.name).mkdir()
    return root / tmp_path.name


@pytest.fixture(scope="module")
def server(root):
    with serving(root) as store:
        yield store


@pytest.fixture
def store(server):
    settings = dict(vars(server))
    server.requests.clear()
    server.sent.clear()
    yield server
    for name in ("validator", "ranges", "checks_tags"):
        vars(server).pop(name, None)
    server.before = settings["before"]


@pytest.fixture
def url(store, folder):
    return f"{store.url}/{folder.name}"


@pytest.fixture(scope="module")
def local():
    with Cluster.local(3) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def hosts(root, server):
    """Workers that stand for other machines: they copy what they read, and map nothing."""
    with workers([["--data", root, "--data", server.url]] * 3) as (cluster, _):
        yield cluster
