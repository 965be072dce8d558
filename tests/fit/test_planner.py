import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coded_runtime import InputError, LayeredCode, Simulator, solve_lasso
from coded_runtime.api.options import check_options
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.delays.models import Exponential
from coded_runtime.errors import InfeasibleConfigError
from coded_runtime.paper.layers import Shape
from coded_runtime.paper.planner import Planner
from coded_runtime.paper.sequential import as_schedule
from coded_runtime.runtime.rounds.timing import RoundTimes
from tests.soak import examples

SCHEMES = ("auto", "anchored", "sequential", "mds", "uncoded")


def plan(rows=300, workers=8, power=1.0, columns=2000, overlay=False, transposed=False, **options):
    shape = Shape(rows, columns, rows * columns, overlay, transposed)
    times = RoundTimes.from_delays(Exponential(0.005).theory(workers), "exp:0.005")
    asked = check_options({"workers": workers, "algorithm": "fista", **options})
    planner = Planner(asked.preferences, asked.algorithm, asked.scheme)
    return planner.plan(shape, np.arange(1.0, rows + 1) ** -power, times)[1]


@given(
    rows=st.integers(1, 80),
    workers=st.integers(1, 10),
    power=st.sampled_from([0.0, 0.3, 1.0, 3.0]),
    scheme=st.sampled_from(SCHEMES),
    redundancy=st.sampled_from([None, 1.0, 1.15, 1.25, 2.0, 20.0]),
    overlay=st.booleans(),
    transposed=st.booleans(),
)
@settings(max_examples=examples(300))
def test_every_plan_is_exact_and_within_its_bound(rows, overlay, transposed, redundancy, **given):
    columns = rows + 3
    made = plan(
        rows,
        **given,
        columns=columns,
        overlay=overlay,
        transposed=transposed,
        redundancy=redundancy,
    )
    code, bound = LayeredCode(made.config), (redundancy or 1.5) + 1e-9
    assert (made.config[code.top_level - 1] if overlay else sum(made.config)) == rows
    assert made.stages[-1].rank == rows
    assert code.coded_rows / rows <= made.redundancy <= bound
    if transposed:
        layers = [np.ones((columns if k else 0, k or 1)) for k in made.config]
        second = LayeredCode([len(layer) for layer in layers])
        stored = sum(s.size for i, a in enumerate(layers) for s in second.encode_layer(i, a))
        assert stored / (rows * columns) <= made.redundancy + 1e-9


@pytest.mark.parametrize("scheme", ["auto", "anchored", "sequential", "mds"])
@pytest.mark.parametrize("workers", [4, 5, 8, 32])
def test_by_default_the_exact_level_survives_a_lost_worker(scheme, workers):
    made = plan(workers=workers, scheme=scheme)
    assert made.config[-1] == 0
    assert "survives the loss" in made.explanation()[-1]


def test_a_tight_bound_gives_survival_up_for_speed_and_says_so():
    made = plan(redundancy=1.25)
    assert (made.scheme, made.spare_workers) == ("anchored", 0)
    assert "given up for speed" in made.explanation()[-1]


def test_two_workers_cannot_survive_within_the_default_and_the_plan_names_the_price():
    assert "takes redundancy 2" in plan(workers=2).explanation()[-1]


def test_a_flat_spectrum_falls_back_on_one_layer():
    made = plan(power=0.02)
    assert (made.scheme, made.config) == ("partial", (0, 0, 0, 0, 0, 300, 0, 0))
    assert "flat" in " ".join(made.explanation())


@pytest.mark.parametrize(("redundancy", "replies"), [(1, 8), (1.25, 7), (1.6, 5), (2, 4), (99, 1)])
def test_mds_spends_all_of_the_bound(redundancy, replies):
    assert plan(scheme="mds", redundancy=redundancy).config[replies - 1] == 300


def test_with_no_room_for_a_first_layer_the_plan_says_so():
    made = plan(scheme="anchored", redundancy=1.0)
    assert made.scheme == "uncoded"
    assert "no room" in " ".join(made.explanation())


@pytest.mark.parametrize(
    ("schedule", "config"), [("6:100,38", (0, 0, 6, 32)), ("5:100,15:100", (5, 10, 0, 0))]
)
def test_the_papers_schedules_get_the_papers_configs(schedule, config):
    assert plan(38, 4, schedule=as_schedule(schedule), redundancy=40 / 38).config == config


def test_a_thousand_workers_can_be_planned_for():
    made = plan(5000, 1000, columns=20000)
    assert made.scheme == "anchored"
    assert LayeredCode(made.config).coded_rows <= 7500


@pytest.mark.parametrize(
    ("preferences", "cause"),
    [
        ({"config": (0, 0, 6, 33)}, "39 rows, but the matrix has 38"),
        ({"config": (6, 32)}, "2 entries"),
        ({"config": (5, 10, 0, 0), "scheme": "anchored"}, "needs all 38 rows"),
        ({"config": (0, 0, 6, 32), "scheme": "mds"}, "one layer"),
        ({"config": (0, 0, 38, 0), "scheme": "uncoded"}, "last layer"),
        ({"config": (5, 10, 0, 0), "schedule": "20"}, "rank 20"),
        ({"schedule": "6", "scheme": "mds"}, "sequential"),
        ({"scheme": "fast"}, "scheme must be"),
    ],
)
def test_contradictory_wishes_are_refused(preferences, cause):
    with pytest.raises(InputError, match=cause):
        plan(38, 4, **preferences)


def test_a_config_above_an_explicit_bound_is_refused_with_its_rows():
    with pytest.raises(InfeasibleConfigError, match="needs 76 coded rows, but has 45"):
        plan(38, 4, config=(0, 38, 0, 0), redundancy=1.2)
    assert plan(38, 4, config=(0, 38, 0, 0)).redundancy == 2


@pytest.mark.parametrize("text", ["", "6:", "a:3", "0:5", "8:1,6:1", "6:-1", [(3,)], [], 7])
def test_bad_schedules_are_refused(text):
    with pytest.raises(InputError, match="schedule"):
        as_schedule(text)


def test_the_sequential_scheme_gets_layers_of_its_own():
    """Most of its rounds are exact, so it must not give up the exact level's spare reply."""
    lasso = generate_lasso(120, 600, share=0.1)

    def solve(**options):
        return solve_lasso(*lasso, cluster=Simulator(8, delay="exp:1"), redundancy=1.25, **options)

    own, anchored = solve(scheme="sequential"), solve(scheme="anchored")
    borrowed = solve(scheme="sequential", config=anchored.config)
    assert (max(own.rounds), max(borrowed.rounds)) == (7, 8)
    assert own.solve_seconds < 0.85 * borrowed.solve_seconds
