"""A feed as a laboratory reports it: [feed.measured], and the same from Python."""

import re
from collections.abc import Collection, Mapping

import numpy as np
from pyomo.core.base.block import Block, BlockData
from pyomo.network import Port

from sbr_idaes.cases.overrides import as_toml
from sbr_idaes.cases.tables import CaseTable, FeedTable
from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.measurements.unit_text import UnitError, conversion
from sbr_idaes.numerics.templates import assign, values_of
from sbr_idaes.properties.feeds import UNSTATED_TEMPERATURE, fix_feed, states_of
from sbr_idaes.properties.fractionation import Fractionation
from sbr_idaes.properties.measured_feed import (
    MeasuredFeed,
    concentrations,
    dimension_of,
    fitted_contents,
    per_gram,
)
from sbr_idaes.properties.sewage import ANALYSES, FRACTIONS
from sbr_idaes.properties.sheet_basis import SheetBasis
from sbr_idaes.properties.streams import StreamLayout
from sbr_idaes.quantities import NUMBER, Units
from sbr_idaes.schema import validate

WEIGHED_AS = {"NH4": "NH4_N", "NO3": "NO3_N", "NO2": "NO2_N", "PO4": "PO4_P"}
"""The names by which the reader of units knows what these weigh."""

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_AS_ACETIC_ACID = re.compile(r"(?i) as (acetic acid|acetate|HAc|CH3COOH)$")
_COD_OF_ACETIC_ACID = 63.998 / 60.052
_OTHER_BASIS = re.compile(r"(?i)\bas (?!COD|O2|BOD|[TV]SS)")
_MOST = 1e7


def fix_measured_feed(
    feed: Block | BlockData | Port,
    measured: Mapping[str, float | str],
    flow: float | str | None = None,
    temperature: float = UNSTATED_TEMPERATURE,
    units: Units | None = None,
    *,
    sewage: str = "raw",
    fractions: Mapping[str, float | str] | None = None,
) -> dict[str, float]:
    """Fix a feed from a laboratory sheet, and return the fractions that were assumed.

    The model needs components for the sheet, so give `add_kinetics` the same `measured` first.
    WaterTAP's ASM2d and ASM3 cannot gain any, so their constants for the contents of X_S are set instead.

    Args:
        feed: As for `fix_feed`.
        measured: By analysis, such as COD, TKN or TSS: a number in `units`, or text such as "58 mg/L as N".
        flow: As for `fix_feed`.
        temperature: In °C.
        units: Those of bare numbers. By default h, m³ and g/m³.
        sewage: "raw" or "settled", which picks the default fractions.
        fractions: Those that replace a default, by name.
    """
    given = {"measured": measured, "sewage": sewage, "fractions": fractions or {}}
    return _fix(
        feed, validate(FeedTable, as_toml(given, "feed"), "feed"), flow, temperature, units or Units()
    )


def fix_case_feed(unit: BlockData, table: CaseTable, flow: float | None, units: Units) -> None:
    feed = table.feed
    if feed.measured is None:
        for key in {"sewage", "fractions"} & feed.model_fields_set:
            raise InputError(f"feed.{key}: it is for a laboratory sheet, so give feed.measured too.")
        fix_feed(unit, feed.concentration, flow, feed.celsius, units)
    elif feed.concentration:
        raise InputError("feed.measured: it takes the place of feed.concentration, so give one of the two.")
    else:
        _fix(unit, feed, flow, feed.celsius, units, table.kinetics.get("parameters", ()))


def _fix(
    feed: Block | BlockData | Port,
    table: FeedTable,
    flow: float | str | None,
    temperature: float,
    units: Units,
    own_parameters: Collection[str] = (),
) -> dict[str, float]:
    stated = table.measured or {}
    sheet = {
        name: read_analysis(name, amount, units, f"feed.measured.{shorten(name)}") / per_gram(name, units)
        for name, amount in stated.items()
    }
    if not re.search("[a-z]/", str(stated.get("alkalinity")), re.IGNORECASE):
        check_bare_alkalinity(sheet, "feed.measured")
    shares = {name: _read_fraction(name, share, units) for name, share in table.fractions.items()}
    states = states_of(feed)
    basis = SheetBasis(layout := StreamLayout(states[0]))
    fitted = fitted_contents(basis, sheet, table.sewage, shares, own_parameters)
    variables = [basis.contents[name] for name in fitted]
    before = values_of(variables)
    assign(variables, np.array(list(fitted.values())))
    try:
        split = Fractionation(SheetBasis(layout) if fitted else basis, sheet, table.sewage, shares)
        fix_feed(feed, concentrations(split, units), flow, temperature, units)
    except InputError:
        assign(variables, before)
        raise
    for state in states:
        state._measured_feed = MeasuredFeed(split, layout, fitted)
    return dict(split.assumed)


def read_analysis(name: str, given: float | str, units: Units, place: str) -> float:
    """A value of a sheet, in `units`."""
    if name not in ANALYSES:
        raise unknown_name("feed.measured", "analysis", name, ANALYSES)
    number = _read_text(name, given, units, place) if isinstance(given, str) else given
    if not 0 <= number <= _MOST * per_gram(name, units):
        raise InputError(f"{place}: a concentration cannot be {shorten(given)}.")
    return number


def _read_text(name: str, given: str, units: Units, place: str) -> float:
    if len(given) > 100 or not (found := _QUANTITY.fullmatch(given)):
        raise InputError(f"{place}: '{shorten(given)}' is not a number and a unit, such as '58 mg/L as N'.")
    unit, factor = found[2], 1.0
    if name == "VFA" and _AS_ACETIC_ACID.search(unit):
        unit, factor = _AS_ACETIC_ACID.sub("", unit), _COD_OF_ACETIC_ACID
    if name not in (*WEIGHED_AS, "TKN", "TN", "TP", "alkalinity") and _OTHER_BASIS.search(unit):
        raise InputError(f"{place}: '{shorten(given)}' weighs something else than {ANALYSES[name]}.")
    try:
        factor *= conversion(unit, WEIGHED_AS.get(name, name), dimension_of(name), units).factor
    except UnitError as error:
        hint = ', meq/L or "mg/L as CaCO3"' * (name == "alkalinity")
        raise InputError(f"{place}: {error}{hint}.") from None
    return float(found[1]) * factor


def check_bare_alkalinity(sheet: Mapping[str, float], place: str) -> None:
    """Only a digester's liquor has so many mol/m³, and then it has the ammonium to match."""
    nitrogen = max(sheet.get(name, 0.0) for name in ("TKN", "TN", "NH4"))
    if (amount := sheet.get("alkalinity", 0.0)) > max(30, 4 * nitrogen / 14):
        raise InputError(
            f"{place}: an alkalinity with no unit is in mol/m³, and {amount:g} is unlikely. "
            f'Give its unit, as in "{amount:g} mg/L as CaCO3" or "{amount:g} meq/L".'
        )


def _read_fraction(name: str, given: float | str, units: Units) -> float:
    if name not in FRACTIONS:
        raise unknown_name("feed.fractions", "fraction", name, FRACTIONS)
    share = units.read(given, NUMBER, f"feed.fractions.{name}")
    least = 0.01 if name in ("ammonium", "phosphate", "volatile") else 0.0  # These may be divisors.
    if not least <= share <= 1:
        raise InputError(f"feed.fractions.{name}: {shorten(given)} is not a fraction from {least:g} to 1.")
    return share
