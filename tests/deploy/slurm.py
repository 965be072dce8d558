"""A real Slurm of one node, run from a private folder in a network namespace."""

import os
import re
import sys
from pathlib import Path

from tests.support import ROOT, wait_until

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "scancel", "scontrol")
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"

# The node's name is in no hosts file, and it claims more processors than the machine may have.
_CONFIG = """
ClusterName=test
SlurmctldHost={host}({address})
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
NodeName=nameless NodeHostname={host} NodeAddr={address} CPUs=8
PartitionName=all Nodes=nameless Default=YES State=UP
"""


class Slurm:
    """Its daemons end with ``network``."""

    def __init__(self, network, folder):
        self._network = network
        address, host = network.plug_in("node"), os.uname().nodename.partition(".")[0]
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "slurm.conf").write_text(_CONFIG.format(**locals()))
        # No control group is used, but unless a version is named slurmd insists on finding one.
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        self._environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": PATH}
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        flags = [f"--{flag}={folder}/munge.{end}" for flag, end in files.items()]
        self._start("munged", "--foreground", "--force", *flags)
        wait_until((folder / "munge.socket").exists)
        self._start("slurmctld", "-D").expect("Running as primary controller")
        self._start("slurmd", "-D", "-N", "nameless")
        wait_until(lambda: "State=IDLE" in self.run("scontrol", "show", "node"), pause=0.3)

    def run(self, *command, cwd=None):
        process = self._start(*command, cwd=cwd)
        assert process.wait() == 0, process.output
        return process.output

    def submit(self, folder, *arguments, settings=()):
        flags = ["--parsable", "--ntasks=2", "--output=job.log"]
        # Not --export, for which slurmd first runs the user's login scripts, and waits for them.
        sbatch = ["env", *settings, "sbatch", *flags]
        return self.run(*sbatch, ROOT / "workers/solve.sbatch", *arguments, cwd=folder).strip()

    def ending(self, job):
        """Wait for a job to end. Returns its state, and its script's exit code."""

        def ended():
            fields = dict(re.findall(r"(\w+)=(\S+)", self.run("scontrol", "show", "job", job)))
            over = fields["JobState"] not in ("PENDING", "RUNNING", "COMPLETING")
            return over and (fields["JobState"], int(fields["ExitCode"].partition(":")[0]))

        return wait_until(ended, timeout=150, pause=0.3)

    def cancel_all(self):
        self.run("scancel", "--user=root")
        wait_until(lambda: not self.run("squeue", "--noheader"), pause=0.3)

    def _start(self, *command, cwd=None):
        return self._network.start("node", *command, env=self._environment, cwd=cwd)
