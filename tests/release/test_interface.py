"""Released names, parameters and flags remain. New ones may come, if they are optional."""

import inspect
import subprocess
import sys

import numpy as np
import pytest

import coded_runtime
from coded_runtime import Cluster, solve_lasso, solve_lasso_path, solve_qp
from tests.release import surface
from tests.release.cases import GAMMA, arrays, of_every_release, solve
from tests.support import free_address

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
    *("checkpoint_interval", "resume", *CLUSTER_OPTIONS),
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
