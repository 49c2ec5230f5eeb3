"""Other ways to reach the municipal SBR's periodic state, written without the package.

Each starts from the same seed sludge and is told the answer, so that it stops at the first cycle
or step that is within the accuracy. That favours the baselines: in practice the answer is unknown.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

Array = NDArray[np.float64]

NAMES = "S_I S_S X_I X_S X_BH X_BA X_P S_O S_NO S_NH S_ND X_ND S_ALK".split()  # noqa: SIM905
FEED = np.array([30, 69.5, 51.2, 202.32, 28.17, 0, 0, 0, 0, 31.56, 6.95, 10.59, 7])
SEED = np.array([30, 1, 1000, 50, 2000, 100, 400, 0, 5, 2, 1, 3, 5.0])
EXCHANGE, CARRYOVER, SLUDGE_AGE = 0.33, 0.002, 15.0
FILL, AERATE, CYCLE, KLA = 1.5 / 24, 3 / 24, 6 / 24, 240.0
_SOLIDS = np.array([name.startswith("X") for name in NAMES])
_WASTED = CYCLE / SLUDGE_AGE
_THICKENING = np.where(_SOLIDS, ((1 - _WASTED) / (1 - EXCHANGE)) ** (1 - CARRYOVER), 1.0)
_MOST_CYCLES = 5000


_PROCESSES = [
    {"S_S": -1 / 0.67, "X_BH": 1, "S_O": -0.33 / 0.67, "S_NH": -0.08},
    {"S_S": -1 / 0.67, "X_BH": 1, "S_NO": -0.33 / (2.86 * 0.67), "S_NH": -0.08},
    {"X_BA": 1, "S_O": -(4.57 - 0.24) / 0.24, "S_NO": 1 / 0.24, "S_NH": -0.08 - 1 / 0.24},
    {"X_BH": -1, "X_S": 0.92, "X_P": 0.08, "X_ND": 0.08 - 0.08 * 0.06},
    {"X_BA": -1, "X_S": 0.92, "X_P": 0.08, "X_ND": 0.08 - 0.08 * 0.06},
    {"S_ND": -1, "S_NH": 1},
    {"X_S": -1, "S_S": 1},
    {"X_ND": -1, "S_ND": 1},
]
_MATRIX = np.array([[row.get(name, 0.0) for row in _PROCESSES] for name in NAMES])
_MATRIX[NAMES.index("S_ALK")] = (_MATRIX[NAMES.index("S_NH")] - _MATRIX[NAMES.index("S_NO")]) / 14
_OXYGEN = np.eye(len(NAMES))[NAMES.index("S_O")]


def _reactions(c: Any) -> Any:
    """ASM1 with the parameters of BSM1, in days. `c` is a NumPy or a CasADi vector."""
    symbolic = isinstance(c, ca.SX)
    _, s_s, _, x_s, x_bh, x_ba, _, s_o, s_no, s_nh, s_nd, x_nd, _ = c.elements() if symbolic else c
    aerobic, anoxic = s_o / (0.2 + s_o), 0.2 / (0.2 + s_o) * s_no / (0.5 + s_no)
    growth = 4 * s_s / (10 + s_s) * x_bh
    hydrolysis = 3 * x_bh / (0.1 * x_bh + x_s) * (aerobic + 0.8 * anoxic)
    rates = [
        growth * aerobic,
        0.8 * growth * anoxic,
        0.5 * s_nh / (1 + s_nh) * s_o / (0.4 + s_o) * x_ba,
        0.3 * x_bh,
        0.05 * x_ba,
        0.05 * s_nd * x_bh,
        hydrolysis * x_s,
        hydrolysis * x_nd,
    ]
    return ca.mtimes(ca.sparsify(ca.DM(_MATRIX)), ca.vcat(rates)) if symbolic else _MATRIX @ rates


def _filling(t: Any, c: Any) -> Any:
    return _reactions(c) - (c - FEED) * (EXCHANGE / FILL / (1 - EXCHANGE + EXCHANGE * t / FILL))


def _aerating(t: Any, c: Any) -> Any:
    return _reactions(c) + KLA * (8 - c[7]) * _OXYGEN


_PHASES = ((_filling, FILL), (_aerating, AERATE))


def scipy_cycle(tolerance: float) -> Callable[[Array], Array]:
    """One cycle by LSODA. Settling and drawing have a closed form."""

    def cycle(c: Array) -> Array:
        for slopes, days in _PHASES:
            c = solve_ivp(slopes, (0, days), c, "LSODA", rtol=tolerance, atol=tolerance).y[:, -1]
        return c * _THICKENING

    return cycle


def cvodes_cycle(tolerance: float) -> ca.Function:
    """One cycle by CVODES, with the slopes and their Jacobian evaluated outside Python."""
    t, c = ca.SX.sym("t"), ca.SX.sym("c", len(NAMES))
    start = end = ca.MX.sym("start", len(NAMES))
    for slopes, days in _PHASES:
        problem = {"t": t, "x": c, "ode": slopes(t, c)}
        options = {"reltol": tolerance, "abstol": tolerance}
        end = ca.integrator("phase", "cvodes", problem, 0, days, options)(x0=end)["xf"]
    return ca.Function("cycle", [start], [end * _THICKENING])


def error(c: Array, answer: Array) -> float:
    """Relative, but to no less than 0.01 g/m³."""
    return float(np.max(np.abs(c - answer) / np.maximum(answer, 0.01)))


def cycling(cycle: Callable[[Array], Any], answer: Array, accuracy: float) -> int:
    """The number of cycles that it takes to come within the accuracy."""
    c = SEED
    for count in range(1, _MOST_CYCLES):
        c = np.array(cycle(c)).ravel()
        if error(c, answer) < accuracy:
            return count
    raise RuntimeError("The integrator's tolerance is too loose for this accuracy.")


def shooting(tolerance: float, answer: Array | None = None, accuracy: float = 0.0) -> tuple[Array, int]:
    """Three cycles, then Newton's method on the cycle map. Returns the state and the number of steps."""
    cycle = cvodes_cycle(tolerance)
    x = ca.MX.sym("x", len(NAMES))
    linearised = ca.Function("linearised", [x], [cycle(x), ca.jacobian(cycle(x), x)])
    c = cycle(cycle(cycle(SEED))).full().ravel()
    for count in range(1, 30):
        end, jacobian = (np.array(part) for part in linearised(c))
        before, c = c, np.maximum(c + np.linalg.solve(np.eye(len(c)) - jacobian, end.ravel() - c), 0.0)
        if error(c, before) < 1e-8 if answer is None else error(c, answer) < accuracy:
            return c, count
    raise RuntimeError("Newton's method did not converge.")
