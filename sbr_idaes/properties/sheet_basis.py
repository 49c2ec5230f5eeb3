"""What a package's components are to a laboratory: their roles, and what each adds to each analysis."""

import copy
from collections.abc import Collection

import pyomo.environ as pyo
from idaes.core import ReactionParameterBlock
from pyomo.core.base.var import VarData

from sbr_idaes.errors import InputError, listed
from sbr_idaes.kinetics.sheet_parts import MINERAL, NITROGEN, PHOSPHORUS, VOLATILE
from sbr_idaes.properties.bio_properties import BioStateBlockData
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.properties.iwa_names import IWA_ALKALINITY, IWA_AMMONIUM, IWA_HETEROTROPHS, IWA_OXYGEN
from sbr_idaes.properties.streams import StreamLayout

_ROLES = {
    "readily": ("S_S", "S_F"),
    "cells": IWA_HETEROTROPHS,
    "VFA": ("S_A",),
    "NH4": IWA_AMMONIUM,
    "NO3": ("S_NO3", "S_NOX", "S_NO"),
    "NO2": ("S_NO2",),
    "PO4": ("S_PO4",),
    "alkalinity": (IWA_ALKALINITY,),
    "DO": IWA_OXYGEN,
    **{j: (j,) for j in ("S_I", "X_I", "X_S", "S_ND", "X_TSS", NITROGEN, PHOSPHORUS, VOLATILE, MINERAL)},
}
_ORGANIC = ("S_I", "readily", "VFA", "X_I", "X_S", "cells")
CONTENTS = {
    "i_NXS": (NITROGEN, "TKN"),
    "i_PXS": (PHOSPHORUS, "TP"),
    "i_TSSXS": (VOLATILE, "VSS"),
    "i_SSXS": (VOLATILE, "VSS"),
}
"""The constants that stand in for a component which a foreign package cannot gain, and their analyses."""
_RAW_BOD = 0.65
"""BSM1's BOD5 for each unit of a raw sewage's biodegradable COD."""


class SheetBasis:
    """`names` has each role's component, and `weights[analysis][role]` is what a unit of it adds."""

    def __init__(self, layout: StreamLayout) -> None:
        self.is_foreign = not isinstance(layout.sample, BioStateBlockData)
        self.is_lumped = [j for j in layout.components if j not in layout.particulate] == ["S"]
        """The model has one substrate, and nothing else that a sheet could tell."""
        self.names = {
            role: j for role, known in _ROLES.items() for j in known[::-1] if j in layout.components
        }
        self.weights: dict[str, dict[str, float]] = {}
        self.contents: dict[str, VarData] = {}
        """A foreign package's constants for what X_S weighs and holds, by name."""
        if self.is_lumped:
            self.names = {"readily": "S"}
            return
        needed = ["S_I", "readily", "X_I", "X_S", "cells", "NH4"]
        if missing := [_ROLES[role][0] for role in needed if role not in self.names]:
            raise InputError(
                f"feed.measured: these kinetics have no {listed(missing)}, so a sheet cannot be split into "
                'their components. Give feed.concentration, or use a model such as library = "asm1".'
            )
        for role, j in self.names.items():
            for name, amount in layout.measures_of([float(k == j) for k in layout.components]).items():
                self.weights.setdefault(name, {})[role] = float(pyo.value(amount))
        if "BOD5_raw" in self.weights:
            self.weights["BOD5"] = self.weights.pop("BOD5_raw")
        if self.is_foreign:
            self.weights = self._from_contents(layout) | self.weights
        if unknown := [name for name in ("COD", "BOD5", "TKN") if name not in self.weights]:
            raise InputError(f"feed.measured: it needs {listed(unknown)} among the kinetics' measures.")
        self.weights["soluble_COD"] = {"S_I": 1.0, "readily": 1.0, "VFA": 1.0}
        self.weights.setdefault("TN", self.weights["TKN"] | {"NO3": 1.0, "NO2": 1.0})
        single = ("VFA", "NH4", "NO3", "NO2", "PO4", "alkalinity", "DO")
        self.weights |= {role: {role: 1.0} for role in single if role in self.names}

    def _from_contents(self, layout: StreamLayout) -> dict[str, dict[str, float]]:
        """The analyses that a foreign package lacks, from constants such as i_NXS in the IWA's notation."""
        package, variables = layout.sample.params, {}
        for block in package.model().component_objects(pyo.Block):
            if isinstance(block, ReactionParameterBlock) and block.config.property_package is package:
                variables = parameters_of(block)
        values = {name: variable.value for name, variable in variables.items()}
        self.contents = {name: variables[name] for name in CONTENTS if name in variables}
        endings = {role: "BM" if role == "cells" else j.replace("_", "") for role, j in self.names.items()}

        def contents(*stems: str) -> dict[str, float]:
            return {r: values[key] for r in endings for stem in stems if (key := stem + endings[r]) in values}

        found = {"COD": dict.fromkeys(_ORGANIC, 1.0)}
        found["BOD5"] = dict.fromkeys(["readily", "VFA", "X_S"], _RAW_BOD)
        found["BOD5"]["cells"] = _RAW_BOD * (1 - values.get("f_XI", 0.0))
        found |= {"TKN": contents("i_N") | {"NH4": 1.0}} if contents("i_N") else {}
        found |= {"TP": contents("i_P") | {"PO4": 1.0}} if contents("i_P") else {}
        return found | ({"VSS": contents("i_TSS", "i_SS")} if "X_TSS" in self.names else {})

    def with_free(self, contents: Collection[str]) -> "SheetBasis":
        """As if the package had a component in place of each of these constants."""
        free = copy.copy(self)
        for part, analysis in (CONTENTS[name] for name in contents):
            free.names = free.names | {part: part}
            free.weights = free.weights | {analysis: free.weights[analysis] | {"X_S": 0.0, part: 1.0}}
        return free

    def total(self, analysis: str, amounts: dict[str, float]) -> float:
        return sum(weight * amounts.get(role, 0.0) for role, weight in self.weights[analysis].items())
