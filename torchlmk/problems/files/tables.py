"""A table of numbers in a text file, as spreadsheets and people write them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import Literal

import numpy as np

from torchlmk.problems.files.variables import AmbiguityError

Margins = Literal["drop", "keep", "refuse"]
Row = tuple[int, list[str]]
LABELS = "none", "row", "column", "both"
#: Data do not rise by chance for this many steps.
_STEADY = 7
_MARKS = (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")
_ERRORS = "#n/a", "#num!", "#div/0!", "#value!", "#ref!", "#name?", "#null!", "#spill!", "#calc!", "#error!", "#nv"
_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", *_ERRORS}
#: A spreadsheet's error in another language is no comment either: it is one word before a separator and a number.
_COMMENT = re.compile(rf"\s*(?!{'|'.join(map(re.escape, _ERRORS))}|#[^\s,;]*[!?#][,;\t][-+\d])[#%]")
_INDEX = re.compile(r"(angles?|theta|θ|phi|deg(rees?)?|index|id|views?|rows?|frames?|unnamed)\b(?!\W*[1-9])")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def decoded(raw: bytes) -> str | None:
    """None if these bytes are no text. Only digits matter, so any code page will do for the rest."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    text = raw.decode(encoding or "utf-8-sig", errors="replace").rstrip("\x1a\0")
    return None if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]) or not re.search(r"\d", text) else text


def read_table(path: Path, most: int, labels: str | None, margins: Margins) -> np.ndarray:
    """Titles and labels are left out. An empty cell is NaN, as is a spreadsheet's error."""
    rows = _rows(path, most)
    first = next((k for k, (_, cells) in enumerate(rows) if any(cells) and not _is_title(cells)), None)
    if first is None:
        raise AmbiguityError("it holds no row of numbers")
    # pandas writes the numbers of the columns after an empty corner.
    is_indexed = labels is None and not rows[first][1][0] and _is_counting(rows[first][1][1:])
    has_title = any(any(cells) for _, cells in rows[:first])
    first += not has_title and (is_indexed or labels in ("row", "both"))
    start = max((k + 1 for k, (_, cells) in enumerate(rows[:first]) if any(cells)), default=0)
    header, rows = rows[start - 1][1] if start else [], _without_margins(rows[start:], margins)
    full = [cells for _, cells in rows if any(cells)]
    is_text = all(cells[0] and not _is_value(cells[0]) for cells in full)
    left = int(is_text or labels in ("column", "both") or (labels is None and _has_index(header, full)))
    right = max(max(k for k, cell in enumerate(cells) if cell) for cells in full) + 1
    if margins == "drop":
        left = next((k for k in range(left, right) if any(any(cells[k : k + 1]) for cells in full)), left)
    elif (width := min(map(len, full))) > right + 1 or any(header[right:width]):
        right = width  # One separator at the end of each line is only its end.
    values = _numbers(rows, left, right)
    if values.size > most:
        raise AmbiguityError(f"it has {values.size} entries, and at most {most} are read")
    if labels is None and min(values.shape) > 1:
        _refuse_numeric_labels(values, header[0] if header and not left else "")
    return values


def _rows(path: Path, most: int) -> list[Row]:
    """All but comments and blank lines, with their numbers."""
    text = unicodedata.normalize("NFKC", decoded(path.read_bytes()) or "").replace("−", "-").lower()
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(" ") and not _COMMENT.match(line)]
    separator, rows, count = _separator([line for _, line in lines if line.strip()]), [], 0
    for number, line in lines:
        if cells := _cells(line, separator):
            rows.append((number, cells))
        # Labels may be as many as the entries.
        if (count := count + len(cells)) > 2 * most + 2:
            raise AmbiguityError(f"it has more than {most} entries, and at most {most} are read")
    return rows


def _without_margins(rows: list[Row], margins: Margins) -> list[Row]:
    filled = [k for k, (_, cells) in enumerate(rows) if any(cells)]
    if not filled:
        raise AmbiguityError("it holds no row of numbers")
    if margins == "refuse" and (filled[0], filled[-1]) != (0, len(rows) - 1):
        raise AmbiguityError(
            f"line {rows[0 if filled[0] else -1][0]} is empty, and may be a margin or a row that was not measured; "
            "delete it, or fill it with NaN, or give each row's angle with --angles"
        )
    return rows if margins == "keep" else rows[filled[0] : filled[-1] + 1]


def _numbers(rows: list[Row], left: int, right: int) -> np.ndarray:
    cells = []
    for number, row in rows:
        if len(row := row if any(row) else [""] * right) < right:
            raise AmbiguityError(f"line {number} has {len(row)} values, and others have {right}")
        if (wrong := next((cell for cell in row[left:right] if not _is_value(cell)), None)) is not None:
            raise AmbiguityError(f"line {number} holds {wrong[:30]!r}, which is not a plain number")
        cells += row[left:right]
    _check_decimal_marks(cells)
    values = [np.nan if cell in _MISSING else float(cell.replace(",", ".")) for cell in cells]
    return np.reshape(values, (len(rows), -1))


def _is_counting(cells: list[str]) -> bool:
    return bool(cells) and any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _has_index(header: list[str], rows: list[list[str]]) -> bool:
    """pandas and R leave the corner above an index empty, or leave it out."""
    if len(header) + 1 == len(rows[0]) and all(header):
        return bool(header) and _is_counting([cells[0] for cells in rows])
    return len(header) == len(rows[0]) > 1 and not header[0] and all(header[1:])


def _refuse_numeric_labels(values: np.ndarray, title: str) -> None:
    """Labels, such as an index or angles, rise evenly; or steadily, and further than all the data do."""

    def is_like_labels(line: np.ndarray) -> bool:
        steps, others = np.diff(line), values[1:, 1:][np.isfinite(values[1:, 1:])]
        if len(steps) < 2 or not np.isfinite(steps).all() or not ((steps > 0).all() or (steps < 0).all()):
            return False
        is_wide = len(steps) >= _STEADY and others.size > 0 and np.ptp(line) > np.ptp(others)
        return bool(is_wide or np.ptp(steps) < 1e-3 * abs(steps[0]))

    # The corner belongs to neither.
    is_row, is_column = is_like_labels(values[0, 1:]), is_like_labels(values[1:, 0]) or bool(_INDEX.match(title))
    if is_row or is_column:
        what, flag = ("row and column", "both") if is_row and is_column else ("row" if is_row else "column",) * 2
        raise AmbiguityError(
            f"its first {what} may hold labels, such as an index or angles, or else data; "
            f"say which with --labels {flag} or --labels none"
        )


def _separator(lines: list[str]) -> str | None:
    """Judged by the last lines, which are data. None stands for spaces."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-20:][len(lines) > 1 :]]
    for mark in ";\t|":
        if sum(mark in line for line in sample) > len(sample) / 2:
            return mark
    is_spaced = any(re.search(r"\d +[+-]?\d", line) for line in sample)
    # One comma in each line, and no point anywhere, is one column with decimal commas: two of integers are no data.
    is_column = all(line.count(",") <= 1 and "." not in line and ", " not in line for line in sample)
    has_two_titles = bool(lines) and re.fullmatch(r'("")?,\S+|[^\d\s,]+,[^\d\s,]+', lines[0].strip()) is not None
    return None if is_spaced or (is_column and not has_two_titles) else ","


def _cells(line: str, separator: str | None) -> list[str]:
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip(" \t\"'") for cell in cells]


def _is_value(cell: str) -> bool:
    return cell in _MISSING or _NUMBER.fullmatch(cell) is not None


def _is_title(cells: list[str]) -> bool:
    words = [cell for cell in cells if not _is_value(cell)]
    if len(words) != 1:
        return len(words) > 1
    is_named_index = _is_counting(cells[1:]) and len(cells) > 2
    return next(filter(None, cells)) in words and (is_named_index or not any(map(_NUMBER.fullmatch, cells[2:])))


def _check_decimal_marks(cells: list[str]) -> None:
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise AmbiguityError(f"it mixes {commas[0]!r} and {points[0]!r}; use one decimal mark, and no digit grouping")
    if commas and all(map(_GROUPED.fullmatch, commas)):
        raise AmbiguityError(f"the comma in {commas[0]!r} may mark decimals or thousands; use a point, or no grouping")
