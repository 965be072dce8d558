"""Import an optional dependency, or say which extra brings it."""

from __future__ import annotations

import importlib
from types import ModuleType

from coded_runtime.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, which the extra named ``extra`` installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which the '{extra}' extra installs: "
            f"pip install '.[{extra}]' in a checkout of coded-runtime"
        ) from error
