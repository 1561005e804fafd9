"""What the caller says about a table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

Renames = Mapping[Any, str | None]  # by header, or by position


@dataclass(frozen=True)
class Hints:
    """The arguments of `read_table`, checked."""

    renames: Renames  # None drops a column
    usecols: Sequence[str | int] | None = None
    header: Sequence[int] | None = None
    sep: str | None = None
    values: str | None = None
    rate_per: float | None = None
    decimal: str | None = None
    replace: Mapping[str, Mapping[Any, Any]] | None = None
    fill_down: bool = False
    total: bool = False
    sheet: str | int | None = None
    encoding: str | None = None
    is_shared: bool = False  # by several tables, so one of them need not use each

    @classmethod
    def of(cls, columns: Any, usecols: Any, header: Any, **others: Any) -> "Hints":
        if columns is not None and not (
            isinstance(columns, Mapping)
            and all(name is None or (isinstance(name, str) and name) for name in columns.values())
        ):
            raise ValueError(f"columns must map headers to new names, as in {{'Alder': 'age'}}, got {columns!r}.")
        if usecols is not None and not _all_of(usecols, (str, Integral)):
            raise ValueError(f"usecols must list headers, or positions from 0, got {usecols!r}.")
        header = [header] if isinstance(header, Integral) else header
        if header is not None and not (_all_of(header, Integral) and min(header) >= 0):
            raise ValueError(f"header must be a row's position from 0, or a list of them, got {header!r}.")
        hints = cls(dict(columns or {}), usecols and list(usecols), header and sorted(header), **others)
        hints._check()
        return hints

    def _check(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        if self.sep is not None and not (isinstance(self.sep, str) and len(self.sep) == 1 and self.sep not in '"\r\n'):
            raise ValueError(f"sep must be one character, with ' ' for any spaces, got {self.sep!r}.")
        if self.rate_per is not None and not (isinstance(self.rate_per, Real) and 0 < float(self.rate_per) < math.inf):
            raise ValueError(f"rate_per must be a positive number such as 1000, got {self.rate_per!r}.")
        if self.replace is not None and not (
            isinstance(self.replace, Mapping) and all(isinstance(cells, Mapping) for cells in self.replace.values())
        ):
            raise ValueError(
                f"replace must map columns to cells, as in {{'sex': {{'1': 'male'}}}}, got {self.replace!r}."
            )


def _all_of(values: Any, kind: Any) -> bool:
    return (
        isinstance(values, Sequence)
        and not isinstance(values, str)
        and bool(values)
        and all(isinstance(value, kind) for value in values)
    )
