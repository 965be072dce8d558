"""What a scheme or an algorithm of your own needs."""

from coded_runtime.solve.methods.algorithm import Algorithm
from coded_runtime.solve.methods.registry import ALGORITHMS, SCHEMES, register
from coded_runtime.solve.methods.scheme import Scheme

__all__ = ["ALGORITHMS", "SCHEMES", "Algorithm", "Scheme", "register"]
