"""Narrow values, genotypes and sparse files, as Markdown.

    python scripts/benchmarks/formats.py [narrow genotypes cells] [--adelie PYTHON]

It needs the ``formats`` extra, Linux, and 12 GB of both memory and TMPDIR. Every time is a whole
call with the start of its four workers, and files are in the page cache. Solvers take turns.
"""

import argparse
import json
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path
from time import perf_counter

import numpy as np
from peak_memory import measured, report
from scipy import sparse
from tabulation import spread, table

import coded_runtime as cr
from coded_runtime.arrays import pieces
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.runtime.rounds.activity import tallying

SETTINGS = [[1e-7, 2], [1e-5, 2]]
MEMORY = ["Anonymous MB", "Resident MB"]


def narrow(folder, args):
    """The first turn is a warm-up."""
    F, b, gamma = wide_lasso(2000 // args.shrink, 50_000 // args.shrink)
    rows = []
    for name, values, weight in (
        ("float32", F.astype("f4"), gamma),
        ("float32, Fortran order", F.astype("f4", order="F"), gamma),
        ("int8", np.rint(20 * F).clip(-127, 127).astype("i1"), 20 * gamma),
    ):
        seconds, results, wide = defaultdict(list), {}, values.astype(float)
        for turn in range(2 + 2 * args.repeats):
            for kind, matrix in (("own", values), ("wide", wide))[:: (-1) ** turn]:
                started = perf_counter()
                results[kind] = cr.solve_lasso(matrix, b, weight)
                seconds[kind] += [perf_counter() - started] * bool(turn)
        own = results["own"]
        assert own.converged
        assert own.spare_workers == 1
        times = map(spread, (*seconds.values(), np.divide(seconds["own"], seconds["wide"])))
        apart = abs(own.objective / results["wide"].objective - 1)
        rows.append([name, f"{own.storage * 8 / values.itemsize:.2f}", *times, f"{apart:.0e}"])
    heads = ["Bytes over the source's", "Seconds", "In float64", "Ratio", "Objectives apart"]
    table(f"Wide, {F.shape[0]:,} x {F.shape[1]:,}, from memory", ["Values", *heads], rows)


def master(path, ratio):
    """What a measured process does: a path of 20 weights down to ``ratio`` of the largest."""
    path = Path(path)
    b, started = np.load(path.with_name("b.npy")), perf_counter()
    with tallying() as tally:
        F = cr.open_matrix(path, missing="mean") if path.suffix == ".bed" else path
        fits = cr.solve_lasso_path(F, b, count=20, ratio=ratio, intercept=True)
    seconds = perf_counter() - started
    assert all(fit.converged for fit in fits)
    np.save(path.with_name("ours.npy"), [fit.x for fit in fits])
    np.save(path.with_name("gammas.npy"), [fit.gamma for fit in fits])
    report(seconds, tally.records()[0].rounds, fits[-1].layout, fits[-1].storage)


def last_gap(bands, b, folder):
    """The relative duality gap of our last fit. ``bands()`` gives the columns, a few at a time."""
    x, gamma = np.load(folder / "ours.npy")[-1], np.load(folder / "gammas.npy")[-1]
    residual = b - sum(values @ x[columns] for columns, values in bands(np.flatnonzero(x)))
    residual -= residual.mean()
    pull = max(np.abs(residual @ values).max() for _, values in bands(np.arange(len(x))))
    primal = residual @ residual / 2 + gamma * np.abs(x).sum()
    dual = residual * min(1.0, gamma / pull)
    return (primal - b @ dual + dual @ dual / 2) / primal


def write_genotypes(folder, samples, variants):
    """Minor alleles have frequencies of 0.05 to 0.5, and are linked in blocks of ten variants.

    1% of the calls are missing. 100 variants explain half of the target's variance.
    """
    from bed_reader import to_bed

    rng, calls = np.random.default_rng(0), np.zeros((variants, samples), "i1")

    def draw(*shape):
        return np.frombuffer(rng.bytes(np.prod(shape)), "u1").reshape(shape)

    for block in np.split(calls, variants // 10):
        limits = rng.integers(13, 128, (10, 1), "u1")
        for _ in range(2):
            own = draw(10, samples)
            block += np.where(own % 4 == 0, own, draw(samples)) < limits
    causal = calls[rng.choice(variants, 100, replace=False)]
    signal = rng.standard_normal(100) / causal.std(axis=1) @ causal
    np.save(folder / "b.npy", b := signal / signal.std() + rng.standard_normal(samples))
    for band in pieces(variants, samples):
        calls[band].put(rng.integers(0, calls[band].size, calls[band].size // 100), -127)
    np.save(folder / "calls.npy", calls.T)
    to_bed(folder / "g.bed", calls.T)
    return b


def genotypes(folder, args):
    from bed_reader import open_bed

    def adelie(*settings):
        script = Path(__file__).with_name("adelie_genotypes.py")
        command = [args.adelie, script, folder, *map(str, settings)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])

    def bands(columns):
        for span in pieces(len(columns), len(b), 1 << 23):
            values = bed.read(np.s_[:, columns[span]], "float64")
            gaps = np.isnan(values)
            values[gaps] = 0
            values += gaps * (values.sum(axis=0) / (~gaps).sum(axis=0))
            yield columns[span], values

    def objectives(models):
        used = np.flatnonzero(models.any(axis=0))
        residuals = b[:, np.newaxis] - sum(values @ models[:, own].T for own, values in bands(used))
        return len(b) * residuals.var(axis=0) / 2 + gammas * np.abs(models).sum(axis=1)

    shape = 20_000 // args.shrink, 200_000 // args.shrink
    b, bed = write_genotypes(folder, *shape), open_bed(folder / "g.bed")
    converting = args.adelie and adelie()
    (folder / "calls.npy").unlink()
    runs, seconds, excess = [], defaultdict(list), {}
    for _ in range(args.repeats):
        runs.append(measured(__file__, str(folder / "g.bed"), args.ratio))
        gammas, ours = np.load(folder / "gammas.npy"), np.load(folder / "ours.npy")
        for tolerance, threads in args.settings if args.adelie else ():
            name = f"adelie, tol {tolerance:g}, {threads} thread{'s' * (threads > 1)}"
            seconds[name].append(adelie(tolerance, threads))
            excess[name] = (objectives(np.load(folder / "x.npy")) / objectives(ours) - 1).max()
    taken, rounds, _, storage, resident, anonymous = zip(*runs, strict=True)
    rows = [["Ours", spread(taken), "", "", spread(anonymous), spread(resident)]]
    for name, times in seconds.items():
        ratios = spread(np.divide(taken, times))
        rows.append([name, spread(times), ratios, f"{excess[name]:.0e}", "", ""])
    title = f"{shape[0]:,} samples x {shape[1]:,} variants, 20 weights down to {args.ratio:g}"
    table(title, ["Solver", "Seconds", "Ours over it", "Objective above ours", *MEMORY], rows)
    print(
        f"\nOurs took {max(rounds)} rounds, to {np.count_nonzero(ours[-1])} non-zeros at a gap of "
        f"{last_gap(bands, b, folder):.0e}, and stored {32 * storage[0]:.3f} times the file."
    )
    if converting:
        print(f"adelie's own file took another {converting:.1f} s to write.")


def draw_cells(cells, genes, entries, skew):
    """Log counts. A gene's share of the entries is lognormal, with this deviation of its log."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, skew, genes)
    for _ in range(50):
        shares = np.minimum(shares * entries / cells / shares.sum(), 1.0)
    counts = rng.binomial(cells, shares)
    rows = np.concatenate([rng.choice(cells, n, False, shuffle=False).astype("i4") for n in counts])
    data = np.log1p(rng.geometric(0.4, len(rows)), dtype="f4")
    X = sparse.csc_matrix((data, rows, np.r_[0, counts.cumsum()]), (cells, genes))
    signal = X[:, rng.choice(genes, 100, False, shares / shares.sum())] @ rng.standard_normal(100)
    return X.tocsr(), signal / signal.std() + rng.standard_normal(cells)


def cells(folder, args):
    import anndata

    rows, entries = [], 10**8 // args.shrink**2
    for height, width, skew, form in (
        (200_000, 20_000, 2.0, "csr"),
        (200_000, 20_000, 2.0, "csc"),
        (200_000, 20_000, 0.0, "csr"),
        (20_000, 200_000, 2.0, "csr"),
    ):
        X, b = draw_cells(height // args.shrink, width // args.shrink, entries, skew)
        anndata.AnnData(X.asformat(form)).write_h5ad(path := folder / "cells.h5ad")
        np.save(folder / "b.npy", b)
        runs = [measured(__file__, str(path), args.ratio) for _ in range(args.repeats)]
        seconds, rounds, layout, _, resident, anonymous = zip(*runs, strict=True)
        gap = last_gap(lambda columns, X=X: [(columns, X[:, columns].astype(float))], b, folder)
        case = f"{X.shape[0]:,} x {X.shape[1]:,}, {'skewed' if skew else 'even'}, {form.upper()}"
        found = f"{layout[0]}, {max(rounds)}", np.count_nonzero(np.load(folder / "ours.npy")[-1])
        rows.append([case, *found, f"{gap:.0e}", *map(spread, (seconds, anonymous, resident))])
    heads = ["Cells x genes", "Layout, rounds", "Non-zeros", "Gap", "Seconds", *MEMORY]
    table(f"AnnData with {entries:,} entries, 20 weights down to {args.ratio:g}", heads, rows)


def main():
    parts = {part.__name__: part for part in (narrow, genotypes, cells)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="narrow, genotypes or cells (default: all)")
    add("--repeats", type=int, default=3)
    add("--shrink", type=int, default=1, help="divide rows and columns by this")
    add("--ratio", type=float, default=0.1, help="a path's last weight over its first")
    add("--adelie", metavar="PYTHON", help="an interpreter that has adelie")
    add("--settings", type=json.loads, default=SETTINGS, help="adelie's tolerances and threads")
    add("--master", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.master:
        master(*args.master)
        return
    if unknown := set(args.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)!r}")
    for name in args.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), args)


if __name__ == "__main__":
    main()
