"""Released names, parameters and flags remain. New ones may come, if they are optional."""

import inspect
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

import coded_runtime
from coded_runtime import Cluster, methods, solve_lasso, solve_lasso_path, solve_qp
from coded_runtime.io.problems import ReadOptions, read_regression
from tests.release import cases, surface
from tests.release.cases import GAMMA, THIRD, arrays, of_every_release, solve, stored_json
from tests.support import call_cli, free_address

NAMES, OBJECTS, COMMANDS = map(of_every_release, ("names", "objects", "commands"))
# The algorithm may default to "auto", and --schemes to all that there are.
OPEN_DEFAULTS = ("algorithm", "--algorithm", "--schemes")
CLUSTER_OPTIONS = {
    "delay": "exp:0.0001",
    "seed": 3,
    "wait_timeout": 20,
    "heartbeat_timeout": 10,
    "join_timeout": 60,
}
SOLVE_OPTIONS = (
    *("cluster", "workers", "listen", "keys", "insecure", "scheme", "algorithm", "redundancy"),
    *("config", "schedule", "transpose", "tol", "max_iter", "x0", "callback", "checkpoint"),
    *("checkpoint_interval", "resume", "layout", "memory", "blocks", *CLUSTER_OPTIONS),
)


def assert_takes(function, released):
    """Every call that fitted the ``released`` signature means the same to ``function``."""
    before = inspect.signature(eval(f"lambda {released[1:-1]}: None", {"nan": np.nan})).parameters
    now = inspect.signature(function).parameters
    for place, (name, old) in enumerate(before.items()):
        if old.kind is old.VAR_KEYWORD:  # its keywords are tested by calls, below
            continue
        where = f"{name} of {function}"
        assert name in now, where
        assert now[name].kind in (old.kind, old.POSITIONAL_OR_KEYWORD), where
        if old.kind is not old.KEYWORD_ONLY:
            assert list(now).index(name) == place, where
        if old.default is ...:
            assert now[name].default is not old.empty, where
        elif old.default is not old.empty:
            allowed = [old.default, "auto"] if name in OPEN_DEFAULTS else [old.default]
            assert now[name].default in allowed or repr(now[name].default) == repr(old.default), (
                where
            )
    for name in now.keys() - before.keys():
        new = now[name]
        collects = new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        assert collects or new.default is not new.empty, f"{function} now requires {name}"


def assert_offers(thing, released):
    for base in released.get("bases", ()):
        assert issubclass(thing if inspect.isclass(thing) else type(thing), surface.find(base))
    for name in released.get("attributes", ()):
        assert hasattr(thing, name), name
    for name, signature in released.get("methods", {}).items():
        assert_takes(getattr(thing, name), signature)
    if "call" in released:
        assert_takes(thing, released["call"])
    if fields := released.get("tuple"):
        assert list(thing._fields[: len(fields)]) == fields


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    with surface.instances(tmp_path_factory.mktemp("inputs")) as found:
        yield found


@pytest.mark.parametrize("path", NAMES)
def test_name(path):
    assert_offers(surface.find(path[8:]), NAMES[path])


@pytest.mark.parametrize("label", OBJECTS)
def test_returned_object(label, objects):
    assert_offers(objects[label[8:]], OBJECTS[label])


def test_the_simulators_reply_times_follow_its_model():
    simulator = coded_runtime.Simulator(2, delay="slow:1,4", overhead=1, seconds_per_entry=0.5)
    simulator.wait_until(10)
    assert simulator.reply_times(np.array([2, 6])).tolist() == [16, 14]


def test_the_members_of_stored_blocks_describe_them(objects):
    live, simulated = objects["cluster.store()"], objects["simulator.store()"]
    assert (live.row_ends, live.entry_ends, live.longest_vector) == ([[0, 2]] * 2, [0, 120], 60)
    assert objects["cluster.store().round()"].matrix == live.matrix
    assert live.master is objects["cluster"].master
    assert simulated.simulator is objects["simulator.scatter()"].simulator is objects["simulator"]
    assert np.array_equal(simulated.blocks[1][0], arrays()["F"][2:4])
    with objects["cluster"].store([[[[1.0]]]] * 2) as blocks:
        blocks.check_alive()
    with pytest.raises(coded_runtime.InputError, match="freed"):
        blocks.check_alive()


def test_the_members_of_a_prepared_matrix_multiply_by_it(objects):
    X = cases.samples()[0]
    for label in ("simulator.prepare()", "cluster.prepare(rows)"):
        prepared = objects[label]
        assert prepared.shape == prepared.matrix.shape == X.shape
        assert prepared.columns.multiply(X[:, :2]) == pytest.approx(X.T @ X[:, :2])
        assert prepared.rows.multiply(X[:2].T) == pytest.approx(X @ X[:2].T)
        assert prepared.stored_bytes >= X.nbytes
        prepared.check_usable()


@pytest.mark.parametrize("name", ["rows", "int8", "sparse", "genotypes"])
def test_the_members_of_an_opened_folder_give_its_matrix(name, objects):
    def dense(values):
        return (values.toarray() if hasattr(values, "toarray") else np.asarray(values)).astype(
            float
        )

    matrix, X = (
        objects[f"open_matrix({name} folder)"],
        dense(cases.sources()[cases.FOLDERS[name][0]]),
    )
    assert (matrix.shape, matrix.T.shape, matrix.largest) == (X.shape, X.T.shape, abs(X).max())
    assert dense(matrix.array()) == pytest.approx(X)
    assert dense(matrix[2:5].array()) == pytest.approx(X[2:5])
    assert dense(matrix.columns(np.array([1, 4])).array()) == pytest.approx(X[:, [1, 4]])
    assert np.vstack([dense(piece) for _, piece in matrix.row_pieces()]) == pytest.approx(X)
    assert matrix.plain_moments.means == pytest.approx(X.mean(axis=0))


@pytest.mark.parametrize("name", ["squared", "logistic", "poisson"])
def test_a_loss_with_only_the_documented_methods_fits_as_the_built_in_one(name):
    required = ("value", "derivative", "second_derivative", "conjugate", "mean", "link")
    members = {each: staticmethod(getattr(methods.LOSSES[name], each)) for each in required}
    own = type("Own", (methods.Loss,), members | {"name": "own", "binary": name == "logistic"})
    X, targets = cases.samples()
    terms = {"alpha": 0.02, "intercept": True, "cluster": coded_runtime.Simulator(2)}
    with mock.patch.dict(methods.LOSSES):
        methods.register(own())
        result = solve_lasso(X, targets[name], loss="own", **terms)
    released = stored_json("answers", THIRD)[f"tall {name} layout=columns"]["answer"]
    assert result.objective == pytest.approx(released["objective"], rel=2e-6)


def test_load_qp_gives_the_arguments_of_solve_qp(tmp_path):
    np.savez(tmp_path / "qp.npz", P=[[2, 1], [0, 2]], q=[-3, -3], A=[[1, 1]], l=[-1e20], u=[1])
    arguments = coded_runtime.load_qp(tmp_path / "qp.npz")
    assert arguments.keys() >= {"H", "h", "between"}
    result = solve_qp(**arguments, cluster=coded_runtime.Simulator(2))
    assert [*result.x, *result.multipliers] == pytest.approx([0.5, 0.5, 1.5], abs=1e-5)


def test_reading_reports_to_a_listener_and_to_its_logger(folder, caplog):
    heard = []
    np.save(folder / "large.npy", np.ones((2049, 2048), "i1"))
    with coded_runtime.reading_progress(lambda what, share: heard.append((what, share))):
        coded_runtime.encode(folder / "large.npy", folder / "large.blocks")
    assert heard
    assert all(isinstance(what, str) and 0 <= share <= 1 for what, share in heard)
    options = ReadOptions(one_hot=True, missing="mean")
    read_regression(folder / "mixed.csv", target="y", options=options)
    assert caplog.records
    assert all(f"{record.name}.".startswith("coded_runtime.io.") for record in caplog.records)


def test_deployments_keep_their_settings():
    now = surface.settings()
    for kind, names in stored_json("settings", THIRD).items():
        assert set(names) <= set(now[kind]), kind


def test_exit_codes(folder):
    codes = [surface.find(f"coded_runtime.cli.exit_codes:{name}") for name in ("DONE", "BAD_INPUT")]
    assert codes == [0, 2]
    assert call_cli("predict", "absent.json", "new.csv", cwd=folder).returncode == 2
    short = "solve lasso F.npy b.npy --gamma 0.004 --workers 1 --algorithm ista --max-iter 2"
    assert call_cli(*short.split(), cwd=folder).returncode == 3


def test_a_star_import_brings_every_export():
    names = [path.split(":")[1] for path in NAMES if " coded_runtime:" in path]
    program = f"from coded_runtime import *; {', '.join(names)}"
    subprocess.run([sys.executable, "-c", program], check=True)
    assert isinstance(coded_runtime.__version__, str)


@pytest.mark.parametrize("function", [solve_lasso, solve_lasso_path, solve_qp])
def test_every_solve_takes_every_option_as_none(function):
    F, b, H, h = arrays().values()
    problem = {solve_lasso: (F, b, GAMMA), solve_lasso_path: (F, b, [GAMMA]), solve_qp: (H, h)}
    options = dict.fromkeys(SOLVE_OPTIONS) | {"cluster": coded_runtime.Simulator(2)}
    results = function(*problem[function], **options)
    assert (results[0] if function is solve_lasso_path else results).converged


def test_a_solve_starts_four_workers_of_its_own(tmp_path):
    start = solve("dense", scheme="mds").x
    files = {"checkpoint": tmp_path / "run.npz", "checkpoint_interval": 5, "resume": True}
    result = solve("dense", cluster=None, scheme="mds", x0=start, **files, **CLUSTER_OPTIONS)
    assert result.converged
    assert len(result.config) == 4


def test_the_documented_defaults_of_a_solve():
    defaults = {"redundancy": 1.5, "transpose": "auto", "tol": 1e-6, "seed": 0, "x0": np.zeros(60)}
    implied = solve("dense", algorithm="fista")
    stated = solve("dense", algorithm="fista", scheme="auto", max_iter=100_000, **defaults)
    assert (implied.config, implied.rounds) == (stated.config, stated.rounds)
    assert np.array_equal(implied.x, stated.x)


def test_a_cluster_takes_every_option(objects):
    with Cluster.listen(free_address(), **CLUSTER_OPTIONS | {"join_timeout": 0}) as cluster:
        assert (cluster.workers, cluster.wait_timeout) == (4, 20)
    with Cluster.local(1, **CLUSTER_OPTIONS) as cluster:
        assert (cluster.workers, cluster.wait_timeout) == (1, 20)
    assert objects["cluster"].wait_timeout == 30


@pytest.mark.parametrize("command", COMMANDS)
def test_command(command):
    before, now = COMMANDS[command], surface.arguments_of(command[8:])
    for name, old in before.items():
        assert name in now
        new = now[name]
        wider = {1: ("?", "+", "*"), 0: ("?",), "?": ("*",), "+": ("*",)}.get(old["values"], ())
        assert new["values"] in (old["values"], *wider), name
        if "choices" in old:
            assert set(old["choices"]) <= set(new.get("choices", old["choices"])), name
        if "default" in old and name not in OPEN_DEFAULTS:
            assert new.get("default") == old["default"], name
    for name, new in now.items():
        assert not new.get("required") or before.get(name, {}).get("required"), name
