import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from coded_runtime.bench.problems import generate_lasso
from coded_runtime.io.report import read_report
from tests.references import lasso_optimum
from tests.support import ROOT

PROGRAMS = Path(sys.executable).parent

# It starts the tasks on this host, and ends them when it is told to end.
SRUN = """#!/bin/bash
while [[ $1 == --* ]]; do shift; done
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
for _ in $(seq "$SLURM_NTASKS"); do "$@" & done
wait
"""


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    text = (ROOT / "workers/coded-runtime-worker@.service").read_text()
    unit = tmp_path / "coded-runtime-worker@1.service"
    unit.write_text(text.replace("/opt/coded-runtime/bin", str(PROGRAMS)))
    verdict = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stderr
    assert unit.name not in verdict.stderr  # an unknown key is only a warning


@pytest.mark.parametrize(("vector", "code"), [("b.npy", 0), ("absent.npy", 2)])
def test_the_slurm_script_ends_with_its_master(network, tmp_path, vector, code):
    F, b, gamma = generate_lasso(20, 30)
    np.save(tmp_path / "F.npy", F)
    np.save(tmp_path / "b.npy", b)
    (tmp_path / "srun").write_text(SRUN)
    (tmp_path / "srun").chmod(0o755)
    slurm = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "SLURMD_NODENAME": network.plug_in("node")}
    environment = os.environ | slurm | {"PATH": f"{tmp_path}:{PROGRAMS}:{os.environ['PATH']}"}
    arguments = ["lasso", "F.npy", vector, "--gamma", repr(gamma), "--report", "run.json"]
    script = ROOT / "workers/solve.sbatch"
    job = network.start("node", "bash", script, *arguments, cwd=tmp_path, env=environment)
    assert job.wait() == code, job.output
    assert not list(tmp_path.rglob("*.key"))
    if code == 0:
        objective = read_report(tmp_path / "run.json")["objective"]
        assert objective == pytest.approx(lasso_optimum(F, b, gamma), rel=1e-6)
