"""SBR cycles and continuous stages by SciPy. It shares no code with the package.

It keeps books in masses and volumes, where the package has concentrations and levels. Units are
h, m³ and g/m³. Plants are tables with the keys of a case file, and bare numbers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

ACCURATE = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-11}


@dataclass
class Model:
    """`rates(*concentrations)` is each component's net rate. `kinetics` says the same to the package."""

    kinetics: dict
    components: tuple
    solids: tuple
    rates: object
    oxygen: str | None = None

    def vector(self, table):
        return np.array([float(table.get(j, 0)) for j in self.components])

    def table(self, vector):
        return dict(zip(self.components, vector, strict=True))

    def passing(self, carryover):
        return np.array([carryover if j in self.solids else 1.0 for j in self.components])

    def aeration(self, c, kla, saturation):
        return self.vector({self.oxygen: kla}) * (saturation - c)


def monod(mu_m=0.304, K_S=7.4, Y=0.48, b=0.0):
    def rates(S, X):
        growth = mu_m * S / (K_S + S) * X
        return np.array([-growth / Y, growth - b * X])

    parameters = {"mu_m": mu_m, "K_S": K_S, "Y": Y, "b": b}
    return Model({"library": "monod", "parameters": parameters}, ("S", "X"), ("X",), rates)


def wang_growth(phenol, glucose):
    """Wang's (1995) eq. 6.14: the growth rates on phenol and on glucose."""
    return (
        0.897 * phenol / (12.204 + phenol + phenol**2 / 203.678 + 0.038 * phenol * glucose),
        0.84 * glucose / (29.84 + glucose + 0.022 * phenol * glucose),
    )


def wang():
    def rates(phenol, glucose, biomass):
        first, second = wang_growth(phenol, glucose)
        return np.array([-first / 0.768, -second / 0.44, first + second]) * biomass

    return Model({"library": "wang"}, ("phenol", "glucose", "biomass"), ("biomass",), rates)


def aerobic():
    """Growth and respiration with oxygen, and a solid I that nothing makes or consumes."""

    def rates(S, DO, inert, X):
        growth, respiration = np.array([0.25 * S / (20 + S), 0.01]) * DO / (0.5 + DO) * X
        return np.array([-2 * growth, -growth - respiration, 0 * inert, growth - respiration])

    kinetics = {
        "soluble": ["S", "O"],
        "particulate": ["I"],
        "biomass": ["X"],
        "oxygen": "O",
        "definitions": {"air": "O / (0.5 + O)"},
        "processes": {
            "growth": {"rate": "0.25 * S / (20 + S) * air * X", "stoichiometry": {"S": -2, "O": -1, "X": 1}},
            "respiration": {"rate": "0.01 * air * X", "stoichiometry": {"O": -1, "X": -1}},
        },
    }
    return Model(kinetics, ("S", "O", "I", "X"), ("I", "X"), rates, "O")


def volumes_per_cycle(feed, sbr):
    """What one tank is fed, has wasted and has drawn, and what it holds as the cycle starts."""
    period = sum(phase["duration"] for phase in sbr["phase"])
    if "flow" in feed:
        fed = feed["flow"] * period / sbr.get("tanks", 1)
    else:
        fed = sbr["exchange_ratio"] * sbr["volume"]
    wasted = sbr["volume"] * period / sbr.get("srt", np.inf)
    moves = [
        (p.get("fill", 0) * fed, p.get("waste", 0) * wasted, p.get("draw", 0) * (fed - wasted))
        for p in sbr["phase"]
    ]
    return moves, sbr["volume"] - max(np.cumsum([0] + [f - w - d for f, w, d in moves]))


def cycle(model, feed, sbr, start):
    """One cycle from the concentrations `start`: the next start, and the plant's totals."""
    moves, volume = volumes_per_cycle(feed, sbr)
    inflow, passing = model.vector(feed["concentration"]), model.passing(sbr.get("carryover", 0))
    count, solid = len(inflow), 1 - model.passing(0)
    # Masses in the tank, drawn and wasted; then oxygen transferred, and solids held × time.
    books = np.concatenate([volume * np.asarray(start), np.zeros(2 * count + 2)])
    for phase, (fed, wasted, drawn) in zip(sbr["phase"], moves, strict=True):

        def change(progress, books, phase=phase, before=volume, moved=(fed, wasted, drawn)):
            fed, wasted, drawn = moved
            now, hours = before + progress * (fed - wasted - drawn), phase["duration"]
            c = books[:count] / now
            air = hours * now * model.aeration(c, phase.get("kla", 0), sbr.get("oxygen_saturation", 8))
            made = hours * now * model.rates(*c) * phase.get("react", True)
            tank = fed * inflow - drawn * passing * c - wasted * c + made + air
            return [*tank, *(drawn * passing * c), *(wasted * c), air.sum(), hours * now * solid @ c]

        books = solve_ivp(change, (0, 1), books, **ACCURATE).y[:, -1]
        volume += fed - wasted - drawn
    tank, effluent, waste = books[: 3 * count].reshape(3, count)
    _, wasted, drawn = np.sum(moves, axis=0)
    per_hour = sbr.get("tanks", 1) / sum(phase["duration"] for phase in sbr["phase"])
    lost = solid @ (effluent + waste)
    return tank / volume, {
        "effluent": effluent / drawn,
        "waste": waste / wasted if wasted else None,
        "oxygen_demand": books[-2] * per_hour,
        "sludge_production": lost * per_hour,
        "true_srt": books[-1] / lost if lost else None,
    }


def periodic(model, feed, sbr, guess):
    """The periodic start near `guess` by Newton's method, its Floquet moduli and its totals."""
    start = np.array(guess, dtype=float)

    def following(x):
        return cycle(model, feed, sbr, x)[0]

    steps = np.diag(1e-4 * np.maximum(start, 1e-1))
    jacobian = np.array([(following(start + h) - following(start - h)) / (2 * h.sum()) for h in steps]).T
    for _ in range(3):
        start -= np.linalg.solve(jacobian - np.eye(len(start)), following(start) - start)
    end, totals = cycle(model, feed, sbr, start)
    np.testing.assert_allclose(end, start, rtol=1e-7, atol=1e-8)
    return start, np.sort(np.abs(np.linalg.eigvals(jacobian)))[::-1], totals


def stage_balances(model, flow, inflow, stages, tanks):
    """dc/dt in each stage, from a mass balance around its tank and settler; and the last effluent."""
    slopes = []
    for stage, c in zip(stages, np.reshape(tanks, (len(stages), -1)), strict=True):
        separator = stage.get("separator", {"recycle_ratio": 1, "carryover": 1})
        passing = model.passing(separator.get("carryover", 0))
        wasted, returned = stage.get("waste_fraction", 0) * flow, separator["recycle_ratio"] * flow
        overflow, waste = (flow - wasted) * passing * c, wasted * c
        if stage.get("waste_from") == "underflow":
            waste = wasted * ((flow + returned) * c - overflow) / (returned + wasted)
        air = model.aeration(c, stage.get("kla", 0), stage.get("oxygen_saturation", 8))
        slopes.append((flow * inflow - overflow - waste) / stage["volume"] + model.rates(*c) + air)
        if stage.get("waste_liquor") == "returned":
            inflow = (overflow + waste * model.passing(0)) / flow
        else:
            flow, inflow = flow - wasted, overflow / (flow - wasted)
    return np.concatenate(slopes), inflow


def stage_course(model, feed_at, stages, start, times, corners=()):
    """All tanks at `times`, one row each. `feed_at(t)` gives the flow and a table of concentrations."""

    def slope(t, tanks):
        flow, table = feed_at(t)
        return stage_balances(model, flow, model.vector(table), stages, tanks)[0]

    found = {0: np.asarray(start, dtype=float)}
    edges = sorted({0, *times, *corners})
    for before, after in zip(edges[:-1], edges[1:], strict=True):
        inside = np.nextafter(before, after), np.nextafter(after, before)
        found[after] = solve_ivp(slope, inside, found[before], **ACCURATE).y[:, -1]
    return np.array([found[t] for t in times])


def stage_steady_state(model, feed, stages, seed):
    """Where the tanks settle from `seed`: their contents, the effluent, and the eigenvalues' real parts."""

    def balances(tanks):
        return stage_balances(model, feed["flow"], model.vector(feed["concentration"]), stages, tanks)

    start = np.tile(model.vector(seed), len(stages))
    near = stage_course(model, lambda _: (feed["flow"], feed["concentration"]), stages, start, [3000])[0]
    tanks = fsolve(lambda x: balances(x)[0], near, full_output=True)[0]
    steps = np.diag(1e-5 * np.maximum(tanks, 1e-2))
    jacobian = np.array([(balances(tanks + h)[0] - balances(tanks - h)[0]) / (2 * h.sum()) for h in steps])
    return tanks.reshape(len(stages), -1), balances(tanks)[1], np.sort(np.linalg.eigvals(jacobian).real)[::-1]
