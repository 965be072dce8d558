"""What a worker may open. Its products reveal whatever it can read, so that is kept narrow."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any, Self

from coded_runtime.errors import InputError
from coded_runtime.store.sources.description import Fields


class Access:
    """The folders and files under which a worker may read.

    With ``cloud_role`` it may ask its cloud's metadata address for the host's own credentials.
    """

    def __init__(self, roots: Sequence[str], cloud_role: bool = False) -> None:
        self.cloud_role = cloud_role
        self._roots = frozenset(map(_checked_root, roots))
        self._follows_descriptions = False
        self._limit = "this worker's --data"

    @classmethod
    def of_described(cls) -> Self:
        """The access of a local pool's worker: just the files that each description names."""
        access = cls(())
        access._follows_descriptions = True
        return access

    @property
    def is_empty(self) -> bool:
        """Whether nothing at all may be opened."""
        return not (self._roots or self._follows_descriptions)

    def check(self, description: Any) -> None:
        """Raise InputError if a described file is outside the roots. No store is contacted."""
        self.granted([file.address for file in Fields(description).files])

    def granted(self, addresses: Iterable[str]) -> Access:
        """Check the files of one description, and return the access that applies as it is read."""
        if self._follows_descriptions:
            narrowed = Access((), self.cloud_role)
            narrowed._roots = frozenset(map(_resolved, addresses))
            narrowed._limit = "the files that were described"
            return narrowed
        for address in addresses:
            self.check_address(address)
        return self

    def check_address(self, address: str) -> None:
        """Raise InputError unless this file lies under a root, once links are resolved."""
        parts = _resolved(address)
        if not any(parts[:length] in self._roots for length in range(1, len(parts) + 1)):
            shown = address if address.isprintable() else ascii(address)
            raise InputError(f"cannot read {shown:.300}: it is outside {self._limit}")


def _resolved(address: str) -> tuple[str, ...]:
    """The segments of an address. Roots are compared by these, so /data is no root of /data2."""
    return tuple(os.path.realpath(address).rstrip(os.sep).split(os.sep))


def _checked_root(root: str) -> tuple[str, ...]:
    if not os.path.exists(root):
        raise InputError(f"--data {root!r} is no file or folder")
    return _resolved(root)
