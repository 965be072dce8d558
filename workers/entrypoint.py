"""The worker service. Under Compose it starts its work with the master, and ends with it.

With CODED_STAY it keeps its chunks for the next master instead.
"""

import fcntl
import os
import sys
import threading
import time

# Compose starts the master after the workers, unless the setup service has failed.
MASTER_START_SECONDS = 60.0


def master_lives(lock: int) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(lock, fcntl.LOCK_UN)
    return False


def wait_for_master(lock: int) -> bool:
    deadline = time.monotonic() + MASTER_START_SECONDS
    while not master_lives(lock):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def end_with_master(lock: int) -> None:
    fcntl.flock(lock, fcntl.LOCK_SH)
    # A worker has nothing to save, and an exception could be swallowed by an import under way.
    os._exit(0)


def main() -> int:
    if os.path.isdir("/job-lock"):  # outside Compose there is none, and the worker stays
        lock = os.open("/job-lock", os.O_RDONLY)
        if not wait_for_master(lock):  # until then, the key may not have been made
            print(f"no master has started in {MASTER_START_SECONDS:g} s; exiting", file=sys.stderr)
            return 0
        if os.environ.get("CODED_STAY", "") in ("", "0"):
            threading.Thread(target=end_with_master, args=(lock,), daemon=True).start()

    # Imported only now, so that a master which fails at once is not missed.
    from coded_runtime.cli.main import main as coded_runtime
    from coded_runtime.machine import threads_for_each

    # Compose runs every worker on one machine, so they share its cores.
    threads = threads_for_each(max(1, int(os.environ.get("CODED_WORKERS", "1"))))
    defaults = ["--connect", "tcp://master:5555", "--keys", "/keys/worker"]
    if os.path.isdir("/job-lock") and os.path.isdir("/data"):
        defaults += ["--data", "/data"]
    return coded_runtime(["worker", *defaults, "--threads", str(threads), *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
