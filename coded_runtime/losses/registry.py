"""Every loss by name."""

from __future__ import annotations

from coded_runtime.errors import InputError
from coded_runtime.losses.gamma import Gamma
from coded_runtime.losses.logistic import Logistic
from coded_runtime.losses.loss import Loss
from coded_runtime.losses.multinomial import Multinomial
from coded_runtime.losses.poisson import Poisson
from coded_runtime.losses.squared import Squared
from coded_runtime.losses.tweedie import Tweedie

# A new loss is one file and one entry here.
BUILT_IN: dict[str, Loss] = {
    each.name: each for each in (Squared(), Logistic(), Poisson(), Gamma(), Multinomial())
}
_FAMILIES = {"tweedie": Tweedie.of, "multinomial": Multinomial.of}
"""These make a loss from what follows the colon in a name such as tweedie:1.5."""

LOSSES = dict(BUILT_IN)
FIRST_LOSSES = ("squared", "logistic", "poisson")
"""The losses that workers of release 0.1.0 know."""


def register_loss(loss: Loss) -> None:
    """Let this process ask for ``loss`` by its name."""
    name = getattr(loss, "name", None)
    if not isinstance(loss, Loss) or not isinstance(name, str) or not name:
        raise InputError("a loss is an instance of Loss that has a name")
    if name in FIRST_LOSSES:  # a program may have had its own gamma before there was one here
        raise InputError(f"the name {name!r} is taken")
    LOSSES[name] = loss


def look_up_loss(name: object, known: dict[str, Loss] = LOSSES) -> Loss:
    if isinstance(name, str) and name in known:
        return known[name]
    family, _, parameter = name.partition(":") if isinstance(name, str) else ("", "", "")
    if family not in _FAMILIES:
        raise InputError(f"loss must be one of {', '.join(known)}, tweedie:POWER, not {name!r:.40}")
    return _FAMILIES[family](parameter)


def is_built_in(loss: Loss) -> bool:
    """Whether workers know this very loss by its name."""
    try:
        return type(look_up_loss(loss.spec, BUILT_IN)) is type(loss)
    except InputError:
        return False
