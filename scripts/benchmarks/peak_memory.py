"""The peak memory of a master that runs in a process of its own, on Linux."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path


def megabytes(pid, field):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) * 1024e-6 for line in lines if line.startswith(field))


def measured(script, *arguments):
    """What ``script --master ARGUMENTS`` reports, and its peaks of resident and anonymous MB.

    The kernel keeps the peak of all resident pages. That of anonymous ones is sampled.
    """
    command = [sys.executable, script, "--master", json.dumps(arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        anonymous = 0.0
        while process.poll() is None:
            anonymous = max(anonymous, megabytes(process.pid, "RssAnon"))
            time.sleep(0.005)
        assert process.returncode == 0
        return *json.loads(process.stdout.read()), anonymous


def report(*figures):
    """The last step of a measured process."""
    print(json.dumps([*figures, megabytes(os.getpid(), "VmHWM")]))
