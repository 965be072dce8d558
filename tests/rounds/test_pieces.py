"""Rounds in pieces: against dense products, and against the least possible time."""

import itertools
import math
import os
import signal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import brentq

from coded_runtime import Cluster, LayeredCode, Simulator, solve_lasso
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.runtime.operators.operator import speculate
from coded_runtime.runtime.rounds.grid import Cut, PieceGrid
from coded_runtime.runtime.rounds.pieces import PieceCollector
from coded_runtime.runtime.rounds.timing import least_times
from coded_runtime.runtime.wire.codec import ProtocolError
from tests.soak import examples
from tests.support import assert_products, random_layers, wait_until

A = np.random.default_rng(0).standard_normal((960, 7))
Z = np.arange(1.0, 8)


@pytest.fixture(scope="module")
def pool():
    with Cluster.local(4) as cluster:
        yield cluster


def one_layer(matrix, replies, workers):
    return [matrix if level == replies else matrix[:0] for level in range(1, workers + 1)]


def least(row_seconds, rows, replies):
    """The time at which all workers together have done the rows, none more than its block."""

    def lacking(time):
        return np.minimum(time / np.asarray(row_seconds), rows / replies).sum() - rows * (1 - 1e-12)

    return brentq(lacking, 0, rows * max(row_seconds))


def timed(backend, op):
    started = backend.now()
    np.testing.assert_allclose(op.matvec(Z)[-1], A @ Z, atol=1e-10)
    return backend.now() - started


configs = st.lists(st.integers(0, 40), min_size=1, max_size=7).filter(any)


@settings(max_examples=examples(60))
@given(configs, st.booleans())
def test_any_whole_replies_give_their_layers_at_the_papers_storage(config, is_sparse):
    code, layers = LayeredCode(config, own_first=True), random_layers(config, 3)
    assert code.block_rows == LayeredCode(config).block_rows
    blocks = code.encode([sparse.csr_array(a) for a in layers] if is_sparse else layers)
    for count in range(1, len(config) + 1):
        for workers in itertools.islice(itertools.combinations(range(len(config)), count), 8):
            products = code.decode({worker: blocks[worker] @ Z[:3] for worker in workers})
            assert_products(products, layers, Z[:3], count)


@pytest.mark.parametrize(("replies", "workers"), [(3, 4), (6, 8), (2, 3), (11, 16)])
def test_every_worker_holds_as_many_plain_rows(replies, workers):
    matrix = np.eye(replies * workers * 2)
    blocks = LayeredCode(map(len, one_layer(matrix, replies, workers)), own_first=True).encode(
        one_layer(matrix, replies, workers)
    )
    plain = [(np.count_nonzero(block, axis=1) == 1).tolist() for block in blocks]
    assert plain == [[True] * 2 * replies + [False] * 2 * (workers - replies)] * workers


@settings(max_examples=examples(150))
@given(configs, st.booleans(), st.booleans(), st.integers(0, 3), st.integers(0, 99))
def test_pieces_give_the_dense_products(config, is_sparse, own_first, vectors, seed):
    layers, rng = random_layers(config, 5), np.random.default_rng(seed)
    delay = f"work:0.1,1+slowdown:{10 ** (seed % 4)},{seed % len(config)}"
    pool = Simulator(len(config), delay=delay, seed=seed, overhead=seed % 3 / 10)
    given = [sparse.csr_array(a) for a in layers] if is_sparse else layers
    op = pool.scatter(given, own_first=own_first)
    for level in rng.integers(1, len(config) + 1, 3).tolist():
        z = rng.standard_normal((5, vectors) if vectors else 5)
        assert_products(op.matvec(z, level), layers, z, level)
        assert_products(list(op.stream(z)), layers, z)


@pytest.mark.grid
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("slowdown", [1, 3, 1000])
def test_live_pieces_give_the_dense_products(pool, form, slowdown):
    layers, rng = random_layers((0, 30, 301, 0), 900), np.random.default_rng(1)
    pool.set_delay(f"work:1e-4,1e-5+slowdown:{slowdown},2")
    with pool.scatter([form(layer) for layer in layers], own_first=True) as op:
        for shape, share in itertools.product([(900,), (900, 3)], [1, 0.02]):
            z = rng.standard_normal(shape) * (rng.random(shape) < share)
            assert_products(op.matvec(z), layers, z, 3)
            assert len(op.pieces) > 4
            assert_products(list(op.stream(z)), layers, z)


@pytest.mark.grid
@pytest.mark.parametrize("slowdown", [1, 1.2, 1.5, 2, 4, 1000])
@pytest.mark.parametrize(("replies", "workers"), [(3, 4), (6, 8), (2, 4), (16, 24)])
def test_a_round_takes_about_the_least_possible_time(replies, workers, slowdown):
    pool = Simulator(workers, delay=f"work:1,0+slowdown:{slowdown},1")
    op = pool.scatter(one_layer(A, replies, workers), own_first=True)
    best = least([1, slowdown, *[1] * (workers - 2)], len(A), replies)
    for _ in range(3):  # the later ones know the workers' speeds
        assert 1 - 1e-9 <= timed(pool, op) / best <= 1.12


@pytest.mark.parametrize("seed", range(10))
def test_no_round_is_much_slower_than_uncoded_or_mds(seed):
    seconds = []
    for replies, own_first in [(3, True), (3, False), (4, False)]:
        pool = Simulator(4, delay="work:0.3,1", seed=seed)
        op = pool.scatter(one_layer(A, replies, 4), own_first=own_first)
        seconds.append([timed(pool, op) for _ in range(8)])
    assert (seconds[0] <= 1.05 * np.minimum(seconds[1], seconds[2])).all()


def test_a_healthy_round_is_the_uncoded_one():
    op = Simulator(4, delay="work:1,0").linear_operator(A).forward
    np.testing.assert_allclose(op.matvec(Z)[-1], A @ Z, rtol=0, atol=1e-13)
    assert not any(piece.parity for piece in op.pieces)
    assert (sum(piece.rows for piece in op.pieces), op.simulator.now()) == (960, 240)


@pytest.mark.parametrize("delay", ["work:1,0+slowdown:2,0", "shifted:320,0+slowdown:2,0"])
def test_a_worker_at_half_speed_has_sent_half_of_its_rows_at_half_time(delay):
    op = Simulator(4, delay=delay).linear_operator(A).forward
    op.matvec(Z)
    sent = [sum(p.rows for p in op.pieces if p.slot == s and p.seconds < 241) for s in range(4)]
    assert sent == [120, 240, 240, 240]
    assert {piece.slot for piece in op.pieces if piece.parity} == {1, 2, 3}


def test_a_live_worker_spreads_its_delay_over_its_pieces(pool):
    pool.set_delay("work:2e-4,0+slowdown:2,0")
    with pool.linear_operator(A) as op:

        def pieces_of_a_round():
            """Those of two workers, unless either stalled and the others did its rows."""
            op.forward.matvec(Z)
            found = [[each for each in op.forward.pieces if each.slot == slot] for slot in (0, 1)]
            return min(map(len, found)) > 2 and found

        for pieces, row_seconds in zip(wait_until(pieces_of_a_round), [4e-4, 2e-4], strict=True):
            due = row_seconds * np.cumsum([piece.rows for piece in pieces])
            assert (np.array([piece.seconds for piece in pieces]) >= due).all()


def test_the_least_time_is_that_of_a_root_finder():
    table = np.random.default_rng(0).lognormal(size=(20, 5))
    expected = [[least(row, replies, replies) for replies in range(1, 6)] for row in table]
    np.testing.assert_allclose(least_times(table), expected, rtol=1e-9)


def test_a_small_block_is_one_piece(pool):
    pool.set_delay("slow:1,3600")
    with pool.linear_operator(A[:30]) as op:
        np.testing.assert_allclose(op @ Z, A[:30] @ Z)
        assert (op.forward.pieces, sorted(a.slot for a in op.forward.arrivals)) == ([], [1, 2, 3])


@pytest.mark.parametrize("own_first", [False, True])
def test_a_stream_yields_a_layer_before_any_whole_reply(own_first):
    pool, layers = Simulator(4, delay="work:1,0"), random_layers((0, 16, 960, 0), 7)
    op = pool.scatter(layers, own_first=own_first)
    times = [pool.now() for _ in op.stream(Z)]
    assert times == ([0, 4, 244, 244] if own_first else [0, 8, 328, 328])


@pytest.mark.parametrize("scheme", ["sequential", "anchored"])
def test_layered_schemes_use_partial_work_unless_their_layers_are_given(scheme):
    def solve(**options):
        pool = Simulator(4, delay="work:1,0+slowdown:1.5,0")
        return solve_lasso(*generate_lasso(96, 120, share=0.3), cluster=pool, **options)

    planned = solve(scheme=scheme, tol=1e-3)
    fixed = solve(scheme=scheme, tol=1e-3, config=planned.config)
    assert planned.objective == pytest.approx(fixed.objective, rel=1e-3)
    assert (planned.scheme, fixed.scheme) == (scheme, scheme)
    assert planned.workers[0].rows_used > 0 == fixed.workers[0].rows_used
    assert planned.solve_seconds < 0.9 * fixed.solve_seconds


@pytest.mark.parametrize("slowdown", [1, 2, 1000])
def test_sparse_copies_meet_a_slow_neighbour_in_the_middle(slowdown):
    pool = Simulator(4, delay=f"work:1,0+slowdown:{slowdown},2")
    op = speculate(pool, one_layer(sparse.csr_array(A), 4, 4))
    # Two workers share two parts.
    assert timed(pool, op) <= 1.07 * 2 * 241 / (1 + 1 / slowdown)
    assert {piece.slot for piece in op.pieces if piece.parity} <= {1}


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_scheme_by_name_is_what_the_default_stores(form):
    F, b, gamma = generate_lasso(30, 60)
    default, named = (
        solve_lasso(form(F), b, gamma, cluster=Simulator(4), algorithm="working-set", scheme=scheme)
        for scheme in ("auto", "partial")
    )
    assert (named.scheme, named.storage) == ("partial", default.storage)
    assert default.scheme == ("partial" if form is np.asarray else "speculative")


@pytest.mark.parametrize("action", [signal.SIGSTOP, signal.SIGKILL])
def test_a_round_survives_a_worker_that_ends_halfway(action):
    layers = random_layers((0, 8, 960, 0), 7)
    with Cluster.local(4, delay="work:2e-4,0", replace=False) as cluster:
        stream = cluster.scatter(layers, own_first=True).stream(Z)
        products = [next(stream), next(stream)]
        os.kill(cluster.pids[1], action)
        assert_products([*products, *stream], layers, Z)


class Script:
    """A collector on its own, with replies worked out by hand."""

    def __init__(self):
        layers = one_layer(A, 3, 4)
        op = Simulator(4).scatter(layers, own_first=True)
        self.replies = [block @ Z for block in op.code.encode(layers)]
        grid = PieceGrid(op._layout, 3, Cut(tiers=4, stride=1, row_seconds=1.0))
        self.collector = PieceCollector(op.blocks._checks, Z, grid, 0.0, [1.0] * 4)

    def send(self, slot, now, seconds=60.0, lost=0.0):
        spans = self.collector.next_piece(slot)
        rows = np.concatenate([range(*span) for span in np.reshape(spans, (-1, 2))])
        return self.collector.take_piece(
            slot, spans, self.replies[slot][rows], now, seconds, 0, lost
        )

    def run_without(self, slot, lost):
        """The others do their own rows. It returns the time at which they are asked for more."""
        for number, other in itertools.product(range(1, 5), {0, 1, 2, 3} - {slot}):
            self.send(other, 60.0 * number, lost=lost)
        while not self.collector.changed and (now := self.collector.wake) < 1e4:
            self.collector.advance(now, ())
        return now


def test_parities_start_from_the_back_as_soon_as_a_worker_is_plainly_late():
    script = Script()
    assert script.run_without(0, lost=0.0) == 240
    pieces = script.collector.pieces(1)
    assert pieces[0][-1] == len(script.replies[1])
    assert min(map(min, pieces)) >= 240


@pytest.mark.parametrize("lost", [30.0, 59.0])
def test_workers_that_share_cores_wait_longer_but_not_for_ever(lost):
    script = Script()
    for number in (1, 2, 3):
        script.send(0, 60.0 * number, lost=lost)
    assert 240 + 4 * lost < script.run_without(0, lost) < 1000


@pytest.mark.parametrize(("through", "is_missed"), [(1, False), (2, False), (3, True)])
def test_a_lucky_few_do_not_make_the_others_stragglers(through, is_missed):
    script = Script()
    for number, slot in itertools.product(range(1, 5), range(through)):
        script.send(slot, 60.0 * number)
    assert (script.collector.advance(900.0, (), has_parities=False) > 0) == is_missed
    script.collector.advance(900.0, ())
    assert script.collector.changed  # parities that are there already are used in any case


def test_a_round_says_how_much_it_misses_its_parities():
    script = Script()
    assert script.collector.advance(1.0, (), has_parities=False) == 0
    script.collector.advance(1.0, [0], has_parities=False)
    for number, slot in itertools.product(range(1, 5), (1, 2, 3)):
        script.send(slot, 60.0 * number)
    assert script.collector.advance(240.0, [0], has_parities=False) > 0
    assert not script.collector.changed
    assert script.collector.wake < math.inf


@pytest.mark.parametrize(("spans", "rows"), [([0, 19], 19), ([0, 20], 21), ([999, 1019], 20)])
def test_a_piece_that_was_not_asked_for_is_refused(spans, rows):
    with pytest.raises(ProtocolError, match="its piece has"):
        Script().collector.take_piece(0, spans, np.ones(rows), 1.0, 1.0, 0.0)
