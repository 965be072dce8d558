import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from coded_runtime import InputError, LayeredCode
from coded_runtime.errors import DecodeError, DecodeWarning, InfeasibleConfigError
from tests.soak import examples, soak_except
from tests.support import assert_products, random_layers

PAPER = [((0, 3, 3, 1), 3), ((0, 0, 6, 32), 10), ((5, 10, 0, 0), 10)]
configs = st.lists(st.integers(0, 13), min_size=1, max_size=6).filter(any).map(tuple)


def theorem_storage(config):
    workers, total = len(config), 0
    for i, k in enumerate(config, start=1):
        total += k * workers // i if k % i == 0 else k // i * workers + workers - i + k % i
    return total


def check_every_reply_set(config):
    code, layers = LayeredCode(config), random_layers(config, 7)
    z = np.random.default_rng(1).standard_normal(7)
    blocks = code.encode(layers)
    for count in range(1, len(config) + 1):
        for workers in itertools.combinations(range(len(config)), count):
            replies = {worker: blocks[worker] @ z for worker in reversed(workers)}
            assert_products(code.decode(replies), layers, z, count)
    heights = [len(block) for block in blocks]
    assert sum(heights) == code.coded_rows == theorem_storage(config)
    assert max(heights) - min(heights) <= 1
    return code


@pytest.mark.parametrize(("config", "rows"), PAPER)
def test_every_reply_set_decodes_for_the_paper(config, rows):
    assert check_every_reply_set(config).block_rows == (rows,) * 4
    assert LayeredCode(config, rows_per_worker=rows).rows_per_worker == rows


@given(configs)
@settings(max_examples=examples(150))
def test_every_reply_set_decodes(config):
    check_every_reply_set(config)


@pytest.mark.parametrize("seed", soak_except(range(3), [0]))
def test_sampled_reply_sets_stay_accurate_at_32_workers(seed):
    rng = np.random.default_rng(seed)
    config = tuple(rng.integers(20, 70, 32).tolist())
    code, layers = LayeredCode(config, seed=seed), random_layers(config, 5, seed)
    z = rng.standard_normal(5)
    products = [block @ z for block in code.encode(layers)]
    for _ in range(100):
        workers = rng.choice(32, rng.integers(1, 33), replace=False)
        assert_products(code.decode({w: products[w] for w in workers}), layers, z, len(workers))


@pytest.mark.parametrize("config", [(0, 3, 3, 1), (5, 10, 0, 0), (1, 0, 0, 2)])
def test_a_reply_set_decodes_the_same_once_its_steps_are_fused(config):
    code, layers = LayeredCode(config), random_layers(config, 7)
    blocks, rng = code.encode(layers), np.random.default_rng(0)
    for shape in [(7,), (7, 2)] * 5:
        for workers in [(3,), (1, 3), (0, 2, 3), (0, 1, 2, 3)]:
            z = rng.standard_normal(shape)
            assert_products(
                code.decode({w: blocks[w] @ z for w in workers}), layers, z, len(workers)
            )


def test_the_code_is_systematic():
    layers = random_layers((0, 0, 6, 0, 0), 4)
    blocks = LayeredCode((0, 0, 6, 0, 0)).encode(layers)
    np.testing.assert_array_equal(np.vstack(blocks[:3]), layers[2])


def test_sparse_layers_give_the_same_blocks_and_stay_sparse():
    config = (1, 5, 0, 11)
    layers = [layer * (layer > 1) for layer in random_layers(config, 30)]
    code = LayeredCode(config)
    blocks = code.encode([sparse.coo_matrix(layer) for layer in layers])
    for block, dense in zip(blocks, code.encode(layers), strict=True):
        np.testing.assert_allclose(block.toarray(), dense, atol=1e-14)


def test_several_vectors_decode_at_once_and_spare_replies_are_used():
    config = (0, 5, 4, 0)
    code, layers = LayeredCode(config), random_layers(config, 6)
    z = np.random.default_rng(0).standard_normal((6, 3))
    blocks = code.encode(layers)
    assert_products(code.decode({w: blocks[w] @ z for w in (1, 2, 3)}, level=2), layers, z, 2)


def test_an_infeasible_config_names_the_rows_it_needs_and_has():
    with pytest.raises(InfeasibleConfigError, match="needs 12 coded rows, but has 8") as error:
        LayeredCode((0, 3, 3, 1), rows_per_worker=2)
    assert (error.value.needed, error.value.available) == (12, 8)
    assert isinstance(error.value, ValueError)


@pytest.mark.parametrize(
    ("closeness", "complaint"),
    [(1e-9, pytest.warns(DecodeWarning)), (0, pytest.raises(DecodeError))],
)
def test_a_badly_conditioned_set_is_never_decoded_in_silence(monkeypatch, closeness, complaint):
    parities = np.array([[1.0, 1.0], [1.0, 1.0 + closeness]])
    monkeypatch.setattr("coded_runtime.coding.code.parity_weights", lambda *_, seed: parities)
    code, layers, z = LayeredCode((0, 4, 0, 0)), random_layers((0, 4, 0, 0), 3), np.ones(3)
    blocks = code.encode(layers)
    with complaint:
        code.decode({w: blocks[w] @ z for w in (2, 3)})
    assert_products(code.decode({w: blocks[w] @ z for w in (0, 2, 3)}, level=2), layers, z, 2)


@pytest.mark.parametrize("config", [(), (0, 0), (1, -1), (1.5, 2), "12", 3, (True, 1)])
def test_bad_configs_are_refused(config):
    with pytest.raises(InputError, match="config"):
        LayeredCode(config)


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ([np.ones((1, 3))], "2 layers"),
        ([np.ones((2, 3)), np.ones((2, 3))], "layer 1 has 2 rows"),
        ([np.ones((1, 3)), np.ones((2, 4))], "same number of columns"),
        ([np.ones(3), np.ones((2, 3))], "must be a matrix"),
        ([np.ones((1, 3)), np.full((2, 3), np.nan)], "NaN"),
        ([np.ones((1, 3)), np.ones((2, 3), complex)], "real numbers"),
    ],
)
def test_bad_layers_are_refused(layers, cause):
    with pytest.raises(InputError, match=cause):
        LayeredCode((1, 2)).encode(layers)


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ({2: np.ones(2)}, "no worker 2"),
        ({-1: np.ones(2)}, "index"),
        ({0: np.ones(3)}, "has 2 rows"),
        ({0: np.array([1, np.inf])}, "infinity"),
        ({0: np.ones(2), 1: np.ones((2, 2))}, "different numbers"),
        ([np.ones(2)], "must map"),
    ],
)
def test_bad_replies_are_refused(replies, cause):
    with pytest.raises(InputError, match=cause):
        LayeredCode((1, 2)).decode(replies)
