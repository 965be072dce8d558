"""The logistic and Poisson losses, and a user's own, under both layouts."""

import os
import signal

import numpy as np
import pytest
from scipy import sparse, special

from coded_runtime import Cluster, Simulator, solve_lasso, solve_lasso_cv, solve_lasso_path
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.errors import ConvergenceWarning, InputError
from coded_runtime.fit import working_set
from coded_runtime.fit.designs import by_rows
from coded_runtime.fit.designs.by_rows import RowDesign
from coded_runtime.methods import LOSSES, Loss
from coded_runtime.runtime.rounds.activity import tallying
from coded_runtime.runtime.sums import ClassGram, LossGradients, LossGramRows
from coded_runtime.runtime.wire import messages
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.operations import pack, unpack
from tests.fit.loss_references import objective, terms, with_bounded_parts
from tests.soak import soak_except

both_layouts = pytest.mark.parametrize("layout", ["columns", "rows"])
both_losses = pytest.mark.parametrize("loss", ["logistic", "poisson"])


def sample(loss, rows=300, columns=12, seed=0, density=0.5):
    """Columns of many scales, one of them far from zero."""
    rng = np.random.default_rng(seed)
    unit = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < density)
    eta = unit[:, :5] @ rng.standard_normal(5) / 2 + 0.5
    y = rng.random(rows) < special.expit(eta) if loss == "logistic" else rng.poisson(np.exp(eta))
    unit[:, 1] += 20
    return unit * 10 ** rng.uniform(-1, 2, columns), y.astype(float)


def fit(F, y, gamma, intercept=True, **options):
    return solve_lasso(F, y, gamma, intercept=intercept, cluster=Simulator(3), **options)


def stopped(match, *arguments, **options):
    with pytest.warns(ConvergenceWarning, match=match):
        return fit(*arguments, **options)


@pytest.mark.grid
@both_layouts
@both_losses
@pytest.mark.parametrize("seed", soak_except(range(12), range(8)))
def test_any_mixture_of_terms_reaches_the_optimum(layout, loss, seed):
    (F, y), rng = sample(loss, seed=seed), np.random.default_rng(seed)
    on = dict(
        zip(
            ["free", "l2", "box", "equal", "weights", "offset", "standard", "sparse"],
            rng.random(8) < 0.5,
            strict=True,
        )
    )
    intercept, l1 = seed % 3 > 0, rng.uniform(1, 5, 12) * (np.arange(12) >= 2 * on["free"])
    weights = rng.integers(0, 3, 300) * 0.7 if on["weights"] else np.ones(300)
    box = (-0.02, 0.3) if on["box"] else (-np.inf, np.inf)
    shared = {
        "offset": rng.standard_normal(300) if on["offset"] else None,
        "equal": (rng.random((2, 12)), np.array([0.01, 0.0])) if on["equal"] else None,
    }
    ours = fit(
        sparse.csr_array(F) if on["sparse"] else F,
        y,
        l1,
        intercept,
        loss=loss,
        layout=layout,
        l2=2.0 * on["l2"],
        lower=box[0],
        upper=box[1],
        sample_weight=weights,
        standardize=bool(on["standard"]),
        **shared,
    )
    units = np.sqrt(np.cov(F.T, aweights=weights, ddof=0).diagonal()) if on["standard"] else 1.0
    penalty = {"l1": l1 * units, "l2": 2.0 * on["l2"] * units**2, "weights": weights}
    best = with_bounded_parts(F, y, loss, intercept=intercept, box=box, **penalty, **shared)
    true = objective(F, y, loss, ours.x, ours.intercept, offset=shared["offset"], **penalty)
    assert (ours.converged, ours.loss, ours.layout) == (True, loss, layout)
    assert true == pytest.approx(best, rel=1e-6)
    assert ours.objective == pytest.approx(true, rel=1e-11)


@both_layouts
@both_losses
def test_every_gap_bounds_the_true_error(layout, loss):
    F, y = sample(loss)
    offset = np.linspace(-3, 3, len(y))
    for gamma in (3.0, 300.0, 3000.0):
        best = with_bounded_parts(F, y, loss, gamma, offset=offset)
        for check in fit(F, y, gamma, loss=loss, layout=layout, offset=offset).history:
            assert check.objective - best <= (check.gap + 1e-10) * check.objective


def test_a_wrong_intercept_does_not_pass_for_optimal(monkeypatch):
    def too_high(self, x):
        yield from ()
        return level + 0.1

    F, y = sample("poisson")
    options = {"loss": "poisson", "layout": "rows", "lower": 1e-3, "upper": 1e-3}
    right = fit(F, y, 1.0, **options)
    level = right.intercept + F.mean(axis=0) @ right.x
    monkeypatch.setattr(RowDesign, "best_intercept", too_high)
    assert fit(F, y, 1.0, **options).objective == pytest.approx(right.objective, rel=1e-6)


@pytest.mark.grid
@both_layouts
@both_losses
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_wide_answer_meets_the_conditions_of_optimality(layout, loss, form):
    F, y = sample(loss, 150, 1500, density=0.05)
    result = fit(form(F), y, 0.5, loss=loss, layout=layout, standardize=True, tol=1e-9)
    slopes = terms(F @ result.x + result.intercept, y, loss)[1]
    pulls, used = -slopes @ F / (0.5 * F.std(axis=0) + 1e-300), result.x != 0
    assert used.sum() > 50
    assert abs(slopes.sum()) < 1e-6
    assert np.abs(pulls).max() < 1 + 1e-6
    np.testing.assert_allclose(pulls[used], np.sign(result.x[used]), atol=1e-6)


def test_a_newton_matrix_in_bands_gives_the_same_steps(monkeypatch):
    F, y = sample("logistic")
    whole = fit(F, y, 1.0, loss="logistic", layout="rows")
    monkeypatch.setattr(by_rows, "REPLY_VALUES", 60)
    banded = fit(F, y, 1.0, loss="logistic", layout="rows")
    assert banded.iterations == whole.iterations
    np.testing.assert_allclose(banded.x, whole.x, rtol=1e-8)


@pytest.mark.grid
@both_layouts
@both_losses
@pytest.mark.parametrize("lowest", [None, 0.01])
def test_a_path_starts_where_x_first_moves(layout, loss, lowest):
    F, y = sample(loss)
    lower = None if lowest is None else np.r_[lowest, np.full(11, -np.inf)]
    options = {"loss": loss, "layout": layout, "lower": lower, "offset": np.sin(np.arange(300))}
    path = solve_lasso_path(F, y, count=4, intercept=True, cluster=Simulator(3), **options)
    np.testing.assert_allclose(path[0].x, np.r_[lowest or 0, np.zeros(11)], atol=1e-9)
    assert np.abs(fit(F, y, 0.99 * path[0].gamma, **options).x - path[0].x).max() > 1e-7
    for result in path:
        alone = fit(F, y, result.gamma, **options)
        assert result.objective == pytest.approx(alone.objective, rel=2e-6)


@pytest.mark.grid
@both_layouts
@both_losses
def test_a_fold_is_the_fit_without_its_rows(layout, loss):
    (F, y), offset = sample(loss), np.sin(np.arange(300))
    options = {"loss": loss, "layout": layout, "intercept": True, "tol": 1e-9}
    found = solve_lasso_cv(
        F, y, [30, 3], folds=np.arange(300) // 100, offset=offset, cluster=Simulator(3), **options
    )
    part = fit(F[100:], y[100:], 2.0, offset=offset[100:], **options)
    held_out = objective(F[:100], y[:100], loss, part.x, part.intercept, offset=offset[:100])
    assert found.errors[1, 0] == pytest.approx(2 * held_out / 100, rel=1e-6)


@both_layouts
def test_a_checkpoint_resumes_only_its_own_loss(layout, tmp_path):
    (F, y), file = sample("logistic"), tmp_path / "state"
    options = {"loss": "logistic", "layout": layout, "tol": 1e-12}
    first = stopped("not converged", F, y, 1.0, max_iter=1, checkpoint=file, **options)
    resumed = fit(F, y, 1.0, resume=file, **options)
    assert resumed.history[0].objective <= first.objective * (1 + 1e-12)
    assert resumed.objective == pytest.approx(with_bounded_parts(F, y, "logistic", 1.0))
    for other in ({"loss": "poisson"}, {"offset": np.ones(300)}):
        with pytest.raises(InputError, match="checkpoint"):
            fit(F, y, 1.0, resume=file, **options | other)


@pytest.mark.grid
@both_layouts
@pytest.mark.parametrize("seed", range(3))
def test_separable_classes_have_no_minimum_without_a_penalty_or_bounds(layout, seed):
    F, _ = sample("logistic", seed=seed, density=1)
    y, options = (
        1.0 * (F[:, 0] / F[:, 0].std() > F[:, 2] / F[:, 2].std()),
        {"loss": "logistic", "layout": layout},
    )
    result = stopped("classes are separable", F, y, 0.0, **options)
    assert result.status == "unbounded"
    assert ((F @ result.x + result.intercept > 0) == y).all()
    assert fit(F, y, 1e-3, **options).converged
    assert fit(F, y, 0.0, lower=-50, upper=50, **options).converged


@pytest.mark.grid
@both_layouts
@both_losses
@pytest.mark.parametrize("gamma", [0.0, 2.0])
def test_a_free_column_that_marks_only_zeros_has_no_minimum(layout, loss, gamma):
    F, y = sample(loss)
    F[:, 0] = np.arange(300) == np.flatnonzero(y == 0)[0]
    gammas = np.r_[0.0, np.full(11, gamma)]
    assert stopped("separable", F, y, gammas, loss=loss, layout=layout).status == "unbounded"
    assert fit(F, y, gammas, loss=loss, layout=layout, lower=-5).x[0] == -5


@both_layouts
@pytest.mark.parametrize("outlier", [1e6, 1e8, 1e10])
def test_an_outlier_that_is_easily_fitted_is_not_taken_for_separation(layout, outlier):
    F, y = sample("logistic")
    without = fit(F, y, 0.0, loss="logistic")
    row = outlier * F[:, 0].std() * np.sign(without.x[0]) * np.eye(1, 12)
    result = fit(np.vstack([F, row]), np.append(y, 1), 0.0, loss="logistic", layout=layout)
    assert result.objective == pytest.approx(without.objective, rel=1e-6)


@both_layouts
def test_a_perfect_fit_and_huge_counts_converge(layout):
    F, _ = sample("poisson")
    x = np.r_[1 / F[:, 0].std(), np.zeros(11)]
    for y, level in ((np.exp(F @ x + 1), 1), (np.round(np.exp(F @ x + 25)), 25)):
        result = fit(F, y, 0.0, loss="poisson", layout=layout)
        np.testing.assert_allclose(F @ result.x + result.intercept, F @ x + level, atol=1e-5)
    assert fit(F, np.full(300, 7.0), 1.0, loss="poisson", layout=layout).intercept == pytest.approx(
        np.log(7)
    )


@both_layouts
def test_overflow_is_stepped_around_or_named(layout):
    (F, y), options = sample("poisson"), {"loss": "poisson", "layout": layout}
    best = fit(F, 1e6 * y, 1.0, False, **options)  # its first Newton step overflows
    far = fit(F, 1e6 * y, 1.0, False, x0=np.full(12, 1e3), **options)
    assert far.objective == pytest.approx(best.objective, rel=2e-6)
    assert stopped("overflows", F, y, 1.0, False, lower=100, **options).status == "diverged"
    with pytest.raises(InputError, match=r"overflows.*logarithm of an exposure"):
        fit(F, y, 1.0, False, offset=np.full(300, 1000), **options)


@pytest.mark.parametrize(
    ("y", "loss", "words"),
    [(np.ones(300), "logistic", "only one"), (-np.ones(300), "poisson", "not negative")],
)
def test_a_target_that_cannot_be_fitted_is_refused(y, loss, words):
    with pytest.raises(InputError, match=words):
        fit(sample(loss)[0], y, 1.0, loss=loss)


def test_an_algorithm_for_quadratics_says_so():
    with pytest.raises(InputError, match="admm needs the squared loss"):
        fit(*sample("poisson"), 1.0, loss="poisson", algorithm="admm")


@both_layouts
@both_losses
@pytest.mark.parametrize(("gamma", "l2"), [(0.0, 1.0), (0.3, 0.0), (0.0, 0.0)])
def test_an_answer_too_large_for_the_working_set_goes_on_with_the_metric(layout, loss, gamma, l2):
    F, y = sample(loss, 600, 80)
    result = fit(F, y, gamma, loss=loss, layout=layout, l2=l2, memory=0.05)
    assert (result.converged, result.algorithm) == (True, "metric")
    assert "the working set was full" in result.explanation[-2]
    best = with_bounded_parts(F, y, loss, gamma, l2=l2)
    assert objective(F, y, loss, result.x, result.intercept, l1=gamma, l2=l2) == pytest.approx(
        best, rel=1e-6
    )
    for check in result.history if gamma or l2 else ():
        assert check.objective - best <= (check.gap + 1e-10) * check.objective


@both_layouts
def test_a_path_goes_on_after_it_has_outgrown_the_working_set(layout):
    F, y = sample("logistic", 600, 80)
    options = {"loss": "logistic", "layout": layout, "intercept": True, "standardize": True}
    small, large = (
        solve_lasso_path(F, y, count=6, memory=memory, cluster=Simulator(3), **options)
        for memory in (0.05, 64)
    )
    assert (small[0].algorithm, small[-1].algorithm) == ("working-set", "metric")
    assert [r.objective for r in small] == pytest.approx([r.objective for r in large], rel=2e-6)


@pytest.mark.soak
@both_layouts
def test_the_metric_steps_around_overflow_and_notices_separable_classes(layout):
    (F, y), options = sample("poisson", density=1), {"layout": layout, "algorithm": "metric"}
    F[:, 1] -= F[:, 1].mean()
    best = fit(F, 1e3 * y, 1.0, loss="poisson", layout=layout)
    far = fit(F, 1e3 * y, 1.0, loss="poisson", x0=np.full(12, 1e3), **options)
    assert far.objective == pytest.approx(best.objective, rel=2e-6)
    separable = 1.0 * (F[:, 0] > 0)
    assert stopped("separable", F, separable, 0.0, loss="logistic", **options).status == "unbounded"


def counted_path(loss, rows, columns, seed, layout):
    """A path of 40 weights, with the rounds that the cluster has really run for it."""
    F, b, _ = wide_lasso(rows, columns, seed=seed)
    rng, eta = np.random.default_rng(seed), b / b.std()
    y = (
        rng.random(rows) < special.expit(3 * eta)
        if loss == "logistic"
        else rng.poisson(np.exp(eta))
    )
    cluster = Simulator(4)
    with tallying(cluster) as tally:
        path = solve_lasso_path(
            F, y, count=40, loss=loss, intercept=True, layout=layout, cluster=cluster
        )
    for result in path[::13]:
        slopes = terms(F @ result.x + result.intercept, 1.0 * y, loss)[1]
        pulls, used = -slopes @ F / result.gamma, result.x != 0
        assert np.abs(pulls).max() < 1 + 1e-4
        np.testing.assert_allclose(pulls[used], np.sign(result.x[used]), atol=1e-3)
    assert all(result.converged and result.rounds for result in path)
    return tally.records()[0].rounds


@pytest.mark.first_case
@both_losses
@pytest.mark.parametrize("seed", soak_except(range(4), [0]))
def test_a_wide_path_checks_several_weights_in_one_round(loss, seed):
    assert counted_path(loss, 200, 4000, seed, "columns") <= 20


@pytest.mark.soak
@both_losses
def test_a_path_on_shards_steps_for_several_weights_in_one_round(loss, monkeypatch):
    together = counted_path(loss, 1500, 120, 0, "rows")
    monkeypatch.setattr(working_set, "_AHEAD_BY_ROWS", 0)
    assert together < 0.7 * counted_path(loss, 1500, 120, 0, "rows")


class Robust(Loss):
    name = "robust"

    def value(self, eta, y):
        return np.hypot(1, eta - y) - 1

    def derivative(self, eta, y):
        return (eta - y) / np.hypot(1, eta - y)

    def second_derivative(self, eta, y):
        return np.hypot(1, eta - y) ** -3

    def conjugate(self, slope, y):
        return 1 + slope * y - np.sqrt(1 - slope**2)

    def mean(self, eta):
        return eta

    link = mean


def test_a_loss_of_ones_own_takes_coded_columns(monkeypatch):
    monkeypatch.setitem(LOSSES, "robust", Robust())
    F, y = sample("poisson", 100_000)
    assert fit(F, y, 5.0, loss="poisson").layout == "rows"
    result = fit(F, y, 5.0, loss="robust")
    assert result.layout == "columns"
    assert result.objective == pytest.approx(with_bounded_parts(F, y, "robust", 5.0), rel=1e-6)
    with pytest.raises(InputError, match="workers do not know the loss robust"):
        fit(F, y, 5.0, loss="robust", layout="rows")


@pytest.mark.grid
@pytest.mark.parametrize("lie", [lambda sums: 0 * sums, lambda sums: sums / 2, np.flip])
@pytest.mark.parametrize("operation", ["_gradient_sums", "_newton_sums"])
@pytest.mark.parametrize("gamma", [0.0, 2.0])
def test_false_sums_in_unchecked_rounds_cannot_change_the_answer(
    monkeypatch, lie, operation, gamma
):
    def gradient_sums(self, *arguments):
        sums = yield from true(self, *arguments)
        return sums if arguments[-1] else lie(sums)

    def gram_sums(self, *arguments):
        return true(self, *arguments) if arguments[-1] else lie(true(self, *arguments))

    (F, y), true = sample("logistic"), getattr(RowDesign, operation)
    monkeypatch.setattr(RowDesign, operation, gram_sums if "newton" in operation else gradient_sums)
    result = fit(F, y, gamma, loss="logistic", layout="rows", max_iter=100)
    assert result.objective == pytest.approx(with_bounded_parts(F, y, "logistic", gamma), rel=1e-6)


@pytest.mark.first_case
@both_layouts
@pytest.mark.parametrize(
    ("fault", "loss"), [(signal.SIGKILL, "logistic"), (signal.SIGSTOP, "poisson")]
)
def test_the_optimum_survives_a_real_worker(layout, fault, loss):
    def strike(progress):
        if progress.iteration == 1:
            os.kill(victim, fault)

    (F, y), offset = sample(loss, 400, 600), np.sin(np.arange(400))
    options = {"loss": loss, "layout": layout, "offset": offset, "standardize": True}
    with Cluster.local(4, replace=False) as cluster:
        victim = cluster.pids[1]
        result = solve_lasso(F, y, 5.0, intercept=True, cluster=cluster, callback=strike, **options)
        if fault == signal.SIGSTOP:
            os.kill(victim, signal.SIGCONT)
    assert result.iterations > 1
    assert not any(worker.wrong for worker in result.workers)
    assert result.objective == pytest.approx(fit(F, y, 5.0, **options).objective, rel=2e-6)


OPERATIONS = [
    LossGradients(
        np.arange(3.0),
        np.eye(2, 3),
        np.ones(2),
        np.array([4, 0]),
        np.array([5, 5]),
        LOSSES["poisson"],
        6,
    ),
    LossGramRows(np.array([2, 0]), np.ones(2), 1, 5, LOSSES["logistic"], 6, 4, 0.5, np.arange(2.0)),
]


@pytest.mark.parametrize("operation", OPERATIONS)
def test_an_operation_crosses_the_wire_only_whole_and_with_a_known_loss(operation):
    count, values = pack(operation)
    work = messages.Work(1, 0.0, 1, operation.name, [], count, None, values)
    for field in operation.__dataclass_fields__.keys() - {"name"}:
        np.testing.assert_array_equal(getattr(unpack(work, 3), field), getattr(operation, field))
    kind = operation.name.partition(":")[0]
    faults = [{"operation": f"{kind}:{name}"} for name in ("", "robust")]
    faults += [{"values": values[:end]} for end in range(len(values))]
    for fault in [*faults, {"values": np.r_[0.5, values[1:]]}]:
        with pytest.raises(ProtocolError):
            unpack(work._replace(**fault), 3)


def test_the_hessian_of_classes_crosses_the_wire_only_with_its_indices_in_range():
    columns, classes = np.array([2, 0]), np.array([1, 2])
    operation = ClassGram(columns, np.ones(2), 3, 5, classes, np.arange(2.0), np.ones(3))
    count, values = pack(operation)
    work = messages.Work(1, 0.0, 1, operation.name, [], count, None, values)
    for field in operation.__dataclass_fields__.keys() - {"name"}:
        np.testing.assert_array_equal(getattr(unpack(work, 3), field), getattr(operation, field))
    faults = [{"values": values[:-1]}, {"vectors": 1}, {"vectors": 99}]
    faults += [{"values": np.where(np.arange(12) == place, 3, values)} for place in (3, 8)]
    for fault in faults:
        with pytest.raises(ProtocolError):
            unpack(work._replace(**fault), 3)
