"""Quantities as people write them."""

import pytest
from pytest import approx

from sbr_idaes import InputError, Units
from sbr_idaes.quantities import (
    CONCENTRATION,
    FLOW,
    MASS_FLOW,
    NUMBER,
    RATE,
    TIME,
    VOLUME,
    Dimension,
    read_celsius,
)

US_GALLON = 231 * 0.0254**3


@pytest.mark.parametrize(
    ("text", "dimension", "value"),
    [
        ("7 min", TIME, 7 / 60),
        ("7min", TIME, 7 / 60),
        (" 2 days ", TIME, 48),
        ("3 hrs", TIME, 3),
        ("1.5", TIME, 1.5),
        ("240 1/d", RATE, 10),
        ("240 /d", RATE, 10),
        ("240 d-1", RATE, 10),
        ("240 d⁻¹", RATE, 10),
        ("250 mL", VOLUME, 2.5e-4),
        ("2 ML", VOLUME, 2000),
        ("1e3 ft3", VOLUME, 1000 * 0.3048**3),
        ("48 m³/d", FLOW, 2),
        ("48 m^3 / day", FLOW, 2),
        ("1 L/s", FLOW, 3.6),
        ("1.2 MGD", FLOW, 1.2e6 * US_GALLON / 24),
        ("100 gpm", FLOW, 6000 * US_GALLON),
        ("1 cfs", FLOW, 3600 * 0.3048**3),
        ("2.4 Mld", FLOW, 100),
        ("24 migd", FLOW, 4546.09),
        ("10 IGPM", FLOW, 600 * 4.54609e-3),
        ("5 mg/L", CONCENTRATION, 5),
        ("5 mg/l", CONCENTRATION, 5),
        ("5 µg/L", CONCENTRATION, 0.005),
        ("0.6 kg/m3", CONCENTRATION, 600),
        ("7 mmol/L", Dimension(molarity=1), 7),
        ("0.048 m3/g/d", Dimension(time=-1, concentration=-1), 0.002),
        ("25 %", NUMBER, 0.25),
    ],
)
def test_text_in_the_default_units(text, dimension, value):
    assert Units().read(text, dimension, "here") == approx(value)


def test_other_units():
    units = Units("d", "L", "g/L")
    assert units.read(3, TIME, "here") == 3
    assert units.read("1 m3/h", FLOW, "here") == approx(24000)
    assert units.read("500 mg/L", CONCENTRATION, "here") == approx(0.5)
    labels = [units.label(d) for d in (NUMBER, RATE, FLOW, CONCENTRATION, MASS_FLOW)]
    assert labels == ["", "1/d", "L/d", "g/L", "g/d"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("7 m", "wrong unit"),
        ("7 L/h", "wrong unit"),
        ("7 %", "wrong unit"),
        ("7 minuts", "not a known unit"),
        ("1,5 h", "with a decimal point"),
        ("1 000 h", "not a known unit"),
        ("1 h 30 min", "not a known unit"),
        ("1:30", "not a known unit"),
        ("1/2 h", "not a known unit"),
        ("2 h**9**9**9", "not a known unit"),
        ("", "not a number"),
        ("nan h", "not a number"),
        ("1e999 h", "not a finite number"),
    ],
)
def test_bad_text_is_refused_by_place(text, cause):
    with pytest.raises(InputError, match=f"^here: .*{cause}"):
        Units().read(text, TIME, "here")


@pytest.mark.parametrize("given", [15, "15", "15 °C", "15 degC", "59 °F", "288.15 K"])
def test_temperatures(given):
    assert read_celsius(given, "here") == approx(15)


def test_a_unit_of_another_kind_is_refused():
    with pytest.raises(InputError, match="units.volume: 'kg' is not a unit of volume"):
        Units(volume="kg")
    with pytest.raises(InputError, match="here: '15 h' is not a temperature"):
        read_celsius("15 h", "here")
