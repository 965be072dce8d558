"""Open a user's file, whether it is plain, compressed, a pipe, a URL or in a zip archive."""

from __future__ import annotations

import importlib
import os
import re
import shutil
import stat
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import BinaryIO, cast

from coded_runtime.errors import InputError
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.names import find_name, listed
from coded_runtime.scratch import room_reported
from coded_runtime.store.sources.locations import Location, damage_reported
from coded_runtime.store.sources.remote import NoRangesError, download, identify
from coded_runtime.store.sources.urls import Url, is_url

HEAD_BYTES = 1 << 20
ALWAYS_UNPACKED = 250_000_000
LARGEST_EXPANSION = 500
_CHUNK_BYTES = 1 << 18
_SIGNATURE_BYTES = 4104  # that of HDF5 may come after 4,096 others
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
# Of several files, those with the first of these kinds of suffix are taken for tables.
_LIKELY_SUFFIXES = (
    (".csv", ".tsv", ".tab", ".dat", ".data", ".xlsx", ".mat", ".mtx", ".npz", ".svm", ".gz"),
    (".txt",),
)


@dataclass(frozen=True)
class InputFile:
    """A file that can be read any number of times. ``part`` is the NAME of FILE:NAME."""

    name: str
    path: Path
    part: str | None
    compression: str | None
    is_member: bool = False
    remote: Location | None = None
    """Its URL, if it is read in ranges from there. ``path`` is then only a name."""
    listing: Mapping[str, str | None] | None = None
    """For a folder at a URL, the identity of each file by its path."""
    for_workers: bool = False
    """Whether the workers are to read its matrix, however small that is."""

    @property
    def size(self) -> int:
        return self.remote.remote_file().size if self.remote else self.path.stat().st_size

    @property
    def suffix(self) -> str:
        name = Path(self.name.lower())
        return name.with_suffix("").suffix if self.compression else name.suffix

    def location(self) -> Location:
        """Identify it as it is now. A temporary copy is meant to vanish, so it has no identity."""
        if self.remote:
            return self.remote
        if self.path == Path(self.name):
            return Location.of(self.path)
        return Location(str(self.path.absolute()))

    def open(self) -> BinaryIO:
        if self.remote:
            return cast(BinaryIO, self.remote.openable())
        if self.compression is None:
            return self.path.open("rb")
        return cast(BinaryIO, importlib.import_module(self.compression).open(self.path))

    def head(self) -> bytes:
        with self.open() as file:
            return file.read(_SIGNATURE_BYTES if self.remote else HEAD_BYTES)

    def chunks(self) -> Iterator[bytes]:
        """Read the content in chunks, and decompress it if it is compressed."""
        return (chunk for chunk, _, _ in self.unpacked())

    def unpacked(self) -> Iterator[tuple[bytes, int, int]]:
        """Yield each chunk of the content, with the bytes given so far and the bytes read to give
        them.
        """
        with self.path.open("rb") as raw:
            file = importlib.import_module(self.compression).open(raw) if self.compression else raw
            while chunk := file.read(_CHUNK_BYTES):
                check_expansion(self.name, file.tell(), raw.tell())
                yield chunk, file.tell(), raw.tell()


@contextmanager
def open_input(
    path: FilePath, shown: str | None = None, in_ranges: Callable[[InputFile], bool] | None = None
) -> Iterator[InputFile]:
    """Yield the file at ``path``. A failure to read it inside the block becomes ``InputError``.

    ``shown`` is what messages call a temporary copy. A file at a URL is downloaded, unless
    ``in_ranges`` says that its format can be read where it is.
    """
    name, part = os.fspath(path), None
    if not name or "\0" in name:
        raise InputError(f"cannot read {name!r}: it is not a file name")
    if is_url(name):
        with _open_url(*split_url(name), in_ranges) as source:
            yield source
        return
    stem, _, rest = name.rpartition(":")
    if not os.path.lexists(name) and os.path.isfile(stem):
        name, part = stem, rest
    try:
        with _regular_file(name) as regular:
            name = shown or name
            with regular.open("rb") as file:
                start = file.read(8)
            if not start:
                raise InputError(f"{name} is empty")
            packed = (module for magic, module in _COMPRESSIONS.items() if start.startswith(magic))
            source = InputFile(name, regular, part, next(packed, None))
            with (
                damage_reported(source.name, "compressed") if source.compression else nullcontext()
            ):
                _refuse_early(source)
                yield source
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except MemoryError:
        raise InputError(f"{name} does not fit in memory") from None


def split_url(name: str) -> tuple[str, str | None]:
    """Split URL:NAME. The URL must end in a suffix, by which its colon is told from any other."""
    Url.parse(name)
    found = re.fullmatch(r"(\w+://[^/]+/.*\.\w+):([^:]+)", name)
    return (found[1], found[2]) if found else (name, None)


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sort names so that part.2 comes before part.10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


@contextmanager
def _open_url(
    url: str, part: str | None, in_ranges: Callable[[InputFile], bool] | None
) -> Iterator[InputFile]:
    if in_ranges and (identity := identify(url)):
        source = InputFile(url, Path(url), part, None, remote=Location(url, identity))
        try:
            stays = source.size > 0 and in_ranges(source)
        except NoRangesError:
            stays = False
        if stays:
            yield source
            return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "download")
        with room_reported(None), copy.open("wb") as file:
            download(url, file)
        with open_input(copy, url) as source:
            yield replace(source, part=part)


def check_expansion(name: str, expanded: int, packed: int) -> None:
    """Refuse a file that unpacks to far more than real data does."""
    if expanded > max(ALWAYS_UNPACKED, LARGEST_EXPANSION * packed):
        raise InputError(
            f"{name} expands to over {ALWAYS_UNPACKED // 10**6} MB and {LARGEST_EXPANSION} times "
            "its size, which is the limit; if it really is data, unpack it first"
        )


def _refuse_early(source: InputFile) -> None:
    """Look for excessive expansion before parsing, since unpacking alone reaches the limit far
    sooner.
    """
    for _, expanded, packed in source.unpacked():
        if expanded < LARGEST_EXPANSION * (packed - _CHUNK_BYTES):
            return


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


def archive_kind(source: InputFile) -> str:
    """Tell what a zip file holds: ``.xlsx``, ``.npz``, ``.zarr``, or ``.zip`` for anything else."""
    with (
        damage_reported(source.name, source.suffix or "zip"),
        zipfile.ZipFile(source.location().openable()) as archive,
    ):
        members = archive.infolist()
    names = [member.filename for member in members]
    if "mimetype" in names or "[Content_Types].xml" in names or "xl/workbook.xml" in names:
        if "xl/workbook.xml" not in names:
            raise InputError(f"{source.name} is an office document; save it as .xlsx or .csv")
        expanded = sum(member.file_size for member in members)
        check_expansion(source.name, expanded, source.size)
        return ".xlsx"
    if any(PurePosixPath(name).name in ZARR_MARKS for name in names):
        return ".zarr"
    return ".npz" if any(name.endswith(".npy") for name in names) else ".zip"


@contextmanager
def open_member(source: InputFile) -> Iterator[InputFile]:
    """Yield the only table in an archive, or the one that ``FILE:NAME`` names."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "member")
        with damage_reported(source.name, "zip"), zipfile.ZipFile(source.path) as archive:
            member = archive.getinfo(_choose(source, archive.namelist()))
            if member.flag_bits & 1:
                raise InputError(f"{source.name} is protected by a password; unpack it first")
            check_expansion(source.name, member.file_size, source.path.stat().st_size)
            with archive.open(member) as packed, copy.open("wb") as file:
                shutil.copyfileobj(packed, file)
        with open_input(copy, f"{source.name}:{member.filename}") as inner:
            yield replace(inner, is_member=True)


def _choose(source: InputFile, members: list[str]) -> str:
    paths = [PurePosixPath(name) for name in members if not name.endswith("/")]
    # macOS adds a hidden twin of each file.
    names = [str(path) for path in paths if not path.name.startswith(".")]
    if source.part is not None:
        return names[find_name(source.name, "file", source.part, names)]
    likely = ([name for name in names if name.lower().endswith(s)] for s in _LIKELY_SUFFIXES)
    tables = next(filter(None, likely), names)
    if not tables:
        raise InputError(f"{source.name} is an empty archive")
    if len(tables) > 1:
        raise InputError(f"{source.name} holds {listed(tables)}; choose one as {source.name}:NAME")
    return tables[0]
