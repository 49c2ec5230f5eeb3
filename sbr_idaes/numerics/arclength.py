"""Pseudo-arclength continuation of a curve H(y) = 0, and the zeros of test functions along it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.templates import Array

# Lengths are in full steps.
_CROSSING_STEP = 1e-3
_CORNER_STEP = 1e-5
_SHORTEST_STEP = 1e-7
_MOST_STEPS = 2000
_MOST_HALVINGS = 12


class Stalled(SolveError):
    """The curve could not be followed further."""


@dataclass(frozen=True, eq=False)
class Point:
    """A point of a curve, its tangent, and whatever the equations computed on the way."""

    y: Array
    tangent: Array
    jacobian: Array
    extra: Any

    def heading(self, sign: float) -> "Point":
        return replace(self, tangent=sign * self.tangent)


@dataclass
class Curve:
    """`equations(y)` gives H, its Jacobian (one row fewer than columns) and anything to keep.

    `sizes(y)` is the change in each coordinate that counts as a full step. The curve is followed
    within the box from `lower` to `upper`. Give `residual` where H alone is much cheaper.
    """

    equations: Callable[[Array], tuple[Array, Array, Any]]
    sizes: Callable[[Array], Array]
    lower: Array
    upper: Array
    precision: float = 1e-6
    residual: Callable[[Array], Array] | None = None

    def correct(self, guess: Array, normal: Array, heading: Array, near: Array | None = None) -> Point | None:
        """Where the curve crosses the plane through `guess`, with its tangent along `heading`.

        `near` is a Jacobian from close by.
        """
        y = guess if near is None else self._approach(guess, normal, near)
        sizes, last = self.sizes(guess), np.inf
        for _ in range(8):
            sides = np.zeros((len(y), 2))
            try:
                residual, jacobian, extra = self.equations(y)
                sides[:-1, 0], sides[-1] = -residual, (normal @ (guess - y), 1.0)
                step, tangent = _solve(np.vstack([jacobian, normal]) * sizes, sides).T
            except (IntegrationError, np.linalg.LinAlgError):
                return None
            y, size = y + step * sizes, np.abs(step).max()
            # The second test is for the integrator's noise, which slow modes amplify.
            if size < self.precision or 0.5 * last < size < min(100 * self.precision, 1e-3):
                tangent *= np.copysign(1 / np.linalg.norm(tangent), tangent @ (heading / sizes))
                return Point(y, tangent * sizes, jacobian, extra)
            if not size < min(last, 2.0):
                return None
            last = size
        return None

    def _approach(self, guess: Array, normal: Array, near: Array) -> Array:
        """A better guess by Broyden's method, so that one new Jacobian is mostly enough."""
        if self.residual is None:
            return guess
        sizes = self.sizes(guess)
        matrix, y, best = np.vstack([near, normal]) * sizes, guess, guess
        step, last = np.zeros(len(y)), 1.0
        try:
            for count in range(10):
                miss = np.append(self.residual(y), 0.0)
                if step.any():
                    matrix = matrix + np.outer(miss, step) / (step @ step)
                step = _solve(matrix, -miss[:, None])[:, 0]
                if not (size := np.abs(step).max()) < last:
                    break
                # What a step leaves is about its size times the rate at which the steps shrink.
                left = size * (size / last if count else 0.5)
                best, y, last = y, y + step * sizes, size
                if min(left, size / 2) < self.precision:
                    return y
        except (IntegrationError, np.linalg.LinAlgError):
            pass
        return best if last < 1e-2 else guess

    def _orientation(self, point: Point) -> float:
        """Keeps its sign along a curve, and changes only where another curve crosses it."""
        sizes = self.sizes(point.y)
        return float(np.linalg.slogdet(np.vstack([point.jacobian * sizes, point.tangent / sizes]))[0])

    def span(self, first: Point, second: Point) -> float:
        """The distance between two points, in full steps."""
        return float(np.linalg.norm((second.y - first.y) / self.sizes(first.y)))

    def follow(self, start: Point) -> Iterator[Point]:
        """The points after `start`, until the curve leaves the box or closes. Raises Stalled otherwise."""
        here, length, before = start, 0.25, None
        for count in range(_MOST_STEPS):
            while (found := self._step(here, before, length)) is None:
                length /= 3
                if length < _CORNER_STEP and (found := self._turn_corner(here)):
                    length = _CROSSING_STEP
                    break
                if length < _SHORTEST_STEP:
                    raise Stalled("The branch could not be followed further.")
            point, turn, at_edge = found
            if count > 3 and _passes(start, here, point, self.sizes(here.y)):
                yield start
                return
            yield point
            if at_edge:
                return
            before, here = here if turn < 1 else None, point
            length = min(1.0, length * min(2.5, 0.25 / max(turn, 1e-9)))
        raise Stalled(f"The branch did not end within {_MOST_STEPS} steps.")

    def _step(self, here: Point, before: Point | None, length: float) -> tuple[Point, float, bool] | None:
        """The next point, the angle turned, and whether it is on the box. None if the step is too long."""
        sizes, near = self.sizes(here.y), here.jacobian
        direction = here.tangent / np.linalg.norm(here.tangent / sizes)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = (np.where(direction > 0, self.upper, self.lower) - here.y) / direction
        # Noise in the tangent must not end a curve that runs along a side of the box.
        room = np.where(np.abs(direction) < 1e-9 * sizes, np.inf, room)
        edge = int(np.argmin(room))
        at_edge = bool(room[edge] <= 1.2 * length)
        length = room[edge] if at_edge else length
        guess = here.y + length * direction
        if before is not None and not at_edge:
            back = np.linalg.norm((here.y - before.y) / sizes)
            guess = guess + (before.y - here.y + back * direction) * (length / back) ** 2
            near = near + (near - before.jacobian) * min(length / back, 1.0)
        normal = np.eye(len(guess))[edge] if at_edge else direction / sizes**2
        point = self.correct(np.clip(guess, self.lower, self.upper), normal, direction, near)
        if point is None or not self._holds(point):
            return None
        first, second = direction / sizes, point.tangent / sizes / np.linalg.norm(point.tangent / sizes)
        turn, chord = float(np.arccos(np.clip(first @ second, -1, 1))), (point.y - here.y) / sizes
        # On a plain arc the chord bisects the tangents. Otherwise the step may hide an S with two folds.
        bisector = (first + second) / (np.linalg.norm(first + second) + 1e-300)
        strayed = (
            np.linalg.norm((point.y - guess) / sizes) > 0.3 * length + 10 * self.precision
            or np.linalg.norm(chord - (chord @ bisector) * bisector) > 0.06 * length + 10 * self.precision
        )
        # The two legs of a hairpin look alike, but for their orientation.
        jumped = length > _CROSSING_STEP and self._orientation(point) * self._orientation(here) < 0
        return None if turn > 0.5 or strayed or jumped else (point, turn, at_edge)

    def _holds(self, point: Point) -> bool:
        slack = 1e-7 * self.sizes(point.y)
        return bool(np.all(point.y >= self.lower - slack) and np.all(point.y <= self.upper + slack))

    def _turn_corner(self, here: Point) -> tuple[Point, float, bool] | None:
        """A point just past a kink, such as a controller's limit, along the tangent of its far side."""
        sizes = self.sizes(here.y)
        direction = here.tangent / np.linalg.norm(here.tangent / sizes)
        for length in 10 * _CORNER_STEP, 100 * _CORNER_STEP:
            beyond = np.clip(here.y + length * direction, self.lower, self.upper)
            try:
                jacobian = self.equations(beyond)[1]
                scaled = jacobian * sizes
                tangent = np.linalg.svd(scaled / _row_sizes(scaled))[2][-1] * sizes
            except (IntegrationError, np.linalg.LinAlgError):
                return None
            tangent *= self._orientation(here) * self._orientation(Point(beyond, tangent, jacobian, None))
            point = self.correct(here.y + length * tangent, tangent / sizes**2, tangent)
            turned = (tangent / sizes) @ (direction / sizes)
            if point and self._holds(point) and self.span(here, point) < 3 * length and abs(turned) < 0.9999:
                return point, math.pi, False
        return None

    def between(self, first: Point, second: Point, share: float) -> Point:
        """The point a share of the way between two neighbours."""
        if share <= 0 or share >= 1:
            return first if share <= 0 else second
        sizes, chord, span = self.sizes(first.y), second.y - first.y, self.span(first, second)
        ends = [p.tangent * span / np.linalg.norm(p.tangent / sizes) for p in (first, second)]
        bend = share * (1 - share) * ((1 - share) * (ends[0] - chord) - share * (ends[1] - chord))
        blend = (1 - share) * first.jacobian + share * second.jacobian
        for offset, near in (bend, blend), (0.0, None):
            guess = np.clip(first.y + share * chord + offset, self.lower, self.upper)
            if span and (point := self.correct(guess, chord / sizes**2, chord, near)):
                return point
        if span < 30 * _CORNER_STEP:
            return first if share < 0.5 else second
        raise Stalled("A special point on the branch could not be located.")

    def zeros(
        self, points: Sequence[Point], test: Callable[[Point], float], noise: float = 0.0
    ) -> list[tuple[float, Point]]:
        """Where a test changes sign, each as (position in `points`, point).

        A pair of zeros inside one step leaves the sign unchanged, so steps are halved around every dip
        toward zero. A test is infinite where it does not apply, and has no sign within `noise` of zero.
        """

        @cache
        def at(position: float) -> Point:
            index = min(int(position), len(points) - 2)
            return self.between(points[index], points[index + 1], position - index)

        values = {float(k): test(point) for k, point in enumerate(points)}
        for _ in range(_MOST_HALVINGS):
            places = sorted(values)
            for k in _dips(np.array([values[place] for place in places]), noise):
                for low, high in pairwise(places[max(k - 1, 0) : k + 2]):
                    values[(low + high) / 2] = test(at((low + high) / 2))
        signed = [place for place in sorted(values) if abs(values[place]) >= noise]
        positions = [
            brentq(lambda position: np.clip(test(at(position)), -1e9, 1e9), low, high, xtol=1e-7)
            for low, high in pairwise(signed)
            if (values[low] < 0) != (values[high] < 0)
        ]
        return [(position, at(position)) for position in positions]


def _row_sizes(matrix: Array) -> Array:
    return np.asarray(np.abs(matrix).max(axis=1, keepdims=True, initial=1e-300))


def _solve(matrix: Array, sides: Array) -> Array:
    rows = _row_sizes(matrix)
    return np.asarray(np.linalg.solve(matrix / rows, sides / rows))


def _dips(values: Array, noise: float) -> list[int]:
    """Samples that are nearer zero than their neighbours, by enough that the curve between may reach it."""
    found = []
    for k in np.flatnonzero(np.isfinite(values) & (np.abs(values) > noise)):
        near = values[max(k - 1, 0) : k + 2]
        ratios = near[np.isfinite(near)] / values[k]
        if ratios.min() >= 1 and ratios.max() > 1.5:
            found.append(int(k))
    return found


def _passes(start: Point, here: Point, there: Point, sizes: Array) -> bool:
    """Whether a step runs through the starting point, in the direction in which the curve left it."""
    chord, offset = (there.y - here.y) / sizes, (start.y - here.y) / sizes
    share = offset @ chord / max(float(chord @ chord), 1e-300)
    close = np.linalg.norm(offset - share * chord) < 0.08 * np.linalg.norm(chord)
    return bool(0 < share <= 1 and close and chord @ (start.tangent / sizes) > 0)
