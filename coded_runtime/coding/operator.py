"""Keeps the import path that release 0.1 documented for two names of ``blocks``."""

from coded_runtime.blocks.coded import Backend, CodedOperator

__all__ = ["Backend", "CodedOperator"]
