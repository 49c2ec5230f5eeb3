"""What a result says of a feed that came from a laboratory sheet."""

import math
from collections.abc import Mapping
from contextlib import suppress

import pandas as pd
from idaes.core import StateBlockData

from sbr_idaes.errors import InputError, listed
from sbr_idaes.properties.fractionation import Fractionation
from sbr_idaes.properties.measured_feed import concentrations, dimension_of, per_gram, sheet_of
from sbr_idaes.properties.sewage import ANALYSES, FRACTIONS, USUAL_ALKALINITY
from sbr_idaes.quantities import Units
from sbr_idaes.results.result import Result


def add_sheet(result: Result, feed: StateBlockData) -> None:
    """Add the keys of `feed`, the report's tables and the warnings. A second call changes nothing."""
    if (measured := sheet_of(feed)) is None:
        return
    split, in_force, units = measured.split, measured.split, result.units
    stream = result.data.get("feed")
    has_stream = isinstance(stream, dict) and set(split.basis.names.values()) <= set(stream)
    found = _read(split, stream if stream and has_stream else concentrations(split, units))
    stated = {name: amount * per_gram(name, units) for name, amount in split.sheet.items()}
    if stream and has_stream:
        in_force = _in_force(split, found, stream, units)
        stream |= stated | found | {"assumed": dict(in_force.assumed)}
        stream |= {"BOD5": stream["BOD5_raw"]} if "BOD5_raw" in stream else {}
    rows = [
        (ANALYSES[name], units.label(dimension_of(name)), amount, found.get(name, math.nan))
        for name, amount in stated.items()
    ]
    headings = ["analysis", "unit", "on the sheet", "in the model's feed"]
    result.report_tables["Laboratory sheet"] = pd.DataFrame(rows, columns=headings)
    if split.assumed:
        result.report_tables["Assumed fractions"] = _assumed(in_force)
    cautions = _cautions(split, units)
    if fitted := [f"{name} = {content:.3g}" for name, content in measured.fitted.items()]:
        cautions.append(
            f"This package cannot gain components, so it matches the sheet by {listed(fitted)}. "
            "The X_S that decay makes has these contents too."
        )
    result.warnings += [warning for warning in cautions if warning not in result.warnings]


def _read(split: Fractionation, stream: Mapping[str, float]) -> dict[str, float]:
    names = split.basis.names
    return {
        name: sum(weight * stream[names[role]] for role, weight in weights.items())
        for name, weights in split.readings().items()
    }


def _in_force(
    split: Fractionation, found: Mapping[str, float], stream: Mapping[str, float], units: Units
) -> Fractionation:
    """The split of the sheet that a study has moved to, if that gives the feed. Else that of the case's."""
    if all(math.isclose(x, split.sheet[name] * per_gram(name, units)) for name, x in found.items()):
        return split
    with suppress(InputError):
        moved = split.with_sheet(
            {**split.sheet, **{name: x / per_gram(name, units) for name, x in found.items()}}
        )
        if all(math.isclose(x, stream[j], rel_tol=1e-6) for j, x in concentrations(moved, units).items()):
            return moved
    return split


def _assumed(split: Fractionation) -> pd.DataFrame:
    rows = []
    for name, share in split.assumed.items():
        default = FRACTIONS.get(name, USUAL_ALKALINITY)
        usual = getattr(default, split.sewage)
        source = f"For {split.sewage} sewage: {default.source}"
        if name in split.given:
            source = "Given in feed.fractions"
        elif not math.isclose(share, usual):
            source = f"Moved from {usual:g} to fit the sheet. {source}"
        rows.append((name, default.meaning, share, source))
    return pd.DataFrame(rows, columns=["fraction", "meaning", "value", "source"])


def _cautions(split: Fractionation, units: Units) -> list[str]:
    found, basis, warnings = _read(split, concentrations(split, Units())), split.basis, []
    if basis.is_lumped:
        name = next(iter(found))
        warnings.append(
            f"The one substrate S is the sheet's whole {name}, so its constants must be as {name}."
        )
    elif not {"TSS", "VSS"} & set(split.sheet):
        warnings.append("feed.measured has no TSS, so MLSS and sludge leave out the feed's mineral solids.")
    if unused := [name for name in split.sheet if name not in found]:
        warnings.append(
            f"The model has no place for the measured {listed(unused)}, which it does not follow."
        )
    scale = per_gram("COD", units)
    missed = [
        f"{name} is {amount * scale:.4g} and not {split.sheet[name] * scale:.4g}"
        for name, amount in found.items()
        if not math.isclose(amount, split.sheet[name], rel_tol=1e-6, abs_tol=1e-6)
    ]
    missed += [
        f"the fraction {name} is {split.assumed[name]:.3g} and not {share:g}"
        for name, share in split.given.items()
        if not math.isclose(split.assumed[name], share, abs_tol=1e-6) and split.assumed[name]
    ]
    if missed:
        warnings.append(
            "This package fixes what each unit of COD weighs and holds, so in its feed "
            f'{listed(missed)}. A library model, such as "asm1" or "asm2d", matches the whole sheet.'
        )
    if basis.is_foreign and "X_TSS" not in basis.names and {"TSS", "VSS"} & set(split.sheet):
        warnings.append("This package has no mineral solids, so its MLSS and sludge are too low by those.")
    return warnings
