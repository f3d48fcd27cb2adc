"""A table of numbers in a text file, as spreadsheets and people write them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from torchlmk.problems.files.variables import AmbiguityError

_MARKS = (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def decoded(raw: bytes) -> str | None:
    """None if these bytes are no text. Only digits matter, so any code page will do for the rest."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    text = raw.decode(encoding or "utf-8-sig", errors="replace").rstrip("\x1a\0")
    return None if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]) or not re.search(r"\d", text) else text


def read_table(path: Path) -> np.ndarray:
    """Title rows, a column of labels and empty rows are left out. An empty cell is NaN."""
    text = unicodedata.normalize("NFKC", decoded(path.read_bytes()) or "").replace("−", "-").lower()
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip() and line.lstrip()[0] not in "#%"]
    separator = _separator([line for _, line in lines])
    rows = [(n, _cells(line, separator)) for n, line in lines]
    rows = [(n, cells) for n, cells in rows if any(cells)]
    while rows and _is_title(rows[0][1]):
        rows.pop(0)
    if not rows:
        raise AmbiguityError("it holds no row of numbers")
    first = int(all(cells[0] and not _is_value(cells[0]) for _, cells in rows))
    width = max(max(k for k, cell in enumerate(cells) if cell) for _, cells in rows) + 1
    first += all(len(cells) > first and not cells[first] for _, cells in rows)
    for number, cells in rows:
        if len(cells) < width:
            raise AmbiguityError(f"line {number} has {len(cells)} values, and others have {width}")
        if (wrong := next((cell for cell in cells[first:width] if not _is_value(cell)), None)) is not None:
            raise AmbiguityError(f"line {number} holds {wrong[:30]!r}, which is not a plain number")
    cells = [cell for _, row in rows for cell in row[first:width]]
    _check_decimal_marks(cells)
    values = [np.nan if cell in _MISSING else float(cell.replace(",", ".")) for cell in cells]
    return np.reshape(values, (len(rows), -1))


def _separator(lines: list[str]) -> str | None:
    """Judged by the last lines, which are data. None stands for spaces."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-20:][len(lines) > 1 :]]
    for mark in ";\t|":
        if sum(mark in line for line in sample) > len(sample) / 2:
            return mark
    is_spaced = any(re.search(r"\d +[+-]?\d", line) for line in sample)
    # One comma in each line, and no point anywhere, is one column with decimal commas: two of integers are no data.
    is_column = all(line.count(",") <= 1 and "." not in line and ", " not in line for line in sample)
    return None if is_spaced or is_column else ","


def _cells(line: str, separator: str | None) -> list[str]:
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip(" \t\"'") for cell in cells]


def _is_value(cell: str) -> bool:
    return cell in _MISSING or _NUMBER.fullmatch(cell) is not None


def _is_title(cells: list[str]) -> bool:
    words = [cell for cell in cells if not _is_value(cell)]
    return len(words) > 1 or (len(words) == 1 and not any(map(_NUMBER.fullmatch, cells[2:])) and cells[0] in words)


def _check_decimal_marks(cells: list[str]) -> None:
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise AmbiguityError(f"it mixes {commas[0]!r} and {points[0]!r}; use one decimal mark, and no digit grouping")
    if commas and all(map(_GROUPED.fullmatch, commas)):
        raise AmbiguityError(f"the comma in {commas[0]!r} may mark decimals or thousands; use a point, or no grouping")
