"""The titles of the benchmarks' tables and figures, from a report's settings. None holds a path."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

from coded_runtime.views import counted, printable


def without_paths(text: str) -> str:
    """Cut the folders from a file's name, or from a delay such as ``trace:/data/t.csv,2``."""
    kind, path = re.split(r"(?<=^trace:)|(?<=^speeds:)|^(?!trace:|speeds:)", text, maxsplit=1)
    return printable(kind + re.split(r"[/\\]", path.rstrip("/\\"))[-1])


def pool_title(settings: Mapping[str, Any], left_out: Collection[str] = ()) -> str:
    """Describe the workers and their delays, but for the settings that are ``left_out``."""
    noun = "worker" if "pool" in left_out else f"{settings['pool']} worker"
    delay, faults = settings["delay"], settings.get("faults")
    parts = {
        "": f"{noun}s" if "workers" in left_out else counted(settings["workers"], noun),
        "delays": "no injected delay"
        if delay in (None, "none")
        else f"delay {without_paths(delay)}",
        "hogs": settings["hogs"] and counted(settings["hogs"], "CPU hog"),
        "faults": faults and f"faults {without_paths(faults)}",
    }
    return ", ".join(text for name, text in parts.items() if text and name not in left_out)


def latency_title(settings: Mapping[str, Any], rounds: int) -> str:
    block = f"{settings['rows']} x {settings['columns']}"
    return f"{pool_title(settings)}; {counted(rounds, 'round')} on {block}"


def comparison_title(settings: Mapping[str, Any], left_out: Collection[str] = ()) -> str:
    problem, sweeps = settings["problem"], settings.get("sweeps") or [settings.get("sweep")]
    left_out = {*left_out, *(sweep["setting"] for sweep in sweeps if sweep)}
    workload, loss = problem.get("workload", "lasso"), problem.get("loss", "squared")
    kind = workload if loss == "squared" else f"{loss} {workload}"
    source = f"{problem['spectrum']} spectrum" if "spectrum" in problem else "generated"
    source = without_paths(problem["files"][0]) if "files" in problem else source
    parts = {"problem": f"{problem['rows']} x {problem['columns']} {kind} ({source})"}
    if workload == "lasso":
        parts["gamma"] = f"gamma {problem['gamma']:.4g}"
        parts["algorithms"] = ", ".join(settings.get("algorithms") or [settings["algorithm"]])
    first = ", ".join(text for name, text in parts.items() if name not in left_out)
    return f"{first}\n{pool_title(settings, left_out)}".lstrip()
