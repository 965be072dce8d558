"""The worker service. It ends with the master, even with one that it never reached."""

import fcntl
import os
import sys
import threading
import time

from coded_runtime.cli.exit_codes import DONE
from coded_runtime.cli.main import main as coded_runtime
from coded_runtime.machine import threads_for_each

# The master starts before the workers, and takes its lock as its first act.
MASTER_START_SECONDS = 5.0


def master_lives(lock: int) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(lock, fcntl.LOCK_UN)
    return False


def end_with_master(lock: int) -> None:
    deadline = time.monotonic() + MASTER_START_SECONDS
    while not master_lives(lock) and time.monotonic() < deadline:
        time.sleep(0.05)
    fcntl.flock(lock, fcntl.LOCK_SH)
    # A worker has nothing to save, and an exception could be swallowed by an import under way.
    os._exit(DONE)


def main() -> int:
    if os.path.isdir("/job-lock"):  # outside Compose there is none, and the worker stays
        lock = os.open("/job-lock", os.O_RDONLY)
        threading.Thread(target=end_with_master, args=(lock,), daemon=True).start()
    # Compose runs every worker on one machine, so they share its cores.
    threads = threads_for_each(max(1, int(os.environ.get("CODED_WORKERS", "1"))))
    defaults = ["--connect", "tcp://master:5555", "--keys", "/keys/worker"]
    return coded_runtime(["worker", *defaults, "--threads", str(threads), *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
