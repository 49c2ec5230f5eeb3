"""A sweep's finished points on disk, so that an interrupted sweep resumes.

The first line holds the format and a digest of all that the answers depend on, apart from the swept
values. Each further line holds one point's values and its answer. The digest is also in the file's
name, so another case in the same folder neither reads these rows nor overwrites them.

A journal outlives the version that began it, so each line names its own. It is only ever appended to.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sbr_idaes.errors import InputError, shorten
from sbr_idaes.results.result import listed
from sbr_idaes.studies.sweep.report import SOLVED

FORMAT = 1

_FIRST_VERSION = "0.1.0"
"""It put its number in the digest and not in the lines. So every digest holds this, whatever the version."""


def key_of(point: Mapping[str, object]) -> str:
    return json.dumps(point, sort_keys=True, default=repr)


class Journal:
    """`case` is plain data. Nothing is written until a point is finished."""

    def __init__(self, folder: Path, case: object) -> None:
        digest = hashlib.sha256(json.dumps([_FIRST_VERSION, case], default=repr).encode()).hexdigest()
        self.path = folder / f"journal-{digest[:12]}.jsonl"
        self._header = {"format": FORMAT, "case": digest}
        self._version = version("sbr-idaes")
        self._found = 0
        self._other_versions: dict[str, str] = {}
        """The version that solved a point, by the point's key, where that is not this one."""
        self._their_columns: set[str] = set()

    def finished(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each point's key with its answer. A damaged line is passed over, so its point is solved again."""
        with self._reporting("read"):
            if not self.path.exists():
                return
            with self.path.open("rb") as file:
                self._rest_of_header(file.readline())
                for entry in map(_parsed, file):
                    point, answer = entry.get("point"), entry.get("answer")
                    if isinstance(point, dict) and isinstance(answer, dict) and "status" in answer:
                        self._found += 1
                        if (solver := str(entry.get("version", _FIRST_VERSION))) != self._version:
                            self._other_versions[key_of(point)] = solver
                            self._their_columns.update(answer)
                        yield key_of(point), answer

    def add(self, point: Mapping[str, object], answer: Mapping[str, object]) -> None:
        line = json.dumps({"point": point, "answer": answer, "version": self._version}) + "\n"
        with self._reporting("written"):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as file:
                file.seek(0)
                if not (lead := self._rest_of_header(file.readline())):
                    file.seek(-1, 2)
                    lead = b"" if file.read(1) == b"\n" else b"\n"  # After a kill in mid-line.
                file.write(lead + line.encode())

    def warnings(self, rows: Sequence[Mapping[str, object]], swept: Sequence[str]) -> list[str]:
        """What a user should know of a finished sweep's `rows`, whose inputs are the columns `swept`."""
        return [*self._of_other_versions(rows, swept), *self._of_other_cases()]

    def _of_other_versions(self, rows: Sequence[Mapping[str, object]], swept: Sequence[str]) -> Iterator[str]:
        solvers = [self._other_versions.get(key_of({name: row[name] for name in swept})) for row in rows]
        if not (others := [solver for solver in solvers if solver]):
            return
        filled = {column: None for row in rows for column, cell in row.items() if cell is not None}
        known = {"point", *swept, *self._their_columns}
        lacking = [column for column in filled if column not in known]
        any_solved = any(
            solver and row["status"] == SOLVED for solver, row in zip(solvers, rows, strict=True)
        )
        gaps = f" Their rows have no {shorten(listed(lacking), 200)}." if lacking and any_solved else ""
        yield (
            f"{len(others)} of {len(rows)} points are as version {shorten(listed(sorted(set(others))))} left "
            f"them, and this is {self._version}.{gaps} Delete {self.path} to solve them again."
        )

    def _of_other_cases(self) -> Iterator[str]:
        others = sorted(path.name for path in self.path.parent.glob("journal-*.jsonl") if path != self.path)
        if others and not self._found:
            yield (
                f"No point was resumed: the case differs from that of {shorten(listed(others), 200)}, "
                f"which {'stays' if len(others) == 1 else 'stay'} in {self.path.parent}."
            )

    def _rest_of_header(self, first_line: bytes) -> bytes:
        """What the file lacks of its first line, if it is new or was cut short. Any other is refused."""
        own = json.dumps(self._header).encode() + b"\n"
        if own.startswith(first_line):
            return own.removeprefix(first_line)
        header = _parsed(first_line)
        if self._header.items() <= header.items():
            return b""
        fault = (
            f"has format {header['format']!r:.20}, and this version reads format {FORMAT}"
            if header.get("format", FORMAT) != FORMAT
            else "does not belong to this case"
        )
        raise InputError(f"{self.path}: this journal {fault}. Delete it, or choose another folder.")

    @contextmanager
    def _reporting(self, done: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.path}: the journal cannot be {done} ({error.strerror}).") from None


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
