"""Versioned, strict JSON: the form of reports, plans and benchmark results."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.atomic import FilePath, atomic_write

_PREFIX = "coded-runtime/"
_FREE_LISTS = 1_000_000


def envelope(kind: str, version: int) -> dict[str, Any]:
    """The fields that say what a document is."""
    return {"format": _PREFIX + kind, "version": version}


def write_document(path: FilePath, kind: str, version: int, fields: Mapping[str, Any]) -> None:
    """Write ``fields`` beside ``format`` and ``version``. NaN and infinity become null."""
    head = envelope(kind, version)
    if reserved := head.keys() & fields.keys():
        raise ValueError(f"a document cannot have a field named {min(reserved)!r}")
    text = json.dumps(head | _plain(fields), indent=2, allow_nan=False)
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def read_document(path: FilePath, kind: str, version: int) -> dict[str, Any]:
    """Read a document of this kind, at most this new. ``format`` and ``version`` stay in it."""
    return check_envelope(read_json(path), path, kind, version)


def parse_document(content: bytes, path: FilePath, kind: str, version: int) -> dict[str, Any]:
    """Parse and check ``content`` as ``read_document`` does. ``path`` is only for messages."""
    return check_envelope(_parse_json(content, path), path, kind, version)


def read_json(path: FilePath) -> Any:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    return _parse_json(content, path)


def _parse_json(content: bytes, path: FilePath) -> Any:
    # Once parsed, even an empty list takes some sixty bytes.
    if (count := content.count(b"[") + content.count(b"{")) > max(_FREE_LISTS, len(content) // 10):
        raise InputError(
            f"{path} holds {count:,} lists and objects; above {_FREE_LISTS:,}, a document of ours "
            "has at most one in ten bytes"
        )
    try:
        return json.loads(content, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


def check_envelope(document: Any, path: FilePath, kind: str, version: int) -> dict[str, Any]:
    """Check that parsed JSON is a document of this kind, at most this new."""
    if not isinstance(document, dict) or "format" not in document:
        raise InputError(f"{path} is not a {_PREFIX}{kind} file: it has no 'format' key")
    if document["format"] != _PREFIX + kind:
        raise InputError(f"{path} has the format {document['format']!r}, not '{_PREFIX}{kind}'")
    found = document.get("version")
    if type(found) is not int or found < 1:
        raise InputError(f"{path} has no valid version: {found!r}")
    if found > version:
        raise InputError(
            f"{path} has version {found}, but this release reads {kind} files up to version "
            f"{version}; upgrade coded-runtime"
        )
    return document


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a JSON number")


def _plain(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
