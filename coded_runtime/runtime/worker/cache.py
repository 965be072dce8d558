"""The chunks that a worker keeps by name between jobs, in memory and in a folder.

A file in the folder has a line of JSON, then zeros up to a multiple of 4,096 bytes, and then the
chunk's words. The JSON has the format's name and version, the chunk's name, its shape, its packing
and the CRC-32 of its words. A file that fails any of these is removed, and its chunk is read again.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import re
import tempfile
import threading
import time
import weakref
import zlib
from collections import OrderedDict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.machine import available_memory
from coded_runtime.scratch import check_room
from coded_runtime.store.measures import Measures
from coded_runtime.store.packings.packing import Packing
from coded_runtime.store.packings.registry import as_fields, from_fields
from coded_runtime.store.recipes import Built

logger = logging.getLogger(__name__)

FORMAT, VERSION = "coded-runtime/chunk", 1

_HEADER_BYTES = 4096
_OURS = re.compile(r"[0-9a-f]{64}\.chunk(\.\w+)?")
_ABANDONED_SECONDS = 3600.0  # a draft of this age belongs to no living worker
_SPARE_MEMORY = 1 << 30  # beyond it, chunks go to temporary files that the kernel can page out


@dataclass(eq=False)
class HeldChunk:
    """A chunk's lines, with what was found when they were first passed over."""

    packing: Packing
    lines: Any
    measures: dict[bool, Measures] = field(default_factory=dict)
    """They are listed by whether they have check sums."""

    @property
    def nbytes(self) -> int:
        return 8 * self.packing.size


def cache_folder(name: str) -> Path:
    """Make the folder of ``--cache`` if it is absent, and check that it can be written to."""
    try:
        os.makedirs(name, 0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=name).close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"--cache {name!r} is no folder that can be written to: {cause}") from None
    return Path(name).absolute()


class ChunkCache:
    """Keeps up to ``size`` bytes in memory, and as many in ``folder``. Any thread may use it.

    The least recently used chunks go first. A chunk that a job holds stays for as long as the job.
    """

    def __init__(self, folder: Path | None, size: int) -> None:
        self._folder, self._size, self._lock = folder, size, threading.Lock()
        self._recent: OrderedDict[str, HeldChunk] = OrderedDict()
        self._alive = weakref.WeakValueDictionary[str, HeldChunk]()
        self._warned = False

    def has(self, name: str) -> bool:
        return name in self._alive or (self._folder is not None and self._path(name).is_file())

    def get(self, name: str) -> HeldChunk | None:
        """The chunk of this name, unless it is absent or damaged."""
        if (chunk := self._alive.get(name)) is None and (built := self._read(name)) is not None:
            chunk = HeldChunk(built.packing, built.lines)
        if chunk is not None:
            self.keep(name, chunk)
        return chunk

    def keep(self, name: str, chunk: HeldChunk) -> None:
        with self._lock:
            self._recent[name] = self._alive[name] = chunk
            self._recent.move_to_end(name)
            self._shrink(self._size)

    def forget(self, name: str) -> None:
        """Drop a chunk that may be damaged."""
        with self._lock:
            self._recent.pop(name, None)
            self._alive.pop(name, None)
        if self._folder is not None:
            with contextlib.suppress(OSError):
                self._path(name).unlink()

    def allocate(self, words: int) -> Array:
        """Room for a new chunk: in memory if idle chunks can make way, and else in a file."""
        with self._lock:
            while self._recent and available_memory() < 8 * words + _SPARE_MEMORY:
                self._shrink(sum(chunk.nbytes for chunk in self._recent.values()) // 2)
        if not words or available_memory() >= 8 * words + _SPARE_MEMORY:
            return np.zeros(words, "<f8")
        folder = self._folder or Path(tempfile.gettempdir())
        check_room(folder, 8 * words)
        with tempfile.TemporaryFile(dir=folder) as file:
            return np.asarray(np.memmap(file, "<f8", "w+", shape=(words,)))

    def save(self, name: str, built: Built) -> None:
        """Write a chunk to the folder. A failure costs only the next job's head start."""
        if self._folder is None or _HEADER_BYTES + built.words.nbytes > self._size:
            return
        header = {"format": FORMAT, "version": VERSION, "name": name, "shape": built.packing.shape}
        header |= {"packing": as_fields(built.packing), "checksum": zlib.crc32(built.words.data)}
        draft = self._path(name).with_suffix(f".chunk.{os.urandom(6).hex()}")
        try:
            self._make_room(self._folder, _HEADER_BYTES + built.words.nbytes)
            # The values are no more public here than they were at their source.
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(f"{json.dumps(header)}\n".encode().ljust(_HEADER_BYTES, b"\0"))
                file.write(built.words.data)
            draft.replace(self._path(name))
        except OSError as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            if not self._warned:
                logger.warning("cannot keep chunks in %s: %s", self._folder, error.strerror)
            self._warned = True

    def _read(self, name: str) -> Built | None:
        if self._folder is None:
            return None
        try:
            with self._path(name).open("rb") as file:
                built = self._parse(name, file)
            os.utime(self._path(name))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError, KeyError, RecursionError) as error:
            logger.warning("%s is read again, as it is damaged: %s", self._path(name), error)
            self.forget(name)
            return None
        return built

    def _parse(self, name: str, file: Any) -> Built:
        header = json.loads(file.read(_HEADER_BYTES).rstrip(b"\0"))
        if (header["format"], header["version"], header["name"]) != (FORMAT, VERSION, name):
            raise ValueError("it is of another format, version or chunk")
        rows, columns = header["shape"]
        packing = from_fields((int(rows), int(columns)), header["packing"])
        if packing is None or os.fstat(file.fileno()).st_size != _HEADER_BYTES + 8 * packing.size:
            raise ValueError("its size does not fit its header")
        built = Built(packing, self.allocate(packing.size))
        file.readinto(built.words.data.cast("B"))
        if zlib.crc32(built.words.data) != header["checksum"]:
            raise ValueError("its checksum is wrong")
        _ = built.lines  # a sparse chunk's indices are checked as it is viewed
        return built

    def _make_room(self, folder: Path, needed: int) -> None:
        """Remove the oldest chunks. Other workers may share the folder, and do the same."""
        files = []
        for entry in os.scandir(folder):
            with contextlib.suppress(FileNotFoundError):
                if match := _OURS.fullmatch(entry.name):
                    status = entry.stat()
                    if not match[1]:
                        files.append((status.st_mtime_ns, status.st_size, entry.path))
                    elif time.time() - status.st_mtime > _ABANDONED_SECONDS:
                        os.unlink(entry.path)
        excess = sum(size for _, size, _ in files) + needed - self._size
        for _, size, path in sorted(files):
            if excess <= 0:
                break
            Path(path).unlink(missing_ok=True)
            excess -= size

    def _shrink(self, size: int) -> None:
        excess = sum(chunk.nbytes for chunk in self._recent.values()) - size
        while excess > 0:
            excess -= self._recent.popitem(last=False)[1].nbytes

    def _path(self, name: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{name}.chunk"
