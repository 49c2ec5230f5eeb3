"""The closed forms of Lobo, Bertola and Contreras (2016) for an SBR with an instant fill.

Biomass grows at full speed until the substrate is gone, at the critical time, and then only decays.
Equation numbers are the paper's. Any consistent units serve.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares
from scipy.special import exprel

from sbr_idaes.kinetics.growth_and_decay import GrowthAndDecay

Content = dict[str, float]
_Level = TypeVar("_Level", float, NDArray[np.float64])
"""At one time, or at each of several."""


@dataclass(frozen=True)
class Operation:
    """`exchange` and `wasted` are volumes per cycle over the full volume: t_T/θ_H and t_T/θ_C."""

    reaction_time: float
    exchange: float
    wasted: float
    feed: Mapping[str, float]
    carryover: float = 0.0
    kla: float = 0.0
    oxygen_saturation: float = 0.0
    oxygen_setpoint: float = math.inf

    @property
    def solids_kept(self) -> float:
        """Eq. 5's 1 − t_T/θ_C, less what a draw with carryover takes."""
        return float((1 - self.wasted) * ((1 - self.exchange) / (1 - self.wasted)) ** self.carryover)


@dataclass(frozen=True)
class ClosedForms:
    model: GrowthAndDecay
    operation: Operation

    @property
    def net_rate(self) -> float:
        return self.model.mu_max - self.model.decay

    @property
    def load(self) -> float:
        """Eq. 27: the substrate that a fill brings."""
        return self.operation.exchange * self.operation.feed[self.model.substrate]

    @property
    def periodic_critical_time(self) -> float:
        """Eqs. 17 and 29 together: growth must make up for a cycle's decay and loss of solids."""
        losses = self.model.decay * self.operation.reaction_time - math.log(self.operation.solids_kept)
        return losses / self.model.mu_max

    @property
    def has_published_critical_time(self) -> bool:
        """Whether eq. 37 falls within the reaction."""
        return self.model.decay < self.net_rate

    @property
    def published_critical_time(self) -> float:
        """Eq. 37: the paper's estimate, which is meant for a long sludge age."""
        if not self.has_published_critical_time:
            return min(self.periodic_critical_time, self.operation.reaction_time)
        return self.operation.reaction_time * self.model.decay / self.net_rate

    @property
    def survives(self) -> bool:
        return self.periodic_critical_time < self.operation.reaction_time

    def decay_factor(self, critical_time: float) -> float:
        """Eq. 39: the biomass at the end of the reaction over that at its peak."""
        return math.exp(-self.model.decay * (self.operation.reaction_time - critical_time))

    def critical_time(self, start: Content) -> float:
        """Eq. 17, or the reaction time if the substrate outlasts it."""
        model, whole = self.model, self.operation.reaction_time
        if not start[model.biomass] > 0:
            return whole
        gain = model.observed_yield * start[model.substrate] / start[model.biomass]
        return min(math.log1p(gain) / self.net_rate, whole)

    def respiration(self, biomass: _Level, growing: bool | _Level) -> _Level:
        """Eqs. 25 and 26."""
        model, oxygen = self.model, str(self.model.oxygen)
        return (
            -(model.by_growth[oxygen] * model.mu_max * growing + model.by_decay[oxygen] * model.decay)
            * biomass
        )

    def kla_needed(self, peak_biomass: float, lowest_oxygen: float) -> float:
        """Eq. 35, solved for kLa."""
        return float(
            self.respiration(peak_biomass, True) / (self.operation.oxygen_saturation - lowest_oxygen)
        )

    def _oxygen(self, biomass: _Level, growing: bool | _Level) -> _Level:
        """Eq. 24, held down to a set-point if there is one."""
        given = self.operation
        level = given.oxygen_saturation - self.respiration(biomass, growing) / given.kla
        return np.minimum(level, given.oxygen_setpoint)

    def _content(
        self, start: Content, growing: _Level, decaying: _Level, with_substrate: bool | _Level
    ) -> dict[str, _Level]:
        """Eqs. 12, 14, 18 and 22, from the integrals of biomass over the times of growth and of decay."""
        model = self.model
        grown, lost = model.mu_max * growing, model.decay * (growing + decaying)
        found = {
            j: level + model.by_growth[j] * grown + model.by_decay[j] * lost for j, level in start.items()
        }
        if model.oxygen:
            found[model.oxygen] = self._oxygen(found[model.biomass], with_substrate)
        return found

    def profile(self, start: Content, time: _Level) -> dict[str, _Level]:
        """Eqs. 12 to 26, at times since the fill. A value below zero shows that an assumption fails."""
        critical, seed = self.critical_time(start), start[self.model.biomass]
        before, after = np.minimum(time, critical), np.maximum(time - critical, 0.0)
        peak = seed * math.exp(self.net_rate * critical) if seed else 0.0
        growing = seed * before * exprel(self.net_rate * before) if seed else 0 * before
        return self._content(start, growing, peak * after * exprel(-self.model.decay * after), after == 0)

    def _kept(self, j: str) -> float:
        return self.operation.solids_kept if j in self.model.particulate else 1 - self.operation.exchange

    def refilled(self, end: Content) -> Content:
        """Eqs. 5 and 6: the tank after wasting, drawing and the next fill."""
        given = self.operation
        return {j: float(self._kept(j) * level + given.exchange * given.feed[j]) for j, level in end.items()}

    def periodic_state(self, critical_time: float) -> dict[str, Content]:
        """Eqs. 27 to 35: the tank at the `start` of the reaction, at its `critical` time and at its `end`."""
        model, given = self.model, self.operation
        peak = growing = 0.0
        if self.survives:
            gain = model.observed_yield * self.load
            peak = gain / (1 - given.solids_kept * self.decay_factor(critical_time))
            growing = gain / self.net_rate
        after = given.reaction_time - critical_time
        decaying = peak * after * exprel(-model.decay * after)
        change = self._content(dict.fromkeys(given.feed, 0.0), growing, decaying, False)
        start = {
            j: (given.exchange * given.feed[j] + self._kept(j) * change[j]) / (1 - self._kept(j))
            for j in given.feed
            if self._kept(j) < 1
        }
        # Without wasting, a solid that only passes through has no periodic level of its own.
        start = dict.fromkeys(given.feed, 0.0) | start
        start[model.biomass] = peak - model.observed_yield * self.load if self.survives else 0.0
        return {
            "start": self._content(start, 0.0, 0.0, True),
            "critical": self._content(start, growing, 0.0, True),
            "end": self._content(start, growing, decaying, False),
        }


def next_biomass(biomass: float, solids_kept: float, gain: float, decay_factor: float) -> float:
    """Eq. 41, with `gain` for Y_obs S_S0."""
    return solids_kept * (biomass + gain) * decay_factor


def periodic_biomass(solids_kept: _Level, gain: float, decay_factor: float) -> _Level:
    """Eq. 29, the fixed point of eq. 41."""
    return gain * solids_kept * decay_factor / (1 - solids_kept * decay_factor)


class Regression(NamedTuple):
    """Standard errors are NaN for two points, which leave no residual."""

    observed_yield: float
    decay_factor: float
    observed_yield_error: float
    decay_factor_error: float
    r_squared: float


def regress(solids_kept: ArrayLike, biomass: ArrayLike, load: float) -> Regression | None:
    """Y_obs and f_D from periodic states at several sludge ages. None if biomass does not rise with age.

    Eq. 38 as printed does not follow from eq. 41, and has the measurement on both of its axes. So
    this is least squares on the logarithm of eq. 29, started from its straight-line form
    1/X₀ = (1 / (f_D kept) − 1) / (Y_obs S_S0).
    """
    kept, measured = np.asarray(solids_kept, float), np.asarray(biomass, float)
    slope, intercept = np.polyfit(1 / kept, 1 / measured, 1, w=measured)
    if not (slope > 0 > intercept and np.all(slope / kept + intercept > 0)):
        return None

    def residuals(estimate: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.log(periodic_biomass(kept, estimate[0] * load, estimate[1]) / measured)

    guess = np.array([-1 / (intercept * load), -intercept / slope])
    found = least_squares(
        residuals, guess, "3-point", (0, [np.inf, 1 / kept.max()]), x_scale=guess, xtol=1e-14, gtol=1e-14
    )
    squares, spare = 2 * found.cost, len(kept) - 2
    errors = np.sqrt(
        np.diag(np.linalg.pinv(found.jac.T @ found.jac)) * (squares / spare if spare else np.nan)
    )
    return Regression._make([*found.x, *errors, 1 - squares / (len(kept) * np.var(np.log(measured)))])
