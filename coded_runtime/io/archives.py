"""Tell what a zip file is, and take out its one table if it is a plain archive."""

from __future__ import annotations

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath

from coded_runtime.errors import InputError
from coded_runtime.io.names import find_name, listed
from coded_runtime.io.source import InputFile, check_expansion, damage_reported, open_source

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
# Of several files, those with the first of these kinds of suffix are taken for tables.
_LIKELY_SUFFIXES = (
    (".csv", ".tsv", ".tab", ".dat", ".data", ".xlsx", ".mat", ".mtx", ".npz", ".svm", ".gz"),
    (".txt",),
)


def archive_kind(source: InputFile) -> str:
    """``.xlsx``, ``.npz``, ``.zarr``, or ``.zip`` for any other archive."""
    with damage_reported(source, source.suffix or "zip"), zipfile.ZipFile(source.path) as archive:
        members = archive.infolist()
    names = [member.filename for member in members]
    if "mimetype" in names or "[Content_Types].xml" in names or "xl/workbook.xml" in names:
        if "xl/workbook.xml" not in names:
            raise InputError(f"{source.name} is an office document; save it as .xlsx or .csv")
        expanded = sum(member.file_size for member in members)
        check_expansion(source.name, expanded, source.path.stat().st_size)
        return ".xlsx"
    if any(PurePosixPath(name).name in ZARR_MARKS for name in names):
        return ".zarr"
    return ".npz" if any(name.endswith(".npy") for name in names) else ".zip"


@contextmanager
def open_member(source: InputFile) -> Iterator[InputFile]:
    """Yield the only table in an archive, or the one that ``FILE:NAME`` names."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "member")
        with damage_reported(source, "zip"), zipfile.ZipFile(source.path) as archive:
            member = archive.getinfo(_choose(source, archive.namelist()))
            if member.flag_bits & 1:
                raise InputError(f"{source.name} is protected by a password; unpack it first")
            check_expansion(source.name, member.file_size, source.path.stat().st_size)
            with archive.open(member) as packed, copy.open("wb") as file:
                shutil.copyfileobj(packed, file)
        with open_source(copy, f"{source.name}:{member.filename}") as inner:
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
