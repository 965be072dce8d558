"""What a scheme, an algorithm or a loss of your own needs."""

from coded_runtime.fit.methods import registry
from coded_runtime.fit.methods.algorithm import Algorithm
from coded_runtime.fit.methods.few_rounds import FewRounds
from coded_runtime.fit.methods.registry import ALGORITHMS, SCHEMES
from coded_runtime.fit.methods.scheme import Scheme
from coded_runtime.losses.loss import Loss
from coded_runtime.losses.registry import LOSSES, register_loss

__all__ = ["ALGORITHMS", "LOSSES", "SCHEMES", "Algorithm", "Loss", "Scheme", "register"]


def register(method: Scheme | Algorithm | FewRounds | Loss) -> None:
    """Let this process ask for a scheme, an algorithm or a loss by its name."""
    if isinstance(method, Loss):
        register_loss(method)
    else:
        registry.register(method)
