"""Bytes to text: the one place that decides a file's encoding."""

import codecs
from pathlib import Path

MAX_TEXT_BYTES = 4 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, most_bytes: int) -> None:
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file.")
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(
            f"{path}: the file has {size / 2**20:,.1f} MiB, and the limit is {most_bytes / 2**20:,.0f} MiB."
        )


def read_text(path: Path) -> str:
    """With Unix line ends. Only ASCII carries meaning in these files, so any code page will do for the rest."""
    check_file(path, MAX_TEXT_BYTES)
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:  # UTF-16 without a mark.
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text or raw.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path}: this is not a text file. From a spreadsheet, save it as CSV.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
