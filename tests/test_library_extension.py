"""A library model with added components and processes is the matrix that one would write out in full."""

import copy
import tomllib
from importlib.resources import files
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from idaes.core import FlowsheetBlock
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

import sbr_idaes
from sbr_idaes import InputError, Kinetics, Units, library
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.packages import read_kinetics
from sbr_idaes.kinetics.expression import evaluate
from sbr_idaes.quantities import CONCENTRATION, RATE, TIME

UNCHANGED = {name: name for name in ("COD", "BOD5", "BOD5_raw", "TKN", "TN")}
OTHER_UNITS = Units("min", "L", "kg/m3")


def published(name):
    table = tomllib.loads((files(library) / f"{name}.toml").read_text("utf-8"))
    table.pop("units", None)
    table.pop("standard_temperature_coefficients", None)
    return table


def dosed(units):
    """ASM1 with methanol and a precipitant: one physical model, with its bare numbers in some units."""
    day, gram = 86400 / units.size(TIME), 1e-3 / units.size(CONCENTRATION)
    denitrified = "(1 - Y_M) / (2.86 * Y_M)"
    return {
        "library": "asm1",
        "soluble": ["S_M", "S_PO4"],
        "particulate": ["X_MeOH", "X_MeP"],
        "parameters": {"mu_M": 1.3 / day, "Y_M": 0.45, "k_PRE": "1 m3/g/d", "i_P": 0.015, "b_H": 0.25 / day},
        "temperature_coefficients": {"mu_M": 1.1, "b_H": 1.04},
        "definitions": {"fed": f"S_M / ({2 * gram} + K_S + S_M)"},
        "processes": {
            "growth_on_methanol": {
                "rate": "mu_M * fed * anoxic * X_BH",
                "stoichiometry": {
                    "S_M": "-1 / Y_M",
                    "X_BH": 1,
                    "S_NO": f"-{denitrified}",
                    "S_NH": "-i_XB",
                    "S_ALK": f"({denitrified} - i_XB) / {14 * gram}",
                },
            },
            "precipitation": {
                "rate": f"k_PRE * S_PO4 * X_MeOH - ({0.6 / day} + b_H) * X_MeP * S_ALK / (0.5 + S_ALK)",
                "stoichiometry": {"S_PO4": -1, "X_MeOH": -3.45, "X_MeP": 4.87},
            },
            "release": {"rate": "0.01 * hydrolysis_constant * X_S", "stoichiometry": {"X_S": -1, "S_M": 1}},
            "growth_of_autotrophs": {"stoichiometry": {"S_PO4": f"-i_P * S_PO4 / ({0.1 * gram} + S_PO4)"}},
            "decay_of_autotrophs": {"stoichiometry": {"S_PO4": "i_P"}},
        },
        "measures": UNCHANGED
        | {"COD": "COD + S_M", "TSS": "TSS + X_MeOH + X_MeP", "TP": f"S_PO4 + X_MeP / 4.87 + {0.3 * gram}"},
    }


def written_out():
    """The same model as a matrix of one's own, in hours and g/m³."""
    full, added = published("asm1"), dosed(Units())
    for key in "soluble", "particulate":
        full[key] += added[key]
    for key in "parameters", "definitions", "temperature_coefficients":
        full[key] = full.get(key, {}) | added[key]
    for name, process in added["processes"].items():
        row = full["processes"].setdefault(name, process)
        row["stoichiometry"] = row["stoichiometry"] | process["stoichiometry"]
    full["measures"]["COD"] += " + S_M"
    full["measures"]["TSS"] += " + X_MeOH + X_MeP"
    full["measures"]["TP"] = added["measures"]["TP"]
    return full


def in_si(kinetics, levels, temperature=22.0):
    """Each net rate and each measure, at some concentrations in g/m³ (alkalinity in mol/m³)."""
    size = {j: kinetics.units.size(CONCENTRATION) * 1e3 for j in kinetics.components}
    size |= {kinetics.alkalinity: 1.0}
    values = {j: levels[j] / size[j] for j in kinetics.components} | {"temperature": temperature}
    values |= {name: parameter.value for name, parameter in kinetics.parameters.items()}
    found = {
        j: size[j]
        * kinetics.units.size(RATE)
        * sum(
            evaluate(p.stoichiometry.get(j, 0.0), values) * evaluate(p.rate, values)
            for p in kinetics.processes.values()
        )
        for j in kinetics.components
    }
    mass = kinetics.units.size(CONCENTRATION)
    return found | {name: mass * evaluate(tree, values) for name, tree in kinetics.measures.items()}


@pytest.mark.slow
@settings(max_examples=15)
@given(
    time=st.sampled_from(["s", "min", "h", "d"]),
    concentration=st.sampled_from(["ug/L", "g/m3", "kg/m3"]),
    amounts=st.lists(st.floats(0.01, 3000), min_size=17, max_size=17),
    temperature=st.floats(5, 35),
)
def test_rates_and_measures_are_the_full_matrixs_in_any_units(time, concentration, amounts, temperature):
    units, full = Units(time, "L", concentration), Kinetics(written_out())
    levels = dict(zip(full.components, amounts, strict=True))
    found = in_si(read_kinetics(dosed(units), units), levels, temperature)
    assert found == approx(in_si(full, levels, temperature), rel=1e-9, abs=1e-15)


@pytest.mark.parametrize("name", library.names())
def test_each_library_definition_and_measure_holds_in_other_units(name):
    """Additions rely on it, and a number with a unit in a library's expression would break it."""
    table, plain = published(name), library.load(name)
    levels = {j: 30.0 + 7 * k for k, j in enumerate(plain.components)}
    probes = {f"probe_{key}": key for key in table.get("definitions", {})}
    same = {key: key for key in plain.measures}
    extended = library.load(name, units=OTHER_UNITS, extension={"measures": probes | same})
    full = Kinetics(table | {"measures": table.get("measures", {}) | probes}, OTHER_UNITS)
    found, expected = in_si(extended, levels), in_si(full, levels)
    assert [found[key] for key in probes] == approx([expected[key] for key in probes], rel=1e-9, abs=0)
    assert {key: found[key] for key in (*levels, *same)} == approx(in_si(plain, levels), rel=1e-12, abs=0)


def test_new_roles_are_counted_in_their_own_units():
    extension = {
        "soluble": ["O", "A"],
        "oxygen": "O",
        "alkalinity": "A",
        "processes": {"growth": {"stoichiometry": {"O": "-(1 - Y) / Y", "A": -5}}},
    }
    kinetics = library.load("monod", units=OTHER_UNITS, extension=extension)
    found, growth = in_si(kinetics, {"S": 7.4, "X": 2, "O": 1, "A": 1}), 0.304 / 3600
    assert (kinetics.oxygen, kinetics.alkalinity) == ("O", "A")
    assert [found["O"], found["A"]] == approx([-0.52 / 0.48 * growth, -5e-3 * growth], rel=1e-12)


def test_the_packages_conserve_oxygen_demand_and_have_consistent_units():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    sbr_idaes.add_kinetics(m.fs, dosed(OTHER_UNITS), OTHER_UNITS)
    entries = m.fs.reactions.rate_reaction_stoichiometry
    row = {j: pyo.value(entries["growth_on_methanol", "Liq", j]) for j in m.fs.properties.component_list}
    assert row["S_M"] + row["X_BH"] - 2.86 * row["S_NO"] == approx(0, abs=1e-12)
    assert row["S_ALK"] / 61 == approx((row["S_NH"] - row["S_NO"]) / 14)
    parameter = m.fs.reactions.parameter
    assert parameter["mu_H"].value == approx(4)  # Still per day.
    per_day = pyo.units.m**3 / pyo.units.g / pyo.units.day
    assert pyo.value(pyo.units.convert(parameter["k_PRE"], per_day)) == approx(1)
    m.fs.state = m.fs.properties.build_state_block([0])
    m.fs.rates = m.fs.reactions.build_reaction_block([0], state_block=m.fs.state)
    assert len(m.fs.rates[0].reaction_rate) == 12
    assert_units_consistent(m)


@pytest.mark.slow
def test_a_plant_is_that_of_the_full_matrix_and_conserves_the_metal():
    def effluent(kinetics, units):
        feed = {"S_S": 150, "S_M": 40, "S_NH": 30, "S_PO4": 8, "X_MeOH": 30}
        feed = {j: f"{amount} g/m3" for j, amount in feed.items()} | {"S_ALK": 7}
        case = {
            "units": vars(units),
            "kinetics": kinetics,
            "feed": {"flow": "100 m3/d", "temperature": 18, "concentration": feed},
            "stage": [{"volume": "800 m3", "kla": "10 1/d"}],
        }
        found = sbr_idaes.run(case).data["effluent"]
        names = [*feed.keys() - {"S_ALK"}, "X_MeP", "X_BA", "S_NO", "COD", "TSS", "TN", "TP"]
        return {j: found[j] * units.size(CONCENTRATION) * 1e3 for j in names} | {"S_ALK": found["S_ALK"]}

    found = effluent(dosed(OTHER_UNITS), OTHER_UNITS)
    assert found == approx(effluent(written_out(), Units()), rel=1e-6)
    assert found["X_MeP"] > 10 and found["X_BA"] > 1 and found["S_M"] < 30
    assert found["X_MeOH"] + 3.45 / 4.87 * found["X_MeP"] == approx(30, rel=1e-6)


def fading(k, study):
    """A case in days and g/L, on a model in hours and g/m³. A first-order loss of A has a closed form."""
    process = {"rate": "k * A", "stoichiometry": {"A": -1}}
    return {
        "units": {"time": "d", "concentration": "g/L"},
        "kinetics": {
            "library": "monod",
            "soluble": ["A"],
            "parameters": {"k": k},
            "processes": {"loss": process},
        },
        "feed": {"flow": 1, "concentration": {"S": 0.2, "A": 6}},
        "stage": [{"volume": 1}],
        "study": study,
    }


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, "1 1/h"])
def test_a_new_parameter_is_set_swept_and_varied(k):
    path = "kinetics.parameters.k"
    for value in 2, "2 1/d":
        assert sbr_idaes.run(fading(k, {}), {path: value}).data["effluent"]["A"] == approx(2)
    for values in [2, 12], ["2 1/d", "0.5 1/h"]:
        sweep = {"type": "sweep", "outputs": ["effluent.A"], "vary": {path: values}}
        assert list(sbr_idaes.run(fading(k, sweep)).frames["points"]["effluent.A"]) == approx([2, 6 / 13])
    least = {
        "type": "optimize",
        "minimize": path,
        "vary": {path: [0.1, 50]},
        "subject_to": ["effluent.A <= 1"],
    }
    assert sbr_idaes.run(fading(k, least)).data["decisions"][path] == approx(5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, "0.05 1/h"])
def test_a_fitted_case_keeps_the_extension(k, cli):
    rows = [f"{t},{6 * np.exp(-2 * t)}" for t in np.linspace(0, 1, 6)]
    Path("run.csv").write_text("\n".join(["time (d),A (g/L)", *rows]))
    experiment = {"data": "run.csv", "start": {"S": 0.1, "X": 0.01}}
    study = {"type": "fit", "estimate": ["kinetics.parameters.k"], "experiment": [experiment]}
    case = with_overrides(fading(k, study | {"starts": 1}), {"feed": None, "stage": None, "batch": {}})
    result = sbr_idaes.run(case)
    assert result.data["parameters"]["k"] == approx(2, rel=1e-4)
    Path("fitted.toml").write_text(result.attachments["fitted.toml"])
    again = sbr_idaes.run("fitted.toml").to_dict()["concentration"]["A"]
    assert again[-1] == approx(6 * np.exp(-2), rel=1e-4)


def test_a_new_parameter_keeps_its_dimension_when_set():
    with pytest.raises(InputError, match="kinetics.parameters.k: '2 g/L' has the wrong unit"):
        sbr_idaes.run(fading("1 1/h", {}), {"kinetics.parameters.k": "2 g/L"})


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"parameters.mu_h": 3}, "parameters: unknown parameter 'mu_h'. Did you mean 'mu_H'"),
        ({"parameters.k_PRE": None, "parameters.kPRE": 1}, "'kPRE'. Did you mean 'k_PRE'"),
        ({"parameters.i_P": None}, "growth_of_autotrophs.stoichiometry.S_PO4: unknown name 'i_P'"),
        ({"parameters.Y_M": -0.4}, "parameters.Y_M: it cannot be negative"),
        ({"parameters.k_PRE": "1 m3/gg"}, "parameters.k_PRE: 'm3/gg' is not a known unit"),
        ({"parameters.anoxic": 1}, "parameters: 'anoxic' is already a definition of the library"),
        ({"parameters.k_N": 1, "definitions.death": "k_N"}, "parameters.k_N: this name is kept"),
        ({"soluble": ["S_M", "S_PO4", "S_S"]}, "soluble: 'S_S' is already a component of the library"),
        ({"soluble": ["S_M", "S_PO4", "X_MeP"]}, "particulate: 'X_MeP' is already in kinetics.soluble"),
        ({"definitions.aerobic": 1}, "definitions: 'aerobic' is already a definition"),
        ({"measures.K_S": "S_M"}, "measures: 'K_S' is already a parameter"),
        ({"measures.COD": None, "measures.TN": None}, "measures: say what the new .* to COD and TN"),
        ({"measures.TSS": None}, r'add to TSS. Write TSS = "TSS \+ X_MeOH"'),
        ({"measures.COD": "S_M"}, r'measures.COD: .* as in COD = "COD \+ S_M"'),
        ({"measures.TSS": "TSS + X_MeP"}, "measures.TSS: it leaves out the new solid X_MeOH"),
        ({"processes.decay_of_autotrophs.rate": "b_A"}, "decay_of_autotrophs.rate: .* cannot be replaced"),
        ({"processes.ammonification.stoichiometry.S_NH": 2}, "stoichiometry.S_NH: .* cannot be replaced"),
        ({"processes.amonification.stoichiometry.S_M": 2}, "Did you mean 'ammonification'.* needs a rate"),
        ({"processes.release.stoichiometry.S_Me": 2}, "release.stoichiometry: unknown component 'S_Me'"),
        ({"processes.release.rate": "X_S ^ 2"}, "release.rate: .* is not arithmetic"),
        ({"temperature_coefficients.Y_M": 1.1}, "temperature_coefficients.Y_M: it is in .*stoichiometry"),
        ({"oxygen": "S_M"}, "oxygen: the library model already has S_O"),
        ({"solubles": ["A"]}, "solubles: unknown key 'solubles'. Did you mean 'soluble'"),
        ({"soluble": "S_M"}, "soluble: should be a valid list"),
        ({"library": "watertap:asm1"}, "soluble: WaterTAP's packages cannot be extended"),
    ],
)
def test_a_faulty_extension_is_refused_by_its_key(changes, message):
    with pytest.raises(InputError, match=message) as refusal:
        read_kinetics(with_overrides(dosed(Units()), changes), Units())
    assert str(refusal.value).startswith("kinetics.")


@pytest.mark.parametrize(
    "extension, message",
    [
        (["A"], "extension: give a table"),
        ({"parameters": {"k": 1}}, "extension.parameters: give it to load as the argument"),
        ({"alkalinity": "S"}, "kinetics.alkalinity: unknown added soluble component 'S'"),
        ({"particulate": ["P"], "measures": {"TSS": "P"}}, "TSS: the library model has no TSS .* with X"),
    ],
)
def test_load_refuses_a_faulty_extension(extension, message):
    with pytest.raises(InputError, match=message):
        library.load("monod", extension=extension)


def test_an_extension_leaves_its_table_and_the_library_as_they_were():
    table = dosed(Units())
    before, plain = copy.deepcopy(table), library.load("asm1")
    read_kinetics(table, Units())
    after = library.load("asm1")
    assert table == before
    assert vars(after) == vars(plain)
