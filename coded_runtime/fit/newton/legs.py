"""The Newton steps between two looks at the whole gradient."""

from __future__ import annotations

import math

import numpy as np

from coded_runtime.arrays import Indices
from coded_runtime.fit.designs.surfaces import Place, Tangent
from coded_runtime.fit.newton.descent import Descent, Step
from coded_runtime.fit.penalties.penalty import Restrictable
from coded_runtime.fit.products import Asking

_MOST_STEPS, _IDLE_STEPS = 100, 5
_INCOMPLETE_REDUCTION = 3e-2


class Leg:
    """Many steps on the ``held`` variables, or, if that is None, one step on all of them.

    The held ones are ``incomplete`` if they leave out some that want to move.
    """

    def __init__(
        self,
        descent: Descent,
        at: Tangent,
        g: Restrictable,
        tol: float,
        held: Indices | None,
        incomplete: bool,
    ) -> None:
        self._descent, self._tol, self._held, self._incomplete = descent, tol, held, incomplete
        self._size, self._may_be_endless = len(at.x), not g.has_conjugate(len(at.x))
        if held is not None:
            at, g = at._replace(x=at.x[held], gradient=at.gradient[held]), g.restricted(held)
        self._at, self._g = at, g
        self._step: Step | None = None
        self.endless = False
        """It has found that the objective has no minimum."""

    def decrement(self) -> Asking[float]:
        """At its start. It is within the tolerance only if that holds for all variables."""
        descent, at, g = self._descent, self._at, self._g
        step = descent.step(at, g, at.checked)
        if at.checked and not step.is_whole and descent.decrement(at, step, g) <= self._tol:
            descent.forget()
            step = descent.step(at, g, at.checked)
        self._step, decrement = step, descent.decrement(at, step, g)
        yield from self._look_far(step)
        partial = at.checked and (self._incomplete or not step.is_whole)
        return math.inf if self.endless or (partial and decrement <= self._tol) else decrement

    def follow(self, reduction: float, checked: bool) -> Asking[Tangent | Place | None]:
        """Where it ends, with the tangent if that is known. None if no step was of use."""
        if self._held is None:
            return (yield from self._take(checked))
        first, idle = self._at, 0
        least = self._descent.stationarity(first, self._g)
        # While columns that pull are left out, this is not the last set, and need not be exact.
        goal = least * (_INCOMPLETE_REDUCTION if self._incomplete else reduction)
        for _ in range(_MOST_STEPS):
            if (reached := (yield from self._take(True))) is None:
                break
            self._at, left = reached, self._descent.stationarity(reached, self._g)
            least, idle = min(least, left), 0 if left < 0.9 * least else idle + 1
            if left <= goal or idle == _IDLE_STEPS:
                break
        x = np.zeros(self._size)
        x[self._held] = self._at.x
        return None if self._at is first else Place(x, self._at.level)

    def _take(self, checked: bool) -> Asking[Tangent | None]:
        step, self._step = self._step, None
        if step is None:
            step = self._descent.step(self._at, self._g, checked)
            yield from self._look_far(step)
        if self.endless:
            return None
        return (yield from self._descent.take(self._at, step, self._g, checked))

    def _look_far(self, step: Step) -> Asking[None]:
        if self._may_be_endless:
            self.endless = yield from self._descent.is_endless(self._at, step, self._g, self._tol)
