"""Logistic and Poisson lassos, beside skglm, glum and adelie, as Markdown.

    python scripts/benchmarks/loss_peers.py [wide tall poisson] [--adelie PYTHON] [--scale SHARE]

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
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.methods import LOSSES

ACCURACY = 1e-6
SLOW_SECONDS = 12
GLUM_COLUMNS = 5000  # it keeps a dense Hessian of all columns
SHARES_OF_GAMMA = (1e-1, 3e-2, 1e-2, 1e-3, 1e-4, 1e-5)
ADELIE_TOLERANCES, ADELIE_STEPS = (1e-8, 1e-9, 1e-10, 1e-12), 5


def timed(function, *arguments, **options):
    started = perf_counter()
    value = function(*arguments, **options)
    return perf_counter() - started, value


def make_problem(loss, rows, columns):
    """Like Wide. The weight is a twentieth of the one at which x leaves zero."""
    F, b, _ = wide_lasso(rows, columns)
    rng, signal = np.random.default_rng(1), b / b.std()
    y = rng.random(rows) < expit(3 * signal) if loss == "logistic" else rng.poisson(np.exp(signal))
    at_zero = LOSSES[loss].derivative(np.zeros(rows), 1.0 * y)
    return F, 1.0 * y, 0.05 * np.abs(at_zero @ F).max()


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


def with_adelie(python, folder, gamma, tolerance):
    script = Path(__file__).with_name("adelie_fit.py")
    command = [python, script, folder, *map(str, (gamma, tolerance, ADELIE_STEPS))]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1]), np.load(Path(folder) / "x.npy")


def tune(fit, tolerances, error):
    """The loosest tolerance that is accurate enough, with its seconds and its error."""
    for tolerance in tolerances:
        seconds, x = fit(tolerance)
        if error(x) <= ACCURACY or seconds > 3 * SLOW_SECONDS:
            break
    return tolerance, [seconds], error(x)


def compare(name, loss, rows, columns, peers, args):
    F, y, gamma = make_problem(loss, *(max(20, int(args.scale * n)) for n in (rows, columns)))
    laid_out, small = np.asfortranarray(F), make_problem(loss, 200, 50)
    with tempfile.TemporaryDirectory() as folder:
        solve_lasso(*small, loss=loss)
        ours = partial(timed, solve_lasso, F, y, gamma, loss=loss)
        runs, fits = [ours()], {}
        result = runs[0][1]

        def error(x):
            value = LOSSES[loss].value(F @ x, y).sum() + gamma * np.abs(x).sum()
            return max(0.0, value / result.objective - 1)

        for peer, fit in peers.items():
            if peer == "glum" and F.shape[1] > GLUM_COLUMNS:
                square = 8 * F.shape[1] ** 2
                print(f"\nglum is left out, since its Hessian would take {square / 1e9:.1f} GB.")
                continue
            fit(np.asfortranarray(small[0]), *small[1:], loss, SHARES_OF_GAMMA[0])
            fits[peer] = partial(fit, laid_out, y, gamma, loss), SHARES_OF_GAMMA
        if args.adelie and loss == "logistic":
            np.save(Path(folder) / "F", laid_out)
            np.save(Path(folder) / "y", y)
            fits["adelie"] = partial(with_adelie, args.adelie, folder, gamma), ADELIE_TOLERANCES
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
PARTS = {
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
