"""What a backend offers holds alike for live and for simulated workers."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, lsqr

from coded_runtime import Cluster, ClusterError, InputError, LayeredCode, Simulator, solve_lasso
from coded_runtime.coding.operator import Backend
from coded_runtime.errors import DecodeError
from coded_runtime.runtime.operators.operator import replicate, speculate
from coded_runtime.runtime.wire import messages as m
from tests.scripted import PATIENT, ScriptedWorker
from tests.support import assert_products, random_layers

STUCK = 3600.0
ONES = [[np.ones((1, 3))]] * 4
Z = np.arange(1.0, 4.0)


@pytest.fixture(scope="module")
def pool():
    with Cluster.local(4) as cluster:
        yield cluster


@pytest.fixture(params=["live", "simulated"])
def backend(request, pool):
    pool.set_delay(None)
    return pool if request.param == "live" else Simulator(4)


def only(*workers):
    return lambda round, worker: 0.0 if worker in workers else STUCK


@pytest.mark.parametrize("z", [np.arange(1, 4), Z.astype(np.float32), [1, 2, 3], Z.repeat(2)[::2]])
def test_a_round_takes_any_real_vector(backend, z):
    replies = backend.store(ONES).round(z, np.int64(0), 1).wait(4)
    assert [replies[slot].tolist() for slot in range(4)] == [[6]] * 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones(2), 0, 1), "3 columns"),
        (([1, 2, np.inf], 0, 1), "infinity"),
        ((Z * 1j, 0, 1), "real"),
        ((Z, 0, 2), "segments 0 up to 1"),
        ((Z, 1, 0), "segments 0 up to 1"),
        ((Z, 0, 0.5), "whole number"),
    ],
)
def test_a_bad_round_is_refused(backend, arguments, cause):
    with pytest.raises(InputError, match=cause):
        backend.store(ONES).round(*arguments)


def test_a_round_times_out_and_takes_new_tasks(backend):
    backend.set_delay(lambda round, worker: STUCK * (round == 0 and worker == 2))
    with backend.store(ONES) as blocks:
        pending = blocks.round(Z, 0, 1)
        pending.wait(3)
        started = backend.now()
        assert set(pending.wait(4, timeout=0.02)) == {0, 1, 3}
        assert backend.now() - started >= 0.02
        with pytest.raises(InputError, match="no slot 4"):
            pending.ask([4], 0, 1)
        pending.ask([2], 0, 1)
        assert pending.wait_for_another()
        assert not pending.wait_for_another()
        assert pending.arrivals[-1].slot == 2
    with pytest.raises(InputError, match="freed"):
        blocks.round(Z, 0, 1)


def test_a_delay_function_is_called_once_for_each_round_and_worker(backend):
    layers, calls = random_layers((0, 0, 6, 0), 3), []

    def delay(round, worker):
        calls.append((round, worker))
        return STUCK * (worker == round % 4)

    op = backend.scatter(layers)
    backend.set_delay(delay)
    for number in range(50):
        assert_products(op.matvec(Z), layers, Z, 3)
        assert {arrival.slot for arrival in op.arrivals} == {0, 1, 2, 3} - {number % 4}
    assert calls == [(number, worker) for number in range(50) for worker in range(4)]
    backend.set_delay(None)
    assert_products(op.matvec(Z, 4), layers, Z)


@pytest.mark.parametrize(
    ("value", "cause"),
    [("1 / 0", "ZeroDivisionError"), ("-1", "at least 0"), ("None", "None"), ("np.nan", "finite")],
)
def test_a_bad_delay_function_fails_its_round_alone(backend, value, cause):
    op = backend.scatter(layers := random_layers((0, 0, 0, 4), 3))
    backend.set_delay(lambda round, worker: eval(value) if (round, worker) == (1, 2) else 0)
    op.matvec(Z)
    with pytest.raises(InputError, match=f"worker 2 in round 1.*{cause}"):
        op.matvec(Z)
    backend.set_delay(None)
    assert_products(op.matvec(Z), layers, Z)


def test_the_planner_sees_a_delay_function_even_one_with_an_end(backend):
    table = [[0, 0, 2, 8], [4, 0, 0, 2]]
    backend.set_delay(lambda round, worker: table[round][worker])
    assert backend.round_times().waits == pytest.approx([0, 0, 2, 6], abs=0.01)


def test_a_solve_goes_round_a_worker_that_a_function_stops(backend):
    backend.set_delay(only(1, 2, 3))
    F, b = np.eye(6), np.arange(6.0)
    result = solve_lasso(F, b, 0.5, cluster=backend, scheme="mds")
    np.testing.assert_allclose(result.x, np.maximum(b - 0.5, 0), atol=1e-4)


def test_a_worker_that_joins_late_is_sent_its_delay_as_a_number():
    with (
        ThreadPoolExecutor(1) as thread,
        Cluster.listen("127.0.0.1:0", 1, delay=lambda r, w: r + 0.5, **PATIENT) as cluster,
        ScriptedWorker(cluster.address) as worker,
    ):
        scattering = thread.submit(cluster.scatter, [np.eye(3)])
        worker.take_block()
        product = thread.submit(scattering.result().matvec, Z)
        assert worker.expect(m.Delays).model == ["slow", 1.0, 0.5]
        worker.send(m.Reply(worker.expect(m.Request).id, 0.0, 0.5, Z))
        assert product.result()[0].tolist() == Z.tolist()


def test_two_rounds_that_are_polled_in_turn_both_finish(backend):
    backend.set_delay("slow:4,0.12")
    with backend.store(ONES) as blocks:
        rounds = [blocks.round(scale * Z, 0, 1) for scale in (1, 2)]
        for _ in range(2000):
            replies = [pending.wait(4, timeout=0.005) for pending in rounds]
            if all(len(each) == 4 for each in replies):
                break
    assert [[each[slot][0] for slot in range(4)] for each in replies] == [[6] * 4, [12] * 4]


@pytest.mark.parametrize("method", ["matvec", "rmatvec", "matmat", "rmatmat"])
@pytest.mark.parametrize("shape", [(4,), (4, 1), (4, 4), (1, 4), (2, 4, 4), (2, 3, 4), (0, 4)])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_an_operator_takes_the_shapes_that_scipys_own_does(backend, method, shape):
    """Stacks came with SciPy 1.18. Earlier ones refuse them, and so must we."""
    rng = np.random.default_rng(0)
    matrix, x = rng.standard_normal((4, 4)), rng.standard_normal(shape)
    with backend.linear_operator(matrix) as op:
        try:
            expected = getattr(aslinearoperator(matrix), method)(x)
        except ValueError:
            with pytest.raises(ValueError, match=r"(?i)dimension|expected"):
                getattr(op, method)(x)
        else:
            np.testing.assert_allclose(getattr(op, method)(x), expected, strict=True)


def test_known_round_times_outlast_a_change_of_delay(backend):
    backend.set_delay("exp:2")
    times = backend.round_times()
    backend.set_delay("exp:1")
    assert backend.round_times() != times
    backend.set_delay("exp:2", seed=3)
    assert backend.round_times() is times


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_parity_of_ones_own_is_what_the_workers_hold(backend, form):
    A, weights = np.arange(6.0).reshape(2, 3), np.array([[1, 1], [1, -2]])
    op = backend.scatter([A[:0], form(A), A[:0], A[:0]], parity=lambda *_: weights)
    replies = op.blocks.round(Z, 0, 1).wait(4)
    np.testing.assert_allclose(np.hstack([replies[2], replies[3]]), weights @ A @ Z)
    backend.set_delay(only(2, 3))
    np.testing.assert_allclose(op.matvec(Z)[1], A @ Z)


@pytest.mark.parametrize(
    "weights", [[[1, 1], [2, 2]], [[0, 0], [0, 0]], [[1e20, 1e20], [1e20, 1.00000000000001e20]]]
)
def test_a_set_that_does_not_decode_waits_for_more(backend, weights):
    layers = random_layers((0, 4, 0, 0), 3)
    op = backend.scatter(layers, parity=lambda *_: weights)
    backend.set_delay(lambda round, worker: 0.02 * (worker < 2))
    assert_products(op.matvec(Z), layers, Z, 2)
    slots = {arrival.slot for arrival in op.arrivals}
    # A live parity may stall for longer than the delay, and then the first two replies decode.
    assert len(slots) > 2 or (isinstance(backend, Cluster) and slots != {2, 3})


def test_a_set_that_does_not_decode_is_an_error_once_nobody_else_can_reply():
    with Cluster.local(2, replace=False) as cluster:
        op = cluster.scatter([np.eye(3), np.eye(3)[:0]], parity=lambda *_: [[0]])
        os.kill(cluster.pids[0], signal.SIGKILL)
        with pytest.raises(DecodeError, match=r"workers \[1\] do not determine"):
            op.matvec(Z)


@pytest.mark.parametrize(
    ("parity", "cause"),
    [
        (lambda *_: np.ones((2, 1)), r"parity\(2, 3\) must have shape \(1, 2\)"),
        (lambda *_: [[1, np.nan]], "NaN"),
        (lambda *_: [[1, 1j]], "real"),
        (np.ones((1, 2)), "must be a function"),
    ],
)
def test_a_bad_parity_is_refused(parity, cause):
    with pytest.raises(InputError, match=cause):
        LayeredCode((0, 2, 0), parity=parity)


def test_stored_bytes_are_those_of_the_workers_arrays(backend):
    A = np.arange(60.0).reshape(12, 5)
    assert backend.scatter([A[:0], A[:0], A, A[:0]]).stored_bytes == A.nbytes * 4 // 3
    for kind in (replicate, speculate):
        assert kind(backend, [A[:0]] * 3 + [A]).stored_bytes == 2 * A.nbytes
    assert backend.linear_operator(A, redundancy=1).stored_bytes == 2 * A.nbytes
    held = sparse.csc_array(A * (A % 7 == 0))
    size = held.data.nbytes + held.indices.nbytes + held.indptr.nbytes
    assert backend.store([[held]] * 4).stored_bytes == 4 * size


def test_scipy_solves_through_either_backend(backend):
    A = np.random.default_rng(0).standard_normal((9, 3))
    with backend.linear_operator(A) as op:
        np.testing.assert_allclose(lsqr(op, A @ Z, atol=1e-12, btol=1e-12)[0], Z)


@pytest.mark.parametrize("make", [Cluster.local, Simulator])
def test_a_closed_backend_refuses_work(make):
    backend = make(1)
    op = backend.scatter([np.eye(3)])
    assert not backend.closed
    backend.close()
    assert backend.closed
    with pytest.raises(ClusterError, match="closed"):
        op.matvec(Z)
    op.free()


def test_a_subclass_with_the_released_methods_alone_serves_a_solve():
    inner = Simulator(2)

    class Wrapper(Backend):
        workers = property(lambda self: 2)
        scatter, now, round_times = inner.scatter, inner.now, inner.round_times

    assert solve_lasso(np.eye(2), [1, 2], 0.5, cluster=Wrapper(), scheme="mds").converged
