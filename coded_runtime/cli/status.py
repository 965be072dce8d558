"""The command ``coded-runtime status``, which shows the workers of a running job."""

from __future__ import annotations

import argparse
import json
from typing import Any

from coded_runtime.arrays import as_number
from coded_runtime.cli.exit_codes import DONE
from coded_runtime.errors import ClusterError
from coded_runtime.runtime.inquiry import ask_status
from coded_runtime.runtime.wire.addresses import endpoint
from coded_runtime.runtime.wire.keys import load_client_keys
from coded_runtime.views import printable

_EXAMPLES = """examples:
  coded-runtime status tcp://master:5555 --keys keys
  coded-runtime status tcp://127.0.0.1:5555 --json
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("address", metavar="ADDRESS", help="the master's --listen address")
    add("--keys", metavar="PATH", help="worker.key or master.key from `keygen`, or their folder")
    add("--json", action="store_true", help="print JSON in place of a table")
    add("--timeout", type=float, default=5.0, metavar="SECONDS", help="default: %(default)g")


def run(args: argparse.Namespace) -> int:
    address = endpoint(args.address, bind=False)
    keys = None if args.keys is None else load_client_keys(args.keys)
    job = ask_status(address, keys, as_number(args.timeout, "--timeout", strict=True))
    try:
        print(json.dumps(job, indent=2) if args.json else "\n".join(_lines(job)))
    except (LookupError, TypeError, ValueError):
        raise ClusterError(f"the answer from {address} is not a status") from None
    return DONE


def _lines(job: dict[str, Any]) -> list[str]:
    least, most, workers = job["min_workers"], job["max_workers"], job["workers"]
    working = sum(worker["state"] == "working" for worker in workers)
    waited = job["stalled_seconds"]
    lines = [
        f"master     release {job['release']}, running for {job['seconds']:.0f} s",
        f"job        {job.get('job', '-')}",
        f"workers    {working} of {most} working" + f", and {least} are enough" * (least < most),
        f"rounds     {job['rounds']:,}" + f", and one has waited {waited:.0f} s" * (waited >= 1),
        f"lost       {job['losses']}",
        f"moved      {job['bytes_read'] / 1e6:,.0f} MB read by the workers, and "
        f"{job['bytes_shipped'] / 1e6:,.0f} MB sent by the master",
        "",
    ]
    rows = [["slot", "name", "state", "release", "chunks", "rounds in time", "speed"]]
    for worker in workers:
        row = [worker[key] for key in ("slot", "name", "state", "release", "chunks")]
        row += [worker["rounds_in_time"], f"{worker['speed']:.2g}" if worker["name"] else None]
        rows.append(["-" if cell is None else str(cell) for cell in row])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return [printable(line) for line in lines]
