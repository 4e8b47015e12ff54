"""The one reader of users' tables: a CSV file as people save it."""

from __future__ import annotations

import contextlib
import csv
import functools
import io
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

_DELIMITERS = ";\t|, "  # in the order tried: a comma may be a decimal mark, and a space padding
_FILLER = re.compile(rf'[{_DELIMITERS}\s"\x1a]*|#(\s.*)?')  # but #DIV/0! is no comment
_MISSING = ("", "na", "nan", "-nan", "n/a", "#n/a")

Rows = dict[int, list[str]]  # cells, by the line on which the row begins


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


@functools.lru_cache(maxsize=8)  # a table of extras may have thousands of columns
def _index(cells: tuple[str, ...], form: Callable[[str], str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for i, cell in enumerate(cells):
        found.setdefault(form(cell), []).append(i)
    return found


def _places(header: list[str], name: str, wanted: Sequence[str]) -> list[int]:
    """Case is ignored, unless it tells two of the wanted columns apart."""
    form = _tidy if len(_index(tuple(wanted), _key).get(_key(name), ())) > 1 else _key
    return _index(tuple(header), form).get(form(name), [])


def _find_header(lines: list[str], wanted: Sequence[str]) -> tuple[int, list[str]]:
    """The first line that names every column, even if it is quoted whole, as Scripps' is."""
    for delimiters in (_DELIMITERS.strip(" "), " "):  # a title may mention the names
        for number, line in enumerate(lines[:500]):
            texts = line, line.partition('"')[2].rpartition('"')[0]
            for header in (_split(text, delimiter) for text in texts for delimiter in delimiters):
                if all(_places(header, name, wanted) for name in wanted):
                    return number, header
    raise ValueError(f"no header row names the columns {', '.join(wanted)}. Add or rename them")


@attrs.frozen
class _Header:
    line: int  # from 0
    cells: list[str]
    places: dict[str, int]  # of the wanted columns
    numeric: list[int]  # those places that hold numbers

    @property
    def width(self) -> int:
        return max(i for i, name in enumerate(self.cells) if name) + 1

    def fits(self, row: list[str]) -> bool:
        """Whether it could be a row of the table."""
        return len(row) >= self.width and all(
            any(_number(row[i], mark, finite=False) is not None for mark in ".,")
            for i in self.numeric
        )

    def is_hidden_row(self, line: str, delimiter: str) -> bool:
        row = _split(line, delimiter)
        return (
            self.fits(row)
            and not any(row[len(self.cells) :])
            and _has_digit(row[i] for i in self.places.values())
        )


def _has_digit(cells: Iterable[str]) -> bool:
    return bool(re.search(r"\d", "".join(cells)))


def _read_rows(lines: list[str], header: _Header) -> tuple[Rows, str]:
    """And the delimiter, which may not be the header's."""
    start, width = header.line + 1, header.width

    def is_filler(line: str) -> bool:
        return bool(_FILLER.fullmatch(line)) or line.lstrip("\ufeff") == lines[header.line]

    filled = [v for v in lines[start:] if _has_digit(v)]
    first = next((v for v in filled if not is_filler(v)), next(iter(filled), ""))
    fitting = (d for d in _DELIMITERS if d in first and len(_split(first, d)) >= width)
    if len(_split(lines[header.line], ",")) == 1 < width <= len(_split(first, " ")):
        # R's write.table(dec=",") parts its fields by spaces.
        parts_fields = re.search(r"\D,|,\D", re.sub(r'"[^"]*"', "_", first))
        fitting = (d for d in fitting if d != "," or parts_fields)
    delimiter, opened = next(fitting, "," if width > 1 else ";"), 0

    def body() -> Iterator[str]:
        """`opened` is the line on which the present row began, or 0 between rows."""
        nonlocal opened
        for number, line in enumerate(lines[start:], start + 1):
            if opened and header.is_hidden_row(line, delimiter):
                raise ValueError(
                    f"line {opened} opens a quote that takes in the row on line {number}. Close it"
                )
            is_skipped = not opened and is_filler(line)
            if is_skipped and line.startswith("#") and header.is_hidden_row(line, delimiter):
                raise ValueError(
                    f"line {number} may be a row or a comment. Quote its first cell, or delete it"
                )
            opened = opened or number
            yield "" if is_skipped else line.strip(" ") + "\n"
        if opened and _has_digit(lines[opened:]):
            raise ValueError(f"line {opened} opens a quote that never ends. Close it")

    rows = {}
    for cells in csv.reader(body(), delimiter=delimiter, skipinitialspace=True):
        if cells:
            rows[opened] = [cell.strip() for cell in cells]
        opened = 0
    if rows and not _has_digit(rows[min(rows)]):  # a row of units
        del rows[min(rows)]
    if not rows:
        raise ValueError("there are no rows below the header")
    return _without_row_names(rows, lines, header, delimiter), delimiter


def _without_row_names(rows: Rows, lines: list[str], header: _Header, delimiter: str) -> Rows:
    """R's write.table gives each row a name, for which the header has no cell.

    If the last column is empty, such a row looks like one that ends in a spare delimiter.
    """
    texts, names = [lines[number - 1] for number in rows], [row[0] for row in rows.values()]
    rest = {
        number: row[1:] + [""] * (delimiter == " " and text.endswith(" "))
        for (number, row), text in zip(rows.items(), texts, strict=True)
    }
    if (
        not header.cells[0]
        or len(set(names)) < len(names)
        or not all(len(row) == len(header.cells) and header.fits(row) for row in rest.values())
    ):
        return rows
    needs_last = len(header.cells) - 1 in header.places.values()
    is_plain = all(header.fits(row) and not any(row[len(header.cells) :]) for row in rows.values())
    is_quoted = (
        all(
            text.startswith('"') and f'"{row[header.numeric[0]]}"' not in text[len(name) + 2 :]
            for text, name, row in zip(texts, names, rest.values(), strict=True)
        )
        if header.numeric
        else False
    )
    if is_quoted and not is_plain:
        return rest
    could_be_names = is_quoted or not (
        needs_last or any(re.fullmatch(r"[-+].*|\d*[.,].*", v) for v in names)
    )
    if is_quoted and 0 in header.numeric and not needs_last:
        return rest
    if could_be_names:
        raise ValueError(
            f"line {min(rows)} has one more field than the header, so its first may be a row's "
            "name. Save it without row names, and with no delimiter after the last field"
        )
    return rows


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
    lines: list[str],
    numbers: Sequence[str],
    text: Sequence[str],
    results: Sequence[str],
    optional: Sequence[str],
) -> dict[str, Any]:
    wanted = [*numbers, *text, *(name for name in results if name not in optional)]
    start, header = _find_header(lines, wanted)
    wanted += [name for name in optional if _places(header, name, [*wanted, name])]
    places = {name: _places(header, name, wanted) for name in wanted}
    if repeated := [name for name in wanted if len(places[name]) > 1]:
        raise ValueError(f"two columns are named {repeated[0]}. Rename one")
    first = {name: found[0] for name, found in places.items()}
    layout = _Header(start, header, first, [i for name, i in first.items() if name not in text])
    (rows, delimiter), width = _read_rows(lines, layout), layout.width
    for line, row in rows.items():
        if len(row) < width or any(row[len(header) :]):
            raise ValueError(
                f"line {line} has {len(row)} fields, but the header has {width}. Mend or delete it"
            )
    cells = [(line, name, row[first[name]]) for line, row in rows.items() for name in wanted]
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


@contextlib.contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None


def _with_doubled_quotes(text: str) -> str:
    """R's write.table puts a backslash before a quote within a cell, where CSV has another quote.

    A CSV cell may end in a backslash, so that is taken only if the line cannot be read as CSV.
    """
    if '\\"' not in text:
        return text
    cell = r'[^"]*+(?:(?<![^,;\t ])"(?:[^"]|"")*+"(?![^,;\t \r\n])[^"]*+)*+'
    lines = text.splitlines()
    if all(re.fullmatch(cell, line) for line in lines if '\\"' in line):
        return text
    return text.replace('\\"', '""')


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    with _naming(path):
        text = _decode(Path(path).read_bytes()).replace("\u2212", "-")
    return io.StringIO(_with_doubled_quotes(text), newline=None).read().split("\n")


def parse_table(
    path: str | os.PathLike[str],
    lines: list[str],
    numbers: Sequence[str],
    text: Sequence[str] = (),
    *,
    results: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> dict[str, Any]:
    with _naming(path):
        return _parse(lines, numbers, text, results, optional)


def column_family(
    path: str | os.PathLike[str], lines: list[str], known: Sequence[str], name: str
) -> list[str]:
    """The column of that name; or else those numbered after it, as in y.1 or y[0], in order."""
    with _naming(path):
        header = _find_header(lines, known)[1]
    numbered = [
        (re.fullmatch(rf"{re.escape(_key(name))}[._\[]?(\d+)\]?", _key(c)), c) for c in header
    ]
    if _places(header, name, [name]) or not any(match for match, _ in numbered):
        return [name]
    return [cell for _, cell in sorted((int(match[1]), cell) for match, cell in numbered if match)]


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
    return parse_table(path, read_lines(path), numbers, text, results=results, optional=optional)
