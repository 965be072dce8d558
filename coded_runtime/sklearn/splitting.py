"""How an estimator gets its folds from a scikit-learn splitter."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from coded_runtime.api.folds import as_folds
from coded_runtime.errors import InputError
from coded_runtime.fit.cross_validation import Fold
from coded_runtime.sklearn.base import CodedModel
from coded_runtime.store.matrices.matrix import Matrix


class Splitting(CodedModel):
    # The estimator never requests groups itself. Only its splitter may.
    __metadata_request__fit: ClassVar[dict[str, Any]] = {"groups": False}

    def get_metadata_routing(self) -> Any:
        to_split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        # A list of folds asks for nothing, and check_cv would use up a generator of them.
        splitter = check_cv(self.cv if hasattr(self.cv, "split") else None)
        return router.add(splitter=splitter, method_mapping=to_split)

    def _routed(self, sample_weight: Any, params: dict[str, Any]) -> dict[str, Any]:
        """Pick the parameters of ``fit`` that the splitter has requested by metadata routing."""
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise InputError(f"fit takes {min(params)} only if metadata routing is enabled")
            return {}
        given = params if sample_weight is None else params | {"sample_weight": sample_weight}
        return dict(process_routing(self, "fit", **given).splitter.split)

    def _folds(self, X: Any, y: Any, weights: Any, for_splitter: dict[str, Any]) -> list[Fold]:
        # A splitter cannot index a prepared matrix, and gets only its number of rows.
        rows = np.zeros((len(y), 1)) if isinstance(X, Matrix) else X
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        return as_folds(splitter.split(rows, y, **for_splitter), weights)
