"""Run a command, and pause the processes that it starts at random, as a busy machine would.

A test that fails only now and then, because it counts on every worker being quick, fails often so.

    $(scripts/environment test) scripts/checks/pauses.py scripts/test --soak
"""

from __future__ import annotations

import argparse
import contextlib
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

STEP_SECONDS = 0.04


def has_stop_pending(process: psutil.Process) -> bool:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return bool(int(status.partition("ShdPnd:")[2].split()[0], 16) >> (signal.SIGSTOP - 1) & 1)


def pause(process: psutil.Process) -> bool:
    """Stop a process, unless the command has frozen it itself."""
    with contextlib.suppress(psutil.Error, OSError):
        if process.status() != psutil.STATUS_STOPPED and not has_stop_pending(process):
            process.suspend()
            return True
    return False


def resume(process: psutil.Process) -> None:
    """Let a process go on, unless the command has frozen it meanwhile."""
    with contextlib.suppress(psutil.Error, OSError):
        if not (process.status() == psutil.STATUS_STOPPED and has_stop_pending(process)):
            process.resume()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--longest", type=float, default=0.25, help="the longest pause, in seconds")
    parser.add_argument("--rate", type=float, default=2, help="pauses of a process in a second")
    parser.add_argument("command", nargs=argparse.PARSER)
    args = parser.parse_args()
    paused: dict[psutil.Process, float] = {}
    with subprocess.Popen(args.command) as command:
        root = psutil.Process(command.pid)
        try:
            while command.poll() is None:
                now = time.monotonic()
                for process in [each for each, until in paused.items() if until <= now]:
                    resume(process)
                    del paused[process]
                for process in root.children(recursive=True):
                    if random.random() < args.rate * STEP_SECONDS and pause(process):
                        paused[process] = now + random.uniform(0, args.longest)
                time.sleep(STEP_SECONDS)
        finally:
            for process in paused:
                resume(process)
    return command.returncode


if __name__ == "__main__":
    sys.exit(main())
