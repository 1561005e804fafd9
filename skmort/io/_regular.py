"""The quick route for text in which every line is a full data row: the C parser of pandas.

That parser pads short rows, retypes labels and cannot say which line a row came from. Its result is used only after
checks show that none of this has happened.
"""

import io
import os
import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._cells import Cells, Column, join_columns
from ._headers import Header
from ._layout import is_row_label, key_position
from ._numbers import is_value, shown_decimal

SPACES = " "
BLOCK_BYTES = 2**22
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
# The same digits must give the same number on both routes. From pandas 3.1 they always do, and the option warns.
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_LEADING_ZERO = re.compile(rb"0(?<![^\n,;\t|\" ]0)\d")
_PLUS = re.compile(rb"\+(?<![eE]\+)[\d.]")


def _count_fields(body: bytes, separator: str, n_rows: int, columns: list[Column]) -> int:
    raw = np.frombuffer(body, np.uint8)
    if separator == SPACES:
        ink = raw > ord(" ")
        return int(ink[0] + np.count_nonzero(ink[1:] > ink[:-1]))
    count = int(np.count_nonzero(raw == ord(separator))) + n_rows
    for column in columns:
        if isinstance(column, Cells) and any(inside := [text.count(separator) for text in column.texts]):
            count -= int(column.spread(inside, int).sum())
    return count


def _plain_numbers(data: bytes, start: int, headers: list[Header], sample: list[list[str]]) -> set[int]:
    """Return the columns of unknown meaning that can be left to pandas to read as numbers."""
    others = {
        position
        for position, header in enumerate(headers)
        if not (header.known or header.holds_text) and all(is_value(row[position]) for row in sample)
    }
    return set() if not others or _LEADING_ZERO.search(data, start) or _PLUS.search(data, start) else others


def _label_types(headers: list[Header], sample: list[list[str]], numeric: set[int]) -> dict[int, Any]:
    """Choose the quickest type for each column of labels. Whole ages and years are left to pandas."""
    types: dict[int, Any] = {}
    for position, header in enumerate(headers):
        cells = {row[position] for row in sample}
        if position in numeric or (header.role in ("age", "year", "cohort") and all(map(str.isdigit, cells))):
            continue
        words = all(cell[:1].isalpha() and cell.lower() not in ("true", "false") for cell in cells)
        types[position] = "category" if words else object
    return types


def _labels(series: pd.Series) -> Cells | None:
    kinds: set[type]
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, distinct, kinds = series.cat.codes.to_numpy(), series.cat.categories.tolist(), {str}
    else:
        codes, found = pd.factorize(series.to_numpy())
        distinct, kinds = found.tolist(), {str, int}
    if codes.min() < 0 or not set(map(type, distinct)) <= kinds:
        return None
    return Cells([str(cell).strip() for cell in distinct], codes)


def _shows_decimal_point(values: NDArray[np.float64]) -> bool:
    # A thousands mark read as a point leaves one to three digits before it, and never a lone 0.
    fractional = np.abs(values[np.isfinite(values) & (values != np.floor(values))])
    return bool(((fractional < 1) | (fractional >= 1000)).any())


def _read_block(
    data: bytes, separator: str, decimal: str, types: dict[int, Any], numeric: set[int], width: int, span: slice
) -> list[Column] | None:
    block = data[span]
    try:
        frame = pd.read_csv(
            io.BytesIO(block),
            sep=r"\s+" if separator == SPACES else separator,
            header=None,
            dtype=types,
            keep_default_na=False,
            na_values={position: ["", ".", "NA", "NaN"] for position in numeric},
            decimal=decimal,
            skipinitialspace=b'"' in block,  # slow, and only quotes need it
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )
    except (ValueError, TypeError, OverflowError):
        return None
    n_lines = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))) + 1
    if frame.shape != (n_lines, width):
        return None
    columns: list[Column] = []
    for position in range(width):
        series = frame[position]
        column = series.to_numpy() if position in numeric else _labels(series)
        if column is None or (position in numeric and series.dtype.kind not in "if"):
            return None
        columns.append(column)
    return columns if _count_fields(block, separator, n_lines, columns) == n_lines * width else None


def _spans(data: bytes, start: int) -> list[slice]:
    """Cut ``data`` into blocks of whole lines. A cut inside quotes leaves a block that fails its checks."""
    end, spans = len(data), []
    while end > start and data[end - 1] == ord("\n"):
        end -= 1
    while start < end:
        stop = data.find(b"\n", start + BLOCK_BYTES, end)
        spans.append(slice(start, stop if stop > 0 else end))
        start = spans[-1].stop + 1
    return spans


def read_regular(
    data: bytes, start: int, separator: str, headers: list[Header], sample: list[list[str]], decimal: str | None
) -> tuple[list[Column], int, str | None] | None:
    """Return columns, row count and decimal mark if every line from ``start`` is a full row of plain numbers."""
    width = len(headers)
    valued = [position for position, header in enumerate(headers) if header.holds_values]
    if not valued or not sample or any(len(row) != width for row in sample):
        return None
    decimal = decimal or shown_decimal(row[position] for row in sample for position in valued)
    if decimal == separator:
        return None
    has_point = data.find(b".", start) >= 0
    others = _plain_numbers(data, start, headers, sample) if decimal or not has_point else set()
    numeric = others.union(valued)
    read = partial(_read_block, data, separator, decimal or ".", _label_types(headers, sample, numeric), numeric, width)
    # The parser releases the GIL. pandas has threads of its own, but only for a file that it opens itself.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        blocks = []
        for block in pool.map(read, _spans(data, start)):
            if block is None:
                pool.shutdown(cancel_futures=True)
                return None
            blocks.append(block)
        columns = list(pool.map(join_columns, zip(*blocks, strict=True)))
    numbers = {position: column for position, column in enumerate(columns) if not isinstance(column, Cells)}
    if any((np.abs(numbers[position]) >= 1e15).any() for position in others):
        return None  # identifiers, too long for a float

    floats = [numbers[position] for position in valued if numbers[position].dtype.kind == "f"]
    if decimal is None and floats and has_point:
        if not any(map(_shows_decimal_point, floats)):
            return None
        decimal = "."
    # A footer can have as many fields as a data row.
    key = key_position(headers)
    if key is not None and isinstance(keys := columns[key], Cells):
        if not all(is_row_label(headers[key].role, text) for text in keys.texts):
            return None
    elif len(floats) == len(valued) and np.logical_and.reduce([np.isnan(values) for values in floats]).any():
        return None
    return columns, len(numbers[valued[0]]), decimal
