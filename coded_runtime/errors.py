"""Every exception and warning that the package raises on purpose."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

TOO_FEW_TRUE = "too few true replies remain"


class CodedRuntimeError(Exception):
    """Base of the package's exceptions. The message is one line that names the cause."""


class InputError(CodedRuntimeError, ValueError):
    """An argument or a file cannot be used as given."""


class AddressInUseError(InputError):
    """Another process listens at the master's address."""


class InfeasibleError(InputError):
    """No x satisfies the constraints. ``certificate`` is the proof: a weight for each row."""

    def __init__(self, message: str, certificate: Any = None) -> None:
        super().__init__(message)
        self.certificate = certificate


class InfeasibleConfigError(InputError):
    """A configuration needs more coded rows than the workers may store."""

    def __init__(self, message: str, needed: int = 0, available: int = 0) -> None:
        super().__init__(message)
        self.needed = needed
        self.available = available


class DecodeError(CodedRuntimeError, ArithmeticError):
    """The replies at hand cannot be decoded to any useful accuracy."""


class ClusterError(CodedRuntimeError, RuntimeError):
    """The cluster cannot do what was asked of it."""


class WorkersLostError(ClusterError):
    """Too few workers were left for too long. ``missing`` describes each absent one."""

    def __init__(self, message: str, missing: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.missing = tuple(missing)
        self.results: list[Any] = []
        """The results that a regularisation path had finished before the workers were lost."""
        self.partial: Any = None
        """The ``CrossValidation`` of the weights that every fold had finished, if there are any."""


class SupersededError(CodedRuntimeError):
    """A later run has taken over this job's checkpoint, and with it the job."""


class CodedRuntimeWarning(UserWarning):
    """Base of the package's warnings."""


class ConvergenceWarning(CodedRuntimeWarning):
    """A solve stopped before an exact round proved its answer."""


class GridWarning(CodedRuntimeWarning):
    """A cross-validation's best weight is the smallest that it has tried."""


class DecodeWarning(CodedRuntimeWarning):
    """A badly conditioned reply set was decoded because no further reply could be had."""
