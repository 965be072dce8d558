"""The problems and calls whose outcome under each release is kept in ``stored/``."""

import json
from pathlib import Path

import numpy as np
from scipy import sparse

from coded_runtime import Simulator, solve_lasso, solve_qp

STORED = Path(__file__).parent / "stored"
RELEASES = FIRST, SECOND = "df3aa30", "163fa11"
GAMMA = 0.004

# The command that wrote each stored document.
DOCUMENTS = {
    "report": "solve lasso table.csv --target y --gamma 0.004 --intercept --config 0,0,6,32 "
    "--schedule 6:20,full --tol 1e-3",
    "plan": "plan F.npy --workers 4 --delay exp:0.005 --scheme anchored",
    "bench-latency": "bench latency --workers 2 --rounds 6 --delay exp:0.002 --trace trace.csv",
    "bench-solve": "bench solve F.npy b.npy --gamma 0.004 --simulate --workers 4 --repeats 1 "
    "--schemes uncoded,sequential --tol 1e-2",
    "path": "solve lasso F.npy b.npy --cv 3 --count 3 --ratio 0.3",
}


def stored_json(name, release=FIRST):
    return json.loads((STORED / release / f"{name}.json").read_text())


def of_every_release(name):
    """The entries of each release's file, under keys that begin with the release."""
    return {
        f"{release} {key}": entry
        for release in RELEASES
        for key, entry in stored_json(name, release).items()
    }


def arrays():
    """F and b are multiples of 2^-10, so H and h have the same bits under any BLAS."""
    with np.load(STORED / "problem.npz") as problem:
        F, b = problem["F"].astype(float), problem["b"].astype(float)
    return {"F": F, "b": b, "H": F.T @ F + np.eye(F.shape[1]) / 64, "h": -F.T @ b}


def thinned(F):
    """The largest fifth of the entries, as a sparse matrix."""
    return sparse.csr_array(F * (abs(F) > np.quantile(abs(F), 0.8)))


def write_inputs(folder):
    """The files that the stored commands speak of."""
    data = arrays()
    for stem, array in data.items():
        np.save(folder / f"{stem}.npy", array)
    header = ",".join([*(f"f{column}" for column in range(data["F"].shape[1])), "y"])
    table = np.column_stack([data["F"], data["b"]])
    np.savetxt(folder / "table.csv", table, "%.17g", ",", header=header, comments="")


def solve(problem, **options):
    """Solve a named problem, by default on four simulated workers."""
    F, b, H, h = arrays().values()
    options.setdefault("cluster", Simulator(4, delay="exp:0.01", seed=1))
    if problem == "qp":
        return solve_qp(H, h, lower=0, upper=1, **options)
    if problem == "weighted":
        rows, columns = (1 + np.arange(count) % 3 for count in F.shape)
        terms = {"intercept": True, "l2": 0.01, "lower": -1, "upper": 1, "sample_weight": rows}
        return solve_lasso(F, b, GAMMA * columns, **terms, **options)
    return solve_lasso({"dense": F, "sparse": thinned(F)}[problem], b, GAMMA, **options)
