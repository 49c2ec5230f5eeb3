"""Draws of kinetic parameters from the covariance in a fit's result.json."""

import json
from pathlib import Path
from random import Random
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ValidationError

from sbr_idaes.cases.fit_experiments import KINETICS
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.tables import UnitsTable
from sbr_idaes.errors import InputError, listed
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import Units
from sbr_idaes.studies.sweep.report import Swept
from sbr_idaes.text_files import decode, read_bytes

MAX_BYTES = 20_000_000
_PLACE = "study.from_fit"
_MOST_TRIES = 200
_FEW_DEGREES = 10


class _Fit(BaseModel):
    units: UnitsTable
    parameters: dict[str, float]
    standard_errors: dict[str, float | None]
    correlations: dict[str, dict[str, float | None]]
    at_bound: dict[str, str]
    degrees_of_freedom: int


class FitDraws(NamedTuple):
    inputs: list[Swept]
    warnings: list[str]


def draws_from_fit(file: Path, paths: Paths, samples: int, seed: int) -> FitDraws:
    """Jointly normal, and kept to each estimate's sign. More draws leave the first ones as they were."""
    fit = _read(file)
    own = {name: KINETICS + name.removeprefix(KINETICS) for name in fit.parameters}
    for name in (name for name, path in own.items() if "." not in name or name == path):
        paths.read(own[name], 0.0, _PLACE)
    if not (own := {name: path for name, path in own.items() if path in paths.entries}):
        raise InputError(f"{_PLACE}: {file.name} holds no kinetic parameter of this case.")
    for path in own.values():
        paths.case.check_in_use(path.removeprefix(KINETICS), _PLACE)
    factors = _conversions(fit, paths, list(own.values()))
    means, root = np.array([fit.parameters[name] for name in own]), _root_of_covariance(fit, list(own))
    generator, standard, rows, tries = Random(f"{seed} fit"), NormalDist(), list[Array](), 0
    while len(rows) < samples:
        if (tries := tries + 1) > _MOST_TRIES * (len(rows) + 1):
            raise InputError(
                f"{_PLACE}: the fit is so unsure that nearly every draw has a parameter below zero."
            )
        draw = means + root @ [standard.inv_cdf(generator.random() or 0.5) for _ in own]
        rows += [draw * factors] * bool((draw * means > 0)[means != 0].all())
    inputs = [
        Swept(path, [float(f"{row[k]:.12g}") for row in rows], True) for k, path in enumerate(own.values())
    ]
    return FitDraws(inputs, _warnings(fit, list(own), 1 - samples / tries))


def _read(file: Path) -> _Fit:
    text = decode(read_bytes(file, MAX_BYTES), file)
    try:
        return _Fit.model_validate(json.loads(text))
    except (ValueError, RecursionError, ValidationError):
        raise InputError(f"{_PLACE}: {file.name} is not the result.json of a fit.") from None


def _conversions(fit: _Fit, paths: Paths, drawn: list[str]) -> Array:
    units = Units(**fit.units.model_dump())
    if units != paths.units and "library" not in paths.case.table.kinetics:
        raise InputError(
            f"{_PLACE}: the fit has other [units] than this case. With a matrix of your own, use the same."
        )
    return np.array([units.size(unit := paths.entries[path].unit) / paths.units.size(unit) for path in drawn])


def _root_of_covariance(fit: _Fit, names: list[str]) -> Array:
    errors = np.array([fit.standard_errors.get(name) for name in names], float)
    if unknown := [name for name, error in zip(names, errors, strict=True) if not 0 <= error < np.inf]:
        raise InputError(
            f"{_PLACE}: the data did not determine {listed(unknown)}, so there is no covariance to draw from."
        )
    correlations = np.array([[fit.correlations.get(a, {}).get(b) for b in names] for a in names], float)
    try:
        root = np.linalg.cholesky(correlations + 1e-10 * np.eye(len(names)))
    except np.linalg.LinAlgError:
        root = correlations * np.nan
    if not np.isfinite(root).all():
        raise InputError(f"{_PLACE}: its correlations are not those of any covariance.")
    return np.asarray(errors[:, None] * root)


def _warnings(fit: _Fit, drawn: list[str], refused: float) -> list[str]:
    found = []
    if others := [name for name in fit.parameters if name not in drawn]:
        found.append(f"The fit also estimated {listed(others)}. Only its kinetic parameters are drawn.")
    if bounded := [name for name in drawn if name in fit.at_bound]:
        found.append(f"The fit ended on a bound of {listed(bounded)}, where its covariance is a poor guide.")
    if refused > 0.01:
        found.append(
            f"{refused:.0%} of the fit's draws changed a parameter's sign, and were drawn again. So wide a "
            "covariance is a poor guide."
        )
    if fit.degrees_of_freedom < _FEW_DEGREES:
        found.append(
            f"The fit has {fit.degrees_of_freedom} degrees of freedom, so normal draws understate its spread."
        )
    return found
