"""Backends of a user's own, which were written before ``scatter`` took ``own_first``."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any


def takes_own_first(backend: Any) -> bool:
    scatter = getattr(backend, "scatter", None)
    return scatter is not None and "own_first" in inspect.signature(scatter).parameters


def scatter_layers(backend: Any, layers: Sequence[Any], own_first: bool, **options: Any) -> Any:
    """One that cannot rotate its parities stores the same layers under the plain code."""
    rotation = {"own_first": True} if own_first and takes_own_first(backend) else {}
    return backend.scatter(layers, **options, **rotation)
