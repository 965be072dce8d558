"""The part of ``Cluster.from_dask`` that runs inside a Dask worker.

Dask calls ``follow`` on its event loop. That thread lasts as long as the Dask worker,
so on Linux our workers end exactly when it does.
"""

from __future__ import annotations

import contextlib
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import psutil

from coded_runtime.runtime.launchers.processes import (
    last_words,
    reading_flags,
    start_worker,
    stop_processes,
)
from coded_runtime.runtime.wire.keys import Keys, save_keys
from coded_runtime.version import __version__

_TICK_SECONDS = 0.25


@dataclass(frozen=True)
class Order:
    """The workers that a pool wants here. Sending one twice does no harm."""

    pool: str
    address: str
    keys: Keys
    lease_seconds: float
    """The master counts as gone when neither we nor its workers hear from it for this long."""
    names: frozenset[str]
    joined: frozenset[str]
    files: Mapping[str, int]
    """The block files to keep here: the number of values in each, by its stamp."""


class Report(NamedTuple):
    pid: int
    exit_code: int | None
    last_words: str


class FileList(NamedTuple):
    """The block files that are here, each with the reason why it could not be made, if any."""

    folder: str
    files: Mapping[str, str]


Answer: TypeAlias = tuple[dict[str, Report], FileList]


class _Tenancy:
    """One pool's processes and private folder on this Dask worker."""

    def __init__(self, scratch: str) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="coded-runtime-", dir=scratch))
        self._key_file = self._folder / "worker.key"
        self._blocks = self._folder / "blocks"
        self._blocks.mkdir()
        self._files: dict[str, str] = {}
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._lease_left = 0.0
        self.ended = threading.Event()
        self._joined: frozenset[str] = frozenset()

    def follow(self, order: Order, threads: int) -> dict[str, Report]:
        self._lease_left, self._joined = order.lease_seconds, order.joined
        unwanted = self._processes.keys() - order.names
        stop_processes([self._processes.pop(name) for name in unwanted])
        for name in unwanted:
            self._log(name).unlink(missing_ok=True)
        key_file = self._key_file
        if order.names <= order.joined:  # they have all read it
            key_file.unlink(missing_ok=True)
        for name in sorted(order.names - order.joined - self._processes.keys()):
            if not key_file.exists():
                save_keys(order.keys, key_file)
            arguments = ["--connect", order.address, "--name", name, "--keys", str(key_file)]
            arguments += ["--blocks", str(self._blocks), *reading_flags(len(order.names))]
            arguments += ["--exit-with-master", "--master-timeout", str(order.lease_seconds)]
            share = max(1, threads // len(order.names))
            self._processes[name] = start_worker(arguments, share, self._log(name))
        return {
            name: Report(process.pid, process.poll(), last_words(self._log(name)))
            for name, process in self._processes.items()
        }

    def keep_files(self, wanted: Mapping[str, int]) -> FileList:
        """Make the wanted files, empty but for their stamps, and remove all others."""
        for stamp in self._files.keys() - wanted.keys():
            del self._files[stamp]
            with contextlib.suppress(OSError):
                (self._blocks / stamp).unlink()
        for stamp in wanted.keys() - self._files.keys():
            try:
                self._blocks.mkdir(exist_ok=True)
                with (self._blocks / stamp).open("xb") as file:
                    file.seek(8 * wanted[stamp])
                    file.write(bytes.fromhex(stamp))
                self._files[stamp] = ""
            except OSError as error:
                self._files[stamp] = f"cannot write in {self._blocks}: {error.strerror}"
        left = {s: why for s, why in self._files.items() if why or (self._blocks / s).exists()}
        return FileList(str(self._blocks), left)

    def tick(self) -> bool:
        """Whether the lease still holds. Counting ticks excuses a stall of this process."""
        if all(process.poll() is not None for process in self._processes.values()):
            self._key_file.unlink(missing_ok=True)
        self._lease_left -= _TICK_SECONDS
        # Orders come through Dask's scheduler, which may stall. A worker that has joined hears
        # the master itself, and exits when it no longer does.
        joined = (process for name, process in self._processes.items() if name in self._joined)
        return self._lease_left >= 0 or any(map(_is_listening, joined))

    def end(self) -> None:
        self.ended.set()
        stop_processes(list(self._processes.values()))
        shutil.rmtree(self._folder, ignore_errors=True)

    def _log(self, name: str) -> Path:
        return self._folder / f"{name}.log"


def _is_listening(process: subprocess.Popen[bytes]) -> bool:
    try:
        return (
            process.poll() is None and psutil.Process(process.pid).status() != psutil.STATUS_STOPPED
        )
    except psutil.NoSuchProcess:
        return False


# Keyed by pool and by Dask worker, as several Dask workers may share one process.
_tenancies: dict[tuple[str, str], _Tenancy] = {}
_lock = threading.Lock()


def release() -> str:
    return __version__


def follow(order: Order, dask_worker: Any) -> Answer:
    """Make the workers and the files here match ``order``, and renew their lease."""
    key = (order.pool, dask_worker.address)
    with _lock:
        if key not in _tenancies:
            _tenancies[key] = _Tenancy(dask_worker.local_directory)
            threading.Thread(
                target=_watch, args=(key, dask_worker), name="coded-runtime lease", daemon=True
            ).start()
        tenancy = _tenancies[key]
        return tenancy.follow(order, dask_worker.state.nthreads), tenancy.keep_files(order.files)


def occupy(pool: str) -> None:
    """A task that lasts as long as the pool's workers here, and takes none of Dask's threads.

    Dask retires a worker, or closes its whole cluster, when it sees no task.
    """
    import distributed

    api: Any = distributed
    dask_worker = api.get_worker()
    api.secede()
    tenancy = _tenancies.get((pool, dask_worker.address))
    while tenancy and not tenancy.ended.wait(_TICK_SECONDS):
        if dask_worker.status.name in ("closing", "closed"):
            return


def vacate(pool: str, dask_worker: Any) -> None:
    """End a pool's workers here, and remove its files."""
    with _lock:
        if tenancy := _tenancies.pop((pool, dask_worker.address), None):
            tenancy.end()


def _watch(key: tuple[str, str], dask_worker: Any) -> None:
    while True:
        time.sleep(_TICK_SECONDS)
        with _lock:
            if (tenancy := _tenancies.get(key)) is None:
                return
            if not tenancy.tick() or dask_worker.status.name == "closed":
                _tenancies.pop(key).end()
                return
