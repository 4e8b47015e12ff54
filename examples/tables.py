"""The one reader behind every example's --data: a CSV file as people save it."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

DELIMITERS = ",;\t|"


def decode(content: bytes) -> str:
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


def split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip("#\ufeff ").casefold())


def find_header(lines: list[str], wanted: Sequence[str]) -> tuple[int, list[str]]:
    """The first line that names every column, even if it is quoted whole, as Scripps' is."""
    for number, line in enumerate(lines[:500]):
        for text in (line, line.partition('"')[2].rpartition('"')[0]):
            for delimiter in DELIMITERS:
                names = [key(cell) for cell in split(text, delimiter)]
                if all(key(name) in names for name in wanted):
                    return number, names
    raise ValueError(f"no header row names the columns {', '.join(wanted)}. Add or rename them")


def to_numbers(column: pd.Series, name: str, decimal_comma: bool) -> pd.Series:
    cells = column.str.replace("\u2212", "-")
    # 1,234 is a thousand and more to some, and one and a bit to others.
    mark = "," if decimal_comma else "."
    marked = cells[cells.str.contains("[.,]")]
    grouped = marked.str.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}").all()
    if len(marked) and grouped and decimal_comma and marked.str.contains(",").all():
        line, cell = marked.index[0], marked.iloc[0]
        raise ValueError(
            f"line {line}: {name} is {cell!r}, which is ambiguous. Save it with decimal points"
        )
    plain = cells.where(~cells.str.contains("." if decimal_comma else ",", regex=False))
    numbers = pd.to_numeric(plain.str.replace(mark, "."), errors="coerce")
    if not np.isfinite(numbers).all():
        line = numbers.index[~np.isfinite(numbers)][0]
        raise ValueError(
            f"line {line}: {name} is {column[line]!r}. Give a number, with {mark!r} as the decimal "
            "mark and no thousands separator, or delete the row"
        )
    return plain.str.replace(mark, ".").map(float)  # to_numeric may be off in the last digit


def parse(content: bytes, numbers: Sequence[str], text: Sequence[str]) -> pd.DataFrame:
    lines, wanted = io.StringIO(decode(content), newline=None).read().split("\n"), [*numbers, *text]
    header, names = find_header(lines, wanted)
    for name in wanted:
        if names.count(key(name)) > 1:
            raise ValueError(f"two columns are named {name}. Rename one")
    body = {
        n: line
        for n, line in enumerate(lines[header + 1 :], header + 2)
        if line.strip(DELIMITERS + ' "\x1a\xa0')
        and not line.startswith("#")
        and line != lines[header]
    }
    if body and not re.search(r"\d", body[min(body)]):  # a row of units
        del body[min(body)]
    if not body:
        raise ValueError("there are no rows below the header")
    width = max(i for i, name in enumerate(names) if name) + 1
    delimiter = next((d for d in ";\t|" if len(split(body[min(body)], d)) >= width), ",")
    rows = {n: split(line, delimiter) for n, line in body.items()}
    for n, cells in rows.items():
        if len(cells) < width or any(cells[len(names) :]):
            raise ValueError(
                f"line {n} has {len(cells)} fields, but the header has {width}. Mend or delete it"
            )
    table = pd.DataFrame(
        {name: [cells[names.index(key(name))] for cells in rows.values()] for name in wanted},
        index=list(rows),
    )
    decimal_comma = any(table[name].str.contains(",").any() for name in numbers)
    return table.assign(**{name: to_numbers(table[name], name, decimal_comma) for name in numbers})


def read_table(path: Path, numbers: Sequence[str], text: Sequence[str] = ()) -> pd.DataFrame:
    """The named columns, in any order and case. A file that cannot be read ends the program."""
    try:
        return parse(Path(path).read_bytes(), numbers, text).reset_index(drop=True)
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path}: {error}.") from None
