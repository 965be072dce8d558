"""Traces as speeds, delays for each row, replies that never come, and deadlines."""

import math

import numpy as np
import pytest

from coded_runtime import Cluster, InputError, Simulator, WorkersLostError, per_row
from coded_runtime.bench.prediction import choose, predict_rounds
from coded_runtime.delays.specs import parse_delay

A, Z = np.arange(240.0).reshape(120, 2), np.ones(2)


@pytest.fixture
def trace(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,b,c\n6,2,2\n2,2,10\n")
    return path


@pytest.mark.parametrize(("replies", "waits"), [(3, [3, 5]), (2, [1, 1]), (1, [1, 1])])
def test_a_trace_of_speeds_charges_for_the_rows(trace, replies, waits):
    pool, ends = Simulator(3, delay=f"speeds:{trace},0.5"), []
    operator = pool.linear_operator(A, scheme="mds", replies=replies)
    for _ in waits:
        operator @ Z
        ends.append(pool.now())
    assert ends == pytest.approx(np.cumsum(waits) * 0.5 * len(A) / replies)


def test_a_recorded_trace_is_replayed_at_its_own_pace(trace):
    trace.write_text(f"# rows of each worker: 40\n{trace.read_text()}")
    pool = Simulator(3, delay=f"speeds:{trace}")
    pool.linear_operator(A, scheme="uncoded") @ Z
    assert pool.now() == pytest.approx(6)


@pytest.mark.parametrize("text", ["0,0,1\n", "# rows of each worker: none\n1\n"])
def test_a_trace_without_speeds_is_refused(trace, text):
    trace.write_text(text)
    with pytest.raises(InputError, match=r"t\.csv"):
        parse_delay(f"speeds:{trace}")


@pytest.mark.first_case
@pytest.mark.parametrize("kind", ["trace", "function"])
def test_live_workers_take_as_long_for_each_row(trace, kind):
    def pace(number, worker):
        return [3e-4, 1e-4, 1e-4][worker]

    delay = per_row(pace) if kind == "function" else f"speeds:{trace},1e-4"
    with Cluster.local(3, delay=delay) as cluster, cluster.scatter([A[:0], A[:0], A]) as operator:
        operator.matvec(Z)
        delays = {each.slot: each.delay_seconds for each in operator.arrivals}
    assert all(delays[slot] >= 40 * pace(0, slot) * 0.999 for slot in range(3))


def never(number, worker):
    return math.inf if worker == 1 else 0.0


@pytest.mark.first_case
@pytest.mark.parametrize("delay", [never, per_row(never)], ids=["fixed", "per row"])
@pytest.mark.parametrize("start", [Simulator, Cluster.local])
def test_an_infinite_delay_is_a_reply_that_never_comes(start, delay):
    with start(3, delay=delay) as pool:
        pool.wait_timeout = 0.2
        for scheme in ("mds", "partial"):
            np.testing.assert_allclose(pool.linear_operator(A, scheme=scheme) @ Z, A @ Z)
        with pytest.raises(WorkersLostError):
            pool.linear_operator(A, scheme="uncoded") @ Z


LAYERS = [A[:6], A[6:30], A[30:]]


@pytest.mark.parametrize(("deadline", "count"), [(0.5, 0), (1.5, 1), (2.5, 2), (9, 3)])
def test_a_deadline_gives_the_layers_that_have_decoded(deadline, count):
    pool = Simulator(3, delay=lambda number, worker: 3.0 - worker)
    products = pool.scatter(LAYERS).matvec(Z, deadline=deadline)
    assert (len(products), pool.now()) == (count, min(deadline, 3))
    for product, layer in zip(products, LAYERS, strict=False):
        np.testing.assert_allclose(product, layer @ Z)


@pytest.mark.parametrize("own_first", [False, True])
def test_later_deadlines_give_more_layers_in_a_round_of_pieces(own_first):
    pool, counts = Simulator(3, delay="work:1,0+slowdown:3,0"), []
    operator = pool.scatter(LAYERS, own_first=own_first)
    for deadline in (0, 8, 40, 400):
        counts.append(len(products := operator.matvec(Z, deadline=deadline)))
        assert all(np.allclose(p, layer @ Z) for p, layer in zip(products, LAYERS, strict=False))
    assert counts == [0, 1, 2, 3]


def test_a_live_deadline_does_not_wait_for_a_reply_that_never_comes():
    with Cluster.local(3, delay=never) as cluster, cluster.scatter(LAYERS) as operator:
        while len(products := operator.matvec(Z, deadline=0.2)) < 2:
            pass  # a busy machine may miss a deadline
        assert len(products) == 2
        np.testing.assert_allclose(products[1], LAYERS[1] @ Z)
        with pytest.raises(InputError, match="deadline"):
            operator.matvec(Z, deadline=-1)


@pytest.mark.soak
def test_predictions_agree_with_closed_forms():
    found = predict_rounds(parse_delay("work:1e-3,0+slowdown:3,0"), 4, 48_000, 48_000)
    times = {(each.scheme, each.spare_workers): each.round_seconds for each in found}
    assert times["uncoded", 0] == pytest.approx(3 * 12, rel=0.01)
    assert times["mds", 1] == pytest.approx(16, rel=0.01)
    assert times["mds", 3] == pytest.approx(48, rel=0.01)
    assert times["partial", 1] == pytest.approx(48 / (3 + 1 / 3), rel=0.05)
    assert choose(found)[:2] == ("partial", pytest.approx(4 / 3))
