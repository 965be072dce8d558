"""The master service. Its arguments are those of ``coded-runtime solve``."""

import fcntl
import os
import sys


def main() -> int:
    # First of all, since the workers allow little time for it. The kernel frees the lock
    # however this process ends, and the workers end with it.
    fcntl.flock(os.open("/job-lock", os.O_RDONLY), fcntl.LOCK_EX)

    from coded_runtime.cli.exit_codes import BAD_INPUT
    from coded_runtime.cli.main import main as coded_runtime

    for folder, access, setting in (("/data", os.R_OK, "DATA"), ("/output", os.W_OK, "OUTPUT")):
        if not os.access(folder, access | os.X_OK):
            owner = os.stat(folder)
            print(
                f"coded-runtime: user {os.getuid()} may not use the CODED_{setting} folder, which "
                f"belongs to {owner.st_uid}:{owner.st_gid}; set CODED_USER, or change the folder",
                file=sys.stderr,
            )
            return BAD_INPUT

    defaults = ["--listen", "tcp://*:5555", "--keys", "/keys/master"]
    defaults += ["--workers", os.environ.get("CODED_WORKERS", "4")]
    defaults += ["--out", "/output/x.csv", "--report", "/output/run.json"]
    if delay := os.environ.get("CODED_DELAY"):
        defaults += ["--delay", delay]
    # The job's own flags come last, and so win.
    return coded_runtime(["solve", *sys.argv[1:2], *defaults, *sys.argv[2:]])


if __name__ == "__main__":
    sys.exit(main())
