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


def read_rows(lines: list[str], header: int, width: int) -> tuple[dict[int, list[str]], str]:
    """The cells of each row by its line number, and the delimiter."""
    filler = re.compile(rf'[{DELIMITERS}\s"\x1a]*|#(\s.*)?')  # but #DIV/0! is no comment
    body = ["" if filler.fullmatch(line) or line == lines[header] else line for line in lines]
    body[: header + 1] = [""] * (header + 1)
    first = next((line for line in body if re.search(r"\d", line)), "")
    delimiter = next((d for d in ";\t|" if len(split(first, d)) >= width), ",")
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    rows = {}
    for cells in filter(None, reader):
        rows[reader.line_num] = [cell.strip() for cell in cells]
    if rows and not re.search(r"\d", "".join(rows[min(rows)])):  # a row of units
        del rows[min(rows)]
    if not rows:
        raise ValueError("there are no rows below the header")
    return rows, delimiter


def decimal_mark(cells: pd.Series, delimiter: str) -> str:
    marked = cells[cells.str.contains("[.,]")]
    mark = "," if marked.str.contains(",").any() else "."
    # 1,234 and 1.234 are a thousand and more to some, and one and a bit to others.
    grouped = len(marked) and marked.str.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}").all()
    if grouped and (mark == "," or delimiter == ";"):
        (line, name), cell = marked.index[0], marked.iloc[0]
        raise ValueError(
            f"line {line}: {name} is {cell!r}, which is ambiguous. Save it with commas between "
            "fields, decimal points and no thousands separator"
        )
    return mark


def to_number(cell: str, mark: str) -> float:
    found = re.fullmatch(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", cell)
    return float(cell.replace(mark, ".")) if found else np.nan


def parse(content: bytes, numbers: Sequence[str], text: Sequence[str]) -> pd.DataFrame:
    lines = io.StringIO(decode(content).replace("\u2212", "-"), newline=None).read().split("\n")
    wanted = [*numbers, *text]
    header, names = find_header(lines, wanted)
    if repeated := [name for name in wanted if names.count(key(name)) > 1]:
        raise ValueError(f"two columns are named {repeated[0]}. Rename one")
    width = max(i for i, name in enumerate(names) if name) + 1
    rows, delimiter = read_rows(lines, header, width)
    for line, cells in rows.items():
        if len(cells) < width or any(cells[len(names) :]):
            raise ValueError(
                f"line {line} has {len(cells)} fields, but the header has {width}. Mend or delete "
                "it"
            )
    columns = {name: [cells[names.index(key(name))] for cells in rows.values()] for name in wanted}
    raw = pd.DataFrame(columns, index=list(rows))
    mark = decimal_mark(raw[list(numbers)].stack(), delimiter)
    table = raw.assign(**{name: [to_number(cell, mark) for cell in raw[name]] for name in numbers})
    for name in wanted:
        bad = table.index[~np.isfinite(table[name]) if name in numbers else table[name] == ""]
        if len(bad):
            number = f"Give a number like 1234{mark}5, with no thousands separator,"
            mend = number if name in numbers else "Fill it in,"
            raise ValueError(
                f"line {bad[0]}: {name} is {raw[name][bad[0]]!r}. {mend} or delete the row"
            )
    return table


def read_table(path: Path, numbers: Sequence[str], text: Sequence[str] = ()) -> pd.DataFrame:
    """The named columns, in any order and case. A file that cannot be read ends the program."""
    try:
        return parse(Path(path).read_bytes(), numbers, text).reset_index(drop=True)
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path}: {error}.") from None
