"""The command line, and the files that it writes."""

import json
import re
from html.parser import HTMLParser

import pandas as pd
import pytest
from pytest import approx

import sbr_idaes
from sbr_idaes.cases import reader

QUICK = "harder-chemostat"


@pytest.mark.slow
def test_default_output_is_tables_with_units_and_a_verdict(cli):
    done = cli("run", "wang-c2")
    assert (done.exit_code, done.stderr) == (0, "")
    assert re.search(r"phenol +g/m3 +102.3 ", done.stdout)
    assert done.stdout.splitlines()[-1].startswith("Stable cycle")
    assert len(done.stdout.splitlines()) < 40


def test_json_with_settings_is_what_python_gets(cli):
    done = cli("run", QUICK, "--json", "--set", "feed.flow=12 L/d", "--set", "stage.reactor.volume=5")
    found = json.loads(done.stdout)
    assert found == sbr_idaes.run(QUICK, {"feed.flow": "12 L/d", "stage.reactor.volume": 5}).to_dict()
    assert found["stages"][0]["retention_time"] == approx(10)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_out_writes_data_plots_and_one_page(cli, tmp_path):
    done = cli("run", "wang-c2", "--json", "--out", "new/results")
    folder, found = tmp_path / "new/results", json.loads(done.stdout)
    names = {"result.json", "report.html", "profile.csv", "profile.png", "streams.csv", "figures.csv"}
    assert {path.name for path in folder.iterdir()} == names | {"report.xlsx", "overview.png"}
    assert json.loads((folder / "result.json").read_text()) == found
    profile = pd.read_csv(folder / "profile.csv")
    assert profile["phenol (g/m3)"].iloc[[0, -1]].tolist() == approx([found["start"]["phenol"]] * 2)
    assert (profile["time (h)"].max(), profile["volume (L)"].min()) == approx((1.226, 2))
    assert (folder / "profile.png").read_bytes().startswith(b"\x89PNG")
    page = Page(folder / "report.html")
    assert found["verdict"] in page.text
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 2


@pytest.mark.slow
def test_users_text_stays_text(cli, tmp_path):
    title, name = "<i>Pilot</i> & [bold]co[/] at $\\frac{$ 試験", "=1+1 <b> $x^$"
    settings = f"title='{title}'", f"sbr.phase.fill.name='{name}'", "sbr.tanks=2"
    done = cli("run", "wang-c2", *(part for setting in settings for part in ("--set", setting)), "--out", ".")
    assert done.exit_code == 0 and title in done.stdout
    page = Page(tmp_path / "report.html")
    assert title in page.text and not page.tags & {"i", "b"}
    assert pd.read_csv(tmp_path / "profile.csv")["phase"][0] == f"'{name}"
    figure = sbr_idaes.run("wang-c2", {"sbr.phase.fill.name": name, "sbr.tanks": 2}).plot("schedule")
    (label,) = (text for text in figure.axes[0].get_legend().get_texts() if text.get_text() == name)
    assert not label.get_parse_math()


@pytest.mark.slow
def test_control_characters_do_not_reach_the_terminal(cli):
    assert "a [2Jb" in cli("run", QUICK, "--set", r'title="a\u001b[2Jb"').stdout


@pytest.mark.parametrize(
    "saved",
    [
        pytest.param(lambda text: text.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(lambda text: text.replace("\n", "\r\n").encode(), id="Windows line ends"),
        pytest.param(lambda text: text.replace("\n", "\r\n").encode("utf-16"), id="UTF-16"),
        pytest.param(lambda text: text.encode("cp1252"), id="Windows-1252"),
        pytest.param(lambda text: text.replace(" = ", "\u00a0= ").encode(), id="no-break spaces"),
    ],
)
def test_a_case_reads_the_same_however_it_was_saved(cli, tmp_path, saved):
    text = reader.find(QUICK).read_text().replace("vanillin", "vanillin at 20 °C")
    (tmp_path / "clean.toml").write_bytes(text.encode())
    (tmp_path / "saved.toml").write_bytes(saved(text))
    found = json.loads(cli("run", "saved.toml", "--json").stdout)
    assert found == json.loads(cli("run", "clean.toml", "--json").stdout) and found["title"].endswith("°C")


def test_list_names_cases_and_kinetics(cli):
    listed = dict(re.findall(r"^  (\S+) +(\S.*)$", cli("list").stdout, re.MULTILINE))
    cases = [
        f"{work}{k}"
        for work, count in (("ko-sbr", 4), ("wang-c", 5), ("storer-", 6))
        for k in range(1, count + 1)
    ]
    assert {*cases, "lobo", "harder-staging", *sbr_idaes.library.names()} <= set(listed)


@pytest.mark.slow
def test_new_writes_a_commented_case_that_runs_and_never_overwrites(cli, tmp_path):
    assert cli("new", "plant").exit_code == 0
    assert (tmp_path / "plant.toml").read_text().count("#") > 10
    assert "Nothing washes out" in cli("run", "plant.toml").stdout
    (tmp_path / "plant.toml").write_text("edited")
    again = cli("new", "plant.toml")
    assert (again.exit_code, (tmp_path / "plant.toml").read_text()) == (2, "edited")
    assert "plant.toml: not written" in again.stderr


def test_new_copies_a_bundled_case(cli, tmp_path):
    cli("new", "mine", "--from", "lobo")
    assert (tmp_path / "mine.toml").read_bytes() == reader.find("lobo").read_bytes()


HELP = """
import sys
from sbr_idaes.cli import main
for arguments in ["--help"], ["run", "--help"]:
    main(arguments, standalone_mode=False)
print([name for name in ("idaes", "casadi", "pandas", "matplotlib") if name in sys.modules])
"""


def test_help_does_not_import_idaes(python):
    printed = python("-c", HELP)
    assert "--set PATH=VALUE" in printed and printed.splitlines()[-1] == "[]"
