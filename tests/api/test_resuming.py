"""Paths, folds and several targets go on from their checkpoints."""

import numpy as np
import pytest
from sklearn.linear_model import LassoCV

from coded_runtime import (
    InputError,
    SolveInterrupted,
    SupersededError,
    solve_lasso,
    solve_lasso_cv,
    solve_lasso_path,
    solve_lasso_targets,
)
from coded_runtime.fit.designs.frames import Frame
from coded_runtime.store.matrices import dense

rng = np.random.default_rng(0)
F = rng.standard_normal((90, 700))
b = F[:, :40] @ rng.standard_normal(40) + rng.standard_normal(90)


def stop_after(steps):
    left = iter(range(steps))

    def callback(_):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return callback


def folds(**options):
    fit = solve_lasso_cv(F, b, count=12, folds=3, intercept=True, **options)
    return fit.errors, [result.x for result in fit.path], [*fit.scores[fit.best_index].values()]


JOBS = {
    "path": lambda **options: [[r.x for r in solve_lasso_path(F, b, count=12, **options)]],
    "folds": folds,
    "targets": lambda **o: [[r.x for r in solve_lasso_targets(F, np.c_[b, -b, 2 * b], 5, **o)]],
}


@pytest.mark.first_case
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize("share", [0.1, 0.7])
def test_a_resumed_job_gives_the_same_and_does_only_the_rest(tmp_path, job, layout, share):
    options, whole, rest = {"workers": 0, "tol": 1e-11, "layout": layout}, [], []
    expected = job(callback=whole.append, **options)
    options |= {"checkpoint": tmp_path / "run.npz", "resume": True}
    with pytest.raises(SolveInterrupted):
        job(callback=stop_after(int(share * len(whole))), **options)
    for found, true in zip(job(callback=rest.append, **options), expected, strict=True):
        np.testing.assert_allclose(found, true, rtol=1e-5, atol=1e-6)
    assert len(rest) <= (1.25 - share) * len(whole) + 3
    np.testing.assert_allclose(job(callback=stop_after(0), **options)[0], expected[0], 1e-5, 1e-6)


def test_results_are_restored_whole(tmp_path):
    options = {"workers": 0, "count": 3, "checkpoint": tmp_path / "run.npz", "resume": True}
    first, again = (solve_lasso_path(F, b, equal=(np.ones((1, 700)), [1]), **options) for _ in "12")
    for one, other in zip(first, again, strict=True):
        np.testing.assert_equal(vars(one) | {"workers": (), "job": other.job}, vars(other))


def test_rough_results_do_not_pass_for_exact_ones(tmp_path):
    options = {"workers": 0, "count": 4, "checkpoint": tmp_path / "run.npz", "algorithm": "fista"}
    assert max(result.gap for result in solve_lasso_path(F, b, tol=1e-2, **options)) > 1e-6
    assert max(result.gap for result in solve_lasso_path(F, b, resume=True, **options)) <= 1e-6


@pytest.mark.parametrize(
    "change",
    [{"count": 4}, {"folds": 2}, {"shuffle": True}, {"l1_ratio": 0.5}, {"standardize": True}],
    ids=str,
)
def test_another_job_is_refused(tmp_path, change):
    options = {"workers": 0, "count": 3, "ratio": 0.5, "checkpoint": tmp_path / "run.npz"}
    solve_lasso_cv(F, b, **options)
    with pytest.raises(InputError, match="different problem"):
        solve_lasso_cv(F, b, resume=True, **options | change)
    with pytest.raises(InputError, match="different problem"):
        solve_lasso_path(F, b, resume=True, **options)


def test_a_file_is_known_by_its_values_and_not_by_its_name(tmp_path, monkeypatch):
    monkeypatch.setattr(dense, "LARGE_ENTRIES", 1000)
    options = {"workers": 0, "checkpoint": tmp_path / "run.npz", "resume": True}

    def solve(values, name="F.npy"):
        np.save(tmp_path / name, values)
        return solve_lasso_path(tmp_path / name, b, [50, 20], **options)

    first, edited = solve(F), F.copy()
    options["callback"], edited[5, 600] = stop_after(0), 0
    assert solve(np.asfortranarray(F), "other.npy")[1].objective == first[1].objective
    assert solve_lasso_path(F, b, [50, 20], **options)[1].objective == first[1].objective
    for other in (edited, F[::-1], F[:, ::-1], 2 * F):
        with pytest.raises(InputError, match="different problem"):
            solve(other)


def test_an_earlier_master_gives_way_to_a_later_one(tmp_path):
    options = {"workers": 0, "checkpoint": tmp_path / "run.npz", "checkpoint_interval": 0}
    saved = []

    def take_over(_):
        solve_lasso(F, b, 5, resume=True, **options)
        saved.append(options["checkpoint"].read_bytes())

    with pytest.raises(SupersededError, match="a later run has taken over"):
        solve_lasso(F, b, 5, callback=take_over, **options)
    assert saved == [options["checkpoint"].read_bytes()]


def test_interrupted_folds_keep_the_weights_that_all_have_finished():
    options, steps = {"workers": 0, "count": 12, "folds": 3, "tol": 1e-11}, []
    solve_lasso_cv(F, b, callback=steps.append, **options)
    with pytest.raises(SolveInterrupted, match=r"\d+ of 12 weights were finished") as interrupt:
        solve_lasso_cv(F, b, callback=stop_after(len(steps) // 2), **options)
    fit = interrupt.value.partial
    assert 0 < len(fit.alphas) < 12
    theirs = LassoCV(alphas=fit.alphas, cv=3, fit_intercept=False, tol=1e-12, max_iter=10**5)
    np.testing.assert_allclose(fit.errors, theirs.fit(F, b).mse_path_, rtol=1e-5)


def test_folds_on_shards_of_rows_do_not_make_their_gram_matrices_again(tmp_path, monkeypatch):
    X, options = F[:, :30], {"workers": 0, "layout": "rows", "count": 5, "tol": 1e-10}
    options |= {"checkpoint": tmp_path / "run.npz", "resume": True}
    with pytest.raises(SolveInterrupted):
        solve_lasso_cv(X, b, callback=stop_after(0), **options)
    monkeypatch.delattr(Frame, "_ask_gram")
    fit = solve_lasso_cv(X, b, **options)
    theirs = LassoCV(alphas=fit.alphas, fit_intercept=False, tol=1e-12).fit(X, b)
    np.testing.assert_allclose(fit.errors, theirs.mse_path_, rtol=1e-6)
