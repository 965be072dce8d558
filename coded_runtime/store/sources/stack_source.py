"""Fetch from several dense matrices whose rows follow each other.

Its description adds ``parts``, with the description of each. Its own ``files`` are all of theirs.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from coded_runtime.store.sources.description import Description, Fields, invalid
from coded_runtime.store.sources.source import Source, as_described, count, within


def describe_stack(name: str, parts: Sequence[Description], shape: Sequence[int]) -> Description:
    files = [file for part in parts for file in part["files"]]
    return {"format": "stack", "name": name, "files": files, "shape": [*shape], "parts": [*parts]}


def open_described(fields: Fields) -> Source:
    parts = [part for part in fields.parts if isinstance(part, Source)]
    heights, widths = (part.shape[0] for part in parts), {part.shape[1] for part in parts}
    if len(parts) < len(fields.parts) or (sum(heights), *widths) != fields.shape:
        raise invalid("parts")
    return as_described(Stack(fields.name, parts), fields)


class Stack(Source):
    def __init__(self, name: str, parts: Sequence[Source]) -> None:
        ends = list(itertools.accumulate((part.shape[0] for part in parts), initial=0))
        dtype = np.result_type(*{part.dtype for part in parts})
        super().__init__(name, (ends[-1], parts[0].shape[1]), dtype)
        self._parts = list(zip(parts, map(slice, ends, ends[1:]), strict=True))
        self.by_column = parts[0].by_column

    def fetch(self, rows: slice, columns: slice) -> Any:
        spans: Any = ((part, within(rows, own)[1]) for part, own in self._parts)
        tiles = [part.read(span, columns) for part, span in spans if count(span)]
        return np.concatenate(tiles) if tiles[1:] else tiles[0]

    def edges(self, axis: int) -> Sequence[int]:
        every = [(part.edges(axis), own.start * (not axis)) for part, own in self._parts]
        if all(isinstance(edges, range) for edges, _ in every):
            return super().edges(axis)
        if axis:
            return sorted(set.intersection(*(set(edges) for edges, _ in every)))
        return sorted({start + edge for edges, start in every for edge in edges})

    def check_unchanged(self) -> None:
        for part, _ in self._parts:
            part.check_unchanged()
