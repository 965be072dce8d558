"""Keeps the import path from which released Compose images take these two names."""

from coded_runtime.runtime.wire.keys import generate_keys, save_keys

__all__ = ["generate_keys", "save_keys"]
