"""Small cases for the tests of sweeps, and their closed forms."""

import sbr_idaes

CHEMOSTAT = """
[kinetics]
library = "monod"
parameters = { mu_m = 0.5, K_S = 10, Y = 0.4 }

[feed]
flow = 1
concentration = { S = 200 }

[[stage]]
name = "a"
volume = 10
"""

# Wang (1995): with this feed the fold is at a cycle of 1.078 h, and washout is stable up to 1.454 h.
BISTABLE = """
[kinetics]
library = "wang"

[feed.concentration]
phenol = 100
glucose = 50

[sbr]
volume = 4
exchange_ratio = 0.5
carryover = 1
phase = [
    { name = "fill", duration = 1, fill = 1 },
    { name = "react", duration = 1 },
    { name = "draw", duration = 0, draw = 1 },
]
"""


def chemostat_substrate(volume, flow=1, mu_m=0.5, feed=200):
    dilution = flow / volume
    return min(feed, 10 * dilution / (mu_m - dilution)) if dilution < mu_m else feed


def write(folder, plant, vary="", study=""):
    path = folder / "case.toml"
    path.write_text(plant + (f'[study]\ntype = "sweep"\n{study}\n[study.vary]\n{vary}\n' if vary else ""))
    return path


def rows(path, overrides=None, **execution):
    return sbr_idaes.run(path, overrides, **execution).to_dict()["rows"]
