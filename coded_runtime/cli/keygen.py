"""The command ``coded-runtime keygen``, which makes the keys of a master and its workers."""

from __future__ import annotations

import argparse

from coded_runtime.cli.exit_codes import DONE
from coded_runtime.runtime.wire.keys import create_key_files

_EXAMPLES = """example:
  coded-runtime keygen keys
  coded-runtime solve lasso F.npy b.npy --gamma 1 --listen tcp://0.0.0.0:5555 --keys keys
  coded-runtime worker --connect tcp://master:5555 --keys worker.key
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument("folder", nargs="?", default="keys", help="where to write (default: keys)")


def run(args: argparse.Namespace) -> int:
    master, worker = create_key_files(args.folder)
    print(f"{master}  stays on the master")
    print(f"{worker}  goes to every worker")
    return DONE
