import pytest

from coded_runtime import Cluster, Simulator


@pytest.fixture(scope="module")
def live():
    with Cluster.local(4, delay="exp:0.0002", seed=0) as cluster:
        yield cluster


@pytest.fixture
def simulated():
    return Simulator(8, delay="exp:0.005")


@pytest.fixture(params=["simulated", "live"])
def cluster(request):
    return request.getfixturevalue(request.param)
