"""Foreign packages do not mark the roles of their components, but they follow the IWA models' names."""

IWA_BIOMASS = {"X_BH": [], "X_BA": [], "X_H": [], "X_A": [], "X_AUT": [], "X_PAO": ["X_PP", "X_PHA"]}
"""Each living component, with the solids that are parts of its cells."""
IWA_NITRIFIERS = ("X_BA", "X_A", "X_AUT")
IWA_HETEROTROPHS = ("X_BH", "X_H")
IWA_AMMONIUM = ("S_NH", "S_NH4")
IWA_ALKALINITY = "S_ALK"
IWA_OXYGEN = ("S_O", "S_O2")
IWA_CHARGES = {
    **dict.fromkeys(IWA_AMMONIUM, 1 / 14),
    **dict.fromkeys(["S_NO", "S_NO3", "S_NOX"], -1 / 14),
    "S_PO4": -1.5 / 31,
    "X_PP": -1 / 31,
    "S_A": -1 / 64,
}
