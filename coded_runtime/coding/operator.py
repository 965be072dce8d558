"""The import path that release 0.1 documented for ``Backend`` and ``CodedOperator``."""

from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.operator import CodedOperator

__all__ = ["Backend", "CodedOperator"]
