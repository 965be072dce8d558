"""Write ``stored/COMMIT/`` from a released commit.

The tests beside this file hold every later release to that material, so it is never recorded from
newer code. To add to it, copy this folder into a checkout of that commit, and run there:

    python -m tests.release.record [interface] [files] [results] [messages] [examples]
"""

import inspect
import json
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np

from tests import test_docs
from tests.release import cases, surface
from tests.release.cases import FIRST, SECOND
from tests.support import ROOT, run_cli

RELEASE = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True)[:7]
STORED = cases.STORED / RELEASE
MODULES = ("coded_runtime", "coded_runtime.sklearn", "coded_runtime.io.problems")
MODULES += ("coded_runtime.methods",) * (RELEASE == SECOND)
COMMANDS = (
    *("", "demo", "solve", "solve lasso", "solve qp", "plan", "worker", "keygen"),
    *("bench", "bench latency", "bench solve"),
    *("encode",) * (RELEASE == SECOND),
)
SCHEMES = ("uncoded", "mds", "sequential", "anchored")
CALLS = [
    *(("dense", {"scheme": s, "algorithm": a}) for s in SCHEMES for a in ("fista", "ista", "admm")),
    *((p, {"scheme": s}) for p in ("dense", "sparse", "qp") for s in SCHEMES),
    ("weighted", {"scheme": "anchored"}),
    ("qp", {"scheme": "mds", "algorithm": "admm"}),
    ("dense", {"scheme": "mds", "redundancy": 2}),
    ("dense", {"config": [0, 0, 6, 32]}),
    ("dense", {"config": "0,0,6,32", "schedule": "6:20,full"}),
    ("dense", {"schedule": [[6, 20], ["full", None]]}),
    ("dense", {"schedule": "6:30"}),
    *((p, {"transpose": t}) for p in ("dense", "sparse") for t in ("master", "workers")),
]
if RELEASE == SECOND:
    CALLS += [
        (problem, {"scheme": scheme, "algorithm": "working-set"})
        for problem in ("dense", "sparse", "qp")
        for scheme in ("uncoded", "mds", "replication", "speculative")
    ]
    CALLS += [
        ("dense", {"scheme": "mds", "algorithm": "metric"}),
        ("dense", {"config": [0, 0, 60, 0]}),
        ("dense", {"config": [0, 0, 38, 0]}),
    ]
# One session. The block is [[1, 2, 3], [4, 5, 6]], dense, over [[0, 7]], sparse, from column 1.
MESSAGES = {
    "heartbeat": ["Heartbeat", "token", "name", "session", 1, 2, 3, False],
    "spare": ["Assignment", "session", 1, None, []],
    "assignment": ["Assignment", "session", 2, 0, [5, 6]],
    "delays": ["Delays", 1, ["exp", 0.001], 7, 1],
    "allocate": ["Allocate", 5, 3, [[2, 3, 0, 0], [1, 2, 1, 2]]],
    "allocated": ["Stored", 5, 0],
    "chunk": ["Chunk", 5, 0, [1, 2, 3, 4, 5, 6, 0, 0, 1, 0, 7]],
    "stored": ["Stored", 5, 11],
    "request": ["Request", 1, 5, 0, 2, 1, None, [1, 10, 100]],
    "reply": ["Reply", 1, 0.25, 0.5, [321, 654, 700]],
    "request for columns": ["Request", 2, 5, 0, 2, 2, 1, [2, 1, -1]],
    "reply for columns": ["Reply", 2, 0.25, 0.5, [3, -3, 6, -6, 7, -7]],
    "allocate too much": ["Allocate", 6, 1 << 23, [[1 << 23, 1 << 23, 0, 0]]],
    "refusal": ["Refusal", 6, "out of memory"],
    "goodbye": ["Goodbye", "session"],
}
# The same dense segment, from a file that holds it in two panels.
MAPPING = {"map": ["Map", 5, 3, [[2, 3, 0, 0]], "/far/block", "ab" * 16, [[1, 1]]]}
DELAYS = ("exp:0.01", "shifted:0.01,0.02", "pareto:0.01,3", "slow:1,0.01", "burst:0.01,0.1")


def save(name, entries):
    """One entry to a line."""
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (STORED / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


class AnyDefault:
    def __repr__(self):
        return "..."


def signature(function):
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, int | float | str | tuple):
            default = None if default is None else AnyDefault()
        parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(parameters))


def is_ours(thing):
    return thing.__module__.startswith("coded_runtime")


def describe(thing, paths):
    if inspect.isfunction(thing):
        return {"call": signature(thing)}
    if inspect.ismodule(thing) or type(thing) is dict:
        return {}
    cls = thing if inspect.isclass(thing) else type(thing)
    names = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    names |= set() if thing is cls else set(getattr(thing, "__dict__", ()))
    # scikit-learn writes the two request methods into each estimator, in its own version's form.
    hidden = {"set_fit_request", "set_score_request"}
    public = sorted(name for name in names - hidden if not name.startswith("_"))
    methods = [name for name in public if inspect.isroutine(getattr(thing, name))]
    about = {
        "bases": [
            paths.get(base) or f"{base.__module__.split('._')[0]}:{base.__name__}"
            for base in cls.__mro__
            if base is not thing and (base in paths or is_foreign_base(base))
        ],
        "attributes": [name for name in public if name not in methods]
        + sorted(names & {"__enter__", "__exit__"}),
        "methods": {name: signature(getattr(thing, name)) for name in methods},
        "tuple": list(getattr(cls, "_fields", ())),
    }
    constructed = "__init__" in names or issubclass(cls, tuple)
    if thing is cls and constructed and not getattr(cls, "_is_protocol", False):
        about["call"] = signature(cls)
    return {key: value for key, value in about.items() if value}


def is_foreign_base(base):
    known = ("LinearOperator", "BaseEstimator", "RegressorMixin")
    return not is_ours(base) and (issubclass(base, BaseException) or base.__name__ in known)


def record_interface(folder):
    names = [f"{module}:{name}" for module in MODULES for name in import_module(module).__all__]
    names += ["coded_runtime.cli.main:main"] * (RELEASE == SECOND)
    names += [f"coded_runtime:prox.{name}" for name in surface.prox.__all__]
    errors = vars(import_module("coded_runtime.errors"))
    names += [f"coded_runtime.errors:{n}" for n in errors if n.endswith(("Error", "Warning"))]
    names += [f"coded_runtime.io.solution:{n}" for n in ("write_solution", "check_solution_path")]
    names += [f"coded_runtime.coding.operator:{n}" for n in ("Backend", "CodedOperator")]
    found = {name: surface.find(name) for name in names}
    paths = {thing: name for name, thing in reversed(found.items()) if inspect.isclass(thing)}
    save("names", {name: describe(thing, paths) for name, thing in found.items()})
    with surface.instances(folder) as objects:
        save("objects", {label: describe(thing, paths) for label, thing in objects.items()})
    save("commands", {command: surface.arguments_of(command) for command in COMMANDS})


def record_files(folder):
    for kind, command in cases.DOCUMENTS.items():
        if (kind, RELEASE) == ("path", FIRST):
            continue
        run_cli(*command.split(), "--report", "out.json", cwd=folder).check_returncode()
        text = (folder / "out.json").read_text().replace(platform.platform(), platform.system())
        (STORED / f"{kind}.json").write_text(text)
    if RELEASE == SECOND:  # its other formats are those of the first
        shutil.rmtree(STORED / "F.blocks", ignore_errors=True)
        run_cli("encode", "F.npy", "--out", STORED / "F.blocks", cwd=folder).check_returncode()
        return
    shutil.copyfile(folder / "trace.csv", STORED / "trace.csv")
    run_cli("keygen", "keys", cwd=folder).check_returncode()
    for role in ("master", "worker"):
        shutil.copyfile(folder / "keys" / f"{role}.key", STORED / f"test-only-{role}-key.json")
    for problem in ("dense", "sparse", "weighted", "qp"):
        cases.solve(problem, tol=1e-3, checkpoint=folder / f"{problem}.npz")
        shutil.copyfile(folder / f"{problem}.npz", STORED / f"checkpoint-{problem}.npz")


def record_results(folder):
    results = {}
    for problem, options in CALLS:
        result = cases.solve(problem, **options)
        fields = ("status", "criterion", "scheme", "algorithm", "transpose", "config", "rounds")
        outcome = {name: getattr(result, name) for name in (*fields, "objective")}
        label = " ".join([problem, *map(str, options.values())])
        results[label] = {"problem": problem, "options": options, "outcome": outcome}
    save("results", results)


def record_messages(folder):
    from coded_runtime.wire import codec, messages

    frames = {}
    for label, (kind, *fields) in (MESSAGES if RELEASE == FIRST else MAPPING).items():
        frame = codec.encode(getattr(messages, kind)(*fields))
        frames[label] = {"message": [kind, *fields], "bytes": frame.hex()}
    save("messages", frames)
    if RELEASE == FIRST:
        from coded_runtime.worker.delay_specs import parse_delay, to_wire

        save("delays", {spec: to_wire(parse_delay(spec)) for spec in DELAYS})


def record_examples(folder):
    examples = {}
    for page in test_docs.PAGES:
        python, commands = "\n".join(test_docs.blocks(page, "python")), test_docs.commands(page)
        if python or commands:
            examples[page.stem] = {"python": python, "commands": commands}
    save("examples", examples)


def main():
    from coded_runtime.bench.problems import generate_lasso

    unchanged = ["git", "diff", "--quiet", RELEASE, "--", "coded_runtime", "docs", "README.md"]
    if RELEASE not in cases.RELEASES or subprocess.run(unchanged, cwd=ROOT).returncode:
        raise SystemExit("this checkout is not a release as it stood, so nothing was recorded")
    F, b = (np.float32(np.round(1024 * array) / 1024) for array in generate_lasso(38, 60)[:2])
    np.savez_compressed(cases.STORED / "problem.npz", F=F, b=b)
    with tempfile.TemporaryDirectory() as folder:
        cases.write_inputs(Path(folder))
        for part in sys.argv[1:] or ("interface", "files", "results", "messages", "examples"):
            globals()[f"record_{part}"](Path(folder))


if __name__ == "__main__":
    main()
