"""Keeps an import path that released scripts use. The wire protocol is in ``runtime.wire``."""
