"""scikit-learn estimators that are fitted on coded workers."""

from coded_runtime.errors import InputError
from coded_runtime.extras import require

try:
    require("sklearn", "sklearn", __name__)
except InputError as error:
    raise ImportError(str(error), name="sklearn") from error.__cause__

from coded_runtime.sklearn.cross_validated import CodedElasticNetCV, CodedLassoCV
from coded_runtime.sklearn.elastic_net import CodedElasticNet, CodedLasso

__all__ = ["CodedElasticNet", "CodedElasticNetCV", "CodedLasso", "CodedLassoCV"]
