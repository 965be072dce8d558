"""Fuzz our parsers with atheris. Whatever goes in, a value or our own error must come out.

Any other exception is a finding, and so are an overflow and an input that takes over 20 s or
2 GiB. The input is saved in the working folder, and `--replay TARGET FILE` runs it again.

    $(scripts/environment test,fuzz) scripts/checks/fuzz.py --seconds 300
"""

from __future__ import annotations

import argparse
import contextlib
import logging
import os
import random
import re
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

TARGETS = ("to-master", "to-worker", "delays", "tables", "manifest")
TARGETS += ("recipes", "to-reader", "from-readers")
LIMITS = ["-timeout=20", "-rss_limit_mb=2048", "-max_len=2048"]
# A worker accepts any block that fits its free memory, so it is given less than the limit above.
WORKER_BYTES = 1 << 30


class Target(NamedTuple):
    run: Callable[[bytes], None]
    examples: list[bytes]
    mutate: Callable[[bytes, random.Random], bytes]
    """Takes turns with atheris's own mutations."""


def load(name: str) -> Target:
    """Call it in an empty working folder."""
    import fuzz_files
    import fuzz_reading
    import fuzz_wire

    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    if name == "manifest":
        return Target(fuzz_files.manifest, fuzz_files.manifests(), fuzz_files.mutate_json)
    if name == "recipes":
        return Target(fuzz_reading.recipe, fuzz_reading.recipes(), fuzz_reading.mutate_recipe)
    if name == "to-reader":
        return Target(fuzz_reading.to_reader, fuzz_reading.orders(), fuzz_wire.mutate_field)
    return {
        "from-readers": Target(
            fuzz_reading.from_readers, fuzz_reading.FROM_READERS, fuzz_wire.mutate_field
        ),
        "to-master": Target(fuzz_wire.to_master, fuzz_wire.TO_MASTER, fuzz_wire.mutate_field),
        "to-worker": Target(fuzz_wire.to_worker, fuzz_wire.TO_WORKER, fuzz_wire.mutate_field),
        "delays": Target(fuzz_files.delay_spec, fuzz_files.DELAY_SPECS, mutate_word),
        "tables": Target(fuzz_files.table, fuzz_files.TABLES, mutate_word),
    }[name]


def mutate_word(data: bytes, rng: random.Random) -> bytes:
    """Put an awkward word in place of one word or number."""
    awkward = ["", "0", "-1", "1e308", "1e999", "1e-320", "nan", "inf", "9" * 19, "2147483648"]
    awkward += [
        "1_0",
        "\u00b2",
        "\u0663",
        "1,5",
        "1.000,5",
        '"',
        "NA",
        "Total",
        "Mean",
        "null",
        "[]",
    ]
    if not (words := list(re.finditer(rb"[\w.]+", data))):
        return data
    start, stop = rng.choice(words).span()
    return data[:start] + rng.choice(awkward).encode() + data[stop:]


def fuzz_here(name: str, flags: list[str]) -> None:
    import atheris
    import psutil

    with atheris.instrument_imports(include=["coded_runtime"]):
        target = load(name)
    Path("corpus").mkdir()
    for number, example in enumerate(target.examples):
        Path(f"corpus/{number}").write_bytes(example)
        target.run(example)
    if name == "to-worker":
        most = psutil.Process().memory_info().vms + WORKER_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (most, most))

    def mutate(data: bytes, longest: int, seed: int) -> bytes:
        if seed % 3:
            return atheris.Mutate(data, longest)
        return target.mutate(data, random.Random(seed))[:longest]

    atheris.Setup([name, "corpus", *flags], target.run, custom_mutator=mutate)
    atheris.Fuzz()


def fuzz(name: str, seconds: int, seed: int) -> bool:
    """Fuzz in another process, since atheris ends the one that it runs in. True if all is well."""
    flags = [*LIMITS, f"-max_total_time={seconds}", f"-seed={seed}", "-print_final_stats=1"]
    flags.append(f"-artifact_prefix={Path.cwd()}/finding-{name}-")
    with tempfile.TemporaryDirectory(prefix="fuzz-") as folder:
        done = subprocess.run(
            [sys.executable, os.path.abspath(__file__), "--here", name, *flags],
            cwd=folder,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    if done.returncode:
        report = [line for line in done.stdout.splitlines() if not re.match(r"#\d|INFO", line)]
        print(f"{name}: FOUND", *report[-40:], sep="\n", flush=True)
        return False
    inputs, edges = re.findall(r"#(\d+)\s+DONE\s+cov: (\d+)", done.stdout)[-1]
    print(f"{name}: nothing found in {inputs} inputs, which reached {edges} branches", flush=True)
    return True


def replay(name: str, files: list[str]) -> None:
    inputs = [Path(file).read_bytes() for file in files]
    with tempfile.TemporaryDirectory(prefix="fuzz-") as folder, contextlib.chdir(folder):
        target = load(name)
        for data in inputs or target.examples:
            target.run(data)
    print(f"{name}: {len(inputs or target.examples)} inputs passed")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS)
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2, help="targets at a time")
    parser.add_argument("--replay", nargs="+", metavar=("TARGET", "FILE"))
    parser.add_argument("--here", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.here:
        fuzz_here(args.here[0], args.here[1:])
    if args.replay:
        replay(args.replay[0], args.replay[1:])
        return 0
    with ThreadPoolExecutor(args.jobs) as threads:
        clean = list(threads.map(lambda name: fuzz(name, args.seconds, args.seed), args.targets))
    return 0 if all(clean) else 1


if __name__ == "__main__":
    sys.exit(main())
