"""The problems and calls whose outcome under each release is kept in ``stored/``."""

import json
from pathlib import Path

import numpy as np
from scipy import sparse

import coded_runtime
from coded_runtime import Simulator, solve_lasso, solve_qp
from coded_runtime.io.problems import ReadOptions

STORED = Path(__file__).parent / "stored"
RELEASES = FIRST, SECOND, THIRD = "df3aa30", "163fa11", "5d61de6"
GAMMA = 0.004
TIGHT = 1e-9  # a tolerance at which two plans find nearly the same x

# The command that wrote each stored document.
DOCUMENTS = {
    "report": "solve lasso table.csv --target y --gamma 0.004 --intercept --config 0,0,6,32 "
    "--schedule 6:20,full --tol 1e-3",
    "plan": "plan F.npy --workers 4 --delay exp:0.005 --scheme anchored",
    "bench-latency": "bench latency --workers 2 --rounds 6 --delay exp:0.002 --trace trace.csv",
    "bench-solve": "bench solve F.npy b.npy --gamma 0.004 --simulate --workers 4 --repeats 1 "
    "--schemes uncoded,sequential --tol 1e-2",
    "path": "solve lasso F.npy b.npy --cv 3 --count 3 --ratio 0.3",
    "report-constrained": "solve qp H.npy h.npy --lower 0 --equal 1 1 --between 1 none 2",
    "path-logistic": "solve lasso mixed.csv --target sick --loss logistic --one-hot --missing mean "
    "--intercept --cv 3 --shuffle --one-se --count 2 --ratio 0.3",
}
SINCE = {"path": SECOND, "report-constrained": THIRD, "path-logistic": THIRD}
# The third release's encoded folders: a key of ``sources``, and the options of ``encode``.
FOLDERS = {
    "dense": ("float64", {}),
    "by-column": ("fortran", {"redundancy": 2}),
    "uncoded": ("float64", {"redundancy": 1, "workers": 2}),
    "float32": ("float32", {}),
    "float16": ("float16", {}),
    "int8": ("int8", {}),
    "int8-coded": ("int8", {"redundancy": 1.5}),
    "bool": ("bool", {}),
    "sparse": ("sparse", {}),
    "genotypes": ("genotypes", {}),
    "rows": ("float64", {"layout": "rows"}),
    "rows-int8": ("int8", {"layout": "rows", "redundancy": 3}),
    "rows-sparse": ("sparse", {"layout": "rows"}),
    "rows-genotypes": ("genotypes", {"layout": "rows"}),
    "labelled": (
        "float64",
        {"names": [f"f{i}" for i in range(14)], "labels": {"id": [f"s{i}" for i in range(11)]}},
    ),
}


def stored_json(name, release=FIRST):
    return json.loads((STORED / release / f"{name}.json").read_text())


def releases_with(document):
    return RELEASES[RELEASES.index(SINCE.get(document, FIRST)) :]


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


def samples():
    """A tall X, with a target for each loss. Like F, they have the same bits everywhere."""
    F = arrays()["F"]
    columns = np.round(16 * F.T / 2 ** np.round(np.log2(F.std()))) / 16
    X, noise = columns[:, :14], columns[:, 20]
    y = X[:, 0] - X[:, 1] / 2 + X[:, 2] / 4 + noise
    return X, {"squared": y, "logistic": 1.0 * (y > 0), "poisson": np.floor(np.maximum(y + 2, 0))}


def calls(X):
    """Genotypes, of which a few are missing."""
    return np.where(16 * X % 13 == 0, np.nan, np.digitize(X, [-0.5, 0.5]))


def sources():
    """Small matrices of each kind that a folder can hold."""
    X = np.ascontiguousarray(samples()[0][:11])
    found = {name: (16 * X).astype(name) for name in ("float64", "float32", "float16", "int8")}
    filled = np.where(np.isnan(calls(X)), np.nanmean(calls(X), axis=0), calls(X))
    others = {"fortran": np.asfortranarray(X), "bool": X > 0, "sparse": thinned(X)}
    return found | others | {"genotypes": filled}


def write_study(stem, genotypes, phenotype):
    """PLINK's three files."""
    rows, variants = genotypes.shape
    codes = np.array([3, 2, 0, 1])[np.nan_to_num(genotypes.T, nan=3).astype(int)]
    codes = np.pad(codes, [(0, 0), (0, -rows % 4)]).reshape(variants, -1, 4) @ [1, 4, 16, 64]
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + codes.astype("u1").tobytes())
    stem.with_suffix(".bim").write_text(
        "".join(f"1 rs{i} 0 {i + 1} A G\n" for i in range(variants))
    )
    people = (f"f{i} p{i} 0 0 0 {value}\n" for i, value in enumerate(phenotype))
    stem.with_suffix(".fam").write_text("".join(people))


def mixed_table():
    """The lines of a table with labels, numbers, categories, gaps and a target for each loss."""
    X, y = samples()
    yield "id,dose,age,site,sex,smokes,exposure,y,sick,visits\n"
    for i, x in enumerate(X):
        site = "" if i % 11 == 3 else ("east", "north", "west")[np.digitize(x[1], [-0.5, 0.5])]
        words = site, "fm"[int(x[2] > 0)], ("no", "yes")[int(x[6] > 0)]
        targets = y["squared"][i], ("healthy", "ill")[int(y["logistic"][i])], y["poisson"][i]
        cells = f"s{i}", "" if i % 7 == 2 else x[0], x[3], *words, i % 4 / 4, *targets
        yield ",".join(map(str, cells)) + "\n"


def write_inputs(folder):
    """The files that the stored commands speak of."""
    data = arrays()
    for stem, array in data.items():
        np.save(folder / f"{stem}.npy", array)
    header = ",".join([*(f"f{column}" for column in range(data["F"].shape[1])), "y"])
    table = np.column_stack([data["F"], data["b"]])
    np.savetxt(folder / "table.csv", table, "%.17g", ",", header=header, comments="")
    np.savetxt(folder / "new.csv", table[-8:], "%.17g", ",", header=header, comments="")
    (folder / "mixed.csv").write_text("".join(mixed_table()))


def solve(problem, **options):
    """Solve a named problem, by default on four simulated workers."""
    F, b, H, h = arrays().values()
    options.setdefault("cluster", Simulator(4, delay="exp:0.01", seed=1))
    if problem.startswith("tall"):
        return _solve_tall(*problem.split()[1:], **options)
    if problem == "constrained qp":
        rows = {"equal": (np.ones(60), 1), "between": (F[:3], -0.001, 0.001)}
        return solve_qp(H, h, lower=0, **rows, **options)
    if problem == "free qp":
        return solve_qp(H, h, **options)
    if problem == "qp":
        return solve_qp(H, h, lower=0, upper=1, **options)
    if problem == "weighted":
        rows, columns = (1 + np.arange(count) % 3 for count in F.shape)
        terms = {"intercept": True, "l2": 0.01, "lower": -1, "upper": 1, "sample_weight": rows}
        return solve_lasso(F, b, GAMMA * columns, **terms, **options)
    return solve_lasso({"dense": F, "sparse": thinned(F)}[problem], b, GAMMA, **options)


def _solve_tall(loss, *traits, function="solve_lasso", **options):
    """The problem "tall LOSS", which any of the traits below may follow."""
    X, targets = samples()
    y, cycle = targets[loss], np.arange(len(X)) % 4
    terms = {
        "weighted": {"sample_weight": 1 + cycle},
        "offset": {"offset": cycle / 4},
        "constrained": {"equal": (np.ones(14), 0.5), "between": (np.eye(14)[:2] + 1, None, 0.625)},
        "factors": {"penalty_factor": 0.5 + np.arange(14) % 3},
        "sparse": {},
    }
    for trait in traits:
        options |= terms[trait]
    if function in ("solve_lasso", "solve_lasso_targets"):
        options.setdefault("alpha", 0.02)
    y = np.column_stack([y, y[::-1]]) if function == "solve_lasso_targets" else y
    X = thinned(X) if "sparse" in traits else X
    return getattr(coded_runtime, function)(X, y, loss=loss, intercept=True, **options)


def answer(found):
    """What a solve, a path or a cross-validation found, whichever plan it ran under."""
    if hasattr(found, "errors"):
        numbers = ("alphas", "gammas", "errors", "standard_errors", "best_index", "one_se_index")
        scores = {str(index): each for index, each in found.scores.items()}
        fields = {name: np.asarray(getattr(found, name)).tolist() for name in numbers}
        return fields | {"scores": scores, "path": answer(found.path)}
    if isinstance(found, list):
        return {str(index): answer(result) for index, result in enumerate(found)}
    numbers = ("status", "loss", "gamma", "objective", "intercept", "multipliers")
    fields = {name: np.asarray(getattr(found, name)).tolist() for name in numbers}
    return fields | {"x": np.round(found.x, 6).tolist()}


def evaluation(model, rows, covariates=None):
    """What the model in a file says of new rows, whose files lie beside it. A gap is None."""
    options = (
        ReadOptions(covariates=str(model.with_name(covariates))) if covariates else ReadOptions()
    )
    found = coded_runtime.load_model(model).evaluate(model.with_name(rows), options=options)
    fields = {name: getattr(found, name) for name in ("labels", "scores", "scored_rows")}
    for name in ("mean", "linear"):
        fields[name] = [None if np.isnan(each) else each for each in getattr(found, name).tolist()]
    return fields
