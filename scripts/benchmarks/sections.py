"""Run the sections of docs/benchmarks.md, and print their tables as Markdown.

scripts/benchmarks/run calls this in the right environment. Each section is a script of its own,
which takes further flags when it is run directly. Run them on a quiet machine.
"""

from __future__ import annotations

import argparse
import compileall
import os
import subprocess
import sys
import time
from pathlib import Path

from coded_runtime.bench.environment import environment
from coded_runtime.machine import blas_environment

SCRIPTS = Path(__file__).resolve().parent
SECTIONS = {
    "harmonic": "schemes.py harmonic --figures {figures}",
    "gaussian": "schemes.py gaussian",
    "fermentation": "schemes.py fermentation --data {data}",
    "losing": "schemes.py no-delay lambda --data {data}",
    "storage": "schemes.py storage --figures {figures}",
    "latency": "rounds.py latency",
    "least-time": "least_time.py --figure {figures}/round.png",
    "checks": "honest_replies.py",
    "release": "against_release.py",
    "stragglers": "real_stragglers.py --repeats 7 --schemes partial,mds --dask-repeats 0",
    "containers": "in_containers.py --offline --figure {figures}/containers.png",
    "containers-large": "in_containers.py --offline --rows 1000 --columns 40000 --repeats 3",
    "view": "rounds.py view --repeats 6",
    "peers": "peers.py rounds",
    "one-machine": "peers.py lasso",
    "decoding": "decoding.py",
    "footprint": "footprint.py frozen startup scaling",
    "paper": "paper_examples.py --out {figures} --no-live --no-report",
    "few-rounds": "few_rounds.py",
    "shapes": "shapes.py --adelie={adelie}",
    "losses": "loss_peers.py --adelie={adelie}",
    "constraints": "constraints.py --dualc1 {data}/dualc1.npz",
    "formats": "formats.py --adelie={adelie}",
    "large": "large.py",
    "hosts": "hosts.py",
    "slow-core": "slow_core.py",
    "elastic": "elastic.py --trace {data}/spot_p3.csv",
    "traces": "traces.py --data {data} --figures {figures}",
    "dask": "on_dask.py",
    "reading": "reading.py",
}


def run(name: str, args: argparse.Namespace) -> bool:
    script, *words = (word.format(**vars(args)) for word in SECTIONS[name].split())
    started = time.perf_counter()
    command = [sys.executable, str(SCRIPTS / script), *words]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    text = done.stdout.strip("\n")
    print(f"\n## {name}\n", text if "| --- |" in text else f"```text\n{text}\n```", sep="\n")
    outcome = f"failed with code {done.returncode} after" if done.returncode else "took"
    print(f"\nThis section {outcome} {time.perf_counter() - started:.0f} s.", flush=True)
    return not done.returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"default: all of {', '.join(SECTIONS)}")
    add("--figures", type=Path, default=SCRIPTS.parents[1] / "docs" / "figures", metavar="FOLDER")
    data = SCRIPTS.parents[2] / "shared" / "data"
    add("--data", type=Path, default=data, metavar="FOLDER", help="with the spectra and the trace")
    add("--adelie", default="", metavar="PYTHON", help="an interpreter that has adelie")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)}; use {', '.join(SECTIONS)}")
    args.figures.mkdir(parents=True, exist_ok=True)
    # An installed package is compiled, as the peers are. Otherwise each worker may compile it.
    compileall.compile_dir(SCRIPTS.parents[1] / "coded_runtime", quiet=1)
    machine = environment()
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    threads = ", ".join(f"{n}={os.environ[n]}" for n in blas_environment(1) if n in os.environ)
    print(
        f"{machine['processor']}, {machine['cores']} cores, {machine['memory_bytes'] / 2**30:.0f} "
        f"GiB, load {machine['load_average']:.2f}. Python {machine['python']}, {versions}. "
        f"BLAS limits: {threads or 'none'}.\nFigures are medians, with the range of all runs.",
        flush=True,
    )
    failed = [name for name in args.sections or SECTIONS if not run(name, args)]
    if failed:
        print(f"These sections failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
