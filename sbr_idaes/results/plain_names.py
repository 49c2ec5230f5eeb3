"""What a client calls the components and measures of the IWA models."""

_NAMES = {
    "ammonium": ("S_NH", "S_NH4"),
    "nitrate": ("S_NO", "S_NO3", "S_NOX"),
    "nitrite": ("S_NO2",),
    "nitrous oxide": ("S_N2O",),
    "phosphate": ("S_PO4",),
    "oxygen": ("S_O", "S_O2"),
    "alkalinity": ("S_ALK",),
    "solids": ("TSS",),
    "total nitrogen": ("TN",),
    "total phosphorus": ("TP",),
    "nitrifiers": ("X_BA", "X_A", "X_AUT"),
    "heterotrophs": ("X_BH", "X_H"),
    "phosphorus-storing bacteria": ("X_PAO",),
    "ammonia oxidisers": ("X_AOB",),
    "nitrite oxidisers": ("X_NOB",),
    "anammox bacteria": ("X_AMX",),
}
_BY_SYMBOL = {symbol: name for name, symbols in _NAMES.items() for symbol in symbols}

PLOTTED = ("ammonium", "nitrate", "nitrite", "nitrous oxide", "phosphate", "oxygen", "solids")


def plain_name(symbol: str) -> str:
    return _BY_SYMBOL.get(symbol, symbol)


def with_symbol(symbol: str) -> str:
    name = plain_name(symbol)
    return symbol if name == symbol else f"{name.capitalize()} ({symbol})"
