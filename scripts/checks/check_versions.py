"""Run the quick tests on the oldest dependencies that we allow, or on the newest Python at hand.

    python3 scripts/checks/check_versions.py oldest
    python3 scripts/checks/check_versions.py newest

`oldest` pins each dependency and extra to its lower bound in pyproject.toml. `newest` takes the
latest releases, under the latest Python on the PATH or in pyenv. Other arguments go to pytest.
"""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Between them they call every library, and take a few minutes.
QUICK_TESTS = [
    "tests/api/test_lasso.py",
    "tests/api/test_layouts.py",
    "tests/api/test_path.py",
    "tests/bench/test_plots.py",
    "tests/cli/test_timeline.py",
    "tests/rounds/test_backend.py",
    "tests/rounds/test_sparse_storage.py",
    "tests/cli/test_solve.py",
    "tests/cluster/test_access.py",
    "tests/cluster/test_dask.py::test_a_lasso_matches_scikit_learn_and_leaves_nothing_behind",
    "tests/cluster/test_rounds.py",
    "tests/coding",
    "tests/delays",
    "tests/io",
    "tests/reading/test_urls.py",
    "tests/cluster/test_operating.py::test_metrics_are_served_on_loopback_until_the_cluster_closes",
    "tests/store/test_chunked.py",
    "tests/release/test_files.py",
    "tests/fit/test_few_rounds.py",
    "tests/fit/test_lapack.py",
    "tests/fit/test_prox.py",
    "tests/test_machine.py",
    "tests/test_sklearn.py",
    "tests/wire",
    "tests/worker",
]


def requirements() -> tuple[list[str], list[str]]:
    """What users install, with the extras that the tests cover; and the tests' own tools."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]

    def expanded(requirement: str) -> list[str]:
        if not requirement.startswith("coded-runtime["):
            return [requirement]
        names = re.findall(r"[\w-]+", requirement.partition("[")[2])
        return [each for name in names for own in extras[name] for each in expanded(own)]

    ours, *tools = extras["test"]
    libraries = project["dependencies"] + expanded(ours)
    # No quick test needs import-linter, which would rule out the oldest rich.
    return libraries, [tool for tool in tools if not tool.startswith("import-linter")]


def pythons() -> dict[tuple[int, ...], str]:
    """The final releases of Python 3.11 and later here that can make an environment."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = {sys.version_info[:3]: sys.executable}
    for path in (path for folder in folders for path in folder.glob("python3.[1-9][0-9]")):
        probe = [path, "-c", "import ensurepip, platform; print(platform.python_version())"]
        answer = subprocess.run(probe, capture_output=True, text=True).stdout.strip()
        if re.fullmatch(r"[\d.]+", answer):
            found.setdefault(tuple(map(int, answer.split("."))), str(path))
    return {version: path for version, path in found.items() if version >= (3, 11)}


def check(python: str, oldest: bool, folder: Path, tests: list[str]) -> int:
    own = str(folder / "bin/python")
    if not os.path.exists(own):
        subprocess.run([python, "-m", "venv", folder], check=True)
    pip = [own, "-m", "pip", "--disable-pip-version-check"]
    libraries, tools = requirements()
    wanted = [each.replace(">=", "==") if oldest else each for each in libraries]
    install = [*pip, "install", "--quiet", "--upgrade", "--editable", ROOT, *wanted, *tools]
    subprocess.run(install, check=True)
    names = {each.partition(">")[0] for each in libraries}
    frozen = subprocess.check_output([*pip, "freeze"], text=True).split()
    version = subprocess.check_output([own, "--version"], text=True).strip()
    print(version, *(pin for pin in frozen if pin.partition("=")[0] in names), flush=True)
    return subprocess.run(
        [own, "-m", "pytest", "-q", "-n", "auto", "--soak", *tests], cwd=ROOT
    ).returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("which", choices=["oldest", "newest"])
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the environment here")
    args, tests = parser.parse_known_args()
    found, oldest = pythons(), args.which == "oldest"
    version = min(found) if oldest else max(found)
    if not oldest and version[:2] <= sys.version_info[:2]:
        here = "{}.{}".format(*sys.version_info)
        print(f"NOT RUN: this machine has no Python newer than {here} for the quick tests")
        return 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.keep or Path(scratch)).resolve()
        return check(found[version], oldest, folder, tests or QUICK_TESTS)


if __name__ == "__main__":
    sys.exit(main())
