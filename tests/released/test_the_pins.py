"""The comparisons themselves: they see what breaks a program, and let additions pass."""

import copy

import pytest

from .compare import breaks
from .interface import parameters_of, unbound
from .snapshots import load


def changed(name, path, change):
    """The breaks that one change to a snapshot causes. None removes the entry."""
    old = load(name)
    holder = new = copy.deepcopy(old)
    *parents, key = (int(part) if part.isdigit() else part for part in path.split("/"))
    for part in parents:
        holder = holder[part]
    if change is None:
        del holder[key]
    else:
        holder[key] = change(holder[key])
    return breaks(old, new)


@pytest.mark.parametrize(
    "name, path, change",
    [
        ("asm1", "result/effluent/S_NH", lambda x: 1.001 * x),
        ("asm1", "result/sbr/phase/aerate/kla", lambda x: 24 * x),
        ("asm1", "result/error", None),
        ("asm1", "result/verdict", lambda x: [x]),
        ("asm1", "result/stable", int),
        ("asm1", "frames/figures", None),
        ("asm1", "frames/streams/data/0", None),
        ("asm1", "frames/profile/columns/3", str.lower),
        ("asm1", "frames/profile/data", lambda rows: [[*row[:-1], 1.1 * row[-1]] for row in rows]),
        ("asm1", "files/0", None),
        ("coexistence", "result/states/0/stable", lambda x: not x),
        ("harder-two-stage", "result/objective", lambda x: 1.001 * x),
        ("storer-1", "result/peak_time/S", lambda x: 1.1 * x),
        ("wang-fit", "result/parameters/K_3", lambda x: 1.01 * x),
        ("wang-figure-7-2", "result/branches/0/stable", lambda flags: [not flag for flag in flags]),
        ("wang-figure-7-2", "result/branches/0/start/phenol", None),
        ("wang-figure-7-4", "result/boundaries/0/y", lambda ys: [1.1 * y for y in ys]),
        ("saved-sbr", "result/fs.sbr/volume/fixed/None", lambda x: not x),
    ],
)
def test_a_break_is_seen(name, path, change):
    assert changed(name, path, change)


@pytest.mark.parametrize(
    "name, path, change",
    [
        ("asm1", "result/effluent", lambda table: table | {"TP": 1.0}),
        ("asm1", "result/warnings", lambda _: ["A new warning."]),
        ("asm1", "result/error", lambda x: x / 7),
        ("asm1", "frames/streams/data", lambda rows: [["TP", "g/m3", 1, 1, 1, 1], *rows]),
        ("coexistence", "result/states", lambda states: states[::-1]),
        ("wang-figure-7-2", "result/branches", lambda branches: branches[::-1]),
    ],
)
def test_an_addition_or_an_accident_is_no_break(name, path, change):
    assert changed(name, path, change) == []


@pytest.mark.parametrize(
    "new, binds",
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b=1, *, c=2, e: 0, False),
    ],
)
def test_a_signature_may_only_grow(new, binds):
    assert (not list(unbound(parameters_of(lambda a, b=1, *, c=2: 0), parameters_of(new)))) == binds
