"""The formats of stored values, and a packing's fields for the wire and for manifests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coded_runtime.store.packings.compressed import Compressed
from coded_runtime.store.packings.packing import TYPES, Packing, Plain
from coded_runtime.store.packings.two_bits import TwoBits

FORMATS: tuple[type[Packing], ...] = (Plain, TwoBits, Compressed)


def as_fields(packing: Packing) -> list[int]:
    """Describe a packing, apart from its shape, as whole numbers."""
    kind, dtype = FORMATS.index(type(packing)), TYPES.index(packing.dtype.str)
    return [kind, dtype, int(packing.by_column), packing.count]


def from_fields(shape: tuple[int, int], fields: Sequence[int]) -> Packing | None:
    """Make the packing that ``as_fields`` described, or None if the fields describe none."""
    limits = (len(FORMATS), len(TYPES), 2, 1 << 62)
    if len(fields) != len(limits) or not all(
        type(field) is int and 0 <= field < limit
        for field, limit in zip(fields, limits, strict=True)
    ):
        return None
    kind, dtype, by_column, count = fields
    packing = FORMATS[kind](shape, bool(by_column), np.dtype(TYPES[dtype]), count)
    return packing if packing.is_valid else None
