"""The released objects and commands, as a program finds them in the installed package."""

import argparse
import contextlib
import importlib
import operator
import re
import runpy
import sys
import tomllib
from unittest import mock

import numpy as np
from scipy import sparse

import coded_runtime
from coded_runtime import Cluster, LayeredCode, Simulator, prox
from coded_runtime.io import problems
from coded_runtime.sklearn import CodedElasticNet, CodedLasso
from tests.release import cases
from tests.release.cases import GAMMA, arrays, solve, thinned, write_inputs
from tests.support import ROOT, free_address


def find(path):
    """The object at ``MODULE:NAME``, where the name may have dots."""
    module, name = path.split(":")
    return operator.attrgetter(name)(importlib.import_module(module))


@contextlib.contextmanager
def instances(folder):
    """Live objects of each kind that the interface makes or returns, by a label."""
    F, b, _, _ = arrays().values()
    z, steps = np.ones(F.shape[1]), []
    write_inputs(folder)
    result = solve("dense", config="0,0,6,32", schedule="6:5,full", callback=steps.append)
    found = {
        "result": result,
        "result.history[0]": result.history[0],
        "result.switches[0]": result.switches[0],
        "progress": steps[0],
        "SolveInterrupted()": coded_runtime.SolveInterrupted(result),
        "WorkersLostError()": coded_runtime.WorkersLostError("lost"),
        "InfeasibleConfigError()": find("coded_runtime.errors:InfeasibleConfigError")("too big"),
        "LayeredCode()": LayeredCode((1, 2)),
        "Separable()": prox.Separable(),
        "L1()": prox.L1(1),
        "ElasticNet()": prox.ElasticNet(1, 1),
        "Box()": prox.Box(0, 1),
        "Simplex()": prox.Simplex(),
        "NormBall()": prox.NormBall(1),
        "GroupL2()": prox.GroupL2(1, [0, 0, 1]),
        "ReadOptions()": problems.ReadOptions(),
        "read_matrix()": problems.read_matrix(folder / "F.npy"),
        "read_regression()": problems.read_regression(folder / "F.npy", folder / "b.npy"),
        "read_quadratic()": problems.read_quadratic(folder / "H.npy", folder / "h.npy"),
    }
    for estimator in (CodedLasso, CodedElasticNet):
        fitted = estimator(alpha=GAMMA / len(b), cluster=Simulator(2)).fit(F, b)
        found[f"{estimator.__name__}().fit()"] = fitted
    with Cluster.local(2) as cluster:
        for label, backend in {"cluster": cluster, "simulator": Simulator(2)}.items():
            matrix, blocks = backend.scatter([F[:2], F[2:]]), backend.store([[F[:2]], [F[2:4]]])
            pending = blocks.round(z, 0, 1)
            pending.wait(2)
            found |= {
                label: backend,
                f"{label}.round_times()": backend.round_times(),
                f"{label}.scatter()": matrix,
                f"{label}.scatter().as_linear_operator()": matrix.as_linear_operator(),
                f"{label}.store()": blocks,
                f"{label}.store().round()": pending,
            }
        found["cluster.store().round().arrivals[0]"] = found["cluster.store().round()"].arrivals[0]
        found["cluster.linear_operator()"] = cluster.linear_operator(F)
        if hasattr(cluster, "prepare"):
            found |= _second_release(cluster, folder, found)
        if hasattr(coded_runtime, "Model"):
            found |= _third_release(cluster) | _third_release_files(folder)
        yield found


def _second_release(cluster, folder, first):
    from coded_runtime import methods
    from coded_runtime.sklearn import CodedElasticNetCV, CodedLassoCV

    F, b, _, _ = arrays().values()
    code, prepared = coded_runtime.encode(F, folder / "F.blocks"), cluster.prepare(F)
    found = {
        "encode()": code,
        "encode().decoder": code.decoder,
        "encode().parts[2][0]": code.parts[2][0],
        "open_matrix()": coded_runtime.open_matrix(folder / "F.blocks"),
        "cluster.prepare()": prepared,
        "cluster.prepare().columns": prepared.columns,
        "cluster.prepare().columns.operator": prepared.columns.operator,
        "cluster.prepare().matrix": prepared.matrix,
        "cluster.prepare(sparse).columns.operator": cluster.prepare(thinned(F)).columns.operator,
        "cluster.status()": cluster.status(),
        "cluster.transitions[0]": cluster.transitions[0],
        "cluster.delay": cluster.delay,
        "result.workers[0]": first["result"].workers[0],
        "solve_lasso_cv()": coded_runtime.solve_lasso_cv(F, b, count=2, cluster=Simulator(2)),
    }
    for estimator in (CodedLassoCV, CodedElasticNetCV):
        fitted = estimator(alphas=2, cv=2, cluster=Simulator(2)).fit(F, b)
        found[f"{estimator.__name__}().fit()"] = fitted

    class Spy(methods.Scheme):
        """Keeps what a scheme of one's own is handed."""

        name = "spy"

        def candidates(self, costs):
            found.update({"costs": costs, "costs.shape": costs.shape, "costs.budget": costs.budget})
            return [{costs.budget.workers: costs.shape.rows}]

        def run(self, algorithm, solve, start, warm):
            found.update({"solve": solve, "solve.oracle": solve.oracle})
            return super().run(algorithm, solve, start, warm)

    with mock.patch.dict(methods.SCHEMES, spy=Spy()):
        solve("dense", scheme="spy", tol=0.1)
    return found


def _third_release(cluster):
    from coded_runtime import methods, sklearn

    X, targets = cases.samples()
    slow = Simulator(4, delay="work:1,0+slowdown:2,0")
    pieces = slow.scatter([X[:0], X[:0], np.tile(X, (4, 1)), X[:0]], own_first=True)
    pieces.matvec(X[0])
    found = {
        "InfeasibleError()": coded_runtime.InfeasibleError("no x", [1.0]),
        "Zero()": prox.Zero(),
        "simulator.scatter(own_first)": pieces,
        "simulator.scatter(own_first).pieces[0]": pieces.pieces[0],
        "simulator.prepare()": Simulator(2).prepare(X),
        "simulator.linear_operator()": Simulator(2).linear_operator(X),
        "cluster.prepare(rows)": cluster.prepare(X, layout="rows"),
        "cluster.prepare(sparse)": cluster.prepare(thinned(X)),
        "cluster.prepare(sparse).matrix": cluster.prepare(thinned(X)).matrix,
        "generate_keys()[0]": find("coded_runtime.wire.keys:generate_keys")()[0],
    }
    with Cluster.listen(free_address(), join_timeout=0) as listening:
        found["Cluster.listen()"] = listening
    estimators = {
        sklearn.CodedLogisticRegression(): "logistic",
        sklearn.CodedLogisticRegressionCV(Cs=2, cv=2): "logistic",
        sklearn.CodedPoissonRegressor(): "poisson",
    }
    for estimator, loss in estimators.items():
        fitted = estimator.set_params(cluster=Simulator(2)).fit(X, targets[loss])
        found[f"{type(estimator).__name__}().fit()"] = fitted
    for table in ("SCHEMES", "ALGORITHMS", "LOSSES"):
        found |= {f"{table}[{name}]": each for name, each in getattr(methods, table).items()}

    class Spy(methods.Algorithm):
        """Keeps what an algorithm of one's own is handed."""

        name = "spy"

        def steps(self, x, level):
            found.update({"level": level, "level.penalty": level.penalty})
            return methods.ALGORITHMS["fista"].steps(x, level)

    with mock.patch.dict(methods.ALGORITHMS, spy=Spy()):
        solve("dense", scheme="mds", algorithm="spy", tol=0.1)
    return found


def _third_release_files(folder):
    X, targets = cases.samples()
    options = problems.ReadOptions(one_hot=True, missing="mean")
    table, aside = folder / "mixed.csv", {"offset": "exposure"}
    data = problems.read_regression(table, target="y", options=options, aside=aside)
    result = coded_runtime.solve_lasso(data.features, data.target, 1.0, cluster=Simulator(2))
    model = coded_runtime.Model.of(result, data)
    model.save(folder / "model.json")
    found = {
        "read_regression(table)": data,
        "read_regression(table).aside[offset]": data.aside["offset"],
        "read_regression(table).schema": data.schema,
        "read_regression(table).schema.columns[0]": data.schema.columns[0],
        "Model.of()": model,
        "load_model()": coded_runtime.load_model(folder / "model.json"),
        "load_model().evaluate()": model.evaluate(table),
    }
    cases.write_study(folder / "study", cases.calls(X), targets["squared"])
    found["open_matrix(.bed)"] = coded_runtime.open_matrix(folder / "study.bed", missing="mean")
    for name in ("rows", "int8", "sparse", "genotypes"):
        path = cases.STORED / cases.THIRD / "folders" / name
        found[f"open_matrix({name} folder)"] = coded_runtime.open_matrix(path)
    # These two have just enough entries to stay on their disk.
    large = np.ones((2049, 2048), "i1")
    np.save(folder / "large.npy", large)
    sparse.save_npz(folder / "large.npz", sparse.csr_array(large), compressed=False)
    found["open_matrix(large .npy)"] = coded_runtime.open_matrix(folder / "large.npy")
    found["open_matrix(large .npz)"] = coded_runtime.open_matrix(folder / "large.npz", stream=True)
    return found


def settings():
    """What a deployment may set or name. A setting of Compose comes with its default."""
    compose = (ROOT / "docker-compose.yml").read_text()
    services = compose.split("\nservices:\n")[1].split("\nnetworks:")[0]
    # Only a missing CODED_DELAY takes the default. The example job is free to change.
    filled = re.findall(r"\$\{(CODED_(?!JOB)\w+:?-[^}]*|CODED_JOB)", compose)
    unit = (ROOT / "workers" / "coded-runtime-worker@.service").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    found = {
        "compose settings": filled,
        "compose services": re.findall(r"^  (\w+):", services, re.MULTILINE),
        "compose mounts": re.findall(r"^ +- .*:(/[\w/-]+)", services, re.MULTILINE),
        "slurm": re.findall(r"\$\{(CODED_\w+)", (ROOT / "workers" / "solve.sbatch").read_text()),
        "systemd": re.findall(r"(?<=\$\{)\w+|/etc/coded-runtime/[\w.]+", unit),
        "extras": project["optional-dependencies"].keys() - {"fuzz", "lint", "peers", "test"},
        "scripts": project["scripts"],
    }
    return {kind: sorted(set(names)) for kind, names in found.items()}


class _Built(BaseException):
    """Carries the parser out of the program before it has parsed anything."""


def parser_of(command):
    """The argparse parser behind ``coded-runtime COMMAND``."""

    def stop(parser, *arguments, **options):
        raise _Built(parser)

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop),
        mock.patch.object(sys, "argv", ["coded-runtime", *command.split()]),
    ):
        try:
            runpy.run_module("coded_runtime", run_name="__main__")
        except _Built as built:
            (parser,) = built.args
    for word in command.split():
        (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
        parser = commands.choices[word]
    return parser


def arguments_of(command):
    """Each flag by its spelling, and each positional argument by its place."""
    actions = parser_of(command)._actions
    flags = {flag: _describe(action) for action in actions for flag in action.option_strings}
    places = [_describe(action) for action in actions if not action.option_strings]
    return flags | {f"argument {place}": about for place, about in enumerate(places, start=1)}


def _describe(action):
    about = {"values": 1 if action.nargs is None else action.nargs}
    if action.required:
        about["required"] = True
    if action.choices:
        about["choices"] = list(action.choices)
    # Most flags leave their default to the library, and only state it in their help.
    stated = re.search(r"default:? (\d[\d.e-]*)(?![\w,])", action.help or "")
    if action.nargs != 0 and action.default is not None:
        about["default"] = action.default
    elif stated:
        about["default"] = float(stated[1].rstrip("."))
    return about
