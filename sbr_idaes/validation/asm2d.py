"""The library's ASM2d in a seven-tank plant, against another implementation's steady state."""

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.validation.comparison import Evidence, number, worst

TITLE = "IWA ASM2d in seven tanks"

_ALKALINITY_AS_CARBON = (71.7624, 70.0584, 58.8492, 60.2748, 55.9956, 51.6204, 47.5728)

TANKS = {
    "S_O2": (0.0041, 7.5729e-6, 0.0327, 6.1765e-4, 1.9707, 2.6022, 3.1517),
    "S_F": (2.9275, 1.1289, 0.7436, 0.5047, 0.4748, 0.4137, 0.3715),
    "S_A": (4.9273, 15.3198, 0.5607, 0.1455, 0.0336, 0.0133, 0.0071),
    "S_NH4": (21.483, 22.7692, 10.6314, 10.7277, 8.0209, 5.3737, 3.0099),
    "S_N2": (20.2931, 20.5221, 27.5147, 28.8822, 29.0603, 29.1839, 29.2754),
    "S_NO3": (0.2331, 0.0043, 5.4225, 4.0583, 6.6395, 9.2563, 11.6625),
    "S_PO4": (10.3835, 15.12, 9.6308, 9.093, 7.8953, 7.1891, 6.9291),
    "S_ALK": tuple(carbon / 12 for carbon in _ALKALINITY_AS_CARBON),
    "X_I": (1686.8, 1688.3, 1694.4, 1695.0, 1695.8, 1696.6, 1697.4),
    "X_S": (141.1854, 133.9323, 81.1308, 78.092, 68.2975, 59.943, 52.9409),
    "X_H": (1846.2, 1833.3, 1852.3, 1852.3, 1855.5, 1857.8, 1859.2),
    "X_PAO": (210.1226, 209.3625, 213.2479, 213.628, 214.5319, 214.9675, 214.9657),
    "X_PP": (60.6935, 56.3103, 61.7766, 62.3363, 63.5316, 64.2491, 64.5339),
    "X_PHA": (6.4832, 16.8754, 6.159, 5.0784, 2.7381, 1.2117, 0.4642),
    "X_AUT": (115.4611, 115.1802, 117.0121, 116.8988, 117.4083, 117.9127, 118.3582),
}
"""From the first tank to the last, as the EXPOsan project lists them."""

_LAYERS = (12.8852, 18.5343, 30.1775, 70.8981, *[373.2459] * 4, 1774.9, 6834.2)
"""The settler's solids from the top down, from the same place."""

_ALLOWED = 0.01
"""EXPOsan's own tolerance. Its smallest figures have two digits."""


def steady_state(evidence: Evidence) -> None:
    units = run("asm2d-seven-tanks").data["unit"]
    found = {j: [units[f"tank{k}"]["tank"][j] for k in range(1, 8)] for j in TANKS}
    compared = [
        [
            number(
                f"Tank {k + 1}",
                f"{j} ({'mol' if j == 'S_ALK' else 'g'}/m3)",
                TANKS[j][k],
                found[j][k],
                _ALLOWED,
            )
            for j in TANKS
        ]
        for k in range(7)
    ]
    evidence.add(*compared[-1], worst([item for tank in compared[:-1] for item in tank]))
    layers = zip(_LAYERS, units["settler"]["layer_solids"], strict=True)
    evidence.add(worst([number("Settler", "a layer's solids (g/m3)", *pair, _ALLOWED) for pair in layers]))
    tanks = range(1, 8)
    panels = [
        Panel(
            "tank",
            f"{j} (g/m3)",
            [Series(tanks, found[j], "predicted"), Series(tanks, TANKS[j], "published", "points")],
        )
        for j in ("S_NH4", "S_NO3", "S_PO4")
    ]
    evidence.charts.append(Chart("asm2d", "Nutrients along the seven tanks", panels))


CHECKS = (steady_state,)
