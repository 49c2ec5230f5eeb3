"""Small plants for the stability studies, and their answers by other means than the package's."""

import math
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from sbr_idaes.cases.runner import run_tables

FLOW, FEED = "feed.flow", "feed.concentration.S"

PREDATOR = {
    "soluble": ["S"],
    "biomass": ["prey", "predator"],
    "processes": {
        "growth": {"rate": "S / (5 + S) * prey", "stoichiometry": {"prey": 1, "S": -2}},
        "grazing": {
            "rate": "0.4 * prey / (10 + prey) * predator",
            "stoichiometry": {"predator": 1, "prey": -2},
        },
    },
}


def competitors(*constants):
    """Monod competitors X0, X1 and so on for one substrate, from each one's (mu, K)."""
    return {
        "soluble": ["S"],
        "biomass": [f"X{n}" for n in range(len(constants))],
        "processes": {
            f"growth_{n}": {"rate": f"{mu} * S / ({K} + S) * X{n}", "stoichiometry": {f"X{n}": 1, "S": -2}}
            for n, (mu, K) in enumerate(constants)
        },
    }


def stages(study, flow=0.3, feed=300, kinetics=None, volumes=(1,), **stage):
    """Runs a study on chemostats in series. With the default volume, the flow is the dilution rate."""
    case = {
        "kinetics": kinetics or Andrews().table,
        "feed": {"flow": flow, "concentration": feed if isinstance(feed, dict) else {"S": feed}},
        "stage": [{"name": f"s{n}", "volume": volume, **stage} for n, volume in enumerate(volumes, 1)],
        "study": {"type": study} if isinstance(study, str) else study,
    }
    return run_tables(case, Path())


def along(parameter, low, high, **keys):
    return {"type": "continuation", "parameter": parameter, "range": [low, high], **keys}


def kinds(data):
    return [special["kind"] for special in data["special"]]


def places(data):
    return [special["parameter"] for special in data["special"]]


class Andrews:
    """The closed forms of a chemostat with substrate inhibition."""

    def __init__(self, mu_m=1.4, K_S=47.0, K_I=51.0, Y=0.3):
        self.mu_m, self.K_S, self.K_I, self.Y = mu_m, K_S, K_I, Y
        self.table = {"library": "andrews", "parameters": {"mu_m": mu_m, "K_S": K_S, "K_I": K_I, "Y": Y}}
        self.best = math.sqrt(K_S * K_I)
        self.fastest = mu_m / (1 + 2 * math.sqrt(K_S / K_I))

    def mu(self, S):
        return self.mu_m * S / (self.K_S + S + S**2 / self.K_I)

    def break_even(self, dilution):
        return sorted(np.roots([1 / self.K_I, 1 - self.mu_m / dilution, self.K_S]).real)


def wang_cycle(start, feed, durations):
    """One cycle of Wang's reactor in SciPy, from half volume: phenol, glucose and biomass."""
    fill = durations[0]

    def slope(t, c, filling):
        phenol, glucose, biomass = c
        first = 0.897 * phenol / (12.204 + phenol + phenol**2 / 203.678 + 0.038 * phenol * glucose) * biomass
        second = 0.84 * glucose / (29.84 + glucose + 0.022 * phenol * glucose) * biomass
        dilution = filling * (np.array([*feed, 0]) - c) / (fill + t)
        return dilution + [-first / 0.768, -second / 0.44, first + second]

    for filling, span in (1, fill), (0, sum(durations[1:])):
        start = solve_ivp(slope, (0, span), start, "DOP853", args=(filling,), rtol=1e-11, atol=1e-12).y[:, -1]
    return start
