"""The base classes and the registry for a scheme, an algorithm or a loss of your own."""

from coded_runtime.api import choices
from coded_runtime.api.choices import ALGORITHMS
from coded_runtime.errors import InputError
from coded_runtime.fit.solver import FewRounds
from coded_runtime.losses.loss import Loss
from coded_runtime.losses.registry import LOSSES, register_loss
from coded_runtime.paper.algorithms import Algorithm
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.paper.schemes import Costs, GradientScheme, Layers, Scheme
from coded_runtime.runtime.operators.operator import OwnCode

__all__ = [
    "ALGORITHMS",
    "LOSSES",
    "SCHEMES",
    "Algorithm",
    "Costs",
    "GradientScheme",
    "Layers",
    "Loss",
    "OwnCode",
    "Scheme",
    "register",
]


def register(method: Scheme | Algorithm | FewRounds | Loss | type) -> None:
    """Let this process ask for a scheme, an algorithm or a loss by its name.

    A class stands for its instance.
    """
    if isinstance(method, type):
        try:
            register(method())
        except TypeError as error:
            raise InputError(f"{method.__name__} cannot be made: {error}") from None
    elif isinstance(method, Loss):
        register_loss(method)
    else:
        choices.register(method)
