"""The manifest of an encoded folder: what it holds, and the checksums."""

from __future__ import annotations

import itertools
import json
import math
import re
import zlib
from dataclasses import MISSING, asdict, dataclass, fields
from typing import Any

import numpy as np

from coded_runtime.coding.code import LayeredCode
from coded_runtime.errors import InputError
from coded_runtime.io.documents import parse_document
from coded_runtime.runtime.wire.messages import MAX_VALUES
from coded_runtime.store.packings.packing import TYPES, Packing, Plain
from coded_runtime.store.packings.registry import as_fields, from_fields
from coded_runtime.store.placement import (
    Placement,
    Storage,
    in_a_circle,
    place_dense_code,
    place_shards,
)
from coded_runtime.store.sources.files import File

MANIFEST = "manifest.json"
STATISTICS = "statistics"
LABELS = "labels.json"
VERSION = 2

_KIND = "blocks"


@dataclass(frozen=True)
class Manifest:
    rows: int
    columns: int
    workers: int
    replies: int
    own_first: bool
    by_column: bool
    """The entries of each column of the matrix lie side by side."""
    single_precision: bool
    largest: float
    names: list[str] | None
    parities: list[list[list[float]]]
    """The weights for each number of stripes. They are kept, as a seed's numbers may change."""
    stamps: list[str]
    checksums: list[int]
    statistics_checksum: int
    layout: str = "columns"
    labels_checksum: int | None = None
    """None if the rows have no labels."""
    dtype: str = "<f8"
    """That of a code's stripes."""
    shards: list[list[int]] | None = None
    """For copies in place of a code: each shard's rows or columns, and its packing's fields."""

    @property
    def storage(self) -> Storage:
        if self.layout == "rows":
            return Storage.of_shards(self.workers, self.workers + 1 - self.replies)
        if self.shards is not None:
            return Storage.of_copies(self.workers, self.workers + 1 - self.replies)
        return Storage(self.workers, self.replies, own_first=self.own_first)

    def placement(self) -> Placement:
        if not (storage := self.storage).copied:
            stripes = Plain((self.columns, self.rows), not self.by_column, np.dtype(self.dtype))
            return place_dense_code(self.code(), stripes, transposed=True)
        packings = list(filter(None, self.shard_packings()))
        edges = itertools.accumulate((packing.shape[0] for packing in packings), initial=0)
        ranges = list(itertools.starmap(slice, itertools.pairwise(edges)))
        return place_shards(ranges, packings, in_a_circle(self.workers, storage.copies), storage)

    def shard_packings(self) -> list[Packing | None]:
        """Each shard's packing, with its lines as rows. None for fields that make no sense."""
        if (shards := self.shards) is None:
            even = (self.rows * slot // self.workers for slot in range(self.workers + 1))
            shards = [[stop - start, 0, 0, 0, 0] for start, stop in itertools.pairwise(even)]
        if self.layout == "rows":
            return [from_fields((length, self.columns), fields) for length, *fields in shards]
        found = (from_fields((self.rows, length), fields) for length, *fields in shards)
        return [packing and packing.T for packing in found]

    def code(self) -> LayeredCode:
        config = [self.columns * (i == self.replies) for i in range(1, self.workers + 1)]
        weights = {len(parity[0]): parity for parity in self.parities if parity}
        return LayeredCode(
            config, parity=lambda stripes, _: weights[stripes], own_first=self.own_first
        )

    def content(self) -> bytes:
        document = {"format": f"coded-runtime/{_KIND}", "version": VERSION} | asdict(self)
        return json.dumps(document | {"checksum": _checksum(document)}, indent=1).encode()


def parse_manifest(content: bytes, name: str = MANIFEST) -> Manifest:
    """Any fault raises InputError, and nothing else."""
    document = parse_document(content, name, _KIND, VERSION)
    found: dict[str, Any] = {field.name: document.get(field.name) for field in fields(Manifest)}
    if document["version"] == 1:
        found["own_first"] = False
    later = {
        f.name: document.get(f.name, f.default)
        for f in fields(Manifest)
        if f.default is not MISSING
    }
    manifest = Manifest(**found | later)
    if field := _first_invalid(manifest):
        raise InputError(f"{name} is damaged: its field {field!r} is missing or not valid")
    if document.pop("checksum", None) != _checksum(document):
        raise InputError(f"{name} is damaged: its checksum does not match")
    return manifest


def shard_fields(placement: Placement) -> list[list[int]]:
    """The manifest's field ``shards``, for copies in which worker i holds shard i first."""
    own = [block[0] for block in placement.packings]
    return [[each.shape[0], *as_fields(each.T if placement.transposed else each)] for each in own]


def file_checksum(file: File) -> int:
    """The CRC-32 of all its bytes."""
    checksum = 0
    for piece in file.pieces():
        checksum = zlib.crc32(piece.data, checksum)
    return checksum


def _checksum(document: dict[str, Any]) -> int:
    try:
        return zlib.crc32(json.dumps(document, sort_keys=True, separators=(",", ":")).encode())
    except RecursionError:
        return -1


def _first_invalid(m: Manifest) -> str:
    def whole(value: Any, least: int, most: int) -> bool:
        return type(value) is int and least <= value <= most

    def real(value: Any) -> bool:
        return type(value) is float and math.isfinite(value)

    def crc(value: Any) -> bool:
        return whole(value, 0, (1 << 32) - 1)

    def stamp(value: Any) -> bool:
        return type(value) is str and bool(re.fullmatch("[0-9a-f]{32}", value))

    def list_of(value: Any, length: int, rule: Any) -> bool:
        return type(value) is list and len(value) == length and all(map(rule, value))

    def unit(row: Any, length: int) -> bool:
        return list_of(row, length, real) and math.isclose(math.hypot(*row), 1)

    def parities() -> bool:
        widths = [m.replies] * (m.columns >= m.replies) + [m.columns % m.replies]
        widths = [width for width in widths if width and not m.storage.copied]
        return list_of(m.parities, len(widths), lambda _: True) and all(
            list_of(parity, m.workers - m.replies, lambda row, n=width: unit(row, n))
            for parity, width in zip(m.parities, widths, strict=True)
        )

    def shards() -> bool:
        if m.shards is None:
            return True
        each = list_of(m.shards, m.workers, lambda s: list_of(s, 5, lambda n: whole(n, 0, 1 << 62)))
        if not (each and len({tuple(s[1:4]) for s in m.shards}) == 1 and all(m.shard_packings())):
            return False
        return sum(s[0] for s in m.shards) == (m.rows if m.layout == "rows" else m.columns)

    # Each rule may rely on those before it.
    rules = {
        "layout": lambda: m.layout in ("columns", "rows"),
        "rows": lambda: whole(m.rows, 1, MAX_VALUES if m.layout == "columns" else 1 << 48),
        "workers": lambda: whole(m.workers, 1, MAX_VALUES),
        "columns": lambda: whole(m.columns, 1, m.workers * MAX_VALUES),
        "replies": lambda: whole(m.replies, 1, m.workers),
        "own_first": lambda: type(m.own_first) is bool,
        "by_column": lambda: type(m.by_column) is bool,
        "single_precision": lambda: type(m.single_precision) is bool,
        "largest": lambda: real(m.largest) and m.largest >= 0,
        "names": lambda: m.names is None or list_of(m.names, m.columns, lambda n: type(n) is str),
        "stamps": lambda: list_of(m.stamps, m.workers, stamp),
        "checksums": lambda: list_of(m.checksums, m.workers, crc),
        "statistics_checksum": lambda: crc(m.statistics_checksum),
        "labels_checksum": lambda: m.labels_checksum is None or crc(m.labels_checksum),
        "dtype": lambda: m.dtype in TYPES,
        "shards": shards,
        "parities": parities,
    }
    return next((field for field, rule in rules.items() if not rule()), "")
