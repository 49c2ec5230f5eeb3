"""A sweep's finished points on disk, so that an interrupted sweep resumes.

The first line holds the format and a digest of all that the answers depend on, apart from the swept
values. Each further line holds one point's values and its answer. The digest is also in the file's
name, so another case in the same folder neither reads these rows nor overwrites them.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sbr_idaes.errors import InputError

FORMAT = 1


def key_of(point: Mapping[str, Any]) -> str:
    return json.dumps(point, sort_keys=True, default=repr)


class Journal:
    """`case` is plain data. Nothing is written until a point is finished."""

    def __init__(self, folder: Path, case: Any) -> None:
        identity = json.dumps([version("sbr-idaes"), case], default=repr)
        digest = hashlib.sha256(identity.encode()).hexdigest()
        self.path = folder / f"journal-{digest[:12]}.jsonl"
        self._header = {"format": FORMAT, "case": digest}

    def finished(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each point's key with its answer. A damaged line is passed over, so its point is solved again."""
        with self._reporting("read"):
            if not self.path.exists():
                return
            with self.path.open("rb") as file:
                if not (first := file.readline()).endswith(b"\n"):
                    return
                self._check(_parsed(first))
                for entry in map(_parsed, file):
                    point, answer = entry.get("point"), entry.get("answer")
                    if isinstance(point, dict) and isinstance(answer, dict) and "status" in answer:
                        yield key_of(point), answer

    def _check(self, header: dict[str, Any]) -> None:
        if header != self._header:
            fault = (
                f"has format {header['format']!r:.20}, and this version reads format {FORMAT}"
                if header.get("format", FORMAT) != FORMAT
                else "does not belong to this case"
            )
            raise InputError(f"{self.path}: this journal {fault}. Delete it, or choose another folder.")

    def add(self, point: Mapping[str, Any], answer: Mapping[str, Any]) -> None:
        line = json.dumps({"point": point, "answer": answer}) + "\n"
        with self._reporting("written"):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as file:
                file.seek(0)
                if not file.readline().endswith(b"\n"):
                    file.truncate(0)
                    line = json.dumps(self._header) + "\n" + line
                else:
                    file.seek(-1, 2)
                    line = line if file.read(1) == b"\n" else "\n" + line  # After a kill in mid-line.
                file.write(line.encode())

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
