"""What a worker may open. Its products reveal whatever it can read, so that is kept narrow."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.store.sources.description import Fields
from coded_runtime.store.sources.urls import Url, is_url


class Access:
    """The folders, files and URLs under which a worker may read.

    ``roots`` is None for a worker that its master has started. That one may read just the files
    which each description names.
    """

    def __init__(self, roots: Sequence[str] | None) -> None:
        self._follows_descriptions = roots is None
        self._roots = frozenset(map(_checked_root, roots or ()))
        self._limit = "this worker's --data"

    def check(self, description: Any) -> None:
        """Raise InputError if a described file is outside the roots. No store is contacted."""
        self.granted([file.address for file in Fields(description).files])

    def granted(self, addresses: Iterable[str]) -> Access:
        """Check the files of one description, and return the access that applies as it is read."""
        if self._follows_descriptions:
            narrowed = Access(())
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
    if is_url(address):
        url = Url.parse(address)
        return url.origin, *url.segments
    return tuple(os.path.realpath(address).rstrip(os.sep).split(os.sep))


def _checked_root(root: str) -> tuple[str, ...]:
    if not (is_url(root) or os.path.exists(root)):
        raise InputError(f"--data {root!r} is no file, folder or URL")
    return _resolved(root)
