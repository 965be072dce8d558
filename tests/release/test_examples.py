"""The examples in each release's README and docs run unchanged."""

import subprocess
import sys

import pytest

from tests.release.cases import of_every_release
from tests.support import run_cli

EXAMPLES = of_every_release("examples")


@pytest.mark.parametrize("page", [page for page in EXAMPLES if EXAMPLES[page]["python"]])
def test_python(page, folder):
    (folder / "example.py").write_text(EXAMPLES[page]["python"])
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr


@pytest.mark.parametrize("page", [page for page in EXAMPLES if EXAMPLES[page]["commands"]])
def test_commands(page, folder):
    for arguments in EXAMPLES[page]["commands"]:
        done = run_cli(*arguments, cwd=folder)
        assert done.returncode == 0, f"{arguments}: {done.stderr}"
