"""Delays that grow with the rows multiplied, and slowdowns of chosen workers."""

import numpy as np
import pytest

from coded_runtime import Cluster, InputError, Simulator, solve_lasso
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.cli.main import main
from coded_runtime.delays.specs import from_wire, parse_delay, replayed_file
from tests.support import free_address, random_layers

Z = np.ones(3)


def delays_of(op, replies=None):
    op.matvec(Z, replies)
    return [arrival.delay_seconds for arrival in sorted(op.arrivals)]


def test_a_round_pays_only_for_the_layers_that_it_asks_for():
    op = Simulator(2, delay="work:0.5,0+slowdown:3,1").scatter(random_layers((4, 10), 3))
    assert delays_of(op, 1) == [0.5 * 4]
    assert delays_of(op, 2) == [0.5 * 9, 3 * 0.5 * 9]


@pytest.mark.parametrize("replies", [1, 2, 4])
def test_the_mean_round_has_its_closed_form_and_the_planner_knows_it(replies):
    simulator = Simulator(4, delay="work:1,2")
    op = simulator.scatter(random_layers([12 * (i == replies) for i in (1, 2, 3, 4)], 3))
    for _ in range(3000):
        op.matvec(Z)
    expected = 12 / replies * (1 + 2 * sum(1 / (4 - i) for i in range(replies)))
    assert simulator.now() / 3000 == pytest.approx(expected, rel=0.03)
    assert simulator.round_times().cost(replies, 0, 12 * 4 / replies) == pytest.approx(expected)


def test_live_workers_wait_as_simulated_ones_do():
    spec, layers = "work:0.001,0.001+slowdown:2,0", random_layers((4, 10), 3)
    with Cluster.local(2, delay=spec, seed=5) as cluster:
        ops = cluster.scatter(layers), Simulator(2, delay=spec, seed=5).scatter(layers)
        live, simulated = ([delays_of(op) for _ in range(12)] for op in ops)
    ratios = np.divide(live, simulated)
    assert 1 <= ratios.min() < 1.5  # load can make a wait longer, but hardly all of them


@pytest.mark.parametrize(
    ("delay", "fewest", "most"),
    [("shifted:1,0.05", 1, 2), ("work:1,0.05", 6, 7), ("work:1,0.05+slowdown:5,2,6", 6, 6)],
)
@pytest.mark.parametrize("algorithm", ["fista", "auto"])
def test_the_planner_buys_redundancy_since_unused_parities_cost_no_time(
    delay, fewest, most, algorithm
):
    lasso, pool = generate_lasso(48, 60, "gaussian", share=0.5), Simulator(8, delay=delay)
    bound = 8 if most < 3 else 1.4
    result = solve_lasso(*lasso, cluster=pool, algorithm=algorithm, redundancy=bound)
    assert fewest <= max(result.rounds) <= most


@pytest.mark.parametrize(
    "spec", ["exp:2", "shifted:1,2", "pareto:1,3", "slow:1,2", "burst:1,9", "work:1,2+slowdown:3,0"]
)
def test_scaling_multiplies_every_delay(spec):
    model = parse_delay(spec)
    assert parse_delay(str(model)) == model
    plain, scaled = (each.stream(0, 0) for each in (model, model.scaled(2.5)))
    assert [scaled(k) for k in range(50)] == pytest.approx([2.5 * plain(k) for k in range(50)])


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("exp:1+slowdown:2,4", "names worker 4"),
        ("exp:1+slowdown:2", "FACTOR,WORKER"),
        ("exp:1+slowdown:2,0.5", "FACTOR,WORKER"),
        ("exp:1+slowdown:-2,0", "factor"),
        ("none+slowdown:2,0", "needs one"),
        ("work:1", "not a delay"),
    ],
)
def test_bad_specs_name_their_fault(spec, cause):
    with pytest.raises(InputError, match=cause):
        Simulator(4, delay=spec)


def test_a_worker_refuses_what_only_the_master_can_draw(capsys):
    assert main(["worker", "--connect", free_address(), "--delay", "work:1,1"]) == 2
    assert "only the master" in capsys.readouterr().err
    with pytest.raises(InputError, match="only the master"):
        from_wire(["work", 1.0, 1.0])


def test_a_slowed_trace_is_still_an_input():
    assert str(replayed_file("trace:a.csv,2+slowdown:3,0")) == "a.csv"


@pytest.mark.parametrize(("overhead", "in_pieces"), [(0.01, True), (100, False)])
def test_the_planner_prices_pieces_only_where_a_round_uses_them(overhead, in_pieces):
    simulator = Simulator(4, delay="work:1,0+slowdown:2,0", overhead=overhead)
    op = simulator.scatter(random_layers((0, 0, 960, 0), 3), own_first=True)
    op.matvec(Z)
    predicted = simulator.round_times().in_pieces().cost(3, 0, 1280)
    assert (bool(op.pieces), simulator.now()) == (in_pieces, pytest.approx(predicted, rel=0.02))
