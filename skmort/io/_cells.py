"""The table as it stands in the file, before any cell is interpreted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._headers import Header

Cell = str | float  # a float is a workbook's number, which has no decimal mark to doubt


class Scaled(float):
    """A workbook's number that its format shows in thousands or millions."""

    divisor: float


@dataclass(frozen=True)
class Cells:
    """A column as its distinct cells and an index into them, so that each label is parsed once."""

    distinct: list[Cell]
    codes: NDArray[np.integer]

    @classmethod
    def of(cls, cells: Sequence[Cell] | NDArray[np.object_]) -> "Cells":
        """Index a column of cells."""
        codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
        return cls([cell.strip() if isinstance(cell, str) else cell for cell in distinct], codes)

    @property
    def texts(self) -> list[str]:
        """The distinct cells as text."""
        return [str(cell) for cell in self.distinct]

    def take(self, rows: NDArray[Any]) -> "Cells":
        """Select rows, and forget the cells that no longer occur."""
        codes, used = pd.factorize(self.codes[rows])
        return Cells([self.distinct[code] for code in used], codes)

    def spread(self, values: Sequence[Any], dtype: Any = float) -> NDArray[Any]:
        """Expand one value for each distinct cell to one for each row."""
        return np.asarray(values, dtype=dtype).take(self.codes)

    def spread_text(self, texts: Sequence[str | None]) -> Any:
        """Like ``spread``, giving the default text type of pandas with empty text as missing."""
        series = pd.Series(["", *(text or np.nan for text in texts)])  # the first item fixes the type
        return series.array[1:].take(self.codes)

    def where(self, test: Callable[[str], object]) -> NDArray[np.bool_]:
        """Mark the rows whose text passes ``test``."""
        return self.spread([bool(test(text)) for text in self.texts], bool)


Column = Cells | NDArray[Any]  # an array holds numbers that needed no interpretation


def join_columns(parts: Sequence[Column]) -> Column:
    """One column below the other."""
    if not any(isinstance(part, Cells) for part in parts):
        return np.concatenate(parts)  # type: ignore[arg-type]
    texts = [
        part if isinstance(part, Cells) else Cells.of(np.where(np.isnan(part), "", part.astype(object)))
        for part in parts
    ]
    index: dict[Cell, int] = {}
    codes = [part.spread([index.setdefault(cell, len(index)) for cell in part.distinct], np.int32) for part in texts]
    return Cells(list(index), np.concatenate(codes))


@dataclass(frozen=True)
class RawTable:
    """Headers, data rows and the prose around them."""

    name: str
    headers: list[Header]
    columns: list[Column]
    lines: NDArray[np.integer]  # where each row is in the file, counted from 1
    titles: list[str] = field(default_factory=list)
    footers: list[str] = field(default_factory=list)
    separator: str | None = None
    decimal: str | None = None  # the decimal mark, if the file has already shown it
    unit: str = "line"  # a frame has rows, counted from 0
    notes: list[str] = field(default_factory=list)  # a publisher's titles and footers, which need no interpretation

    def find(self, role: str) -> int | None:
        """Return the position of the column with this role."""
        return next((position for position, header in enumerate(self.headers) if header.role == role), None)

    def cells(self, position: int) -> Cells:
        """Return a column of labels."""
        column = self.columns[position]
        assert isinstance(column, Cells)
        return column

    def take(self, keep: NDArray[np.bool_]) -> "RawTable":
        """Select rows."""
        columns = [column.take(keep) if isinstance(column, Cells) else column[keep] for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[keep])

    def refuse(self, position: int, rows: NDArray[np.bool_], problem: str) -> NoReturn:
        """Raise an error that points at the first of the marked rows in one column."""
        column = repr(self.headers[position].text) if self.headers[position].text else position + 1
        raise ValueError(f"{self.name}, {self.unit} {self.lines[rows.argmax()]}, column {column}: {problem}")

    def replace_hint(self, position: int, old: object, new: object) -> str:
        """Spell out the ``replace`` argument for one cell."""
        header = self.headers[position]
        column = header.role or "values" if header.across or not header.text else header.text
        return f"replace={{{column!r}: {{{old!r}: {new!r}}}}}"

    def describe(self, rows: NDArray[np.bool_]) -> str:
        """Name the first few of the marked rows."""
        lines = pd.unique(self.lines[rows])
        return f"{self.unit}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:4]))}{', ...' * (len(lines) > 4)}"
