"""Newton steps on the faces of a programme, and two active-set methods that go from face to face.

Every variable and every row is either on a linear piece of its penalty or at a kink, so the
conditions of a minimum are linear equations. A slight damping of x and y makes them regular on any
face, however degenerate. The next pass starts where this one ended, which takes the damping's error
out again.
"""

from __future__ import annotations

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import EPSILON, Array
from coded_runtime.fit.constraints.programme import PrimalDual, Programme

_FLOOR = 1e-4  # an equation is held to its own terms, or to this share of the largest
_EXCHANGES, _SETBACKS, _VISITS = 40, 3, 8
_TURNS_EACH = 10
_FEWEST_ENTERING, _ENTERING_SHARE = 20, 0.5
_SINGULAR, _SHORTENED = 1e6, 10.0
_FLAT, _PARALLEL, _STEADY = 1e-14, 1e-12, 1e-11
_GOLDEN = 0.6180339887498949


class ActiveSetPass:
    """One pass from a point to the minimum of the programme that is damped about that point.

    ``v`` holds x and the rows' values, and ``u`` their subgradients. Where ``free``, v moves and u
    stays.
    """

    def __init__(self, programme: Programme, point: PrimalDual) -> None:
        self._programme, self.start, count = programme, point, len(point.x)
        self._is_row = np.arange(count + len(point.y)) >= count
        self._v = np.append(point.x, programme.A @ point.x)
        self._u = np.append(-programme.forces(point), point.y)
        left, right = programme.penalty.subdifferential(self._v)
        low, high = programme.penalty.inverse_subdifferential(self._u)
        self._free = np.where(self._is_row, low < high, left == right)
        self._wanted = np.where(self._is_row, self._v, self._u)
        self._v[count:] = self._v.clip(low, high)[count:]
        self._u[:count] = self._u.clip(left, right)[:count]
        residual = np.abs(self._residual())
        terms, length, force = self.sizes = programme.sizes(point, residual)
        self._largest = np.where(self._is_row, length, force)
        self._noise = 2 * EPSILON * (terms + _FLOOR * self._largest)
        self.error = float((residual / (terms + _FLOOR * self._largest)).max())
        """The worst equation's residual over its terms."""
        self.overall_error = float((residual / self._largest).max())
        self._factored: bytes | None = None

    @property
    def point(self) -> PrimalDual:
        return PrimalDual(self._v[~self._is_row], self._u[self._is_row])

    def exchange(self, damping: float) -> bool:
        """Take whole steps, switching every entry that crosses a kink. Return True if it settles.

        This is the primal-dual active-set method (Hintermueller, Ito and Kunisch, 2002).
        """
        residual, fewest, setbacks = self._residual(), np.inf, 0
        excess = np.where(self._free == self._is_row, np.abs(residual) - self._noise, 0.0)
        for _ in range(_EXCHANGES):
            self._free ^= self._strongest(excess)
            step = self._direction(
                residual * (np.abs(residual) > self._noise / 4), damping, sharp=True
            )
            now, low, high, noise = self._moving()
            stride = np.abs(step / np.where(self._free, *self.sizes[1:])).max()
            if singular := stride > _SINGULAR:  # only the step's direction means anything
                step *= _SHORTENED / stride
            reached = (now + step).clip(low, high)
            excess = np.abs(now + step - reached) - noise
            self._move_to(reached)
            if not (crossing := int((excess > 0).sum())):
                return not singular
            fewest, setbacks = min(fewest, crossing), (setbacks + 1) * (crossing >= fewest)
            if setbacks > _SETBACKS:
                break
            point = self.point
            forces = self._programme.forces(point)
            self._wanted = np.append(-forces, self._programme.A @ point.x)
            residual = self._residual()
        return False

    def follow(self, damping: float, steps: int = 0) -> bool:
        """Shrink the residual along a line, turning at each kink. Return True at the end.

        The damped equations are one to one, so this homotopy cannot fail to end (Katzenelson,
        1965).
        """
        now, low, high, _ = self._moving()
        # Uneven margins keep any two from reaching their edges at once.
        uneven = 0.5 + np.arange(len(now)) * _GOLDEN % 0.5
        margin = uneven * np.minimum((high - low) / 2, self.overall_error * self._largest)
        self._move_to(
            np.where(self._free == self._is_row, now.clip(low + margin, high - margin), now)
        )
        residual, last, stuck = self._residual(), -1, np.zeros(len(now), dtype=bool)
        residual *= np.abs(residual) > self._noise / 4
        seen: Counter[int] = Counter()
        for _ in range(steps or _TURNS_EACH * (len(now) + 4)):
            seen[face := hash(self._free.tobytes())] += 1
            if seen[face] > _VISITS:  # rounding has led it round in a circle
                break
            step = self._direction(residual, damping)
            now, low, high, noise = self._moving()
            edge = (now + step).clip(low, high)
            crossing = np.flatnonzero((np.abs(now + step - edge) > noise) & ~stuck)
            if not len(crossing):
                self._move_to(edge)
                return True
            shares = (edge - now)[crossing] / step[crossing]
            first, share = crossing[shares.argmin()], shares.min()
            now = (now + share * step).clip(low, high)
            now[first] = edge[first]
            self._move_to(now)
            self._free[first] ^= True
            stuck[first] = first == last and not share  # only rounding turns one straight back
            residual, last = (1 - share) * residual, first
        return False

    def snapped(self) -> PrimalDual:
        """The point reached, with each entry that is within rounding of a kink put on it."""
        now, low, high, _ = self._moving()
        near = 8 * EPSILON * np.where(self._free, *self.sizes[1:])
        edge = np.where(now - low < high - now, low, high)
        now = np.where(np.abs(now) <= near, np.clip(0.0, low, high), now)
        now = np.where(np.abs(now - edge) <= near, edge, now)
        v, u = np.where(self._free, now, self._v), np.where(self._free, self._u, now)
        return PrimalDual(v[~self._is_row], u[self._is_row])

    def ray(self, damping: float) -> Array | None:
        """A direction of the last face along which the objective falls for ever, if it has one."""
        programme, count, penalty = self._programme, len(self.start.x), self._programme.penalty
        pull = programme.gradient + self._u[:count]
        for _ in range(4):  # inverse iteration leaves only what the damping alone holds back
            way = (self._direction(np.append(pull, 0 * self.start.y), damping) * self._free)[:count]
            way /= np.abs(way).max() or 1.0
            pull = -way * self._dampers(damping)
        way[np.abs(way) < _PARALLEL / 10] = 0.0
        moves = np.append(way, programme.A @ way)
        moves[np.abs(moves) < _PARALLEL] = 0.0
        if np.isfinite(np.where(moves > 0, penalty.upper, penalty.lower)[moves != 0]).any():
            return None
        flat = way.dot(programme.hessian_times(way)) <= _FLAT * programme.diagonal.dot(way**2)
        slope = programme.gradient.dot(way) + penalty.weight.dot(np.abs(moves))
        return (
            way if flat and slope < -_STEADY * np.abs(way).dot(self.sizes.terms[:count]) else None
        )

    def _residual(self) -> Array:
        return np.where(self._is_row, self._wanted - self._v, self._u - self._wanted)

    def _moving(self) -> tuple[Array, Array, Array, Array]:
        """Each entry's moving coordinate, its limits, and the overshoot allowed for rounding."""
        penalty, free = self._programme.penalty, self._free
        low, high = np.where(
            free, penalty.inverse_subdifferential(self._u), penalty.subdifferential(self._v)
        )
        solved_for = EPSILON * _FLOOR * np.where(free, *self.sizes[1:])
        noise = np.where(free == self._is_row, self._noise, solved_for)
        return np.where(free, self._v, self._u), low, high, noise

    def _move_to(self, moving: Array) -> None:
        self._v = np.where(self._free, moving, self._v)
        self._u = np.where(self._free, self._u, moving)

    def _strongest(self, excess: Array) -> NDArray[np.bool_]:
        """Choose the entries to switch, of which only the strongest may enter."""
        crossing = excess > 0
        entering = np.flatnonzero(crossing & ~self._free & ~self._is_row)
        if self._programme.hessian is not None:
            free = int(np.count_nonzero(self._free & ~self._is_row))
            most = most_entering(free)
            crossing[entering[np.argsort(-excess[entering])[most:]]] = False
        return crossing

    def _dampers(self, damping: float) -> Array:
        programme = self._programme
        flat = self.sizes.force / self.sizes.length * (programme.ridge == 0)
        return np.asarray(damping * (programme.diagonal + flat))

    def _direction(self, residual: Array, damping: float, sharp: bool = False) -> Array:
        """The change of each moving coordinate that removes the residual.

        If ``sharp``, the damping's error is taken out at once, which saves the next pass.
        """
        programme, count = self._programme, len(self.start.x)
        unknown = np.flatnonzero(self._free != self._is_row)
        if self._factored != unknown.tobytes():
            moving, held = unknown[unknown < count], unknown[unknown >= count] - count
            E = np.full(len(held), damping * self.sizes.length / self.sizes.force)
            D = self._dampers(damping)[moving]
            self._solve = programme.solver(moving, held, D, E, self.sizes)
            self._factored, self._added = unknown.tobytes(), np.append(D, -E)
        z = np.zeros(len(residual))
        z[unknown] = self._solve(-residual[unknown])
        if sharp:
            z[unknown] += self._solve(self._added * z[unknown])
        if not np.isfinite(z).all():
            raise np.linalg.LinAlgError
        dx, dy = z[:count], z[count:]
        forces = programme.hessian_times(dx) + programme.transposed @ dy
        step = np.append(-residual[:count] - forces, residual[count:] + programme.A @ dx)
        step[unknown] = z[unknown]
        return step


def most_entering(free: int) -> int:
    """How many variables may join the ``free`` ones at once. Correlated ones would leave again."""
    return max(_FEWEST_ENTERING, int(_ENTERING_SHARE * free))
