"""Bad input exits 2, names its key, and writes nothing."""

import pytest

from sbr_idaes.cases import reader

TEMPLATE, STAGE = "template", "harder-chemostat"
GROWTH = "kinetics.processes.growth"


def assert_refused(done, folder, words):
    assert (done.exit_code, done.stdout) == (2, "")
    assert done.stderr.startswith("Error: ") and done.stderr.count("\n") == 1
    assert words in done.stderr
    assert not (folder / "results").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "settings", "words"),
    [
        # Misspelt names.
        (TEMPLATE, "sbr.volumn=5", "sbr.volumn: unknown key 'volumn'. Did you mean 'volume'?"),
        (TEMPLATE, "sbr.phase.fill.duraton=1", "sbr.phase.fill.duraton: unknown key"),
        (TEMPLATE, "sbr.phase.fil.duration=1", "unknown name 'fil'. Did you mean 'fill'?"),
        (TEMPLATE, "feed.concentration.s=1", "feed.concentration: unknown component 's'. Did you mean 'S'?"),
        (TEMPLATE, "kinetics.parameters.KS=1", "Did you mean 'K_S'?"),
        (TEMPLATE, "study.type=stedy", "study.type: unknown study 'stedy'. Did you mean 'steady'?"),
        (STAGE, "kinetics.library=powerlaw", "kinetics.library: unknown model"),
        (STAGE, "kinetics.parameters.y=1", "Did you mean 'Y'?"),
        (STAGE, "stage.reactor.separator.recycle=1", "Did you mean 'recycle_ratio'?"),
        (STAGE, "stage.reactor.waste_from=pipe", "stage.reactor.waste_from: should be 'tank' or 'underflow'"),
        (STAGE, "stage.reactor.parameters.k=inlet.Z", "stage.reactor.parameters.k: unknown name 'inlet.Z'"),
        # Wrong units.
        (TEMPLATE, "sbr.volume=5 h", "sbr.volume: '5 h' has the wrong unit"),
        (TEMPLATE, "sbr.phase.fill.kla=5 h", "sbr.phase.fill.kla: '5 h' has the wrong unit"),
        (TEMPLATE, "feed.flow=5 m3", "feed.flow: '5 m3' has the wrong unit"),
        (TEMPLATE, "units.time=L", "units.time: 'L' is not a unit of time"),
        (STAGE, "kinetics.parameters.k=3 g/L", "kinetics.parameters.k: '3 g/L' has the wrong unit"),
        (STAGE, "stage.reactor.parameters.k=3 1/dais", "stage.reactor.parameters.k: '1/dais' is not a known"),
        # Negative, undefined and mistyped values.
        (TEMPLATE, "sbr.volume=-5", "sbr.volume: it must be above zero"),
        (TEMPLATE, "sbr.volume=nan", "sbr.volume: should be a finite number"),
        (TEMPLATE, "sbr.volume=true", "sbr.volume: should be a number"),
        (TEMPLATE, "sbr.volume=none", "sbr.volume: this key is required"),
        (TEMPLATE, "sbr.tanks=1.5", "sbr.tanks: it must be a whole number"),
        (TEMPLATE, "sbr.phase.settle.duration=-1", "sbr.phase.settle.duration: it must be zero or more"),
        (
            TEMPLATE,
            "sbr.phase.aerate.oxygen_setpoint=9",
            "sbr.phase.aerate.oxygen_setpoint: it must be below",
        ),
        (TEMPLATE, "feed.concentration.S=-1", "feed.concentration.S: a concentration cannot be -1"),
        (TEMPLATE, "feed.concentration.S=nan", "feed.concentration.S: should be a finite number"),
        (TEMPLATE, "feed.flow=inf", "feed.flow: should be a finite number"),
        (TEMPLATE, "feed.temperature=293", "feed.temperature: 293 is outside"),
        (TEMPLATE, "kinetics.parameters.K_S=-20", "kinetics.parameters.K_S = -20"),
        (TEMPLATE, "kinetics.parameters.Y=0", "kinetics.parameters.Y = 0"),
        (TEMPLATE, "kinetics.parameters.Y=-0.6", "kinetics.parameters.Y"),
        (STAGE, "kinetics.parameters.m=-1", "kinetics.parameters.m: it cannot be -1"),
        (STAGE, "stage.reactor.parameters.m=-1", "stage.reactor.parameters.m: it cannot be -1"),
        (STAGE, "stage.reactor.parameters.m=-2 * inlet.S", "stage.reactor.parameters.m: it cannot be"),
        ("storer-2", "stage.reactor.parameters.Y=0", "stage.reactor.parameters.Y: it cannot be 0"),
        ("wang-c2", "kinetics.parameters.K_I=0", "kinetics.parameters.K_I = 0"),
        (STAGE, "stage.reactor.parameters.S_ref=0", "stage.reactor.parameters.S_ref: it cannot be 0"),
        # Cycles that cannot run.
        (TEMPLATE, "sbr.phase.fill.fill=0.9", "sbr.phase: the phases' 'fill' shares must sum to 1, not 0.9"),
        (TEMPLATE, "sbr.phase.settle.draw=0.5", "'draw' shares must sum to 1, not 1.5"),
        (
            TEMPLATE,
            "sbr.srt=10 h",
            "sbr.srt: a sludge age of 10 h wastes 0.6 of the volume per cycle, more than",
        ),
        (TEMPLATE, "sbr.volume=200", "sbr.volume: the tank is drawn dry"),
        ("wang-c2", "sbr.exchange_ratio=1", "sbr.exchange_ratio: the tank is drawn dry"),
        ("wang-c3", "sbr.exchange_ratio=1.2", "sbr.exchange_ratio: the tank is drawn dry"),
        (TEMPLATE, "sbr.exchange_ratio=0.3", "sbr.exchange_ratio: give either this or feed.flow"),
        ("wang-c2", "sbr.srt=100", "sbr.srt: no phase wastes"),
        ("wang-c2", "sbr.phase.react.kla=5", "sbr.phase.react.kla: the kinetics have no oxygen"),
        (TEMPLATE, "sbr.srt=none; sbr.carryover=0", "sbr.srt: debris can never leave"),
        # Expressions.
        (TEMPLATE, f"{GROWTH}.rate=max(S, 0)", f"{GROWTH}.rate: 'max(S, 0)' is not arithmetic"),
        pytest.param(
            TEMPLATE, f"{GROWTH}.rate={'(' * 999}S{')' * 999}", "rate: the expression is nested", id="nested"
        ),
        # Stages.
        (STAGE, "stage.reactor.waste_fraction=1.2", "stage.reactor.waste_fraction: 1.2 is not a fraction"),
        (STAGE, "stage.reactor.separator.carryover=-0.1", "stage.reactor.separator.carryover: -0.1 is not a"),
        (STAGE, "stage.reactor.separator.recycle_ratio=0", "separator.recycle_ratio: it must be above zero"),
        (STAGE, "stage.reactor.solids=2", "stage.reactor.solids: give either this or waste_fraction"),
        ("storer-2", "stage.reactor.solids=200", "stage.reactor.solids: wasting sets the solids only if"),
        (STAGE, "feed.flow=none", "feed.flow: continuous stages need it"),
        (
            STAGE,
            "kinetics.parameters.m=0; stage.reactor.waste_fraction=0; stage.reactor.separator.carryover=0",
            "stage.reactor.waste_fraction: X can never leave the plant and never decays",
        ),
        (
            "harder-two-stage",
            "stage.first.solids=none; stage.first.waste_fraction=1; stage.first.waste_liquor=lost",
            "stage.first.waste_fraction: all the flow is wasted",
        ),
        (STAGE, "batch.volume=1", "exactly one of [sbr], [[stage]] and [batch]"),
        # Transients.
        ("storer-2", "study.times=[2, 1]", "study.times: times must rise"),
        ("storer-2", "study.times=[]", "study.times: give 1 to"),
        ("storer-2", "study.start=stedy", "study.start: give a table"),
        ("storer-2", "study.start.X=-1", "study.start.X: a concentration cannot be -1"),
        ("storer-2", "study.step=[{time = 1, flow = -1}]", "the values of feed.flow: -1 is outside"),
        ("storer-2", "study.step=[{time = 1}]", "study.step: give a flow"),
        (
            "storer-2",
            "study.step=none; study.feed={time = [0, 1], flow = [1]}",
            "feed.flow: give one value for",
        ),
        ("wang-c3", "study.cycles=none; study.times=[1e9]", "study.times: that is 8.16e+08 cycles"),
        ("harder-batch", "study.type=steady", "study.type: a [batch] has no steady state"),
        ("harder-staging", "most_stages=1", "most_stages: should be greater than or equal to 2"),
        (TEMPLATE, "sbr.volume", "--set sbr.volume: write it as PATH=VALUE"),
    ],
)
def test_bad_setting(cli, tmp_path, case, settings, words):
    arguments = [part for setting in settings.split("; ") for part in ("--set", setting)]
    assert_refused(cli("run", case, *arguments, "--out", "results"), tmp_path, words)


CLEAN = reader.find("wang-c2").read_bytes()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        pytest.param(b"", "kinetics: this key is required", id="empty"),
        pytest.param(CLEAN.replace(b"= 102.3", b"= 102,3"), "phenol = 102,3", id="decimal comma"),
        pytest.param(CLEAN.replace(b'"wang"', "“wang”".encode()), "straight quotes", id="curly quotes"),
        pytest.param(
            CLEAN.replace(b"Phenol", "Фенол".encode("cp1251")), "line 3 is in an unknown", id="code page"
        ),
        pytest.param(CLEAN + b"[sbr]\n", "case.toml: this is not valid TOML", id="table twice"),
        pytest.param(b"a = [1,\n", "case.toml: this is not valid TOML", id="cut short"),
        pytest.param(b"a = " + b"[" * 5000 + b"]" * 5000, "nested more than", id="nested"),
        pytest.param(bytes(range(256)), "case.toml: this is not a text file", id="binary"),
        pytest.param(b"#" * 2_000_001, "larger than the limit", id="huge"),
        pytest.param(b"format = 2\n" + CLEAN, "format: should be less than or equal to 1", id="later format"),
    ],
)
def test_bad_file(cli, tmp_path, content, words):
    (tmp_path / "case.toml").write_bytes(content)
    assert_refused(cli("run", "case.toml", "--out", "results"), tmp_path, words)


@pytest.mark.parametrize(
    ("case", "words"), [("plant.toml", "no such file"), ("wang-2", "Did you mean 'wang-c2'?")]
)
def test_missing_case(cli, tmp_path, case, words):
    assert_refused(cli("run", case), tmp_path, words)


def test_out_that_is_a_file(cli, tmp_path):
    (tmp_path / "taken").write_text("mine")
    assert_refused(cli("run", STAGE, "--out", "taken"), tmp_path, "--out taken:")
    assert (tmp_path / "taken").read_text() == "mine"


@pytest.mark.slow
def test_a_failed_solve_exits_3_and_says_what_to_try(cli, tmp_path):
    runaway = (
        f"{GROWTH}.rate=X**2",
        f"{GROWTH}.stoichiometry={{X = 1}}",
        "study={type = 'transient', start = {X = 9}, cycles = 2}",
    )
    done = cli(
        "run", TEMPLATE, *(part for setting in runaway for part in ("--set", setting)), "--out", "results"
    )
    assert (done.exit_code, done.stdout) == (3, "")
    assert "Check that the rate laws stay finite" in done.stderr and not (tmp_path / "results").exists()
