"""Read numbers whatever their decimal and thousands marks, without guessing."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._cells import Cell, Cells, RawTable

MISSING = {"", ".", "..", "...", "\u2026", ":", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none"}
FLAGS = {"suppressed", "unreliable", "not applicable", "not available", "missing"}

_GAPS = " \xa0\u2009\u202f'\u2019"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two are the Indian style, 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_GAPS}]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(rf"[-+\u2212]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans({**dict.fromkeys(_GAPS + thousands), decimal: ".", "\u2212": "-"})
    for decimal, thousands in (".,", ",.")
}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as typed on East Asian keyboards
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SUFFIX = re.compile(r"(.*\d)\s?(?:(%)|\((unreliable)\))", re.I)
_IDENTIFIER = re.compile(r"\+|0\d|\d{16}")  # a number would lose the sign, the zeros or the last digits


@dataclass(frozen=True)
class Numbers:
    """A column of numbers."""

    values: NDArray[Any]
    flags: NDArray[np.object_] | None = None  # words such as "Suppressed"
    percent: bool = False


def _split(cell: str) -> tuple[str, bool, str | None]:
    """Return the number in a cell, whether it is a percentage, and its flag."""
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    if cell[-1:] in ("%", ")") and (found := _SUFFIX.fullmatch(cell)):
        return found[1], bool(found[2]), found[3]
    return cell, False, None


def is_value(cell: Cell) -> bool:
    """Tell whether a cell holds a number or stands for one that is withheld."""
    if not isinstance(cell, str):
        return True
    text = _split(cell.strip())[0]
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text)) or text.lower() in FLAGS


def shown_decimal(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark of the first cell that can be read in one way only."""
    for cell in cells:
        if isinstance(cell, str) and not cell.isdigit():
            text = _split(cell.strip())[0]
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
    return None


def find_decimal(table: RawTable) -> str | None:
    """Return the decimal mark that the value columns show. None means that no cell depends on it."""
    if table.decimal:
        return table.decimal
    columns = {
        position: column
        for position, column in enumerate(table.columns)
        if isinstance(column, Cells) and table.headers[position].holds_values
    }
    if mark := shown_decimal(cell for column in columns.values() for cell in column.distinct):
        return mark
    for position, column in columns.items():
        # Between commas, a rate of 1.234 is what every program writes. A count of 1.234 is still suspect.
        plain = table.separator == "," and table.headers[position].role not in (
            None,
            "deaths",
            "exposure",
            "population",
        )
        for code, cell in enumerate(column.distinct):
            if isinstance(cell, str) and _AMBIGUOUS.fullmatch(text := _split(cell)[0]) and not (plain and "." in text):
                mark, other = (".", ",") if "." in text else (",", ".")
                table.refuse(
                    position,
                    column.codes == code,
                    f"{cell!r} may be {text.replace(mark, '')} or a number with three decimals, and no other cell "
                    f"tells which. Pass decimal={other!r} for the first or decimal={mark!r} for the second.",
                )
    return None


def _parse(column: Cells, decimal: str) -> Numbers | int:
    """Convert a column, or return the index of the first distinct cell that is no number."""
    is_number, to_python = _NUMBER[decimal].fullmatch, _TO_PYTHON[decimal]
    values = [math.nan] * len(column.distinct)
    flags: list[str | None] = [None] * len(values)
    percent = None
    for code, cell in enumerate(column.distinct):
        is_percent = False
        if not isinstance(cell, str):
            values[code] = cell
        elif is_number(cell):
            values[code] = float(cell.translate(to_python))
        elif (word := cell.lower()) in MISSING or word in FLAGS:
            flags[code] = cell if word in FLAGS else None
            continue
        else:
            text, is_percent, flags[code] = _split(cell)
            if not is_number(text):
                return code
            values[code] = float(text.translate(to_python))
        if percent not in (None, is_percent):
            return code
        percent = is_percent
    return Numbers(column.spread(values), column.spread(flags, object) if any(flags) else None, bool(percent))


def _explain(table: RawTable, position: int, cell: Cell, decimal: str) -> str:
    if (mark := shown_decimal([cell])) and mark != decimal:
        return (
            f"{cell!r} does not fit the decimal mark {decimal!r} in use for this file. Correct the cell, "
            f"or pass decimal={mark!r} if the whole file is written that way."
        )
    if is_value(cell):
        return f"{cell!r} is in a column that mixes percentages and plain numbers. Write them all one way."
    if cell in ("-", "\u2013", "\u2014"):
        return (
            f"{cell!r} means zero in some tables and missing in others. "
            f"Pass {table.replace_hint(position, cell, 0)} or {table.replace_hint(position, cell, None)}."
        )
    return (
        f"{cell!r} is not a number. Correct it, or read it as missing with {table.replace_hint(position, cell, None)}."
    )


def parse_values(table: RawTable, position: int, decimal: str | None) -> Numbers:
    """Read a column of counts or rates, in which every cell must be a number or marked as missing."""
    column = table.columns[position]
    if isinstance(column, Cells):
        numbers = _parse(column, decimal or ".")
        if isinstance(numbers, int):
            problem = _explain(table, position, column.distinct[numbers], decimal or ".")
            table.refuse(position, column.codes == numbers, problem)
    else:
        numbers = Numbers(column.astype(float, copy=False))
    may_be_negative = table.headers[position].role == "improvement"
    bad = ((numbers.values < 0) & (not may_be_negative)) | np.isinf(numbers.values)
    if bad.any():
        row = bad.argmax()
        cell = column.distinct[column.codes[row]] if isinstance(column, Cells) else f"{column[row]:g}"
        hint = table.replace_hint(position, cell, None)
        table.refuse(position, bad, f"{cell!r} is negative or infinite. If it stands for a missing value, pass {hint}.")
    return numbers


def parse_other(column: Cells, decimal: str | None) -> Numbers | None:
    """Read a column of unknown meaning as numbers if that loses nothing, and else return None."""
    texts = [cell for cell in column.distinct if isinstance(cell, str)]
    if any(_IDENTIFIER.match(text) for text in texts):
        return None
    decimal = decimal or shown_decimal(texts)
    if decimal is None and any(_AMBIGUOUS.fullmatch(text) for text in texts):
        return None
    numbers = _parse(column, decimal or ".")
    if isinstance(numbers, int) or numbers.percent or np.isnan(numbers.values).all():
        return None
    if len(texts) == len(column.distinct) and all(text.lstrip("-").isdigit() for text in texts):
        return Numbers(numbers.values.astype(np.int64))
    return numbers
