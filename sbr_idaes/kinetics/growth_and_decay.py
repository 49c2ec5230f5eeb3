"""Recognises a matrix of Lobo's form, by what its laws do and not by their names."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sbr_idaes.errors import InputError
from sbr_idaes.kinetics.expression import Tree, evaluate, finite_value, names_in
from sbr_idaes.kinetics.matrix import Kinetics, Process
from sbr_idaes.quantities import CONCENTRATION, RATE, Units

_ABUNDANT = 1e15
_LEVELS = np.geomspace(1e-6, _ABUNDANT, 43).tolist()


def _refusal(cause: str) -> InputError:
    return InputError(
        f"kinetics: the closed forms do not cover this model, because {cause}. They take one biomass, one "
        'growth process that saturates, and first-order decay, as in library = "lobo". Use a steady study.'
    )


@dataclass(frozen=True)
class GrowthAndDecay:
    """One biomass that grows at up to `mu_max` and decays at the rate `decay`, in the user's units."""

    biomass: str
    substrate: str
    oxygen: str | None
    particulate: tuple[str, ...]
    mu_max: float
    decay: float
    by_growth: dict[str, float]
    """What is formed of each component per unit of biomass grown."""
    by_decay: dict[str, float]
    needs: tuple[str, ...]
    """The solubles that growth consumes, or that slow it when they run low."""
    _law: "_GrowthLaw"

    @property
    def observed_yield(self) -> float:
        """Lobo's eq. 15: the yield net of decay, while the substrate lasts."""
        return (1 - self.decay / self.mu_max) / -self.by_growth[self.substrate]

    def share_of_full_speed(self, component: str, level: float) -> float:
        """The growth rate over `mu_max`, when only this component is scarce."""
        return self._law.at({component: max(level, 0.0) / self._law.size[component]}) / self._law.at({})


@dataclass(frozen=True)
class _GrowthLaw:
    rate: Tree
    numbers: dict[str, float]
    size: dict[str, float]
    """The matrix's unit of each component, in the user's units."""

    def at(self, levels: Mapping[str, float]) -> float:
        found = finite_value(self.rate, self.numbers | dict(levels))
        return np.nan if found is None else found


def recognise(
    kinetics: Kinetics, numbers: Mapping[str, float], feed: Mapping[str, float], units: Units
) -> GrowthAndDecay:
    """`numbers` are the values of the parameters and the temperature; `feed` is in the user's units."""
    if len(kinetics.biomass) != 1:
        raise _refusal(f"it has {len(kinetics.biomass)} kinds of biomass")
    (biomass,) = kinetics.biomass
    growth, decay = _processes(kinetics, biomass, numbers)
    mass = kinetics.units.size(CONCENTRATION) / units.size(CONCENTRATION)
    size = {j: 1.0 if j == kinetics.alkalinity else mass for j in kinetics.components}
    everything = dict(numbers) | dict.fromkeys(kinetics.components, _ABUNDANT) | {biomass: 1.0}
    law = _GrowthLaw(growth.rate, everything, size)
    limiting = [j for j in names_in(growth.rate) if j in kinetics.components and j != biomass]
    _check_growth(law, biomass, limiting, kinetics)

    def per_biomass(process: Process | None) -> tuple[float, dict[str, float]]:
        """The specific rate with everything in excess, and the coefficients per unit of biomass."""
        if process is None:
            return 0.0, dict.fromkeys(kinetics.components, 0.0)
        row = {j: evaluate(process.stoichiometry.get(j, 0.0), numbers) for j in kinetics.components}
        rate = evaluate(process.rate, everything) * abs(row[biomass])
        return (
            rate * kinetics.units.size(RATE) / units.size(RATE),
            {j: amount / abs(row[biomass]) * size[j] / mass for j, amount in row.items()},
        )

    if decay is not None and not _is_first_order(_GrowthLaw(decay.rate, everything, size), biomass, kinetics):
        raise _refusal(f"its decay is not a constant times {biomass}")
    (mu_max, by_growth), (b, by_decay) = per_biomass(growth), per_biomass(decay)
    foods = [j for j in limiting if j != kinetics.oxygen and by_growth[j] < 0 and by_decay[j] == 0]
    if not foods:
        raise _refusal("growth has no substrate that decay leaves alone")
    substrate = min(foods, key=lambda j: feed[j] / -by_growth[j])
    if not feed[substrate] > 0:
        raise InputError(f"feed.concentration.{substrate}: the closed forms need this substrate in the feed.")
    needs = tuple(j for j in kinetics.components if j in limiting or by_growth[j] < 0)
    return GrowthAndDecay(
        biomass, substrate, kinetics.oxygen, kinetics.particulate, mu_max, b, by_growth, by_decay, needs, law
    )


def _processes(
    kinetics: Kinetics, biomass: str, numbers: Mapping[str, float]
) -> tuple[Process, Process | None]:
    by_sign: dict[float, list[str]] = {1: [], -1: [], 0: []}
    for name, process in kinetics.processes.items():
        by_sign[np.sign(evaluate(process.stoichiometry.get(biomass, 0.0), numbers))].append(name)
    if by_sign[0]:
        raise _refusal(f"its process '{by_sign[0][0]}' is neither growth nor decay of {biomass}")
    if len(by_sign[1]) != 1 or len(by_sign[-1]) > 1:
        raise _refusal(f"{len(by_sign[1])} of its processes form {biomass} and {len(by_sign[-1])} consume it")
    return kinetics.processes[by_sign[1][0]], next((kinetics.processes[name] for name in by_sign[-1]), None)


def _is_first_order(law: _GrowthLaw, biomass: str, kinetics: Kinetics) -> bool:
    others = [j for j in kinetics.components if j != biomass]
    points = [{biomass: x} | dict.fromkeys(others, level) for x in (1e-3, 1e4) for level in (1e-3, 1.0, 1e3)]
    return all(np.isclose(law.at(point) / point[biomass], law.at({}), 1e-9, 0) for point in points)


def _check_growth(law: _GrowthLaw, biomass: str, limiting: list[str], kinetics: Kinetics) -> None:
    for j in limiting:
        rates = np.array([law.at({j: level}) for level in _LEVELS])
        if j not in kinetics.soluble:
            raise _refusal(f"its growth depends on the solid {j}")
        if not np.all(np.diff(rates) >= -1e-9 * rates[1:]):
            raise _refusal(f"{j} inhibits its growth")
        if rates[-1] > (1 + 1e-4) * rates[-3]:
            raise _refusal(f"its growth rate has no upper limit as {j} rises")
    some = dict.fromkeys(limiting, 1.0)
    if not np.isclose(law.at(some | {biomass: 1e4}), 1e4 * law.at(some), 1e-9, 0):
        raise _refusal(f"its growth is not in proportion to {biomass}")
    if not law.at({}) > 0:
        raise _refusal("its biomass never grows")
