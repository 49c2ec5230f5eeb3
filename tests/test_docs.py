"""Every snippet of the manual runs, and every link leads somewhere."""

import re
import runpy
import shlex
import sys
import tomllib
from pathlib import Path
from types import ModuleType

import pytest

import sbr_idaes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r'^```(python|toml|sh|csv)(?: title="([^",]+)(, continued)?")?\n(.*?)^```', re.MULTILINE | re.DOTALL
)


def relative(path):
    return path.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=relative)
def test_snippets_run(page, cli, monkeypatch):
    """A page's blocks run in order, in one folder. A block with a title is saved under that name."""
    module = ModuleType("snippets")  # IDAES puts the class of a new unit in its module.
    monkeypatch.setitem(sys.modules, "snippets", module)
    names = vars(module)
    for language, title, is_continued, code in BLOCK.findall(page.read_text("utf-8")):
        if title:
            before = Path(title).read_text("utf-8") if is_continued else ""
            Path(title).write_text(before + code, "utf-8")
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("sbr-idaes"):
                    done = cli(*shlex.split(line, comments=True)[1:])
                    assert done.exit_code == 0, f"{line}\n{done.output}"
        elif language == "toml":
            tables = tomllib.loads(code)
            if "kinetics" in tables and {"sbr", "stage", "unit", "batch"} & set(tables):
                Path("snippet.toml").write_text(code, "utf-8")
                assert sbr_idaes.run("snippet.toml").verdict


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=relative)
def test_examples_run(example, cli, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert "Stable" in capsys.readouterr().out


def test_the_api_reference_holds_every_public_name():
    listed = re.findall(r"^::: \S+?(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    blocks = {name.removesuffix("Data") + ending for name in listed for ending in ("", "Block", "Data")}
    assert set(sbr_idaes.__all__) - blocks == {"library"}
