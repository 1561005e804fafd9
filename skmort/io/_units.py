"""Bring rates to deaths per person, and refuse those whose unit is in doubt."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._cells import RawTable
from ._headers import Header, stated_units

_THOUSANDS = re.compile(r"\b(?:in (?:thousands|millions|1[,. ]?000s?\b))|\((?:thousands?|millions?|'?000'?s?)\)", re.I)
# Ages from, ages below, and a median rate beyond any national population, famines and wars included.
_CEILINGS = ((5, 15, 0.04), (1, 50, 0.08), (50, 70, 0.25), (0, 1, 0.7), (70, 90, 0.9), (90, np.inf, 3.0))
_REMEDY = "Pass rate_per=1000 or rate_per=100_000, say, or rate_per=1 if these are deaths per person."


def _too_high(values: NDArray[np.float64], role: str, age: NDArray[Any] | None) -> bool:
    """Tell whether ``values`` cannot be per person. Single rates can be huge where few are alive."""
    if role == "qx":
        if (values > 1).any():
            return True
        ceilings: tuple[tuple[float, float, float], ...] = ((1, 50, 0.15),)  # groups can be ten years wide
    else:
        ceilings = _CEILINGS
    step = max(1, len(values) // 20_000) | 1
    values = values[::step]
    if age is None:
        return bool((values > 1).any())
    age = age[::step]
    for low, high, ceiling in ceilings:
        band = values[(age >= low) & (age < high) & (values > 0)]
        if len(band) and np.median(band) > ceiling:
            return True
    return False


def _ratio_to_counts(values: NDArray[np.float64], columns: Mapping[str, Any]) -> float | None:
    if "deaths" not in columns or "exposure" not in columns:
        return None
    step = max(1, len(values) // 20_000) | 1
    rate, deaths, exposure = values[::step], columns["deaths"][::step], columns["exposure"][::step]
    known = (rate > 0) & (deaths > 0) & (exposure > 0)
    return float(np.median(rate[known] * exposure[known] / deaths[known])) if known.any() else None


def rate_unit(table: RawTable, header: Header, role: str, columns: Mapping[str, Any], stated: bool) -> float:
    """Return what the column ``role`` must still be divided by. ``stated`` says that its header gave a unit."""
    values, age = columns[role], columns.get("age")
    if np.isnan(values).all():
        return 1.0
    where = f"{table.name}, column {header.text!r}"
    ratio = None if role == "qx" else _ratio_to_counts(values, columns)
    high = _too_high(values, role, age)
    unit = 1.0
    noted = stated_units("\n".join(table.titles + table.footers))
    if not stated and noted - {1} and (high or (role == "rate" and not (ratio and 0.3 < ratio < 3))):
        if len(noted) > 1 or not (high or ratio):
            raise ValueError(
                f"{where}: the notes speak of rates per {' and per '.join(f'{each:,}' for each in sorted(noted))}, "
                f"but it is not clear that this column is meant. {_REMEDY}"
            )
        unit = noted.pop()
    if not stated and ratio and 0.97 < ratio / 100_000 < 1.03:  # no count in thousands would explain that
        unit = 100_000
    if ratio and not 0.3 < ratio / unit < 3:
        raise ValueError(
            f"{where}: the rates are about {ratio / unit:,.6g} times deaths / exposure, so a unit is unstated or "
            f"wrong. {_REMEDY} If a count is in thousands, pass columns={{...: 'exposure (thousands)'}}."
        )
    if _too_high(values / unit, role, age) if unit != 1 else high:
        raise ValueError(
            f"{where}: values up to {np.nanmax(values) / unit:g} are too high for "
            f"{'probabilities' if role == 'qx' else 'deaths per person'}, so the unit is unstated or wrong. {_REMEDY}"
        )
    return unit


def check_count_unit(table: RawTable, header: Header) -> None:
    """Refuse counts that a title, but not their own header, may put in thousands."""
    if header.unit or header.rank == 0:
        return
    for text in table.titles + table.footers:
        if found := _THOUSANDS.search(text):
            remedy = (
                f"values='{header.role} (thousands)' if it is, or values='{header.role} (units)'"
                if header.across
                else f"columns={{{header.text!r}: '{header.role} (thousands)'}} if it is, "
                f"or columns={{{header.text!r}: {header.role!r}}}"
            )
            raise ValueError(
                f"{table.name}: the notes say {found[0]!r}, but not that column {header.text!r} is meant. "
                f"Pass {remedy} if not."
            )
