"""Monod cultures written again in SciPy, and case files for them. Nothing here uses the package's models."""

import numpy as np
import pandas as pd
import tomli_w
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, curve_fit

import sbr_idaes

TRUE = {"mu_m": 0.5, "K_S": 30.0, "Y": 0.45}
BOUNDS = {"mu_m": [0, 5], "K_S": [0.01, 1000], "Y": [0.01, 2]}
POOR = {"mu_m": 0.03, "K_S": 600.0, "Y": 1.5, "b": 0.0}
SBR = {
    "volume": 4,
    "exchange_ratio": 0.5,
    "carryover": 1,
    "phase": [
        {"name": "fill", "duration": 1, "fill": 1},
        {"name": "react", "duration": 1.5},
        {"name": "draw", "duration": 0.5, "draw": 1},
    ],
}


def solve(slope, span, y):
    return solve_ivp(slope, span, y, "LSODA", dense_output=True, rtol=1e-11, atol=1e-11).sol


def reaction(y, mu_m, K_S, Y):
    growth = mu_m * y[0] / (K_S + y[0]) * y[1]
    return np.array([-growth / Y, growth])


def tank(times, start, constants, dilution=lambda t: 0.0, feed=lambda t: 0.0):
    """S and X of a batch or a chemostat, one row for each time."""

    def slope(t, y):
        return reaction(y, *constants) + dilution(t) * (np.array([feed(t), 0]) - y)

    return solve(slope, (times[0], times[-1]), start)(times).T


def chemostat(dilution, feed, mu_m, K_S, Y):
    S = K_S * dilution / (mu_m - dilution)
    return np.array([S, Y * (feed - S)]).T


def cycle(y, constants, feed):
    """The SBR above through one cycle. With a mixed draw, only the fill dilutes."""
    fill = solve(lambda t, y: reaction(y, *constants) + (np.array([feed, 0]) - y) / (1 + t), (0, 1), y)
    rest = solve(lambda t, y: reaction(y, *constants), (1, 3), fill(1))
    return lambda t: fill(t) if t <= 1 else rest(t)


def sbr(times, start, constants, feed=200.0):
    cycles = [cycle(start, constants, feed)]
    while 3 * len(cycles) <= max(times):
        cycles.append(cycle(cycles[-1](3), constants, feed))
    return np.array([cycles[int(t // 3)](t % 3) for t in times])


def periodic_start(constants, feed=200.0):
    """X + Y S is the feed's in a periodic state, which leaves one equation."""

    def state(S):
        return np.array([S, constants[2] * (feed - S)])

    return state(brentq(lambda S: cycle(state(S), constants, feed)(3)[0] - S, 1e-9, 0.9 * feed, xtol=1e-12))


def noisy(exact, size, seed=0):
    return exact + size * np.random.default_rng(seed).standard_normal(np.shape(exact))


def table(times, values, columns=("S", "X")):
    return pd.DataFrame(values, columns=list(columns)).assign(time=times)[["time", *columns]]


def reference(model, values, first, sigma=None):
    """SciPy's estimates, their standard errors by finite differences, and its sum of squares."""
    values = np.ravel(values)
    used = ~np.isnan(values)
    sigma = None if sigma is None else np.ravel(sigma)[used]
    options = {"method": "trf", "jac": "3-point", "diff_step": 1e-4, "xtol": 1e-10, "ftol": 1e-12}
    found, covariance, info, *_ = curve_fit(
        lambda _, *p: np.ravel(model(p))[used], None, values[used], first, sigma, full_output=True, **options
    )
    return found, np.sqrt(np.diag(covariance)), float(info["fvec"] @ info["fvec"])


def write_case(folder, experiments, plant=None, kinetics=None, **study):
    """An experiment's `data` may be a frame, which is saved beside the case."""
    tables = []
    for number, experiment in enumerate(experiments, 1):
        own = dict(experiment) if isinstance(experiment, dict) else {"data": experiment}
        if isinstance(own["data"], pd.DataFrame):
            own["data"].to_csv(folder / f"run{number}.csv", index=False)
            own["data"] = f"run{number}.csv"
        tables.append(own)
    case = {"kinetics": kinetics or {"library": "monod", "parameters": POOR}, **(plant or {"batch": {}})}
    case["study"] = {"type": "fit", "estimate": BOUNDS, **study, "experiment": tables}
    (folder / "case.toml").write_text(tomli_w.dumps(case), encoding="utf-8")
    return folder / "case.toml"


def run_fit(folder, experiments, plant=None, kinetics=None, **study):
    return sbr_idaes.run(write_case(folder, experiments, plant, kinetics, **study))


def run_fitted(result, folder, overrides=None):
    (folder / "elsewhere").mkdir(exist_ok=True)
    (path := folder / "elsewhere" / "fitted.toml").write_text(result.attachments["fitted.toml"], "utf-8")
    return sbr_idaes.run(path, overrides).to_dict()
