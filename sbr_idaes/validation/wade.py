"""A cycle that ends on a condition: Wade and Wolkowicz's partial nitritation and anammox."""

from sbr_idaes.cases.runner import run
from sbr_idaes.validation.comparison import Evidence, number

TITLE = "Wade and Wolkowicz (2021), on the model of Laureni and others (2019): a cycle that ends on ammonium"

_FIXED_POINT = {"NO2": 0.2717899, "AOB": 215.5964, "NOB": 40.76058}
"""As the reaction ends. Their public MatContM script starts its continuation from this point."""

_ALLOWED = 1e-3


def fixed_point(evidence: Evidence) -> None:
    found = run("wade").data["start"]
    for j, published in _FIXED_POINT.items():
        evidence.add(number("Their script", f"{j} at the fixed point (g/m3)", published, found[j], _ALLOWED))


CHECKS = (fixed_point,)
