"""The judges' view of a case's kinetics and feed. The matrix is all that they share with the package."""

from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from sbr_idaes.kinetics import library
from sbr_idaes.kinetics.expression import evaluate
from sbr_idaes.kinetics.matrix import Kinetics
from sbr_idaes.quantities import Units

Array = NDArray[np.float64]
Case = dict[str, Any]

_DEEPEST_DIP = 0.5
"""g/m³. ASM1's rates follow ammonium this far below zero, or to half of K_NH."""


@cache
def _matrix(name: str, parameters: tuple[tuple[str, float], ...], concentration: str) -> Kinetics:
    return library.load(name, dict(parameters), units=Units(concentration=concentration))


class Liquor:
    def __init__(self, case: Case) -> None:
        table, unit = case["kinetics"], case.get("units", {}).get("concentration", "g/m3")
        if "library" in table:
            self.kinetics = _matrix(table["library"], tuple(table.get("parameters", {}).items()), unit)
        else:
            self.kinetics = Kinetics(table)
        self.names = list(self.kinetics.components)
        self.feed = self.by_component(case["feed"]["concentration"])
        self.strength = float(self.feed.sum())
        self.is_solid = np.array([j in self.kinetics.particulate for j in self.names], dtype=float)
        self.is_oxygen = np.array([j == self.kinetics.oxygen for j in self.names], dtype=float)
        self.dip = np.zeros(len(self.names))
        if case["kinetics"].get("library") == "asm1":
            self.dip = self.weights("S_NH") * min(_DEEPEST_DIP, self.kinetics.parameters["K_NH"].value / 2)

    def by_component(self, amounts: dict[str, float]) -> Array:
        return np.array([amounts.get(j, 0.0) for j in self.names], dtype=float)

    def production(self, c: ca.SX, floor: Array | float = 0.0) -> ca.SX:
        """Per hour. No rate law sees a concentration below the floor."""
        values = {name: parameter.value for name, parameter in self.kinetics.parameters.items()}
        values |= dict(zip(self.names, ca.vertsplit(ca.fmax(c, floor)), strict=True))
        made = ca.SX.zeros(len(self.names))
        for process in self.kinetics.processes.values():
            rate = evaluate(process.rate, values)
            for j, coefficient in process.stoichiometry.items():
                made[self.names.index(j)] += evaluate(coefficient, values) * rate
        return made * {"h": 1.0, "d": 1 / 24}[self.kinetics.units.time]

    def aeration(self, phase: dict[str, Any], c: ca.SX, slope: ca.SX, duration: ca.SX | float) -> ca.SX:
        """What air adds to the slope over a phase's progress. A set-point offsets the rest of that slope."""
        oxygen, kla = ca.dot(self.is_oxygen, c), phase.get("kla", 0.0)
        if setpoint := phase.get("oxygen_setpoint"):
            wanted = 50 * kla * (setpoint - oxygen) - ca.dot(self.is_oxygen, slope) / duration
            kla = ca.fmin(ca.fmax(wanted / (8 - setpoint), 0), kla)
        return duration * kla * (8 - oxygen) * ca.DM(self.is_oxygen)

    def weights(self, name: str) -> Array:
        """Of a component or a linear measure. A model without TSS counts all its particulates as solids."""
        if name not in self.kinetics.measures:
            return self.is_solid if name == "TSS" else np.eye(len(self.names))[self.names.index(name)]
        values = {key: parameter.value for key, parameter in self.kinetics.parameters.items()}
        pure = (values | {j: float(j == one) for j in self.names} for one in self.names)
        return np.array([evaluate(self.kinetics.measures[name], content) for content in pure])

    def solids(self, contents: Array) -> Array:
        """Of each row."""
        return contents @ self.weights("TSS")
