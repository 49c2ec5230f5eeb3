"""Text as people save it: any common encoding, and any line ends."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from sbr_idaes.errors import InputError, shorten

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_opened: ContextVar[list[Path]] = ContextVar("opened")


@contextmanager
def noting_files() -> Iterator[list[Path]]:
    """Yields a list that gains each file that is read inside."""
    token = _opened.set([])
    try:
        yield _opened.get()
    finally:
        _opened.reset(token)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, refused quickly past `limit` bytes. Every file of a user's is read through here."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error}).") from None
    _opened.get([]).append(path.absolute())
    if len(content) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 1e6:g} MB.")
    return content


def decode(content: bytes, path: Path, stated: str | None = None) -> str:
    """The stated encoding, or UTF-8, UTF-16 or UTF-32, or else Windows-1252, with newlines for line ends."""
    return text_and_encoding(content, path, stated)[0]


def text_and_encoding(content: bytes, path: Path, stated: str | None = None) -> tuple[str, str]:
    if stated is not None:
        try:
            content = content.decode(stated).encode()
        except (LookupError, ValueError):
            raise InputError(f"{path}: it cannot be read in the encoding '{shorten(stated)}'.") from None
    encodings = [name for mark, name in _MARKS if content.startswith(mark)][:1] or [
        "utf-8-sig",
        "cp1252",
        "latin-1",
    ]
    if len(encodings) > 1 and content[:200].count(0) > len(content[:200]) // 4:
        encodings = ["utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
            return text, stated or encoding.removesuffix("-sig")
    raise InputError(f"{path}: this is not a text file.")
