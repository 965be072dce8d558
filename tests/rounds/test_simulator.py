import numpy as np
import pytest

from coded_runtime import InputError, Simulator
from tests.support import assert_products, random_layers


@pytest.mark.parametrize(("replies", "wait"), [(1, 0.25), (2, 0.583), (3, 1.083), (4, 2.083)])
def test_the_virtual_clock_follows_the_papers_order_statistics(replies, wait):
    simulator = Simulator(4, delay="exp:1")
    op = simulator.scatter(random_layers((1, 0, 0, 0), 1))
    for _ in range(4000):
        op.matvec([1.0], replies)
    assert simulator.now() / 4000 == pytest.approx(wait, rel=0.05)


def test_overhead_and_compute_are_charged_for_the_layers_asked_for():
    simulator = Simulator(2, overhead=100, seconds_per_entry=1)
    op = simulator.scatter(random_layers((1, 6), 5))
    op.matvec(np.ones(5), 1)
    op.matvec(np.ones(5), 2)
    assert simulator.now() == (100 + 5) + (100 + 20)


def test_a_thousand_workers_decode_accurately():
    config = [0] * 1000
    config[9], config[499] = 25, 1100
    layers, z = random_layers(config, 4), np.arange(4.0)
    op = Simulator(1000, delay="exp:1").scatter(layers)
    for replies in (10, 500, 500, 500):
        assert_products(op.matvec(z, replies), layers, z, replies)


def test_a_stream_waits_only_as_long_as_each_layer_needs():
    simulator, layers = Simulator(4, delay="slow:2,7"), random_layers((1, 2, 3, 0), 3)
    op = simulator.scatter(layers)
    assert [simulator.now() for _ in op.stream(np.ones(3))] == [0, 0, 7, 7]
    op.free()
    with pytest.raises(InputError, match="freed"):
        op.matvec(np.ones(3))
