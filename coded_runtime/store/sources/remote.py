"""Fetch from HTTP servers and S3 stores, through obstore.

Every reply is compared with the identity that its file had when it was described. No message quotes
the library or a server, as their words may hold a key.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import html
import io
import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import Any, BinaryIO
from urllib.parse import unquote

from coded_runtime.errors import CodedRuntimeError, InputError
from coded_runtime.extras import require
from coded_runtime.store.sources.urls import CLOUD_ROLE, Url, joined

STALL_SECONDS = 8.0
"""A request is given up after so much silence. It is tried once more if it failed sooner."""

_MOST_AT_ONCE = 16
_SECONDS_PER_REQUEST = 0.004  # of latency; more requests at once only crowd each other on a link
_BRIDGED_BYTES = 1 << 10  # a gap that costs no more than the headers of another request
_STREAMED_BYTES = 1 << 18
_LONGEST_INDEX = 1 << 26
_DEEPEST_INDEX = 16
_CAUSES = {
    r"(?<!retry_)timed? ?out": "its server has stalled",
    r"(?i)certificate": "its server's certificate is not trusted",
    r"(?i)connect|dns": "its server cannot be reached",
}
_fetched, _counting = [0], threading.Lock()
_watcher = contextvars.ContextVar[Callable[[], None]]("watcher", default=lambda: None)


class AbsentError(InputError):
    """There is no file at a URL."""


class NoRangesError(InputError):
    """A server does not give parts of a file."""


def fetched_bytes() -> int:
    """How many bytes this process has fetched."""
    return _fetched[0]


@contextlib.contextmanager
def watching_fetches(watcher: Callable[[], None]) -> Iterator[None]:
    """Call ``watcher`` for each piece that the block fetches. It may raise, to end the fetch."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def identify(address: str) -> str | None:
    """A file's size with its ETag or its time. None if its server gives neither."""
    with _requesting(address) as (store, key):
        meta = store.head(key)
    # A time has whole seconds, so it cannot tell apart two writes within the second that it names.
    if not meta["e_tag"] and 0 <= (age := time.time() - meta["last_modified"].timestamp()) < 1:
        time.sleep(1 - age)
        with _requesting(address) as (store, key):
            meta = store.head(key)
    return _identity(meta)


def list_files(address: str) -> dict[str, str | None]:
    """The identity of every file under a folder, by its path in that folder."""
    if Url.parse(address).scheme != "s3":
        paths = list(_indexed(address, _DEEPEST_INDEX))
        with ThreadPoolExecutor(_MOST_AT_ONCE) as pool:
            found = pool.map(identify, (joined(address, path) for path in paths))
            return dict(zip(paths, found, strict=True))
    with _requesting(address) as (store, key):
        listed = store.list(key or None).collect()
    return {meta["path"][len(key) :].lstrip("/"): _identity(meta) for meta in listed}


def download(address: str, file: BinaryIO) -> None:
    """Copy a whole file in one request, which needs neither ranges nor an identity."""
    with _requesting(address) as (store, key):
        reply = store.get(key)
        pieces = iter(_counted(reply))
    while True:
        with _requesting(address):
            piece = next(pieces, None)
        if piece is None:
            return
        file.write(piece)


class RemoteFile(io.RawIOBase):
    """A file at a URL, for as long as it has this ``identity``. Threads may share ``read_into``."""

    def __init__(self, address: str, identity: str) -> None:
        size, _, tag = identity.partition(" ")
        if not size.isdecimal():
            raise InputError(f"{address} has no valid identity")
        self.address, self.size, self._identity, self._position = address, int(size), identity, 0
        self._latency = math.inf
        self._ahead: list[tuple[int, bytearray]] = []
        # A weak tag fails every If-Match, and a time is no tag.
        self._condition = {} if tag.startswith(("W/", "@")) else {"if_match": tag}

    def read_into(self, room: Any, position: int) -> None:
        """Fill a contiguous buffer with the bytes from ``position`` on."""
        if not (left := memoryview(room).cast("B")):
            return
        options = {"range": (position, position + len(left)), **self._condition}
        with _requesting(self.address) as (store, key):
            asked = time.perf_counter()
            reply = store.get(key, options=options)
            self._latency = min(self._latency, time.perf_counter() - asked)
            if _identity(reply.meta) != self._identity or reply.range != options["range"]:
                raise _changed(self.address)
            for piece in _counted(reply):
                left[: len(piece)], left = piece, left[len(piece) :]
        if left:
            raise InputError(f"cannot read {self.address}: its server has cut a reply short")

    def read_runs(self, rooms: Sequence[Any], positions: Sequence[int]) -> None:
        """Fill several buffers, with enough requests under way to hide their latency."""
        for room, position in zip(rooms[:1], positions, strict=False):
            self.read_into(room, position)
        if not rooms[1:]:
            return
        at_once = min(max(round(self._latency / _SECONDS_PER_REQUEST), 2), _MOST_AT_ONCE)
        pool, watcher = ThreadPoolExecutor(at_once), _watcher.get()

        def read(room: Any, position: int) -> None:
            with watching_fetches(watcher):
                self.read_into(room, position)

        try:
            list(pool.map(read, rooms[1:], positions[1:]))
        finally:
            pool.shutdown(cancel_futures=True)

    def fetch_ahead(self, spans: Iterable[tuple[int, int]]) -> None:
        """Fetch the bytes that the next reads will ask for, in as few requests as they allow."""
        runs: list[list[int]] = []
        for start, stop in sorted(spans):
            if runs and start <= runs[-1][1] + _BRIDGED_BYTES:
                runs[-1][1] = max(runs[-1][1], stop)
            else:
                runs.append([start, stop])
        self._ahead = []
        ahead = [
            (a, bytearray(min(b, self.size) - a)) for a, b in runs if 0 <= a < min(b, self.size)
        ]
        self.read_runs([room for _, room in ahead], [start for start, _ in ahead])
        self._ahead = ahead

    def readinto(self, buffer: Any) -> int:
        room = memoryview(buffer).cast("B")[: max(self.size - self._position, 0)]
        for start, held in self._ahead:
            if start <= self._position <= start + len(held) - len(room):
                room[:] = memoryview(held)[self._position - start :][: len(room)]
                break
        else:
            self.read_into(room, self._position)
        self._position += len(room)
        return len(room)

    def readall(self) -> bytes:
        return self.read(max(self.size - self._position, 0)) or b""

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self.size)[whence]) < 0:
            raise OSError("a position is before the start of the file")
        self._position = position
        return position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


def _identity(meta: Any) -> str | None:
    seconds = round(meta["last_modified"].timestamp())
    tag = meta["e_tag"] or (seconds and f"@{seconds}")
    if tag and not tag.startswith(("W/", "@", '"')):  # some stores list tags without their quotes
        tag = f'"{tag}"'
    return f"{meta['size']} {tag}" if tag else None


def _counted(reply: Any) -> Iterator[Any]:
    for piece in reply.stream(_STREAMED_BYTES):
        with _counting:
            _fetched[0] += len(piece)
        _watcher.get()()
        yield memoryview(piece)


def _indexed(folder: str, depth: int) -> Iterator[str]:
    """The files that a server's index page links to, which is the only listing that HTTP has."""
    with _requesting(folder) as (store, key):
        reply = store.get(key)
        page = b"".join(_counted(reply)) if reply.meta["size"] <= _LONGEST_INDEX else b""
    links = re.findall(
        r"""(?i)<a\s[^>]*href=["'](?:\./)?([^"'/?#]+/?)["']""", page.decode("latin-1")
    )
    for name in sorted({unquote(html.unescape(link)) for link in links} - {"./", "../", ".", ".."}):
        if not name.endswith("/"):
            yield name
        elif depth:
            yield from (name + path for path in _indexed(joined(folder, name), depth - 1))


def _changed(address: str) -> InputError:
    return InputError(f"{address} changed while it was read")


@contextlib.contextmanager
def _requesting(address: str) -> Iterator[tuple[Any, str]]:
    """Give the store and the key of a URL, and word whatever goes wrong with a request."""
    url = Url.parse(address)
    errors = require("obstore.exceptions", "remote", f"reading {address}")
    settings = tuple(item for item in os.environ.items() if item[0].startswith("AWS_"))
    try:
        yield _store(url.origin, settings, os.environ.get(CLOUD_ROLE) == "1"), url.key
    except (CodedRuntimeError, MemoryError):
        raise
    except FileNotFoundError:
        raise AbsentError(f"cannot read {address}: there is no such file") from None
    except errors.PreconditionError:
        raise _changed(address) from None
    except Exception as error:
        words = str(error).replace(url.key, "").replace(url.host, "")
        status = re.search(r"status(?: code)?: (\d{3})", words)
        code = int(status[1]) if status else 0
        if code == 416:
            raise _changed(address) from None
        if isinstance(error, errors.NotSupportedError) or re.search(r"(?i)non-?partial", words):
            raise NoRangesError(f"cannot read {address}: its server gives no ranges") from None
        cause = next((c for pattern, c in _CAUSES.items() if re.search(pattern, words)), None)
        denied = errors.PermissionDeniedError, errors.UnauthenticatedError
        if isinstance(error, denied) or code in (401, 403):
            cause = "access is denied" + "; check AWS_ACCESS_KEY_ID" * (url.scheme == "s3")
        elif code:
            cause = f"its server answers with status {code}"
        raise InputError(f"cannot read {address}: {cause or 'its reply is not valid'}") from None


@functools.lru_cache(16)
def _store(origin: str, settings: tuple[tuple[str, str], ...], cloud_role: bool) -> Any:
    stores, stall = require("obstore.store", "remote", "a URL"), timedelta(seconds=STALL_SECONDS)
    client = {"allow_http": True, "connect_timeout": stall, "read_timeout": stall}
    common = {
        "client_options": client | {"timeout": timedelta(hours=1)},
        "retry_config": {"max_retries": 3, "retry_timeout": stall},
    }
    if not origin.startswith("s3:"):
        return stores.HTTPStore(origin, **common)
    # Without keys the library would ask the cloud's metadata address, unless it is not to sign.
    has_keys = all(map(dict(settings).get, ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")))
    unsigned = {} if has_keys or cloud_role else {"skip_signature": True}
    return stores.S3Store(origin.removeprefix("s3://"), **unsigned, **common)
