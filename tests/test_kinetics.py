"""The library's models and users' matrices, as IDAES packages."""

import idaes.core.solvers  # noqa: F401  Its solvers must be registered before a test copies the registry.
import pyomo.environ as pyo
import pytest
import reference
from building import flowsheet, grams, packages, solved
from idaes.core.util.initialization import propagate_state
from idaes.core.util.model_statistics import degrees_of_freedom
from idaes.models.unit_models import CSTR, Feed, Mixer, MomentumMixingType, Product, Separator
from pyomo.network import Arc
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

import sbr_idaes
from sbr_idaes import InputError, Units, library
from sbr_idaes.kinetics.expression import evaluate


def net_rates(kinetics, temperature=20, **concentrations):
    """Each component's rate of formation, in the matrix's own units."""
    values = dict.fromkeys(kinetics.components, 0.0) | concentrations | {"temperature": temperature}
    values |= {name: parameter.value for name, parameter in kinetics.parameters.items()}
    return {
        j: sum(
            evaluate(p.stoichiometry.get(j, 0.0), values) * evaluate(p.rate, values)
            for p in kinetics.processes.values()
        )
        for j in kinetics.components
    }


PUTIDA, MARCESCENS = 1.395 * 40 / (47.101 + 40 + 1600 / 51), 0.493 * 40 / (29.128 + 40 + 1600 / 35.605)
UPTAKE = 0.308 * 0.2**0.71
LOBO = 0.08 * 6 / 8 * 0.03 / 0.04 * 0.6 / 0.8


@pytest.mark.parametrize(
    ("name", "at", "expected"),
    [
        ("monod", {"S": 7.4, "X": 2}, {"X": 0.304, "S": -0.304 / 0.48}),
        ("moser", {"S": 14.8, "X": 1}, {"X": 0.304 * 0.8, "S": -0.304 * 0.8 / 0.48}),
        ("andrews", {"S": 40, "X": 1}, {"X": PUTIDA, "S": -PUTIDA / 0.286}),
        (
            "ko",
            {"phenol": 40, "putida": 1, "marcescens": 1},
            {"putida": PUTIDA, "marcescens": MARCESCENS, "phenol": -PUTIDA / 0.286 - MARCESCENS / 0.26},
        ),
        (
            "wang",
            {"phenol": 60, "glucose": 30, "biomass": 5},
            reference.wang().table(reference.wang().rates(60, 30, 5)),
        ),
        ("power-law", {"S": 0.2, "X": 1}, {"S": -UPTAKE, "X": 1.03 * (UPTAKE - 0.012)}),
        (
            "lobo",
            {"S_S": 6, "S_NH": 0.03, "S_O": 0.6, "X": 1},
            {
                "X": LOBO - 0.008,
                "S_S": -LOBO / 0.53,
                "S_P": 0.2 * 0.008,
                "S_O": -LOBO * 0.47 / 0.53 - 0.8 * 0.008,
                "S_NH": -0.07 * LOBO + (0.07 - 0.2 * 0.06) * 0.008,
            },
        ),
    ],
)
def test_published_rate_laws(name, at, expected):
    assert net_rates(library.load(name), **at) == approx(expected)


def test_wangs_two_forms_differ_only_in_a_mixture():
    uncompetitive, competitive = library.load("wang"), library.load("wang-competitive", {"K_3": 2, "K_4": 3})
    for alone in {"phenol": 60}, {"glucose": 30}:
        assert net_rates(competitive, biomass=1, **alone) == approx(
            net_rates(uncompetitive, biomass=1, **alone)
        )
    mixed = net_rates(competitive, phenol=60, glucose=30, biomass=1)
    assert -0.768 * mixed["phenol"] == approx(0.897 * 60 / (12.204 + 60 + 3600 / 203.678 + 2 * 30))
    assert -0.44 * mixed["glucose"] == approx(0.84 * 30 / (29.84 + 30 + 3 * 60))


@pytest.mark.parametrize("name", library.names())
def test_library_model_is_a_sound_package(name):
    m = flowsheet(name)
    kinetics = m.fs.props.config.kinetics
    assert kinetics.description and kinetics.source
    assert all(variable.fixed for variable in m.fs.rxns.parameter.values())
    assert list(m.fs.rxns.parameter) == list(kinetics.parameters)
    assert net_rates(kinetics) == dict.fromkeys(kinetics.components, 0)
    m.fs.tank = CSTR(**packages(m))
    assert_units_consistent(m)


def test_overrides_are_converted_to_the_models_units():
    daily = library.load("power-law", {"k": 4.8, "S_ref": 500, "m": "0.5 1/min"}, units=Units(time="d"))
    assert [daily.parameters[name].value for name in ("k", "S_ref", "m")] == approx([0.2, 0.5, 30])


def test_temperature_coefficient():
    warm = library.load("monod", temperature_coefficients={"mu_m": 1.07}, reference_temperature=15)
    assert net_rates(warm, temperature=25, S=7.4, X=2)["X"] == approx(0.304 * 1.07**10)


def test_own_matrix_with_temperature_and_a_coefficient_that_varies():
    """First-order loss of A at 0.1 × 2 per hour halves it in 5 h, and each gram makes A / 100 of B."""
    process = {"rate": "k * 2**((temperature - 20) / 10) * A", "stoichiometry": {"A": -1, "B": "A / 100"}}
    kinetics = {"soluble": ["A", "B"], "parameters": {"k": "2.4 1/d"}, "processes": {"loss": process}}
    feed = {"flow": 1, "temperature": "86 °F", "concentration": {"A": 100}}
    assert solved(kinetics=kinetics, feed=feed, stage=[{"volume": 5}])["effluent"] == approx(
        {"A": 50, "B": 25}
    )


def matrix(rate="k * S * X", stoichiometry=None, **keys):
    process = {"rate": rate, "stoichiometry": stoichiometry or {"X": 1}}
    return {"soluble": ["S"], "biomass": ["X"], "parameters": {"k": 1}, "processes": {"p": process}} | keys


DOUBLING = {"d0": "S + S"} | {f"d{k}": f"d{k - 1} + d{k - 1}" for k in range(1, 60)}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (matrix("K * S"), "processes.p.rate: unknown name 'K'. Did you mean 'k'"),
        (matrix(stoichiometry={"x": 1}), "stoichiometry: unknown component 'x'. Did you mean 'X'"),
        (matrix(stoichiometry={"S": "-1 / k"}, parameters={"k": 0}), "stoichiometry.S: .*parameters.k = 0"),
        (matrix(parameters={"k": -1}), "p.rate: the rate is always negative.*parameters.k = -1"),
        (matrix("S / (k + S)", parameters={"k": -5}), "divides by zero.*parameters.k = -5"),
        (matrix(parameters={"k": float("nan")}), "parameters.k: should be a finite number"),
        (matrix(parameters={"k": 1, "S": 2}), "parameters: 'S' is already in kinetics.soluble"),
        (matrix(soluble=["S", "NH4-N"]), "soluble: 'NH4-N' cannot be a name"),
        (matrix(oxygen="X"), "kinetics.oxygen: unknown soluble component"),
        (matrix(definitions={"a": "b", "b": "S"}), "definitions.a: unknown name 'b'"),
        (matrix(definitions=DOUBLING), "definitions.d\\d+: .* more than 3000 terms"),
        (matrix("sqrt(" * 30 + "S" + ")" * 30), "p.rate: powers, roots and divisors are nested"),
        (
            matrix(stoichiometry={"S": "-k"}, temperature_coefficients={"k": 1.02}),
            "temperature_coefficients.k: .* only rates",
        ),
        (matrix(processes={}), "kinetics.processes: at least one"),
    ],
)
def test_bad_matrix_is_refused_by_place(table, message):
    with pytest.raises(InputError, match=message):
        sbr_idaes.Kinetics(table)


@pytest.fixture
def idaes_solver(monkeypatch):
    """`use_as_idaes_solver`, for one test."""
    for registry in "_cls", "_doc":
        monkeypatch.setattr(pyo.SolverFactory, registry, dict(getattr(pyo.SolverFactory, registry)))
    sbr_idaes.use_as_idaes_solver()


@pytest.mark.slow
def test_packages_work_in_stock_idaes_units(idaes_solver):
    """Two feeds, mixed, through a CSTR whose outlet is split."""
    m = flowsheet("monod")
    fs, liquid = m.fs, {"property_package": m.fs.props}
    fs.strong, fs.weak, fs.product = Feed(**liquid), Feed(**liquid), Product(**liquid)
    fs.mixer = Mixer(momentum_mixing_type=MomentumMixingType.none, **liquid)
    fs.tank, fs.splitter = CSTR(**packages(m)), Separator(**liquid)
    links = [
        (fs.strong.outlet, fs.mixer.inlet_1),
        (fs.weak.outlet, fs.mixer.inlet_2),
        (fs.mixer.outlet, fs.tank.inlet),
        (fs.tank.outlet, fs.splitter.inlet),
        (fs.splitter.outlet_1, fs.product.inlet),
    ]
    fs.link = Arc(range(len(links)), rule=lambda _, k: {"source": links[k][0], "destination": links[k][1]})
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    sbr_idaes.fix_feed(fs.strong, {"S": 900}, flow=1, temperature=30)
    sbr_idaes.fix_feed(fs.weak, {"S": 100, "X": 40}, flow=3, temperature=10)
    fs.mixer.outlet.pressure.fix(101325)
    fs.tank.volume.fix(10)
    fs.splitter.split_fraction[0, "outlet_1"].fix(0.25)
    assert degrees_of_freedom(m) == 0
    assert_units_consistent(m)

    for link, unit in zip(
        fs.link.values(), (fs.weak, fs.mixer, fs.tank, fs.splitter, fs.product), strict=True
    ):
        propagate_state(link)
        unit.default_initializer().initialize(unit)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    feed = {"flow": 4, "concentration": {"S": 300, "X": 30}}
    _, effluent, _ = reference.stage_steady_state(reference.monod(), feed, [{"volume": 10}], {})
    assert list(grams(fs.product.inlet).values()) == approx(effluent, rel=1e-6)
    assert fs.product.inlet.flow_vol[0].value * 3600 == approx(1)
    assert fs.product.inlet.temperature[0].value == approx(288.15)
