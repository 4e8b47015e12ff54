"""The one reader of users' tables: a CSV file as people save it."""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_DELIMITERS = ";\t|, "  # in the order tried: a comma may be a decimal mark, and a space padding
_FILLER = re.compile(rf'[{_DELIMITERS}\s"\x1a]*|#(\s.*)?')  # but #DIV/0! is no comment
_MISSING = ("", "na", "nan", "-nan", "n/a", "#n/a")

Rows = dict[int, list[str]]  # cells, by the line on which the row ends


def _decode(content: bytes) -> str:
    if content.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return content.decode("utf-32")
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-16")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive. Save it as CSV")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _tidy(name: str) -> str:
    """An apostrophe in front is how a spreadsheet is told that a cell is text."""
    return unicodedata.normalize("NFC", name.strip("#\ufeff ").removeprefix("'"))


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", _tidy(name).casefold())


def _places(header: list[str], name: str, wanted: Sequence[str]) -> list[int]:
    """Case is ignored, unless it tells two of the wanted columns apart."""
    form = _tidy if list(map(_key, wanted)).count(_key(name)) > 1 else _key
    return [i for i, cell in enumerate(header) if form(cell) == form(name)]


def _find_header(lines: list[str], wanted: Sequence[str]) -> tuple[int, list[str]]:
    """The first line that names every column, even if it is quoted whole, as Scripps' is."""
    for delimiters in (_DELIMITERS.strip(" "), " "):  # a title may mention the names
        for number, line in enumerate(lines[:500]):
            texts = line, line.partition('"')[2].rpartition('"')[0]
            for header in (_split(text, delimiter) for text in texts for delimiter in delimiters):
                if all(_places(header, name, wanted) for name in wanted):
                    return number, header
    raise ValueError(f"no header row names the columns {', '.join(wanted)}. Add or rename them")


def _read_rows(lines: list[str], header: int, width: int) -> tuple[Rows, str]:
    """And the delimiter, which may not be the header's."""

    def is_filler(line: str) -> bool:
        return bool(_FILLER.fullmatch(line)) or line.lstrip("\ufeff") == lines[header]

    first = next((v for v in lines[header + 1 :] if re.search(r"\d", v) and not is_filler(v)), "")
    fitting = (d for d in _DELIMITERS if d in first and len(_split(first, d)) >= width)
    delimiter, within_row = next(fitting, "," if width > 1 else ";"), False

    def body() -> Iterator[str]:
        nonlocal within_row
        for line in lines[header + 1 :]:
            kept, within_row = within_row or not is_filler(line), True
            yield line.strip(" ") + "\n" if kept else ""

    reader, rows = csv.reader(body(), delimiter=delimiter, skipinitialspace=True), {}
    for cells in reader:
        within_row = False
        if cells:
            rows[header + 1 + reader.line_num] = [cell.strip() for cell in cells]
    if rows and not re.search(r"\d", "".join(rows[min(rows)])):  # a row of units
        del rows[min(rows)]
    if not rows:
        raise ValueError("there are no rows below the header")
    return rows, delimiter


def _decimal_mark(cells: list[tuple[int, str, str]], delimiter: str) -> str:
    marked = [(line, name, cell) for line, name, cell in cells if re.search("[.,]", cell)]
    mark = "," if any("," in cell for *_, cell in marked) else "."
    # 1,234 and 1.234 are a thousand and more to some, and one and a bit to others.
    grouped = marked and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", c) for *_, c in marked)
    if grouped and (mark == "," or delimiter == ";"):
        line, name, cell = marked[0]
        raise ValueError(
            f"line {line}: {name} is {cell!r}, which is ambiguous. Save it with commas between "
            "fields, decimal points and no thousands separator"
        )
    return mark


def _number(cell: str, mark: str, *, finite: bool) -> float | None:
    text = cell.casefold()
    if re.fullmatch(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([ed][+-]?\d+)?", text, re.ASCII):
        value = float(text.replace(mark, ".").replace("d", "e"))
        return value if np.isfinite(value) else None
    if finite:
        return None
    return np.nan if text in _MISSING else -np.inf if text in ("-inf", "-infinity") else None


def _parse(
    content: bytes,
    numbers: Sequence[str],
    text: Sequence[str],
    results: Sequence[str],
    optional: Sequence[str],
) -> dict[str, Any]:
    lines = io.StringIO(_decode(content).replace("\u2212", "-"), newline=None).read().split("\n")
    wanted = [*numbers, *text, *results]
    start, header = _find_header(lines, wanted)
    wanted += [name for name in optional if _places(header, name, [*wanted, name])]
    places = {name: _places(header, name, wanted) for name in wanted}
    if repeated := [name for name in wanted if len(places[name]) > 1]:
        raise ValueError(f"two columns are named {repeated[0]}. Rename one")
    width = max(i for i, name in enumerate(header) if name) + 1
    rows, delimiter = _read_rows(lines, start, width)
    for line, row in rows.items():
        if len(row) < width or any(row[len(header) :]):
            raise ValueError(
                f"line {line} has {len(row)} fields, but the header has {width}. Mend or delete it"
            )
    cells = [(line, name, row[places[name][0]]) for line, row in rows.items() for name in wanted]
    mark = _decimal_mark([cell for cell in cells if cell[1] not in text], delimiter)
    columns: dict[str, list[Any]] = {name: [] for name in wanted}
    for line, name, cell in cells:
        value = (cell or None) if name in text else _number(cell, mark, finite=name not in results)
        if value is None:
            number = f"Give a number like 1234{mark}5, with no thousands separator,"
            mend = "Fill it in," if name in text else number
            raise ValueError(f"line {line}: {name} is {cell!r:.60}. {mend} or delete the row")
        columns[name].append(value)
    return {
        name: np.array(v, dtype=object if name in text else float) for name, v in columns.items()
    }


def read_table(
    path: str | os.PathLike[str],
    numbers: Sequence[str],
    text: Sequence[str] = (),
    *,
    results: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> dict[str, Any]:
    """The named columns of a CSV file, as arrays. They may be in any order and case.

    `results` are numbers that may also be -Inf, or be NA or empty, which is read as NaN. `optional`
    are numbers that the file may lack. A bad or ambiguous cell is a ValueError that names its line.
    """
    try:
        return _parse(Path(path).read_bytes(), numbers, text, results, optional)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
