"""Optimisation on workers that straggle: layered MDS codes over ZeroMQ."""

from __future__ import annotations

import importlib
import logging
from typing import TYPE_CHECKING

from coded_runtime.version import __version__ as __version__

if TYPE_CHECKING:
    from coded_runtime.api.folders import encode as encode
    from coded_runtime.api.folders import open_matrix as open_matrix
    from coded_runtime.api.lasso import solve_lasso as solve_lasso
    from coded_runtime.api.lasso import solve_lasso_cv as solve_lasso_cv
    from coded_runtime.api.lasso import solve_lasso_path as solve_lasso_path
    from coded_runtime.api.lasso import solve_lasso_targets as solve_lasso_targets
    from coded_runtime.api.qp import solve_qp as solve_qp
    from coded_runtime.coding.code import LayeredCode as LayeredCode
    from coded_runtime.delays.models import per_row as per_row
    from coded_runtime.errors import ClusterError as ClusterError
    from coded_runtime.errors import ConvergenceWarning as ConvergenceWarning
    from coded_runtime.errors import GridWarning as GridWarning
    from coded_runtime.errors import InfeasibleError as InfeasibleError
    from coded_runtime.errors import InputError as InputError
    from coded_runtime.errors import SupersededError as SupersededError
    from coded_runtime.errors import WorkersLostError as WorkersLostError
    from coded_runtime.fit import prox as prox
    from coded_runtime.fit.cross_validation import CrossValidation as CrossValidation
    from coded_runtime.fit.result import Progress as Progress
    from coded_runtime.fit.result import Result as Result
    from coded_runtime.fit.result import SolveInterrupted as SolveInterrupted
    from coded_runtime.io.models.model import Model as Model
    from coded_runtime.io.models.model import load_model as load_model
    from coded_runtime.io.programmes import load_qp as load_qp
    from coded_runtime.runtime.cluster import Cluster as Cluster
    from coded_runtime.runtime.simulator import Simulator as Simulator
    from coded_runtime.store.sources.progress import reading_progress as reading_progress

# Names load on first use, so that a worker imports only what it needs.
_MODULE_OF = {
    "Cluster": "runtime.cluster",
    "ClusterError": "errors",
    "ConvergenceWarning": "errors",
    "GridWarning": "errors",
    "CrossValidation": "fit.cross_validation",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "LayeredCode": "coding.code",
    "Model": "io.models.model",
    "Progress": "fit.result",
    "Result": "fit.result",
    "Simulator": "runtime.simulator",
    "SolveInterrupted": "fit.result",
    "SupersededError": "errors",
    "WorkersLostError": "errors",
    "encode": "api.folders",
    "load_model": "io.models.model",
    "load_qp": "io.programmes",
    "open_matrix": "api.folders",
    "per_row": "delays.models",
    "prox": "fit.prox",
    "reading_progress": "store.sources.progress",
    "solve_lasso": "api.lasso",
    "solve_lasso_cv": "api.lasso",
    "solve_lasso_path": "api.lasso",
    "solve_lasso_targets": "api.lasso",
    "solve_qp": "api.qp",
}
__all__ = list(_MODULE_OF)

logging.getLogger(__name__).addHandler(logging.NullHandler())

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_MODULE_OF[name]}")
        return module if name == "prox" else getattr(module, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
