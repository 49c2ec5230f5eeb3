"""The make-up of the cells that solvers seed a plant with."""

from sbr_idaes.kinetics.expression import Operation, finite_value
from sbr_idaes.kinetics.matrix import Kinetics

SCARCE, PLENTIFUL = 0.05, 1.0
"""A part's amount per unit of its population. None is zero, since cells may need stores to start."""


def healthy_shares(kinetics: Kinetics, population: str) -> dict[str, float]:
    """Plenty of each part that speeds the population's growth, and little of the others.

    Structured cells can have several stable make-ups. Poorly stocked ones may starve on a feed that
    healthy ones thrive on, and the plant would then seem to wash out.
    """
    terms = [
        Operation("*", (process.stoichiometry[population], process.rate))
        for process in kinetics.processes.values()
        if population in process.stoichiometry
    ]
    values = {name: parameter.value for name, parameter in kinetics.parameters.items()}
    values |= dict.fromkeys(kinetics.components, 1.0) | {"temperature": kinetics.reference_temperature}

    def growth(shares: dict[str, float]) -> float:
        rates = [finite_value(term, values | shares) for term in terms]
        return sum(float("-inf") if rate is None else rate for rate in rates)

    shares = dict.fromkeys(kinetics.parts_of(population), SCARCE)
    for part in list(shares):
        if growth(shares | {part: PLENTIFUL}) > growth(shares):
            shares[part] = PLENTIFUL
    return shares
