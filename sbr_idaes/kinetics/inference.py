"""Growth rate and yield between the samples of a once-through tank, after Storer (1968).

Equation numbers are the thesis's. Any consistent units serve.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel


@dataclass(frozen=True)
class FeedHistory:
    """A dilution rate and a feed concentration, each of which holds from its `time` until the next."""

    time: NDArray[np.float64]
    dilution: NDArray[np.float64]
    substrate: NDArray[np.float64]

    def over(self, start: float, end: float, uptake: float = 0.0) -> tuple[float, float]:
        """The share of the tank's content that stays, and the substrate that arrives and stays.

        `uptake` is a constant rate at which substrate is removed meanwhile.
        """
        edges = [start, *self.time[(self.time > start) & (self.time < end)], end]
        stays, arrived = 1.0, 0.0
        for early, late in zip(edges[:-1], edges[1:], strict=True):
            k, span = np.searchsorted(self.time, early, "right") - 1, late - early
            share, supply = np.exp(-self.dilution[k] * span), self.dilution[k] * self.substrate[k] - uptake
            stays, arrived = stays * share, arrived * share + supply * span * exprel(-self.dilution[k] * span)
        return stays, arrived

    def dilute_in(self, time: NDArray[np.float64], start: float) -> NDArray[np.float64]:
        """Eq. 13 integrated: the substrate if its uptake stayed what it was under the first feed."""
        uptake = self.dilution[0] * (self.substrate[0] - start)
        stays, arrived = np.array([self.over(time[0], moment, uptake) for moment in time]).T
        return start * stays + arrived


class Intervals:
    """What happened between each sample and the next."""

    def __init__(
        self,
        time: NDArray[np.float64],
        biomass: NDArray[np.float64],
        substrate: NDArray[np.float64],
        *,
        feed: FeedHistory,
    ) -> None:
        self.biomass, self.substrate = biomass, substrate
        self.middle, self.span = (time[:-1] + time[1:]) / 2, np.diff(time)
        self.mean_substrate = (substrate[:-1] + substrate[1:]) / 2
        self._stays, arrived = np.array([feed.over(a, b) for a, b in zip(time[:-1], time[1:], strict=True)]).T
        self.growth = np.diff(np.log(biomass)) - np.log(self._stays)
        self.formed = biomass[1:] - self._stays * biomass[:-1]
        self.consumed = self._stays * substrate[:-1] + arrived - substrate[1:]

    @property
    def growth_rate(self) -> NDArray[np.float64]:
        """Eq. 15."""
        return self.growth / self.span

    @property
    def observed_yield(self) -> NDArray[np.float64]:
        """Eq. 16. NaN unless biomass was formed and substrate consumed."""
        defined = (self.formed > 0) & (self.consumed > 0)
        return np.where(defined, self.formed, np.nan) / np.where(defined, self.consumed, np.nan)

    def standard_errors(self, relative_error: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Those of the growth rate and the yield, to first order, for independent errors in the samples."""
        of_formed, of_consumed = (
            np.hypot(c[1:], self._stays * c[:-1]) for c in (self.biomass, self.substrate)
        )
        of_yield = np.hypot(of_formed, self.observed_yield * of_consumed) / np.abs(self.consumed)
        return relative_error * np.sqrt(2) / self.span, relative_error * of_yield

    def through(self, knots: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
        """Eqs. 17 and 19 by least squares: the growth rate and the yield at each knot of a broken line.

        It fits running totals, in which the error of a sample counts once and not in two intervals.
        None if the samples do not determine every knot.
        """
        hats = np.array([np.interp(self.middle, knots, unit) for unit in np.eye(len(knots))]).T
        found = []
        for weight, amount in (self.span, self.growth), (self.consumed, self.formed):
            totals = np.vstack([np.zeros(len(knots)), np.cumsum(hats * weight[:, None], axis=0)])
            design = np.column_stack([totals / (np.abs(totals).max() or 1.0), np.ones(len(totals))])
            values, _, rank, _ = np.linalg.lstsq(design, np.append(0.0, np.cumsum(amount)), rcond=1e-10)
            if rank <= len(knots):
                return None
            found.append(values[:-1] / np.abs(totals).max())
        return found[0], found[1]

    def loop_width(self) -> float | None:
        """How much faster growth is after the substrate's peak than before it, at equal substrate."""
        level, rate = self.mean_substrate, self.growth_rate
        peak = int(np.argmax(self.substrate))
        limbs = [limb[np.argsort(level[limb])] for limb in np.split(np.arange(len(level)), [peak])]
        if min(map(len, limbs)) < 2:
            return None
        low, high = max(level[limb[0]] for limb in limbs), min(level[limb[-1]] for limb in limbs)
        if not low < high:
            return None
        rising, falling = (np.interp(np.linspace(low, high, 101), level[limb], rate[limb]) for limb in limbs)
        return float(np.mean(falling - rising))
