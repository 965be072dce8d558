"""The command ``coded-runtime worker``, which runs one worker and connects it to a master."""

from __future__ import annotations

import argparse
import gc
import logging
import os
import signal
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

from coded_runtime.cli.cloud_role import add_cloud_role_flag
from coded_runtime.cli.exit_codes import DONE, STOPPED_SHORT
from coded_runtime.errors import InputError
from coded_runtime.machine import available_memory, blas_environment, usable_cores

if TYPE_CHECKING:
    from coded_runtime.runtime.worker.loop import Reader

logger = logging.getLogger(__name__)

_EXAMPLES = """examples:
  coded-runtime worker --connect tcp://127.0.0.1:5555 --delay exp:0.005
  coded-runtime worker --connect tcp://master:5555 --keys worker.key --exit-with-master
  coded-runtime worker --connect tcp://master:5555 --keys worker.key --data /data --cache /scratch
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("--connect", required=True, metavar="ADDRESS", help="the master's --listen address")
    add("--keys", metavar="PATH", help="worker.key from `keygen`, or its folder")
    add("--insecure", action="store_true", help="do not warn of a network link without keys")
    add("--blocks", metavar="FOLDER", help="a shared folder in which to find the master's blocks")
    add(
        "--data",
        action="append",
        default=[],
        metavar="ROOT",
        help="a folder or a URL under which this worker may read sources; it can be repeated",
    )
    add_cloud_role_flag(parser)
    add("--cache", metavar="FOLDER", help="keep the chunks that were read here, between jobs")
    add(
        "--cache-size",
        type=float,
        metavar="GIB",
        help="the most to keep between jobs, in memory and again under --cache "
        "(default: a quarter of the free memory)",
    )
    add("--delay", metavar="SPEC", help="inject this delay, in place of the master's")
    add("--seed", type=int, metavar="N", help="seed the delays, in place of the master's seed")
    add("--name", help="what the master calls this worker (default: HOST:PID)")
    add("--threads", type=int, metavar="N", help="BLAS threads (default: the usable cores)")
    add("--exit-with-master", action="store_true", help="do not stay for the next master")
    add(
        "--master-timeout",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="with --exit-with-master, the silence after which a master is gone (default: 30)",
    )
    add(
        "--keep-blocks",
        type=float,
        default=600.0,
        metavar="SECONDS",
        help="how long to hold the blocks of a master that has fallen silent (default: 600)",
    )
    add(
        "--leave-timeout",
        type=float,
        default=8.0,
        metavar="SECONDS",
        help="after SIGTERM, the longest to serve while others take over its chunks (default: 8)",
    )
    add("--read-described", action="store_true", help=argparse.SUPPRESS)
    add("--parent", type=int, help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    _size_blas(args.threads)
    gc.disable()  # imports make no garbage, and looking for it slows a pool's start
    # Imported only now, because BLAS reads its thread count as NumPy loads.
    from coded_runtime.arrays import as_count, as_number
    from coded_runtime.delays.specs import parse_delay
    from coded_runtime.runtime.wire.addresses import endpoint, is_local
    from coded_runtime.runtime.wire.keys import load_keys
    from coded_runtime.runtime.wire.messages import MAX_TEXT
    from coded_runtime.runtime.worker.lifetime import Lifetime
    from coded_runtime.runtime.worker.link import Link
    from coded_runtime.runtime.worker.loop import Worker

    gc.enable()
    address = endpoint(args.connect, bind=False)
    keys = None if args.keys is None else load_keys(args.keys, "worker")
    delay = None if args.delay is None else parse_delay(args.delay)
    if delay is not None and delay.on_master:
        raise InputError(f"only the master can draw the delays {delay}; give it this --delay")
    seed = None if args.seed is None else as_count(args.seed, "--seed")
    timeout = as_number(args.master_timeout, "--master-timeout", 1.0)
    if args.name and not (args.name.isprintable() and len(args.name) <= MAX_TEXT):
        raise InputError(f"--name must be at most {MAX_TEXT} printable characters")
    blocks = None if args.blocks is None else Path(args.blocks)
    if blocks and not (args.blocks and blocks.is_dir()):
        raise InputError(f"--blocks must be a folder that exists, not {args.blocks!r}")
    may_read = bool(args.data or args.read_described)
    if may_read and keys is None and not is_local(address):
        raise InputError(
            f"--data lets whoever answers at {address} read that data, so it needs --keys"
        )
    reader = _reader(args, may_read)
    if keys is None and not args.insecure and not is_local(address):
        logger.warning("no --keys given: the traffic to %s is open to the network", address)

    logging.getLogger("coded_runtime").setLevel(logging.INFO)
    lifetime = Lifetime(
        master_timeout=timeout if args.exit_with_master else None,
        parent=args.parent,
        keep_blocks=as_number(args.keep_blocks, "--keep-blocks", 1.0),
        leave_timeout=as_number(args.leave_timeout, "--leave-timeout"),
    )
    if args.parent is None:
        signal.signal(signal.SIGTERM, lambda *_: lifetime.leave(perf_counter()))
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    link = Link(address, keys)
    try:
        worker = Worker(
            link,
            lifetime,
            name=args.name,
            delay=delay,
            seed=seed,
            blocks=blocks,
            reader=reader,
            may_read=may_read,
        )
        if args.parent is None:  # a pool quotes its own workers' last words, and names them itself
            _stamp_the_log(worker.signature)
        worker.run()
    finally:
        link.close()
    if lifetime.master_lost:
        logger.warning("the master has been silent for %g s; exiting", timeout)
    return STOPPED_SHORT if lifetime.master_lost else DONE


def _stamp_the_log(signature: Callable[[], str]) -> None:
    """Start each line of the command's log with the time, the worker's name, and its job."""

    class Stamped(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            moment = datetime.fromtimestamp(record.created).astimezone()
            return f"{moment.isoformat(timespec='seconds')} {signature()}: {record.getMessage()}"

    for handler in logging.getLogger("coded_runtime").handlers:
        if handler.name == "command":
            handler.setFormatter(Stamped())


def _reader(args: argparse.Namespace, may_read: bool) -> Reader:
    """What gets chunks for the master. Without ``--data`` it is imported only when needed."""
    from coded_runtime.arrays import as_number

    def make() -> Reader:
        from coded_runtime.runtime.worker.cache import ChunkCache, cache_folder
        from coded_runtime.runtime.worker.reading import AttachedSource
        from coded_runtime.store.sources.access import Access

        access = Access(None if args.read_described else args.data)
        if args.cache_size is None:
            size = available_memory() // 4
        else:
            size = round(2**30 * as_number(args.cache_size, "--cache-size"))
        folder = None if args.cache is None else cache_folder(args.cache)
        return partial(AttachedSource, access, ChunkCache(folder, size))

    if may_read:
        return make()
    if args.cache is not None or args.cache_size is not None:
        raise InputError("--cache and --cache-size go with --data")
    return lambda order, post: make()(order, post)


def _size_blas(threads: int | None) -> None:
    if threads is not None and threads < 1:
        raise InputError(f"--threads must be at least 1, not {threads}")
    variables = blas_environment(threads or usable_cores())
    if threads or variables.keys().isdisjoint(os.environ):
        os.environ.update(variables)
