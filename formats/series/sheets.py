"""A text file or a workbook's sheet as lines of cells, held as bytes so that millions of rows stay cheap."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from aggbench.formats.errors import InputError
from aggbench.formats.files import check_file, decode
from aggbench.formats.series.containers.archives import GZIP, ZIP, gunzip, unzip
from aggbench.formats.series.containers.parquet import PARQUET, parquet_text
from aggbench.formats.series.containers.workbooks import is_workbook, read_workbook
from aggbench.formats.series.readoptions import ReadOptions, cure

Rows = list[list[str]]
HEAD_LINES = 400  # the header and the first rows must lie within these
MAX_CELL = 96  # bytes of a number or a time
_BLOCK_ROWS, _BLOCK_BYTES = 1 << 17, 1 << 22
_CELL_END = "\x1f"
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "is an old or a password-protected workbook; save it as .xlsx or CSV",
    **dict.fromkeys((GZIP, ZIP, PARQUET), "holds a workbook, Parquet or a further archive; unpack it first"),
    **dict.fromkeys((b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf"), "is compressed, and not by gzip or zip; unpack it first"),
    b"\x89HDF": "is an HDF5 file; name a CSV or xlsx file",
    b"%PDF": "is a PDF file; name a CSV or xlsx file",
}
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: [\[(][^\s\])]*[\])]| [AP]M\b)?')
_LOOKALIKES = {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'"}


class Sheet:
    """Lines count from 0 here, and from 1 in messages."""

    def __init__(self, path: Path, data: bytes | bytearray, separator: str, layout: str) -> None:
        self.path, self.layout = path, layout
        self._data = data if isinstance(data, bytearray) else bytearray(data)
        if not data.endswith(b"\n"):
            self._data += b"\n"
        self._data += bytes(MAX_CELL)
        self._bytes = np.frombuffer(self._data, np.uint8)
        cells = self._data.count(ord(separator)) + self._data.count(b"\n")
        self._edges = np.full(cells + 1, -1, np.int32)  # cell i lies between edges i and i + 1
        firsts, done = [np.zeros(1, np.int32)], 1
        for start in range(0, len(self._bytes), _BLOCK_BYTES):
            block = self._bytes[start : start + _BLOCK_BYTES]
            edges = np.flatnonzero((block == ord(separator)) | (block == ord("\n")))
            self._edges[done : done + len(edges)] = edges + start
            firsts.append((np.flatnonzero(block[edges] == ord("\n")) + done).astype(np.int32))
            done += len(edges)
        self._first = np.concatenate(firsts)  # each line's first cell
        self.widths = np.diff(self._first).astype(np.int32)

    def __len__(self) -> int:
        return len(self.widths)

    def row(self, line: int) -> list[str]:
        edges = self._edges[self._first[line] : self._first[line + 1] + 1].tolist()
        cells = (self._data[start + 1 : end] for start, end in pairwise(edges))
        return [cell.decode(errors="replace").strip() for cell in cells]

    def cell(self, line: int, column: int) -> str:
        return self.row(line)[column] if column < self.widths[line] else ""

    def filled_lines(self, start: int = 0) -> np.ndarray:
        """Return the lines from `start` on that hold more than separators."""
        lengths = np.diff(self._edges[self._first])
        return np.flatnonzero(lengths[start:] > self.widths[start:]) + start

    def shapes(self, lines: np.ndarray, column: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Yield a column's cells in groups that differ only in their digits.

        A group is its shape (a character per byte, every digit a 1), its positions in `lines`, and its
        bytes, a row each. So one regular expression on the shape settles how all of the group is read.
        """
        for start in range(0, len(lines), _BLOCK_ROWS):
            cells = self._cells(lines[start : start + _BLOCK_ROWS], column)
            shapes = np.where(cells - np.uint8(ord("0")) < 10, np.uint8(ord("1")), cells)
            codes = np.zeros(len(cells), np.int64)
            for word in shapes.view(np.uint64).T:
                if (word != word[0]).any():
                    codes = pd.factorize(codes * len(cells) + pd.factorize(word)[0])[0]
            order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
            for rows in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
                shape = shapes[rows[0]].tobytes().rstrip(b"\0").decode("latin-1")
                yield shape, rows + start, cells[rows]

    def texts(self, lines: np.ndarray, column: int) -> tuple[np.ndarray, list[str]]:
        """Return a column's different texts, after each line's place among them."""
        codes, places = np.empty(len(lines), np.int32), dict[str, int]()
        for start in range(0, len(lines), _BLOCK_ROWS):
            block = lines[start : start + _BLOCK_ROWS]
            cells = self._cells(block, column)
            raw = cells.view(f"S{cells.shape[1]}").ravel().astype(object)
            for row in np.flatnonzero(cells[:, -1]):  # cut short, and its end may be what tells it apart
                raw[row] = self.cell(block[row], column).encode()
            own, found = pd.factorize(raw)
            known = [places.setdefault(text.decode(errors="replace").strip(), len(places)) for text in found]
            codes[start : start + _BLOCK_ROWS] = np.array(known)[own]
        return codes, list(places)

    def _cells(self, lines: np.ndarray, column: int) -> np.ndarray:
        present = column < self.widths[lines]
        index = self._first[lines] + column * present
        starts = self._edges[index] + 1
        lengths = (self._edges[index + 1] - starts) * present
        width = min(MAX_CELL, int(lengths.max()) // 8 * 8 + 8)
        cells = sliding_window_view(self._bytes, width)[starts]
        cells *= np.arange(width, dtype=np.int32) < lengths[:, None]
        cells[lengths > width, -2:] = ord("?")  # so that a cell cut short is never read as a number
        if cells.max() > 127:
            texts = cells.view(f"S{width}").ravel()
            for odd, usual in _LOOKALIKES.items():
                texts = np.strings.replace(texts, odd.encode(), usual.encode())
            cells = texts.astype(f"S{width}").view(np.uint8).reshape(-1, width)
        return cells


def plain(text: str) -> str:
    """Return text with typographers' spaces, dashes and apostrophes as the keyboard's."""
    return text.translate(str.maketrans(_LOOKALIKES))


def open_sheet(path: Path, limit_mb: float, options: ReadOptions, score: Callable[[Rows], float]) -> Sheet:
    """Read a file. Of its possible delimiters, or of its sheets, the one whose first lines `score` best is taken."""
    check_file(path, limit_mb)
    with path.open("rb") as file:
        start = file.read(4)
    if start == ZIP and is_workbook(path):
        name, rows = read_workbook(path, options.sheet, score, HEAD_LINES)
        return sheet_of(path, rows, f"sheet {name}")
    data = _utf8(path, _unpacked(path, start, limit_mb, options), options.encoding)
    head = data[:2_000_000].decode(errors="replace").split("\n")[:HEAD_LINES]
    if options.delimiter:
        delimiter = {"tab": "\t", "space": " "}.get(options.delimiter, options.delimiter)
    else:
        scores = {mark: score([_split(line, mark) for line in head]) for mark in _DELIMITERS}
        # Spaces also stand inside times, names and numbers.
        body = [line for line in head[:-1] or head if line]
        if len(body) > 2 and len(body[0].split()) == 1:  # a title of one word, such as mosaik-csv's model
            del body[0]
        tidy = any(all(mark in line for line in body) for mark in _DELIMITERS if mark != " ")
        scores[" "] = -1 if tidy else scores[" "] / 3
        delimiter = max(scores, key=scores.__getitem__)
    layout = _DELIMITERS[delimiter]
    if delimiter == " ":
        lines = (_line(_split(line.decode(), " ")) for line in io.BytesIO(data))
        return Sheet(path, b"".join(lines), _CELL_END, layout)
    if b'"' not in data:
        return Sheet(path, data, delimiter, layout)
    if _quotes_are_idle(data, delimiter):
        data = data.replace(b'"', b"")
        return Sheet(path, data, delimiter, layout)
    return Sheet(path, b"".join(_unquoted(data, delimiter)), _CELL_END, layout)


def sheet_of(path: Path, rows: Iterable[list[str]], layout: str) -> Sheet:
    return Sheet(path, b"".join(map(_line, rows)), _CELL_END, layout)


def _unpacked(path: Path, start: bytes, limit_mb: float, options: ReadOptions) -> bytes:
    if start.startswith(GZIP):
        return gunzip(path, limit_mb)
    if start == ZIP:
        return unzip(path, limit_mb, options.sheet)
    return parquet_text(path, limit_mb) if start == PARQUET else path.read_bytes()


def _utf8(path: Path, data: bytes, encoding: str | None) -> bytearray:
    for start, problem in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(path, problem)
    if encoding:
        try:
            data = data.decode(encoding).encode(errors="replace")
        except UnicodeError:
            raise InputError(path, f"is not {encoding} text; {cure('encoding')} to what it is") from None
    elif not data.isascii() or 0 in data[:200]:
        data = decode(data).encode(errors="replace")
    data = data.replace(codecs.BOM_UTF8, b"").rstrip(b"\0\x1a")
    if b"\0" in data:
        raise InputError(path, "is not text; name a CSV, TSV or xlsx file")
    if not data or data.isspace():
        raise InputError(path, "is empty")
    if len(data) >= 2**31 - 2 * MAX_CELL:
        raise InputError(path, "holds over 2 GB of text; split it")
    if b"\r" in data:
        for line_end in (b"\r\r\n", b"\r\n", b"\r"):
            data = data.replace(line_end, b"\n")
    return bytearray(data)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line.lstrip("#"))]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _line(cells: list[str]) -> bytes:
    if any("\n" in cell or _CELL_END in cell for cell in cells):
        cells = [" ".join(cell.split()) for cell in cells]
    return (_CELL_END.join(cells) + "\n").encode(errors="replace")


def _quotes_are_idle(data: bytearray, delimiter: str) -> bool:
    """Whether each pair of quotes opens a cell and holds no separator, so that they can simply go."""
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + _BLOCK_BYTES) + 1 or len(data)
        block = np.frombuffer(b"\n" + data[start:end], np.uint8)
        quotes, separators = block == ord('"'), (block == ord(delimiter)) | (block == ord("\n"))
        inside = np.bitwise_xor.accumulate(quotes)
        if inside[-1] or (inside & separators).any() or (quotes & inside)[1:][~separators[:-1]].any():
            return False
        start = end
    return True


def _unquoted(data: bytearray, delimiter: str) -> Iterator[bytes]:
    """Yield each line without its quotes. A cell may run over a few lines; a stray quote spoils only its own."""
    lines, done = data.decode().split("\n"), 0
    while done < len(lines):
        reader = csv.reader(islice(_from(lines, done), 20), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            cells, used = next(reader), reader.line_num
        except csv.Error:
            cells, used = _split(lines[done], delimiter), 1
        yield _line(cells) + b"\n" * (used - 1)
        done += used


def _from(lines: list[str], start: int) -> Iterator[str]:
    return (lines[number] + "\n" for number in range(start, len(lines)))
