"""A lasso from a Parquet folder, beside Spark and H2O, as Markdown.

    unshare --net sh -c 'ip link set lo up; python big_data_peers.py --peers PYTHON'

PYTHON has pyspark and h2o, and the machine has Java and OpenBLAS. Both look for others, so it only
runs where loopback is the only interface. Each peer has all the cores, and its start is off the
clock. Its first fit includes reading the folder, and its second has the table in memory. Our first
fit includes the start of four workers, and our second finds its chunks in their caches.
"""

import argparse
import json
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from tabulation import spread, table

ALPHAS = {"squared": 0.1, "logistic": 0.005}
TARGETS = {"squared": "y", "logistic": "positive"}


def ours(folder, loss):
    from coded_runtime import Cluster, solve_lasso
    from coded_runtime.io.problems import ReadOptions, read_regression

    other = tuple(set(TARGETS.values()) - {TARGETS[loss]})
    started = perf_counter()
    with Cluster.local(4, join_timeout=0) as cluster:
        for _ in range(2):
            data = read_regression(folder, target=TARGETS[loss], options=ReadOptions(ignore=other))
            options = {"alpha": ALPHAS[loss], "intercept": True, "loss": loss, "cluster": cluster}
            result = solve_lasso(data.features, data.target, **options)
            yield perf_counter() - started, result.intercept, result.x.tolist()
            started = perf_counter()


def spark(folder, loss):
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import LinearRegression
    from pyspark.sql import SparkSession

    settings = {"spark.driver.memory": "10g", "spark.ui.enabled": "false"}
    settings |= {"spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1"}
    session = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
    started, frame = perf_counter(), session.read.parquet(folder)
    features = [name for name in frame.columns if name not in TARGETS.values()]
    frame = VectorAssembler(inputCols=features, outputCol="features").transform(frame)
    frame = frame.select("features", TARGETS[loss]).cache()
    kind = LinearRegression if loss == "squared" else LogisticRegression
    options = {"elasticNetParam": 1.0, "standardization": False, "maxIter": 1000}
    for _ in range(2):
        model = kind(labelCol=TARGETS[loss], regParam=ALPHAS[loss], **options).fit(frame)
        yield perf_counter() - started, model.intercept, model.coefficients.toArray().tolist()
        started = perf_counter()
    session.stop()


def h2o_glm(folder, loss):
    import h2o
    from h2o.estimators import H2OGeneralizedLinearEstimator

    h2o.init(ip="127.0.0.1", max_mem_size="10G", bind_to_localhost=True, verbose=False)
    try:
        started, frame = perf_counter(), h2o.import_file(folder)
        features = [name for name in frame.columns if name not in TARGETS.values()]
        family = "gaussian" if loss == "squared" else "binomial"
        options = {"alpha": 1.0, "lambda_": ALPHAS[loss], "standardize": False}
        for _ in range(2):
            model = H2OGeneralizedLinearEstimator(family=family, **options)
            found = model.train(features, TARGETS[loss], frame).coef()
            yield perf_counter() - started, found["Intercept"], [found[name] for name in features]
            started = perf_counter()
    finally:
        h2o.cluster().shutdown()


SOLVERS = {"Ours": ours, "Spark": spark, "H2O": h2o_glm}


def main(args, folder):
    import pandas as pd

    from coded_runtime.bench.problems import wide_lasso

    F, y, _ = wide_lasso(args.rows, 200, weights=60)
    targets = {"y": y, "positive": (y + np.random.default_rng(0).logistic(size=len(y)) > 0) * 1}
    whole = pd.DataFrame(F).add_prefix("c").assign(**targets)
    (folder / "table").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(y)), 8)):
        whole.iloc[rows].to_parquet(folder / f"table/part-{number}.parquet", index=False)
    del whole

    def objective(loss, intercept, x):
        eta, target = F @ x + intercept, targets[TARGETS[loss]]
        terms = (
            (eta - target) ** 2 / 2 if loss == "squared" else np.logaddexp(0, eta) - target * eta
        )
        return terms.mean() + ALPHAS[loss] * np.abs(x).sum()

    rows = []
    for loss in args.losses:
        least = None
        for name in SOLVERS if args.peers else ["Ours"]:
            python, runs = sys.executable if name == "Ours" else args.peers, []
            for _ in range(args.repeats):
                words = ["--alone", name, folder / "table", loss, folder / "fits.json"]
                subprocess.run(
                    [python, __file__, *words], check=True, cwd=folder, stdout=sys.stderr
                )
                runs.append(json.loads((folder / "fits.json").read_text()))
            reached = max(objective(loss, *fit[1:]) for run in runs for fit in run)
            least = least or reached
            seconds = (spread(run[fit][0] for run in runs) for fit in (0, 1))
            rows.append([loss, name, *seconds, f"{reached / least - 1:.0e}"])
    header = ["Loss", "Solver", "First fit (s)", "Second fit (s)", "Objective above ours"]
    table(f"{args.rows:,} x 200 in eight Parquet files", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peers", metavar="PYTHON", help="an interpreter with pyspark and h2o")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--losses", nargs="+", choices=ALPHAS, default=list(ALPHAS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--alone", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.peers and [name for _, name in socket.if_nameindex()] != ["lo"]:
        parser.error("run the peers inside `unshare --net`")
    if arguments.alone:
        solver, source, loss_name, out = arguments.alone
        Path(out).write_text(json.dumps(list(SOLVERS[solver](source, loss_name))))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(arguments, Path(scratch))
