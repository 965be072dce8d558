"""The import contracts in pyproject.toml hold, and would notice a breach."""

import os
import shutil
import subprocess
import sys

from tests.support import ROOT

LINT = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"


def lint(folder):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", LINT]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_imports_point_down():
    done = lint(ROOT)
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_upward_import_is_noticed_even_inside_a_function(tmp_path):
    shutil.copytree(ROOT / "coded_runtime", tmp_path / "coded_runtime")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "coded_runtime/delays/up.py").write_text(
        "def f():\n    from coded_runtime.bench import problems\n"
    )
    done = lint(tmp_path)
    assert done.returncode == 1
    assert "Imports point down the layers BROKEN" in done.stdout
