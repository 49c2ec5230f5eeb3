"""Splits a laboratory sheet into a model's components. Amounts are in g/m³, and alkalinity in mol/m³."""

import math
from collections.abc import Mapping

from sbr_idaes.errors import InputError, listed
from sbr_idaes.kinetics.sheet_parts import MINERAL, NITROGEN, PHOSPHORUS, VOLATILE
from sbr_idaes.properties.sewage import FRACTIONS, USUAL_ALKALINITY
from sbr_idaes.properties.sheet_basis import SheetBasis

_PARTS = {
    "COD": ("soluble_COD", "BOD5", "VFA"),
    "soluble_COD": ("VFA",),
    "TKN": ("NH4",),
    "TN": ("TKN", "NH4", "NO3", "NO2"),
    "TP": ("PO4",),
    "TSS": ("VSS",),
}
_SETTLED_BY: dict[str, list[tuple[str, ...]]] = {
    "readily_biodegradable": [("soluble_COD",)],
    "fatty_acids": [("VFA",)],
    "ammonium": [("NH4", "TKN"), ("NH4", "TN")],
    "phosphate": [("PO4", "TP")],
    "volatile": [("VSS", "TSS")],
}
_LEAST_COD_PER_VSS = 0.8
"""Carbohydrates, the most oxidised of common organic solids, have 1.07 to 1.18."""
_ROUNDING = 1e-9


class Fractionation:
    """`amounts` is the feed by role, and `assumed` has each fraction that the sheet did not settle.

    A default gives way where it would contradict a measured value. A fraction that the user gives never does.
    """

    def __init__(
        self,
        basis: SheetBasis,
        sheet: Mapping[str, float],
        sewage: str,
        fractions: Mapping[str, float],
        place: str = "feed.measured",
    ) -> None:
        self.basis, self.sheet, self.sewage, self.given, self.place = basis, sheet, sewage, fractions, place
        self.amounts = dict.fromkeys(basis.names, 0.0)
        self.assumed: dict[str, float] = {}
        self._check()
        if basis.is_lumped:
            self.amounts["readily"] = sheet["COD" if "COD" in sheet else "BOD5"]
        else:
            volatile, mineral = self._solids()
            self._organics(volatile)
            self._weigh(volatile, mineral)
            self._nitrogen()
            if "TP" in basis.weights and "PO4" in basis.names:
                self._need("TP", "PO4")
                self._nutrient("TP", sheet.get("TP"), "PO4", "phosphate", PHOSPHORUS)
            self.amounts |= {name: sheet[name] for name in ("alkalinity", "DO") if name in sheet}
            if "alkalinity" in basis.names and "alkalinity" not in sheet:
                self.amounts["alkalinity"] = self.assumed["alkalinity"] = USUAL_ALKALINITY.raw
        for name in (name for name in fractions if name not in self.assumed):
            raise InputError(
                f"feed.fractions.{name}: with this sheet and this model it would change nothing."
            )
        self.amounts = {role: max(self.amounts[role], 0.0) for role in basis.names}

    def with_sheet(self, sheet: Mapping[str, float], place: str = "feed.measured") -> "Fractionation":
        return Fractionation(self.basis, sheet, self.sewage, self.given, place)

    def readings(self) -> dict[str, dict[str, float]]:
        """How each value of the sheet is read from the feed's roles. One that the model lacks is absent."""
        if self.basis.is_lumped:
            return {"COD" if "COD" in self.sheet else "BOD5": {"readily": 1.0}}
        weights, amounts = dict(self.basis.weights), self.amounts
        if "VFA" not in weights:
            weights["VFA"] = {"readily": _share(self.sheet.get("VFA", 0.0), amounts["readily"])}
        if "NO2" not in weights and "NO3" in weights:
            nitrite = _share(self.sheet.get("NO2", 0.0), amounts["NO3"])
            weights |= {"NO2": {"NO3": nitrite}, "NO3": {"NO3": 1 - nitrite}}
        return {
            name: {role: weight for role, weight in weights[name].items() if role in amounts}
            for name in self.sheet
            if name in weights
        }

    def _check(self) -> None:
        sheet = self.sheet
        self._need("COD", "BOD5")
        for whole, parts in _PARTS.items():
            for part in parts:
                if sheet.get(part, 0.0) > sheet.get(whole, math.inf) * (1 + _ROUNDING):
                    raise self._at_odds([part, whole], f"{part} is a part of {whole}, so it cannot be more")
        for name in self.given:
            for measured in (names for names in _SETTLED_BY.get(name, ()) if set(names) <= set(sheet)):
                raise self._at_odds([name, *measured], "the sheet settles this fraction, so leave it out")

    def _need(self, *names: str) -> None:
        if not any(name in self.sheet for name in names):
            raise InputError(f"{self.place}: this model needs {' or '.join(names)}.")

    def _at_odds(self, names: list[str], cause: str) -> InputError:
        stated = {name: f"{name} = {amount:.5g} g/m³" for name, amount in self.sheet.items()}
        stated |= {name: f"feed.fractions.{name} = {share:g}" for name, share in self.given.items()}
        both = listed([stated[name] for name in names if name in stated])
        return InputError(f"{self.place}: {both} cannot hold together: {cause}.")

    def _fraction(self, name: str) -> float:
        self.assumed[name] = self.given.get(name, getattr(FRACTIONS[name], self.sewage))
        return self.assumed[name]

    def _solids(self) -> tuple[float | None, float]:
        """The volatile solids, if the sheet tells of any, and the mineral ones."""
        total, volatile = self.sheet.get("TSS"), self.sheet.get("VSS")
        if total is None and volatile is None:
            return None, 0.0
        if volatile is None:
            volatile = self.sheet["TSS"] * self._fraction("volatile")
        return volatile, (volatile / self._fraction("volatile") if total is None else total) - volatile

    def _organics(self, volatile: float | None) -> None:
        sheet, bod = self.sheet, self.basis.weights["BOD5"]
        shares = [self._fraction(name) for name in ("soluble_inert", "particulate_inert", "heterotrophs")]
        fractions = ["soluble_inert", "particulate_inert", "heterotrophs", "readily_biodegradable"]
        per_cod = bod["X_S"] * (1 - sum(shares)) + bod["cells"] * shares[2]
        if "COD" not in sheet and per_cod <= 0:
            raise self._at_odds(["BOD5", *fractions], "the fractions leave nothing biodegradable")
        cod = sheet["COD"] if "COD" in sheet else sheet["BOD5"] / per_cod
        slack, cells, acids = _ROUNDING * cod, shares[2] * cod, sheet.get("VFA", 0.0)
        soluble_inert, solid_inert = self._inerts(cod, shares[0] * cod, shares[1] * cod, cells, volatile)
        degradable = cod - soluble_inert - solid_inert - cells
        if "soluble_COD" in sheet:
            readily = sheet["soluble_COD"] - soluble_inert
        else:
            readily = self._fraction("readily_biodegradable") * cod
            if "readily_biodegradable" not in self.given:
                readily = max(min(readily, degradable), acids)
            self.assumed["readily_biodegradable"] = _share(readily, cod)
        if readily < acids - slack:
            names = ["VFA", "soluble_COD", "soluble_inert", "readily_biodegradable"]
            raise self._at_odds([*names, "COD"], "they leave too little readily biodegradable COD")
        if readily > degradable + slack:
            raise self._at_odds(
                ["soluble_COD" if "soluble_COD" in sheet else "VFA", "BOD5", "COD", *fractions],
                f"{readily:.4g} g/m³ would be readily biodegradable, out of {degradable:.4g} biodegradable",
            )
        if "VFA" not in self.basis.names:
            acids = 0.0
        elif "VFA" not in sheet:
            acids = self._fraction("fatty_acids") * readily
        self.assumed["soluble_inert"] = _share(soluble_inert, cod)
        self.assumed["particulate_inert"] = _share(solid_inert, cod)
        self.amounts |= {"S_I": soluble_inert, "X_I": solid_inert, "cells": cells, "VFA": acids}
        self.amounts |= {"readily": readily - acids, "X_S": degradable - readily}

    def _inerts(
        self, cod: float, soluble: float, solid: float, cells: float, volatile: float | None
    ) -> tuple[float, float]:
        """The assumed inerts, within the room that the soluble COD and the solids leave, and true to BOD5."""
        sheet, weights = self.sheet, self.basis.weights
        most_soluble = sheet.get("soluble_COD", math.inf) - sheet.get("VFA", 0.0)
        most_solid = max(cod - sheet.get("soluble_COD", 0.0) - cells, 0.0)
        if volatile is not None and (mass := weights.get("VSS", weights.get("TSS"))):
            most_solid = min(most_solid, max(volatile - mass["cells"] * cells, 0.0) / mass["X_I"])
        soluble_range = (soluble, soluble) if "soluble_inert" in self.given else (0.0, most_soluble)
        solid_range = (solid, solid) if "particulate_inert" in self.given else (0.0, most_solid)
        if "BOD5" not in sheet:
            return min(soluble, soluble_range[1]), min(solid, solid_range[1])
        bod = weights["BOD5"]
        inert = cod - cells - (sheet["BOD5"] - bod["cells"] * cells) / bod["X_S"]
        low = max(soluble_range[0], inert - solid_range[1])
        high = min(soluble_range[1], inert - solid_range[0])
        if inert < -_ROUNDING * cod:
            cause = f"the model's BOD5 is at most {bod['X_S']:.3g} of the COD. Check both, or leave BOD5 out"
            raise self._at_odds(["BOD5", "COD"], cause)
        if low > high + _ROUNDING * cod:
            room = ["soluble_COD", "VSS" if "VSS" in sheet else "TSS"] * (inert > soluble + solid)
            raise self._at_odds(
                ["BOD5", "COD", "soluble_inert", "particulate_inert", *room],
                f"by the first two {inert:.4g} g/m³ of the COD is inert, which the others do not allow",
            )
        soluble = min(max(inert * _share(soluble, soluble + solid), low), high)
        return soluble, inert - soluble

    def _weigh(self, volatile: float | None, mineral: float) -> None:
        basis, amounts = self.basis, self.amounts
        if "X_TSS" in basis.names:
            # Its processes take fixed weights out of X_TSS, so only those keep the sludge right.
            amounts["X_TSS"] = basis.total("VSS", amounts) + mineral
        if volatile is None:
            return
        solids = "VSS" if "VSS" in self.sheet else "TSS"
        if (
            particulate := amounts["X_I"] + amounts["X_S"] + amounts["cells"]
        ) < _LEAST_COD_PER_VSS * volatile:
            raise self._at_odds(
                [solids, "COD" if "COD" in self.sheet else "BOD5", "soluble_COD", "readily_biodegradable"],
                f"{volatile:.4g} g/m³ of VSS hold more COD than the {particulate:.4g} left for particles",
            )
        if VOLATILE in basis.names:
            amounts[VOLATILE], amounts[MINERAL] = volatile - basis.total("VSS", amounts), mineral
            if amounts[VOLATILE] < -_ROUNDING * volatile:
                names = [solids, "particulate_inert", "heterotrophs"]
                raise self._at_odds(names, "the inert particles and the cells alone weigh more")
            if amounts[VOLATILE] * _LEAST_COD_PER_VSS / 2 > amounts["X_S"] + _ROUNDING * volatile:
                names = [solids, "BOD5", "COD", "soluble_COD", "particulate_inert"]
                raise self._at_odds(names, "too little slowly biodegradable COD is left for these solids")
        elif not basis.is_foreign:
            raise InputError(
                f"{self.place}.{solids}: the model has no component for mineral solids. Name {solids} in "
                "the sheet that add_kinetics is given, and give the kinetics a measure TSS."
            )

    def _nitrogen(self) -> None:
        sheet, amounts = self.sheet, self.amounts
        self._need("TKN", "TN", "NH4")
        nitrate, nitrite, kjeldahl = sheet.get("NO3", 0.0), sheet.get("NO2", 0.0), sheet.get("TKN")
        if "TN" in sheet:
            rest = sheet["TN"] - nitrate - nitrite - sheet.get("TKN", sheet.get("NH4", 0.0))
            is_overstated = kjeldahl is not None and "NO3" in sheet
            if (-abs(rest) if is_overstated else rest) < -_ROUNDING * sheet["TN"]:
                names = ["TN", "NH4" if kjeldahl is None else "TKN", "NO3", "NO2"]
                raise self._at_odds(names, "TN is the sum of TKN, NO3 and NO2. Leave one out")
            nitrate += 0.0 if kjeldahl is None else rest
            kjeldahl = sheet["TN"] - nitrate - nitrite
        is_apart = "NO2" in self.basis.names
        amounts |= {"NO3": nitrate, "NO2": nitrite} if is_apart else {"NO3": nitrate + nitrite}
        self._nutrient("TKN", kjeldahl, "NH4", "ammonium", NITROGEN)
        if "S_ND" in amounts and NITROGEN in amounts:
            amounts["S_ND"] = self._fraction("soluble_organic_nitrogen") * amounts[NITROGEN]
            amounts[NITROGEN] -= amounts["S_ND"]

    def _nutrient(self, analysis: str, total: float | None, ion: str, fraction: str, part: str) -> None:
        """A total is its ion, what the organic components hold by their fixed contents, and a free part."""
        basis, amounts, free = self.basis, self.amounts, self.sheet.get(ion)
        bound, is_open = basis.total(analysis, amounts), total is None or free is None
        may_give_way = fraction not in self.given
        if part not in basis.names and not basis.is_foreign:
            raise InputError(
                f"{self.place}: the model lacks {part}. Give add_kinetics the sheet, as measured."
            )
        if total is None:
            total = self.sheet[ion] / self._fraction(fraction)
            total = max(total, self.sheet[ion] + bound) if may_give_way else total
            total = self.sheet[ion] + bound if part not in basis.names and may_give_way else total
        if free is None:
            free = self._fraction(fraction) * total
            free = min(free, total - bound) if may_give_way else free
        if part not in basis.names:
            free = total - bound  # The total sizes the plant, so it is the ion that gives way.
        if min(free, total - bound - free) < -_ROUNDING * total:
            names = [analysis, "TN" * (analysis == "TKN" and "TKN" not in self.sheet), ion, fraction]
            raise self._at_odds(
                [*names, "COD" if "COD" in self.sheet else "BOD5"],
                f"the model binds {bound:.3g} g/m³ of {analysis} in that COD. Check them, or lower its "
                f"contents of {'nitrogen' if ion == 'NH4' else 'phosphorus'} in kinetics.parameters",
            )
        amounts[ion] = free
        if part in basis.names:
            amounts[part] = total - bound - free
        if is_open:
            self.assumed[fraction] = _share(free, total)


def _share(part: float, whole: float) -> float:
    return part / whole if whole else 0.0
