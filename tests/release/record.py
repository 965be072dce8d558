"""Write ``stored/COMMIT/`` from a released commit.

The tests beside this file hold every later release to that material, so it is never recorded from
newer code. To add to it, copy this folder into a checkout of that commit, and run there:

    python -m tests.release.record [files] [interface] [results] [messages] [examples]
"""

import inspect
import json
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np

import coded_runtime
from tests import test_docs
from tests.release import cases, protocol1, surface
from tests.release.cases import FIRST, SECOND, THIRD
from tests.support import ROOT, run_cli, running

RELEASE = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True)[:7]
STORED = cases.STORED / RELEASE
MODULES = ("coded_runtime", "coded_runtime.sklearn", "coded_runtime.io.problems")
MODULES += ("coded_runtime.methods",) * (RELEASE != FIRST)
COMMANDS = (
    *("", "demo", "solve", "solve lasso", "solve qp", "plan", "worker", "keygen"),
    *("bench", "bench latency", "bench solve"),
    *("encode",) * (RELEASE != FIRST),
    *("predict",) * (RELEASE == THIRD),
)
# What the programs in master/ and workers/ import.
DEPLOYED = (
    *("cli.exit_codes:BAD_INPUT", "cli.exit_codes:DONE", "machine:threads_for_each"),
    *("wire.keys:generate_keys", "wire.keys:save_keys"),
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
if RELEASE != FIRST:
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
if RELEASE == THIRD:
    CALLS += [("dense", {"scheme": "partial", "algorithm": a}) for a in ("fista", "working-set")]
# Of these, only the answer is kept, and nothing of the plan.
LOSSES, LAYOUTS = ("squared", "logistic", "poisson"), ("columns", "rows")
PATH = {"function": "solve_lasso_path", "count": 3, "ratio": 0.1}
FOLDS = PATH | {"function": "solve_lasso_cv", "folds": 3}
FITS = [
    *((p, {}) for p in ("dense", "sparse", "weighted", "qp", "constrained qp")),
    *(("free qp", g) for g in ({"simplex": True}, {"ball": 0.5}, {"l1": 0.01, "l2": 0.1})),
    ("free qp", {"group_l2": 0.01, "groups": [i // 6 for i in range(60)]}),
    *(
        (f"tall {loss} {traits}".strip(), {"layout": layout} | options)
        for loss in LOSSES
        for layout in LAYOUTS
        for traits, options in [
            ("", {}),
            ("weighted offset", {"l2": 0.5, "lower": -0.25}),
            ("sparse factors", {"standardize": True}),
            ("constrained", {}),
            ("", PATH | {"l1_ratio": 0.5}),
            ("weighted", FOLDS),
        ]
    ),
    *((f"tall {loss}", FOLDS | {"shuffle": True, "standardize": True}) for loss in LOSSES),
    *((f"tall {loss}", {"function": "solve_lasso_targets"}) for loss in LOSSES),
]
CHECKPOINTS = ("tall logistic weighted", "tall poisson offset", "tall squared constrained")
CHECKPOINTS += ("tall squared sparse factors", "constrained qp")
# For each model: what was fitted, and the file of new rows with its flags.
TABLE = "mixed.csv --one-hot --missing mean --target"
MODELS = {
    "array": ("X.npy y.npy", "new.npy"),
    "numeric": (
        "mixed.csv --target y --missing drop --ignore site --ignore sex --ignore smokes "
        "--ignore sick",
        "new.csv",
    ),
    "categories": (f"{TABLE} y --ignore sick --ignore visits --standardize", "new.csv"),
    "logistic": (f"{TABLE} sick --loss logistic --ignore y --ignore visits", "new.csv"),
    "poisson": (
        f"{TABLE} visits --loss poisson --offset exposure --ignore y --ignore sick",
        "new.csv",
    ),
    "svmlight": ("X.svm", "new.svm"),
    "genotypes": ("study.bed --missing mean", "new.bed"),
    "covariates": (
        "study.bed --missing mean --covariates ages.txt",
        "new.bed --covariates ages.txt",
    ),
}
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


def words(*arrays):
    """In hexadecimal, with each array filled up to a whole word."""
    return "".join((each.tobytes() + bytes(-each.nbytes % 8)).hex() for each in arrays)


def session_in_pieces():
    """A session of the third release. A worker answers each of these messages with one."""
    X = np.array([[1, 0, -2], [0, 3, 1], [2, 0, 0], [-1, -1, 1]]) / 2
    session, ids = {}, iter(range(1, 1000))

    def store(label, matrix, width, fields, values):
        session[f"allocate {label}"] = ["Allocate", matrix, width, [[4, width, 0, *fields]]]
        session[f"fill {label}"] = ["RawChunk" if fields[1:] else "Chunk", matrix, 0, values]

    def work(label, matrix, operation="product", vectors=1, values=(1, 10, 100), nonzero=None):
        task = matrix, operation, [[0, 1, 2, 4]], vectors, nonzero, list(values)
        session[label] = ["Work", next(ids), 0.001, *task]

    store("dense", 1, 3, [0], X.ravel().tolist())
    work("product", 1)
    session["amend"] = ["Amend", 1, [[0, 1], [1, 2]]]
    work("product with columns", 1, vectors=2, values=[2, 1, -1], nonzero=1)
    for matrix, name in enumerate(("targets", "weights", "offsets"), start=2):
        store(name, matrix, 1, [0], [[1, 0, 0, 1], [1, 2, 3, 4], [0, 0.25, 0.5, 0]][matrix - 2])
    gradients = [2, 0, 3, 0, 0.5, 0, 0.25, 0, -0.25, 1, 0, -1, 0.5, 0.5, 0]
    gram = [3, 0, 2, 0.25, -0.25]
    work("gradients", 1, "gradients", 2, gradients)
    work("gram", 1, "gram", 2, gram)
    for loss in ("logistic", "poisson"):
        work(f"gradients:{loss}", 1, f"gradients:{loss}", 2, [4, *gradients])
        work(f"gram:{loss}", 1, f"gram:{loss}", 2, [4, 2, 0.5, 1, -1, *gram])

    types = ("<f8", "<f4", "<f2", "i1", "u1", "<i2", "<u2", "bool")
    packed = {
        name: ([0, 0, number, number % 2, 0], [(2 * X + 2).astype(name).ravel("CF"[number % 2])])
        for number, name in enumerate(types)
    }
    packed["words that are no numbers"] = [0, 0, 3, 0, 0], [np.full(12, -1, "i1")]
    calls = np.array([0b11100100, 0b00011011], "u1")
    packed["genotypes"] = [0, 1, 0, 1, 1], [calls, np.array([0.5, 1.5]), X[:, 2]]
    indices = np.array([0, 1, 1, 3, 3], "<i4"), np.array([1, 0, 2], "<i4")
    packed["sparse"] = [4, 2, 1, 0, 3], [*indices, np.array([1, 2, 3], "<f4")]
    for matrix, (name, (fields, arrays)) in enumerate(packed.items(), start=10):
        store(name, matrix, 3, fields, words(*arrays))
        work(f"product of {name}", matrix)
        work(f"gram of {name}", matrix, "gram", 2, gram)

    whole, halves = [[4, 3, 0, 0, 0, 1, 0, 0]], [[2, 3, 0, 0]] * 2
    session["map packed"] = ["Map", 30, 3, whole, "/far/packed", "ab" * 16, []]
    work("product of the packed file", 30)
    files = {"rows": (104, "<f8", False), "columns": (32, "<i2", True)}
    for matrix, (name, (size, *form)) in enumerate(files.items(), start=31):
        place = f"/far/{name}", [size, 10**18], 8, *form, 4, [2, 0]
        session[f"map {name}"] = ["MapRows", matrix, 3, halves, *place]
        work(f"gram of mapped {name}", matrix, "gram", 2, [0, *gram[1:]])
    session["map a changed file"] = ["MapRows", 33, 3, halves, "/far/rows", [104, 1], *place[2:]]
    return session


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
    public = sorted(n for n in names - hidden if not n.startswith("_") and hasattr(thing, n))
    members = {name: getattr(thing, name) for name in public}
    methods = [name for name, each in members.items() if inspect.isroutine(each) and callable(each)]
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
    known = ("LinearOperator", "BaseEstimator", "RegressorMixin", "ClassifierMixin")
    return not is_ours(base) and (issubclass(base, BaseException) or base.__name__ in known)


def record_interface(folder):
    names = [f"{module}:{name}" for module in MODULES for name in import_module(module).__all__]
    names += ["coded_runtime.cli.main:main"] * (RELEASE != FIRST)
    names += [f"coded_runtime.{name}" for name in DEPLOYED] * (RELEASE == THIRD)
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
    if RELEASE == THIRD:
        save("settings", surface.settings())


def record_files(folder):
    for kind, command in cases.DOCUMENTS.items():
        if RELEASE not in cases.releases_with(kind):
            continue
        run_cli(*command.split(), "--report", "out.json", cwd=folder).check_returncode()
        text = (folder / "out.json").read_text().replace(platform.platform(), platform.system())
        if RELEASE == THIRD:  # its reports name each worker by its host
            text = json.dumps(json.loads(text.replace(f'"{platform.node()}:', '"host:'))) + "\n"
        (STORED / f"{kind}.json").write_text(text)
    if RELEASE == THIRD:
        record_folders(folder)
        record_models(folder)
        for problem in CHECKPOINTS:
            path = STORED / f"checkpoint-{problem.replace(' ', '-')}.npz"
            path.unlink(missing_ok=True)
            cases.solve(problem, checkpoint=path)
        return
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


def emptied(path):
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir()
    return path


def record_folders(folder):
    X, targets = cases.samples()
    cases.write_study(folder / "few", cases.calls(X[:11]), targets["squared"][:11])
    sources, stored = cases.sources(), emptied(STORED / "folders")
    for name, (source, options) in cases.FOLDERS.items():
        if source == "genotypes":
            flags = [word for key, value in options.items() for word in (f"--{key}", value)]
            flags += ["--missing", "mean", "--out", stored / name]
            run_cli("encode", "few.bed", *flags, cwd=folder).check_returncode()
        else:
            # Only a large matrix keeps a narrow type, so these small ones are taken for large.
            with mock.patch("coded_runtime.matrices.dense.LARGE_ENTRIES", 0):
                coded_runtime.encode(sources[source], stored / name, **options)


def record_models(folder):
    from sklearn.datasets import dump_svmlight_file

    X, targets = cases.samples()
    y, stored, entries = targets["squared"], emptied(STORED / "models"), {}
    np.save(folder / "X.npy", X[8:])
    np.save(folder / "y.npy", y[8:])
    np.save(stored / "new.npy", X[:8])
    for stem, rows in {folder / "X": slice(8, None), stored / "new": slice(8)}.items():
        dump_svmlight_file(
            cases.thinned(X).toarray()[rows], y[rows], f"{stem}.svm", zero_based=False
        )
    cases.write_study(folder / "study", cases.calls(X), y)
    cases.write_study(stored / "new", cases.calls(X[-8:]), y[-8:])
    variants = (stored / "new.bim").read_text()  # the first gets its alleles swapped
    (stored / "new.bim").write_text(variants.replace("A G", "G A", 1))
    ages = ["FID IID age\n", *(f"f{i} p{i} {40 + 8 * x}\n" for i, x in enumerate(X[:, 0]))]
    (folder / "ages.txt").write_text("".join(ages))
    (stored / "ages.txt").write_text("".join(ages[:9]))
    lines = list(cases.mixed_table())[:9]  # they have gaps, and one gets an unseen category
    lines[-1] = re.sub("east|north|west", "south", lines[-1])
    (stored / "new.csv").write_text("".join(lines))
    for name, (fitted, rows) in MODELS.items():
        flags = "--alpha", 0.01, "--intercept", "--workers", 2, "--model", stored / f"{name}.json"
        done = run_cli("solve", "lasso", *fitted.split(), *flags, cwd=folder)
        assert done.returncode == 0, done.stderr
        done = run_cli("predict", f"{name}.json", *rows.split(), cwd=stored)
        assert done.returncode == 0, done.stderr
        found = cases.evaluation(stored / f"{name}.json", *rows.split()[::2])
        entries[name] = {"rows": rows, "output": done.stdout, "evaluation": found}
    save("predictions", entries)


def record_results(folder):
    if RELEASE == THIRD:
        answers = {}
        for problem, options in FITS:
            named = (f"{key}={value}" for key, value in options.items() if key != "groups")
            found = cases.answer(cases.solve(problem, **options, tol=cases.TIGHT))
            call = {"problem": problem, "options": options, "answer": found}
            answers[" ".join([problem, *named])] = call
        save("answers", answers)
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

    def entry(kind, *fields):
        raw = [np.frombuffer(bytes.fromhex(fields[-1]))] if kind == "RawChunk" else fields[-1:]
        frame = codec.encode(getattr(messages, kind)(*fields[:-1], *raw))
        return {"message": [kind, *fields], "bytes": frame.hex()}

    session = {FIRST: MESSAGES, SECOND: MAPPING}.get(RELEASE) or session_in_pieces()
    frames = {label: entry(*message) for label, message in session.items()}
    if RELEASE == THIRD:
        protocol1.write_mapped_files(folder)
        with (
            protocol1.Master() as master,
            running("worker", "--connect", master.address, "--blocks", folder),
        ):
            master.admit()
            for sent in frames.values():
                sent["answer"] = entry(*master.ask(bytes.fromhex(sent["bytes"])))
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
    if RELEASE == FIRST:
        np.savez_compressed(cases.STORED / "problem.npz", F=F, b=b)
    STORED.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        cases.write_inputs(Path(folder))
        for part in sys.argv[1:] or ("files", "interface", "results", "messages", "examples"):
            globals()[f"record_{part}"](Path(folder))


if __name__ == "__main__":
    main()
