"""The built-in choices of g in x'Hx/2 + h'x + g(x). Pass one as ``prox=``."""

from coded_runtime.fit.penalties.group_lasso import GroupL2
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.penalties.separable import L1, Box, ElasticNet, Separable, Zero
from coded_runtime.fit.penalties.sets import NormBall, Simplex

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "GroupL2",
    "NormBall",
    "Penalty",
    "Separable",
    "Simplex",
    "Zero",
]
