"""Lassos under other losses and with groups, beside liblinear, skglm, glum and adelie.

    python scripts/benchmarks/loss_peers.py [PART ...] [--adelie PYTHON] [--scale SHARE]

It needs the ``peers`` extra. Ours is the whole call with its workers' start, to a proved gap of
1e-6, from a matrix in NumPy's default order. Peers get it in the order that they like best, off the
clock, and after a warm-up. A peer's tolerance is tightened until its objective is within 1e-6 of
the optimum, and that run is its first repeat. A peer that is slow is not repeated.
"""

import argparse
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy.special import expit
from tabulation import spread, table

from coded_runtime import solve_lasso
from coded_runtime.bench.problems import sparse_text, wide_lasso
from coded_runtime.methods import LOSSES

ACCURACY, CLASSES = 1e-6, 10
SLOW_SECONDS = 12
GLUM_COLUMNS = 5000  # it keeps a dense Hessian of all columns
SHARES_OF_GAMMA = (1e-1, 3e-2, 1e-2, 1e-3, 1e-4, 1e-5)
LIBLINEAR_TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
ADELIE_TOLERANCES, ADELIE_STEPS = (1e-8, 1e-9, 1e-10, 1e-12), 5


def timed(function, *arguments, **options):
    started = perf_counter()
    value = function(*arguments, **options)
    return perf_counter() - started, value


def make_problem(loss, rows, columns, group=1):
    """Like Wide. The weight is a twentieth of the one at which x leaves zero."""
    F, b, _ = wide_lasso(rows, columns)
    rng, signal, eta = np.random.default_rng(1), b / b.std(), np.zeros(rows)
    if loss == "multinomial":
        scores = F @ (rng.standard_normal((columns, CLASSES)) * (rng.random((columns, 1)) < 0.1))
        y = (2 * scores / scores.std() + rng.gumbel(size=scores.shape)).argmax(axis=1)
        eta = np.zeros((CLASSES, rows))
    elif loss == "logistic":
        y = rng.random(rows) < expit(3 * signal)
    else:
        y = rng.poisson(np.exp(signal)) if loss == "poisson" else b
    pulls = (LOSSES[loss].derivative(eta, 1.0 * y) @ F).T.reshape(columns // group, -1)
    return F, 1.0 * y, 0.05 * np.sqrt((pulls**2).mean(axis=1)).max()


def with_liblinear(F, y, gamma, loss, tolerance):
    from sklearn.linear_model import LogisticRegression

    settings = {"solver": "liblinear", "fit_intercept": False, "max_iter": 1000, "random_state": 0}
    model = LogisticRegression(C=1 / gamma, l1_ratio=1, tol=tolerance, **settings)
    return timed(lambda: model.fit(F, y).coef_.ravel())


def with_skglm(F, y, gamma, loss, share):
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    alpha, logistic = gamma / len(y), loss == "logistic"
    solver = solvers.ProxNewton(tol=share * alpha, max_iter=200, fit_intercept=False)
    datafit = datafits.Logistic() if logistic else datafits.Poisson()
    model = GeneralizedLinearEstimator(datafit, penalties.L1(alpha), solver)
    return timed(lambda: model.fit(F, y).coef_.ravel())


def with_glum(F, y, gamma, loss, share):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family="binomial" if loss == "logistic" else loss,
        alpha=gamma / len(y),
        l1_ratio=1,
        fit_intercept=False,
        gradient_tol=10 * share * gamma / len(y),  # it sums over the columns
        max_iter=200,
    )
    return timed(lambda: model.fit(F, y).coef_)


def with_adelie(python, folder, loss, gamma, group, tolerance):
    script = Path(__file__).with_name("adelie_fit.py")
    command = [python, script, folder, loss, *map(str, (gamma, tolerance, ADELIE_STEPS, group))]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1]), np.load(Path(folder) / "x.npy")


def tune(fit, tolerances, error):
    """The loosest tolerance that is accurate enough, with its seconds and its error."""
    for tolerance in tolerances:
        seconds, x = fit(tolerance)
        if error(x) <= ACCURACY or seconds > 3 * SLOW_SECONDS:
            break
    return tolerance, [seconds], error(x)


def compare(name, loss, rows, columns, peers, args, group=None, text_gamma=None):
    """Under ``group``, so many neighbouring columns enter together, with all their classes."""
    shape, size = [max(20, int(args.scale * n)) // 10 * 10 for n in (rows, columns)], group or 1
    if text_gamma:
        (F, y), gamma = sparse_text(*shape), text_gamma
    else:
        F, y, gamma = make_problem(loss, *shape, size)
    laid_out, small = F if text_gamma else np.asfortranarray(F), make_problem(loss, 200, 50)
    with tempfile.TemporaryDirectory() as folder:
        solve_lasso(*small, loss=loss)
        groups = np.arange(shape[1]) // group if group else None
        ours = partial(timed, solve_lasso, F, y, gamma, loss=loss, groups=groups)
        runs, fits = [ours()], {}
        result = runs[0][1]

        def error(x):
            x, blocks = x.reshape(result.x.shape), x.reshape(shape[1] // size, -1)
            penalty = np.linalg.norm(blocks, axis=1).sum() * blocks.shape[1] ** 0.5
            value = LOSSES[loss].value((F @ x).T, y).sum() + gamma * penalty
            return max(0.0, value / result.objective - 1)

        for peer, fit in peers.items():
            if peer == "glum" and F.shape[1] > GLUM_COLUMNS:
                square = 8 * F.shape[1] ** 2
                print(f"\nglum is left out, since its Hessian would take {square / 1e9:.1f} GB.")
                continue
            fit(np.asfortranarray(small[0]), *small[1:], loss, SHARES_OF_GAMMA[0])
            fits[peer] = (
                partial(fit, laid_out, y, gamma, loss),
                LIBLINEAR_TOLERANCES if text_gamma else SHARES_OF_GAMMA,
            )
        if args.adelie and loss != "poisson" and not text_gamma:
            np.save(Path(folder) / "F", laid_out)
            np.save(Path(folder) / "y", y)
            fits["adelie"] = (
                partial(with_adelie, args.adelie, folder, loss, gamma, size),
                ADELIE_TOLERANCES,
            )
        tuned = {peer: tune(*each, error) for peer, each in fits.items()}
        for _ in range(args.repeats - 1):
            runs.append(ours())
            for peer, (tolerance, seconds, _) in tuned.items():
                if seconds[0] < SLOW_SECONDS:
                    seconds.append(fits[peer][0](tolerance)[0])
    assert all(result.converged for _, result in runs)
    own = [seconds for seconds, _ in runs]
    lines = [["Ours", "1e-06", spread(own), "1", f"at most {result.gap:.0e}"]]
    for peer, (tolerance, seconds, excess) in tuned.items():
        ratio = f"{np.median(own) / np.median(seconds):.2f}"
        lines.append([peer, f"{tolerance:g}", spread(seconds), ratio, f"{excess:.0e}"])
    about = (
        f"{name}, {F.shape[0]:,} x {F.shape[1]:,}, {loss}, 4 workers, by {result.layout}: "
        f"{spread([sum(r.rounds.values()) for _, r in runs])} rounds, "
        f"{np.count_nonzero(result.x)} non-zeros."
    )
    table(about, ["Solver", "Tolerance", "Seconds", "Ours over theirs", "Objective error"], lines)


PEERS = {"skglm": with_skglm, "glum": with_glum}
TEXT = {"liblinear": with_liblinear}
PARTS = {
    "small-text": partial(compare, "Text", "logistic", 4000, 10_000, TEXT, text_gamma=1e-3),
    "large-text": partial(compare, "Text", "logistic", 20_000, 50_000, TEXT, text_gamma=1 / 30),
    "classes": partial(compare, "Ten classes", "multinomial", 200_000, 500, {}, group=1),
    "groups": partial(compare, "Wide, in groups of 10", "squared", 2000, 50_000, {}, group=10),
    "wide": partial(compare, "Wide", "logistic", 2000, 50_000, PEERS),
    "tall": partial(compare, "Tall", "logistic", 200_000, 500, PEERS),
    "poisson": partial(compare, "Tall", "poisson", 200_000, 500, {"glum": with_glum}),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="of the rows and of the columns")
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter that has adelie")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)}")
    warnings.simplefilter("ignore", DeprecationWarning)
    for part in arguments.parts or PARTS:
        PARTS[part](arguments)
