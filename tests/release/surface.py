"""The released objects and commands, as a program finds them in the installed package."""

import argparse
import contextlib
import importlib
import operator
import re
import runpy
import sys
from unittest import mock

import numpy as np

import coded_runtime
from coded_runtime import Cluster, LayeredCode, Simulator, prox
from coded_runtime.io import problems
from coded_runtime.sklearn import CodedElasticNet, CodedLasso
from tests.release.cases import GAMMA, arrays, solve, thinned, write_inputs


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
