import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PROGRAMS = Path(sys.executable).parent


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    text = (ROOT / "workers/coded-runtime-worker@.service").read_text()
    unit = tmp_path / "coded-runtime-worker@1.service"
    unit.write_text(text.replace("/opt/coded-runtime/bin", str(PROGRAMS)))
    verdict = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stderr
    assert unit.name not in verdict.stderr  # an unknown key is only a warning


def test_the_unit_and_the_manual_name_the_systemd_that_the_unit_needs():
    """Read from systemd's documents, not run: ExecStartPre= gets credentials from 252 on."""
    unit = (ROOT / "workers/coded-runtime-worker@.service").read_text()
    assert re.search(r"^ExecStartPre=.*%d/", unit, re.MULTILINE)
    for text in (unit, (ROOT / "docs/deployment.md").read_text()):
        assert re.search(r"needs\s+systemd (\d+)", text)[1] == "252"
