"""What a laboratory reports of a sewage, and the fractions that are assumed for what it does not."""

from typing import NamedTuple

ANALYSES = {
    "COD": "COD",
    "soluble_COD": "soluble COD",
    "BOD5": "BOD5",
    "VFA": "volatile fatty acids, as COD",
    "TKN": "Kjeldahl nitrogen",
    "TN": "total nitrogen",
    "NH4": "ammonium, as N",
    "NO3": "nitrate, as N",
    "NO2": "nitrite, as N",
    "TP": "total phosphorus",
    "PO4": "phosphate, as P",
    "TSS": "suspended solids",
    "VSS": "volatile suspended solids",
    "alkalinity": "alkalinity",
    "DO": "dissolved oxygen",
}


class Default(NamedTuple):
    meaning: str
    raw: float
    settled: float
    source: str


_UCT = "Ekama (2017), as in ICRA's UCT model"
FRACTIONS = {
    "soluble_inert": Default("soluble inert COD / COD", 0.05, 0.076, _UCT),
    "readily_biodegradable": Default("readily biodegradable COD / COD", 0.134, 0.206, _UCT),
    "particulate_inert": Default("particulate inert COD / COD", 0.13, 0.029, _UCT),
    "heterotrophs": Default("heterotrophs / COD", 0.0, 0.0, _UCT),
    "fatty_acids": Default("VFA / readily biodegradable COD", 0.4, 0.4, "EXPOsan's BSM1 feed for ASM2d"),
    "ammonium": Default("NH4 / TKN", 0.611, 0.734, _UCT),
    "soluble_organic_nitrogen": Default("S_ND / (S_ND + X_ND)", 0.396, 0.396, "The feed of BSM1"),
    "phosphate": Default("PO4 / TP", 0.6, 0.721, _UCT),
    "volatile": Default("VSS / TSS", 0.86, 0.91, f"Computed from {_UCT}"),
}
USUAL_ALKALINITY = Default("alkalinity, in mol/m³", 7.0, 7.0, "The feed of BSM1")
