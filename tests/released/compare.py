"""Finds where a new snapshot breaks with a released one. Anything may be added, and nothing lost."""

from collections import defaultdict

import numpy as np

from . import tolerances
from .snapshots import GRID_FRAMES
from .tolerances import ANY_ORDER, CURVES, OFF_CURVE, PRESENT, Near, Rules


def breaks(old, new, values=True):
    """Each difference as a line of text. Without `values`, only names and kinds count."""
    names_only = Rules([], PRESENT)
    rules = tolerances.for_result(old["result"]) if values else names_only
    found = list(_Comparison(rules, _peaks(old)).of(old["result"], new["result"], ""))
    found += [f"the file {name} is gone" for name in old.get("files", []) if name not in new["files"]]
    for name, frame in old.get("frames", {}).items():
        if name not in new["frames"]:
            found.append(f"the frame {name} is gone")
        elif lost := [c for c in frame["columns"] if c not in new["frames"][name]["columns"]]:
            found.append(f"the frame {name} lacks {lost}")
        elif values:
            before, now = _records(frame), _records(new["frames"][name])
            if name in GRID_FRAMES:
                found += _off_curves(_frame_curves(before), _frame_curves(now, before[0]), f"frame {name}")
            else:
                comparison = _Comparison(tolerances.for_frames(old["result"]), _peaks({"result": before}))
                found += [f"frame {line}" for line in comparison.of(before, now, name)]
    return found


def _is_number(item):
    return isinstance(item, int | float) and not isinstance(item, bool)


def _records(frame):
    return [dict(zip(frame["columns"], row, strict=True)) for row in frame["data"]]


def _leaves(item, path=()):
    if isinstance(item, dict):
        for key, inner in item.items():
            yield from _leaves(inner, (*path, key))
    elif isinstance(item, list):
        for inner in item:
            yield from _leaves(inner, path)
    else:
        yield path, item


def _quantity(path):
    """What a figure measures: `S_NH` for `effluent/S_NH`, `waste.S_NH` and `('fill', 'S_NH')`."""
    keys = [key for key in path if key not in ("values", "None") and not key.isdigit()]
    return keys[-1].split(", ")[-1].strip("')").split(".")[-1] if keys else ""


def _peaks(snapshot):
    peaks = defaultdict(float)
    profile = _records(snapshot.get("frames", {}).get("profile", {"columns": [], "data": []}))
    profile = [{column.split(" (")[0]: cell for column, cell in row.items()} for row in profile]
    for path, item in _leaves([snapshot["result"], profile]):
        if _is_number(item):
            peaks[_quantity(path)] = max(peaks[_quantity(path)], abs(item))
    return peaks


class _Comparison:
    def __init__(self, rules, peaks):
        self.rules, self.peaks = rules, peaks

    def of(self, old, new, path):
        rule = self.rules.at(path)
        if rule is CURVES:
            yield from _curve_breaks(old, new, path)
        elif isinstance(old, dict) and isinstance(new, dict):
            for key, item in old.items():
                inner = f"{path}/{key}" if path else key
                yield from self.of(item, new[key], inner) if key in new else [f"{inner} is gone"]
        elif isinstance(old, list) and isinstance(new, list):
            yield from self._of_lists(old, new, path, rule)
        elif _is_number(old) and _is_number(new):
            peak = self.peaks[_quantity(path.split("/"))]
            if isinstance(rule, Near) and not rule.holds(old, new, peak):
                yield f"{path} was {old!r}, and is {new!r}"
        elif rule is PRESENT and old is None:
            return
        elif type(old) is not type(new) or (rule is not PRESENT and old != new):
            yield f"{path} was {old!r:.100}, and is {new!r:.100}"

    def _of_lists(self, old, new, path, rule):
        if rule is PRESENT:
            return
        if rule is ANY_ORDER:
            if path == "states" and len(old) != len(new):
                yield f"{path} had {len(old)} entries, and has {len(new)}"
            for number, entry in enumerate(old):
                yield from self._nearest(entry, new[number:] + new[:number], f"{path}/{number}")
            return
        if path.endswith("eigenvalues_imaginary"):  # Either half of a complex pair may come first.
            old, new = sorted(old), sorted(new)
        if len(old) != len(new):
            yield f"{path} had {len(old)} entries, and has {len(new)}"
            return
        for number, pair in enumerate(zip(old, new, strict=True)):
            yield from self.of(*pair, f"{path}/{number}")

    def _nearest(self, entry, candidates, path):
        fewest = None
        for candidate in candidates:
            if not (found := list(self.of(entry, candidate, path))):
                return []
            fewest = found if fewest is None or len(found) < len(fewest) else fewest
        return fewest or [f"{path} is gone"]


def _curve_breaks(old, new, path):
    """A curve is a table whose lists of numbers run along it, and whose other entries say which it is."""
    old, new = ([item] if isinstance(item, dict) else item for item in (old, new))
    lost = {"/".join(key) for key, _ in _leaves(old)} - {"/".join(key) for key, _ in _leaves(new)}
    if lost:
        return [f"{path}/{key} is gone" for key in sorted(lost)]
    along = {key for key, _ in _leaves(old) if _runs_along(old, key)}
    labels = [
        key for key, item in old[0].items() if isinstance(item, str | bool | None) or key == "washed_out"
    ]

    def curves(tables):
        found = defaultdict(lambda: defaultdict(list))
        for table in tables:
            for key, item in _leaves(table):
                if key in along:
                    found[str([table[label] for label in labels])]["/".join(key)].append(item)
        return found

    return _off_curves(curves(old), curves(new), path)


def _runs_along(tables, key):
    for item in tables:
        for part in key:
            item = item.get(part, {})
        if isinstance(item, list) and item and isinstance(item[0], int | float):
            return True
    return False


def _frame_curves(rows, released_row=None):
    """Text columns say which curve a row is on. The curves' numbering is arbitrary."""
    found = defaultdict(lambda: defaultdict(list))
    columns = [column for column in released_row or rows[0] if column not in ("branch", "curve")]
    for row in rows:
        label = str([row[column] for column in columns if isinstance(row[column], str)])
        for column in columns:
            if not isinstance(row[column], str):
                found[label][column].append(row[column])
    return found


def _off_curves(old, new, path):
    """Old points that are far from each segment of the new curve with the same label."""
    found = []
    for label, columns in old.items():
        if label not in new:
            found.append(f"{path}: the curve {label} is gone")
            continue
        names = list(columns)
        if len({len(new[label][name]) for name in names}) > 1:
            found.append(f"{path}: the curve {label} lacks some of its values")
            continue
        points, line = (
            np.nan_to_num(np.array([c[n] for n in names], float).T) for c in (columns, new[label])
        )
        everywhere = [
            np.nan_to_num(np.array([x for c in old.values() for x in c.get(n, [])], float)) for n in names
        ]
        scale = np.array([max(np.ptp(v), 0.01 * np.abs(v).max(), 1e-5) for v in everywhere])
        # Along the segment on which stability changes, either flag is right.
        flags = np.array([isinstance(columns[name][0], bool) for name in names])
        starts, ends = (line[:-1], line[1:]) if len(line) > 1 else (line, line)
        steps = (ends - starts) / scale * ~flags
        for point in points:
            offsets = (point - starts) / scale * ~flags
            share = np.clip((offsets * steps).sum(1) / np.maximum((steps**2).sum(1), 1e-300), 0, 1)
            misses = np.abs(offsets - share[:, None] * steps)
            misses[:, flags] = (
                (starts != point)[:, flags] & (ends != point)[:, flags] & (not _is_neutral(point, names))
            )
            nearest = misses[misses.max(1).argmin()]
            if nearest.max() > OFF_CURVE:
                worst = nearest.argmax()
                found.append(
                    f"{path} {label}: {names[worst]} = {point[worst]:.6g}, at {names[0]} = {point[0]:.6g}, "
                    f"is off the curve by {nearest[worst]:.1%}"
                )
    return found


def _is_neutral(point, names):
    """On the edge of stability, rounding decides the flag."""
    edges = {"multiplier": 1, "eigenvalue": 0}
    pairs = zip(names, point, strict=True)
    return any(abs(x - edge) < 1e-3 for name, x in pairs for key, edge in edges.items() if name.endswith(key))
