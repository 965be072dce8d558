"""A Zarr store at a URL, which gives only the files that its folder had when it was listed.

Zarr reads a missing chunk as zeros, so a file that has gone since then must be an error.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

from coded_runtime.errors import InputError
from coded_runtime.store.sources.remote import RemoteFile
from coded_runtime.store.sources.urls import joined


class ListedStore(Store):
    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, folder: str, identities: Mapping[str, str | None]) -> None:
        super().__init__(read_only=True)
        self._folder, self._identities = folder, identities

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key not in self._identities:
            return None
        if (identity := self._identities[key]) is None:
            raise InputError(f"cannot read {self._folder}: its server gives no ETag and no time")
        file, span = RemoteFile(joined(self._folder, key), identity), slice(None)
        if isinstance(byte_range, RangeByteRequest):
            span = slice(byte_range.start, byte_range.end)
        elif isinstance(byte_range, OffsetByteRequest):
            span = slice(byte_range.offset, None)
        elif isinstance(byte_range, SuffixByteRequest):
            span = slice(-byte_range.suffix, None)
        wanted = range(file.size)[span]
        await asyncio.to_thread(file.read_into, content := bytearray(len(wanted)), wanted.start)
        return prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return await asyncio.gather(*(self.get(key, prototype, own) for key, own in key_ranges))

    async def exists(self, key: str) -> bool:
        return key in self._identities

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def set_partial_values(self, values: Any) -> None:
        """The first releases of Zarr 3.1 require it of every store."""
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self._identities:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        start = f"{prefix.rstrip('/')}/".lstrip("/")
        inside = (key[len(start) :] for key in self._identities if key.startswith(start))
        for name in sorted({key.partition("/")[0] for key in inside}):
            yield name
