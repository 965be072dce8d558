"""Operations on rows survive the wire, and give what dense products give."""

import numpy as np
import pytest
from scipy import sparse

from coded_runtime.runtime import sums
from coded_runtime.runtime.sums import Gradients, GramRows, Rows
from coded_runtime.runtime.wire.codec import ProtocolError, decode, encode
from coded_runtime.runtime.wire.messages import Work
from coded_runtime.runtime.wire.operations import pack, unpack

RNG = np.random.default_rng(0)
A = RNG.standard_normal((90, 12)) * (RNG.random((90, 12)) < 0.3)
B, W = RNG.standard_normal(90), RNG.choice([0, 0.5, 2], 90)
SHIFTS = np.r_[3.0, np.zeros(11)]
FORMS = [np.asarray, np.asfortranarray, sparse.csr_array]


def work(operation):
    vectors, values = pack(operation)
    return decode(encode(Work(1, 0.0, 1, operation.name, [[0, 90]], vectors, None, values)))


@pytest.fixture(autouse=True)
def many_tiles(monkeypatch):
    for name, value in {"_CACHED_ENTRIES": 1, "_GRAM_ROWS": 16, "_GRAM_BAND": 3}.items():
        monkeypatch.setattr(sums, name, value)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("count", [1, 2, 7])
def test_gradients(form, count):
    x = RNG.standard_normal((count, 12)) * (np.arange(count) != 1)[:, np.newaxis]
    offsets, (targets, weights) = RNG.random(count), RNG.integers(2, size=(2, count))
    asked = unpack(work(Gradients(SHIFTS, x, offsets, 5 * targets, 9 * weights)), 12)
    found, _ = asked.split(asked.over(Rows(form(A), {5: B, 9: W})))
    r = x @ (A - SHIFTS).T + offsets[:, np.newaxis] - np.outer(targets, B)
    wr = r * W ** weights[:, np.newaxis]
    np.testing.assert_allclose(found, np.c_[wr @ (A - SHIFTS), wr.sum(1), (wr * r).sum(1)])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dense_from", [0, 1])
@pytest.mark.parametrize("columns", [np.arange(12), np.array([7, 0, 3, 11, 5, 6, 1, 2])])
def test_gram_rows(form, dense_from, columns, monkeypatch):
    monkeypatch.setattr(sums, "_DENSE_FROM_SHARE", dense_from)
    asked = unpack(work(GramRows(columns, SHIFTS[columns], 5, 9)), 12)
    found, Z = asked.over(Rows(form(A), {9: W})).reshape(5, -1), (A - SHIFTS)[:, columns]
    below = len(columns) - 5
    np.testing.assert_allclose(
        np.tril(found, below), np.tril((Z.T * W @ Z)[-5:], below), atol=1e-12
    )


@pytest.mark.parametrize(
    "change",
    [
        {"operation": "other"},
        {"vectors": 0},
        {"vectors": 3},
        {"values": np.array([0.0, 0, 12, 0, 0])},
        {"values": np.array([0.0, 0, 0.5, 0, 0])},
        {"values": np.array([-1.0, 0, 1, 0, 0])},
        {"vectors": 5000, "values": np.zeros(10_001)},
        {"operation": "gradients"},
    ],
)
def test_a_malformed_operation_is_refused(change):
    valid = work(GramRows(np.arange(2), np.zeros(2), 2, 0))
    with pytest.raises(ProtocolError):
        unpack(valid._replace(**change), 12)
