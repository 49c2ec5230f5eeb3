"""Each public function and plain class names all its arguments in its docstring."""

import inspect
import re
from pathlib import Path

import pytest
from pyomo.core.base.block import Block, BlockData

import sbr_idaes
from sbr_idaes import library, studies, validation

IN_THE_MANUAL = {"Chart", "Panel", "Series"}


def takes_arguments(item):
    """IDAES's blocks document their options in CONFIG, and errors take only a message."""
    return inspect.isfunction(item) or (
        inspect.isclass(item) and not issubclass(item, Block | BlockData | Exception)
    )


PUBLIC = {
    name: getattr(module, name)
    for module in (sbr_idaes, studies, library, validation)
    for name in module.__all__
    if takes_arguments(getattr(module, name))
}


def documented(item):
    section = inspect.getdoc(item).partition("\nArgs:\n")[2].partition("\n\n")[0]
    return re.findall(r"^    \*{0,2}(\w+): \S", section, re.MULTILINE)


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - IN_THE_MANUAL))
def test_the_args_section_lists_the_arguments_in_order(name):
    assert documented(PUBLIC[name]) == list(inspect.signature(PUBLIC[name]).parameters)


@pytest.mark.parametrize("name", sorted(IN_THE_MANUAL))
def test_the_manual_gives_the_arguments_of_a_charts_parts(name):
    page = (Path(__file__).parents[1] / "docs" / "plant-wide.md").read_text("utf-8")
    row = next(line for line in page.splitlines() if line.startswith(f"| `{name}("))
    assert [key for key in inspect.signature(PUBLIC[name]).parameters if f"`{key}`" not in row] == []
