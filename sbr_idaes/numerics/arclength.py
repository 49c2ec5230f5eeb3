"""Pseudo-arclength continuation of a curve H(y) = 0, and the zeros of test functions along it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.templates import Array

_SHORTEST_STEP = 1e-7
_MOST_STEPS = 2000


class Stalled(SolveError):
    """The curve could not be followed further."""


@dataclass(frozen=True, eq=False)
class Point:
    """A point of a curve, its tangent, and whatever the equations computed on the way."""

    y: Array
    tangent: Array
    extra: Any


@dataclass
class Curve:
    """`equations(y)` gives H, its Jacobian (one row fewer than columns) and anything to keep.

    `sizes(y)` is the change in each coordinate that counts as a full step. The curve is followed
    within the box from `lower` to `upper`.
    """

    equations: Callable[[Array], tuple[Array, Array, Any]]
    sizes: Callable[[Array], Array]
    lower: Array
    upper: Array
    precision: float = 1e-6

    def correct(self, guess: Array, normal: Array, heading: Array) -> Point | None:
        """Where the curve crosses the plane through `guess`, with its tangent along `heading`."""
        y, sizes, last = guess, self.sizes(guess), np.inf
        for _ in range(8):
            try:
                residual, jacobian, extra = self.equations(y)
                bordered = np.vstack([jacobian, normal]) * sizes
                rows = np.abs(bordered).max(axis=1, keepdims=True)
                sides = np.zeros((len(y), 2))
                sides[:-1, 0], sides[-1] = -residual, (normal @ (guess - y), 1.0)
                step, tangent = np.linalg.solve(bordered / rows, sides / rows).T
            except (IntegrationError, np.linalg.LinAlgError):
                return None
            y, size = y + step * sizes, np.abs(step).max()
            if size < self.precision or 0.5 * last < size < 100 * self.precision:
                tangent *= np.copysign(1 / np.linalg.norm(tangent), tangent @ (heading / sizes))
                return Point(y, tangent * sizes, extra)
            if not size < min(last, 2.0):
                return None
            last = size
        return None

    def follow(self, start: Point) -> Iterator[Point]:
        """The points after `start`, until the curve leaves the box or closes. Raises Stalled otherwise."""
        here, length, before = start, 0.25, None
        for count in range(_MOST_STEPS):
            sizes = self.sizes(here.y)
            direction = here.tangent / np.linalg.norm(here.tangent / sizes)
            while (found := self._step(here, before, direction, length)) is None:
                length /= 3
                if length < _SHORTEST_STEP:
                    raise Stalled("The branch could not be followed further.")
            point, turn, at_edge = found
            if count > 3 and _passes(start, here, point, sizes):
                yield start
                return
            yield point
            if at_edge:
                return
            before, here, length = here, point, min(1.0, length * min(2.0, 0.2 / max(turn, 1e-9)))
        raise Stalled(f"The branch did not end within {_MOST_STEPS} steps.")

    def _step(
        self, here: Point, before: Point | None, direction: Array, length: float
    ) -> tuple[Point, float, bool] | None:
        sizes = self.sizes(here.y)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = (np.where(direction > 0, self.upper, self.lower) - here.y) / direction
        edge = int(np.argmin(np.where(direction == 0, np.inf, room)))
        at_edge = bool(room[edge] <= 1.2 * length)
        length = room[edge] if at_edge else length
        guess = here.y + length * direction
        if before is not None and not at_edge:
            back = np.linalg.norm((here.y - before.y) / sizes)
            guess = guess + (before.y - here.y + back * direction) * (length / back) ** 2
        normal = np.eye(len(guess))[edge] if at_edge else direction / sizes**2
        point = self.correct(np.clip(guess, self.lower, self.upper), normal, direction)
        slack = 1e-9 * sizes
        if point is None or np.any(point.y < self.lower - slack) or np.any(point.y > self.upper + slack):
            return None
        cosine = (direction / sizes) @ (point.tangent / sizes) / np.linalg.norm(point.tangent / sizes)
        turn = float(np.arccos(np.clip(cosine, -1, 1)))
        strayed = np.linalg.norm((point.y - guess) / sizes) > 0.3 * length + 100 * self.precision
        return None if turn > 0.45 or strayed else (point, turn, at_edge)

    def between(self, first: Point, second: Point, share: float) -> Point:
        """The point a share of the way between two neighbours."""
        if share <= 0 or share >= 1:
            return first if share <= 0 else second
        sizes, chord = self.sizes(first.y), second.y - first.y
        ends = [
            p.tangent * np.linalg.norm(chord / sizes) / np.linalg.norm(p.tangent / sizes)
            for p in (first, second)
        ]
        bend = share * (1 - share) * ((1 - share) * (ends[0] - chord) - share * (ends[1] - chord))
        for guess in first.y + share * chord + bend, first.y + share * chord:
            if point := self.correct(np.clip(guess, self.lower, self.upper), chord / sizes**2, chord):
                return point
        raise Stalled("A special point on the branch could not be located.")

    def zeros(self, points: Sequence[Point], test: Callable[[Point], float]) -> list[tuple[float, Point]]:
        """Where a test changes sign, each as (position in `points`, point).

        A pair of zeros inside one step leaves the sign unchanged, so every dip toward zero is searched.
        """

        def at(position: float) -> Point:
            index = min(int(position), len(points) - 2)
            return self.between(points[index], points[index + 1], position - index)

        values = np.array([test(point) for point in points])
        signs = np.where(values < 0, -1.0, 1.0)
        brackets: list[tuple[float, float]] = [(k, k + 1) for k in np.flatnonzero(signs[:-1] != signs[1:])]
        for k in _dips(np.abs(values), signs):
            low, high = max(k - 1, 0), min(k + 1, len(points) - 1)
            lowest = minimize_scalar(
                lambda position, k=k: signs[k] * test(at(position)),
                bounds=(low, high),
                method="bounded",
                options={"xatol": 1e-3},
            )
            if lowest.fun < 0:
                brackets += [(low, lowest.x), (lowest.x, high)]
        positions = sorted(brentq(lambda s: test(at(s)), low, high, xtol=1e-7) for low, high in brackets)
        return [(position, at(position)) for position in positions]


def _dips(sizes: Array, signs: Array) -> list[int]:
    """Samples that are nearer zero than their neighbours, by enough that the curve between may reach it."""
    found = []
    for k in range(len(sizes) if len(sizes) > 2 else 0):
        near = slice(max(k - 1, 0), k + 2)
        lowest = k == near.start + int(np.argmin(sizes[near]))
        if lowest and np.all(signs[near] == signs[k]) and sizes[k] < 2 * (sizes[near].max() - sizes[k]):
            found.append(k)
    return found


def _passes(start: Point, here: Point, there: Point, sizes: Array) -> bool:
    """Whether a step runs through the starting point, in the direction in which the curve left it."""
    chord, offset = (there.y - here.y) / sizes, (start.y - here.y) / sizes
    share = offset @ chord / max(chord @ chord, 1e-300)
    close = np.linalg.norm(offset - share * chord) < 0.06 * np.linalg.norm(chord)
    return bool(0 < share <= 1 and close and chord @ (start.tangent / sizes) > 0)
