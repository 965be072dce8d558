"""scikit-learn estimators that are fitted on coded workers."""

from coded_runtime.errors import InputError
from coded_runtime.extras import require

try:
    require("sklearn", "sklearn", __name__)
except InputError as error:
    raise ImportError(str(error), name="sklearn") from error.__cause__

from coded_runtime.sklearn.cross_validated import CodedElasticNetCV, CodedLassoCV
from coded_runtime.sklearn.elastic_net import CodedElasticNet, CodedLasso
from coded_runtime.sklearn.logistic import CodedLogisticRegression
from coded_runtime.sklearn.logistic_cv import CodedLogisticRegressionCV
from coded_runtime.sklearn.poisson import (
    CodedGammaRegressor,
    CodedPoissonRegressor,
    CodedTweedieRegressor,
)

__all__ = [
    "CodedElasticNet",
    "CodedElasticNetCV",
    "CodedGammaRegressor",
    "CodedLasso",
    "CodedLassoCV",
    "CodedLogisticRegression",
    "CodedLogisticRegressionCV",
    "CodedPoissonRegressor",
    "CodedTweedieRegressor",
]
