"""Bytes to text: the one place that unpacks a file, and decides its encoding."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

_CHUNK_BYTES = 4 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_UNPACKERS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_CAPTURES = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n")
_NOT_TEXT = "this is not a text file. From a spreadsheet, save it as CSV"


class Limit(NamedTuple):
    bytes: int
    lines: int
    advice: str = ""


SMALL_FILE = Limit(4 * 2**20, 200_000)


def check_file(path: Path, most_bytes: int, advice: str = "") -> None:
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file.")
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(
            f"{path}: the file has {size / 2**20:,.1f} MiB, and the limit is {most_bytes / 2**20:,.0f} MiB{advice}."
        )


class TextFile:
    """Checked against its limit, by what it unpacks to, before anything is parsed. It can be read many times."""

    def __init__(self, path: Path, limit: Limit = SMALL_FILE) -> None:
        check_file(path, limit.bytes, limit.advice)
        self.path, size, lines = path, 0, 0
        with self._bytes() as file:
            chunk = file.read(_CHUNK_BYTES)
            self._encoding = self._encoding_of(chunk)
            while chunk:
                size, lines = size + len(chunk), lines + (chunk.count(b"\n") or chunk.count(b"\r"))
                if size > limit.bytes:
                    raise ValueError(
                        f"{path}: it unpacks to more than the limit of {limit.bytes / 2**20:,.0f} MiB{limit.advice}."
                    )
                if lines > 1.001 * limit.lines:  # A header and a few comments do not count.
                    raise ValueError(
                        f"{path}: the file has more lines than the limit of {limit.lines:,}{limit.advice}."
                    )
                chunk = file.read(_CHUNK_BYTES)

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[str]]:
        """With Unix line ends."""
        with self._bytes() as file:
            yield io.TextIOWrapper(file, self._encoding, errors="replace")

    def read(self, most: int = -1) -> str:
        with self.open() as file:
            return file.read(most).lstrip("\ufeff").rstrip("\x1a")

    @contextlib.contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") as file, contextlib.ExitStack() as stack:
                start = file.peek(8)
                if start.startswith(b"PK\x03\x04"):
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    names = [
                        name
                        for name in archive.namelist()
                        if not name.startswith("__MACOSX") and not name.endswith("/")
                    ]
                    if len(names) != 1:
                        raise ValueError(f"{self.path}: {_NOT_TEXT}. A zip must hold just one file.")
                    yield stack.enter_context(archive.open(names[0]))
                else:
                    unpack = next((each for mark, each in _UNPACKERS.items() if start.startswith(mark)), None)
                    yield stack.enter_context(unpack(file)) if unpack else file
        except (zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
            raise ValueError(f"{self.path}: {_NOT_TEXT}.") from error
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            raise ValueError(f"{self.path}: the file cannot be read ({error}).") from error

    def _encoding_of(self, start: bytes) -> str:
        """Only ASCII and a few signs carry meaning in these files, so any code page will do for the rest."""
        if start.startswith(_CAPTURES):
            fields = "tshark -r FILE -T fields -e frame.time_relative -e frame.len"
            raise ValueError(f"{self.path}: this is a packet capture. Export its times and sizes, with: {fields}")
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        if encoding is None and start.count(0) > len(start) / 4:  # UTF-16 without a mark.
            encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        try:
            text = codecs.getincrementaldecoder(encoding or "utf-8-sig")().decode(start)
        except UnicodeDecodeError:
            encoding, text = "cp1252", start.decode("latin-1")
        if "\0" in text:
            raise ValueError(f"{self.path}: {_NOT_TEXT}.")
        return encoding or "utf-8-sig"
