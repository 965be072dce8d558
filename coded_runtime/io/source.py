"""Open a user's file, whether it is plain, compressed or a pipe, and decode its text."""

from __future__ import annotations

import codecs
import importlib
import io
import logging
import os
import shutil
import stat
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, cast

from coded_runtime.errors import InputError
from coded_runtime.io.atomic import FilePath

logger = logging.getLogger(__name__)

_HEAD_BYTES = 1 << 20
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Source:
    """A file that can be read any number of times. ``part`` is the NAME of FILE:NAME."""

    name: str
    path: Path
    part: str | None
    compression: str | None

    @property
    def suffix(self) -> str:
        name = Path(self.name.lower())
        return name.with_suffix("").suffix if self.compression else name.suffix

    def open(self) -> BinaryIO:
        if self.compression is None:
            return self.path.open("rb")
        return cast(BinaryIO, importlib.import_module(self.compression).open(self.path))

    def head(self) -> bytes:
        with self.open() as file:
            return file.read(_HEAD_BYTES)


@dataclass(frozen=True)
class Text:
    """A source with its encoding."""

    source: Source
    encoding: str

    def lines(self) -> Iterator[str]:
        """Every line, whatever its end. A byte that cannot be decoded can never be a number."""
        with io.TextIOWrapper(self.source.open(), self.encoding, errors="replace") as file:
            for line in file:
                # Joined files repeat their byte-order mark, and DOS ends a file with Ctrl-Z.
                yield line.strip("\ufeff\x1a")

    def estimated_lines(self) -> int:
        """The number of lines, scaled from stretches all over the file; 0 if that is unknown."""
        size, probes, stretch = self.source.path.stat().st_size, 32, 1 << 16
        if self.source.compression or size < probes * stretch:
            return 0
        ends = 0
        with self.source.open() as file:
            for probe in range(probes):
                file.seek(probe * size // probes)
                piece = file.read(stretch).replace(b"\0", b"")
                ends += sum(bool(line.strip(b" \t,;")) for line in piece.splitlines()[1:])
        # Three standard deviations low, so that the estimate never refuses a file that fits.
        return int(max(0, ends - 3 * ends**0.5) * size / (probes * stretch))


@contextmanager
def open_source(path: FilePath) -> Iterator[Source]:
    """Yield the source at ``path``. A failure to read it in the block becomes ``InputError``."""
    name, part = os.fspath(path), None
    if not name or "\0" in name:
        raise InputError(f"cannot read {name!r}: it is not a file name")
    stem, _, rest = name.rpartition(":")
    if not os.path.lexists(name) and os.path.isfile(stem):
        name, part = stem, rest
    try:
        with _regular_file(name) as regular:
            with regular.open("rb") as file:
                start = file.read(8)
            if not start:
                raise InputError(f"{name} is empty")
            packed = (module for magic, module in _COMPRESSIONS.items() if start.startswith(magic))
            source = Source(name, regular, part, next(packed, None))
            with damage_reported(source, "compressed") if source.compression else nullcontext():
                yield source
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except MemoryError:
        raise InputError(f"{name} does not fit in memory") from None


@contextmanager
def damage_reported(source: Source, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one line."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{source.name} is a damaged or truncated {kind} file: {cause}") from error


def as_text(source: Source, encoding: str | None) -> Text:
    """Find the encoding: from a byte-order mark, the user's choice or the first bytes."""
    head = source.head()
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(head) or "utf-8"
    guessed = False
    try:
        start = codecs.getincrementaldecoder(chosen)().decode(head, len(head) < _HEAD_BYTES)
    except UnicodeError as error:
        if marked or encoding:
            fix = "it is damaged" if marked else "check --encoding"
            raise InputError(f"{source.name} is not {chosen} text ({error}); {fix}") from None
        start = head.decode("utf-8", errors="replace")
        # Code pages seldom form valid sequences, so many of those mean UTF-8 with stray bytes.
        stray = start.count("\ufffd")
        chosen = "utf-8" if sum(letter > "\x7f" for letter in start) >= 2 * stray else "cp1252"
        guessed = True
    if "\0" in start:
        raise InputError(f"{source.name} is not text, and is damaged or of an unknown format")
    if guessed:
        logger.warning(
            "%s is not valid UTF-8: read as %s; if names look wrong, pass --encoding",
            source.name,
            "Windows-1252" if chosen == "cp1252" else "UTF-8 with stray bytes",
        )
    return Text(source, chosen)


def _unmarked_utf16(head: bytes) -> str | None:
    """In UTF-16, every other byte of digits and delimiters is zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 5 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


@contextmanager
def _regular_file(name: str) -> Iterator[Path]:
    mode = os.stat(name).st_mode
    if stat.S_ISREG(mode):
        yield Path(name)
    elif stat.S_ISFIFO(mode):
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "input")
            with open(name, "rb") as pipe, copy.open("wb") as file:
                shutil.copyfileobj(pipe, file)
            yield copy
    else:
        kind = "a folder" if stat.S_ISDIR(mode) else "a device or a socket"
        raise InputError(f"cannot read {name}: it is {kind}, not a file")
