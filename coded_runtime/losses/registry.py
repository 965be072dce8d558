"""Every loss by name."""

from __future__ import annotations

from coded_runtime.errors import InputError
from coded_runtime.losses.logistic import Logistic
from coded_runtime.losses.loss import Loss
from coded_runtime.losses.poisson import Poisson
from coded_runtime.losses.squared import Squared

# A new loss is one file and one entry here.
BUILT_IN: dict[str, Loss] = {loss.name: loss for loss in (Squared(), Logistic(), Poisson())}
"""The losses that workers know."""

LOSSES = dict(BUILT_IN)


def register_loss(loss: Loss) -> None:
    """Let this process ask for ``loss`` by its name."""
    name = getattr(loss, "name", None)
    if not isinstance(loss, Loss) or not isinstance(name, str) or not name:
        raise InputError("a loss is an instance of Loss that has a name")
    if name in BUILT_IN:
        raise InputError(f"the name {name!r} is taken")
    LOSSES[name] = loss


def look_up_loss(name: object) -> Loss:
    if not isinstance(name, str) or name not in LOSSES:
        raise InputError(f"loss must be one of {', '.join(LOSSES)}, not {name!r:.40}")
    return LOSSES[name]
