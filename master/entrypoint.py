"""The master service. It runs the job in its arguments, or else the one in CODED_JOB.

A job is the arguments of ``coded-runtime solve``, or ``bench`` and its arguments. Several may be
joined by ``&&``; they run in turn on the same workers, until one fails.
"""

import fcntl
import itertools
import os
import shlex
import sys


def command_line(job: list[str]) -> list[str]:
    """The job's own flags come last, and so win over those that Compose implies."""
    implied = ["--listen", "tcp://*:5555", "--keys", "/keys/master"]
    implied += ["--workers", os.environ.get("CODED_WORKERS", "4")]
    if delay := os.environ.get("CODED_DELAY"):
        implied += ["--delay", delay]
    if job[:1] == ["bench"]:
        stem = f"/output/{'-'.join(job[:2])}"
        implied += ["--report", f"{stem}.json", "--csv", f"{stem}.csv", "--plot", f"{stem}.png"]
    else:
        job = ["solve", *job]
        implied += ["--out", "/output/x.csv", "--report", "/output/run.json"]
    return [*job[:2], *implied, *job[2:]] if job[1:] else job


def main() -> int:
    # The workers wait for this lock. The kernel frees it however this process ends, and the
    # workers end with it.
    fcntl.flock(os.open("/job-lock", os.O_RDONLY), fcntl.LOCK_EX)

    from coded_runtime.cli.exit_codes import BAD_INPUT, DONE
    from coded_runtime.cli.main import main as coded_runtime

    def refuse(reason: str) -> int:
        print(f"coded-runtime: {reason}", file=sys.stderr)
        return BAD_INPUT

    for folder, access, setting in (("/data", os.R_OK, "DATA"), ("/output", os.W_OK, "OUTPUT")):
        if not os.access(folder, access | os.X_OK):
            owner = os.stat(folder)
            return refuse(
                f"user {os.getuid()} may not use the CODED_{setting} folder, which belongs to "
                f"{owner.st_uid}:{owner.st_gid}; set CODED_USER, or change the folder"
            )

    try:
        words = sys.argv[1:] or shlex.split(os.environ.get("CODED_JOB", ""))
    except ValueError as error:
        return refuse(f"CODED_JOB cannot be split into words: {error}")
    jobs = [list(job) for joint, job in itertools.groupby(words, "&&".__eq__) if not joint]
    if not jobs:
        return refuse("there is no job; set CODED_JOB")
    for job in jobs:
        if code := coded_runtime(command_line(job)):
            return code
    return DONE


if __name__ == "__main__":
    sys.exit(main())
