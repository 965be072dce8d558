"""Time programmes with linear constraints beside OSQP and Clarabel, and count an SVM's rounds.

Ours runs on a local pool of four workers that has already started. Times are seconds on the wall:
the median and the range of the repeats. An error is the objective's, relative to Clarabel's.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import osqp
from scipy import sparse

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))

from coded_runtime import Cluster, solve_qp  # noqa: E402
from tests.constrained import by_clarabel, chain, market, with_slacks  # noqa: E402

SVM = """
import json, numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel
from coded_runtime import Simulator, solve_qp
X, labels = load_digits(return_X_y=True)
K, rounds = rbf_kernel(X, gamma=1 / (64 * X.var())), {}
for name, y in {"odd digits": labels % 2, "eights": labels == 8}.items():
    for C in (1, 10):
        s = 2.0 * y - 1
        H, h = np.outer(s, s) * K, -np.ones(len(s))
        result = solve_qp(H, h, lower=0, upper=C, equal=(s, 0), cluster=Simulator(8))
        assert result.converged
        rounds[f"{name}, C = {C}"] = sum(result.rounds.values())
print(json.dumps(rounds))
"""


def with_bounds(A, low, high, lower, upper):
    rows = sparse.vstack([sparse.csr_array(A), sparse.eye_array(len(lower))], "csc")
    return rows, np.append(low, lower), np.append(high, upper)


def osqp_solver(P, q, A, low, high, eps, **tuned):
    solver = osqp.OSQP()
    settings = {"eps_abs": eps, "eps_rel": eps, "polishing": True, "max_iter": 200_000} | tuned
    P, A = sparse.csc_matrix(sparse.triu(P)), sparse.csc_matrix(A)
    solver.setup(P, q, A, low, high, verbose=False, **settings)
    return solver


def objective(result):
    assert result.converged, result.message
    return result.objective


def single(cluster, H, h, A, low, high, lower, upper):
    terms = {"lower": lower, "upper": upper, "between": (A, low, high), "cluster": cluster}
    whole = (H, h, *with_bounds(A, low, high, lower, upper))
    return {
        "ours": lambda: objective(solve_qp(H, h, **terms)),
        "Clarabel": lambda: by_clarabel(*whole, 1e-9).obj_val,
        "OSQP": lambda eps: osqp_solver(*whole, eps).solve(raise_error=False).info.obj_val,
    }


def frontier(cluster, assets, points):
    """The peers get the factor form, which is far quicker for them than the dense covariance."""
    loadings, own, returns = market(assets, 20, 0)
    H, factors = loadings @ loadings.T + np.diag(own), loadings.shape[1]
    targets = np.linspace(np.median(returns), returns.max(), points + 1)[:-1]
    rows, targets = np.vstack([returns / returns.std(), np.ones(assets)]), targets / returns.std()

    def ours():
        with cluster.prepare(H) as data:
            h = np.zeros(assets)
            return [objective(solve_qp(data, h, lower=0, equal=(rows, [t, 1]))) for t in targets]

    P, q = sparse.diags_array(np.append(own, np.ones(factors))), np.zeros(assets + factors)
    blocks = [
        [rows, None],
        [loadings.T, -sparse.eye_array(factors)],
        [sparse.eye_array(assets), None],
    ]
    A = sparse.block_array(blocks, format="csc")

    def limits(target):
        fixed = np.append([target, 1], np.zeros(factors))
        return np.append(fixed, np.zeros(assets)), np.append(fixed, np.full(assets, np.inf))

    def by_osqp(eps):
        """Each point starts from the last. Of the settings tried, these got most points right."""
        tuned = {"max_iter": 20_000, "scaling": 0, "adaptive_rho": False, "rho": 3.0}
        in_percent = [[100 * side for side in limits(target)] for target in targets]
        solver, found = osqp_solver(P, q, A, *in_percent[0], eps, **tuned), []
        for low, high in in_percent:
            solver.update(l=low, u=high)
            found.append(solver.solve(raise_error=False).info.obj_val / 100**2)
        return found

    return {
        "ours": ours,
        "Clarabel": lambda: [
            by_clarabel(100 * P, q, A, *limits(t), 1e-9).obj_val / 100 for t in targets
        ],
        "OSQP": by_osqp,
    }


def compare(name, solvers, repeats):
    """OSQP gets the loosest tolerance at which most of its answers are right to 1e-6."""
    best = np.array(solvers["Clarabel"]())

    def error(found):
        return np.abs(found / best - 1)

    tunable = solvers.pop("OSQP")
    eps = max((1e-3, 1e-4, 1e-5, 1e-6), key=lambda eps: np.sum(error(tunable(eps)) <= 1e-6))
    solvers[f"OSQP, eps {eps:g}, polished"] = lambda: tunable(eps)
    for solver, run in solvers.items():
        times = []
        for _ in range(repeats):
            started, found = time.perf_counter(), run()
            times.append(time.perf_counter() - started)
        spread = f"{np.median(times):.3g} ({min(times):.3g} to {max(times):.3g})"
        right = f"; {np.sum(error(found) <= 1e-6)} right" * (best.size > 1)
        print(f"| {name} | {solver} | {spread} | {error(found).max():.0e}{right} |", flush=True)


def svm_rounds(tree):
    where = {"cwd": tree, "env": os.environ | {"PYTHONPATH": str(tree)}}
    return json.loads(subprocess.check_output([sys.executable, "-c", SVM], **where))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=2000)
    parser.add_argument("--points", type=int, default=50)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--against", default="9b60657", help="the commit for the SVM's rounds")
    parser.add_argument("--dualc1", type=Path, default=ROOT.parent / "shared/data/dualc1.npz")
    args = parser.parse_args()
    problems = {}
    if args.dualc1.exists():
        data = np.load(args.dualc1)
        given = [data[name] for name in ("H", "h", "A", "low", "high", "lower", "upper")]
        problems = {"DUALC1 with between": given, "DUALC1 with slacks": with_slacks(*given)}
    problems |= {f"Sparse chain, {size:,} variables": chain(size) for size in (699, 19_999)}
    print("| Problem | Solver | Seconds | Error |\n|" + " --- |" * 4)
    with Cluster.local(4) as cluster:
        solve_qp(np.eye(2), np.ones(2), equal=([1, 1], 1), cluster=cluster)
        for name, problem in problems.items():
            compare(name, single(cluster, *problem), args.repeats)
        name = f"Frontier, {args.points} points on {args.assets:,} assets"
        compare(name, frontier(cluster, args.assets, args.points), args.repeats)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", args.against, "coded_runtime"], cwd=ROOT
        )
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        before, now = svm_rounds(folder), svm_rounds(ROOT)
    print(f"\n| Kernel SVM on 1,797 digits | Rounds | At {args.against} |\n|" + " --- |" * 3)
    for name, rounds in now.items():
        print(f"| {name} | {rounds} | {before[name]} |")


if __name__ == "__main__":
    main()
