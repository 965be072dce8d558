"""Dense values in their own type."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from coded_runtime.store.packings.packing import Form, Packing
from coded_runtime.store.sources.files import FileArray


class Plain(Packing):
    name = "plain"

    @property
    def forms(self) -> list[Form]:
        return [((self.lines, self.length), self.dtype)]

    def _view(self, *arrays: NDArray[Any]) -> Any:
        return arrays[0].T if self.by_column else arrays[0]

    def _source(self, *arrays: FileArray) -> FileArray:
        return FileArray(arrays[0].file, arrays[0].start, self.shape, self.by_column, self.dtype)
