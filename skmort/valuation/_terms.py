"""The arguments that say what is paid, and how it is discounted."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import listing, rows, warn
from skmort._core.survival import END_OF_LIFE
from skmort._core.typing import Bools, Floats
from skmort._input.table import Table, as_numbers
from skmort._input.target import read_per_row

_LOWEST_RATE, _HIGHEST_RATE = -0.5, 1.0
_SUSPECT_RATE = 0.3
_LONGEST_TERM = 200


@dataclass(frozen=True)
class SpotCurve:
    """Effective yearly rates: linear between the terms, and level outside them."""

    terms: Floats
    rates: Floats

    def discount(self, times: Floats) -> Floats:
        rates = np.interp(times, self.terms, self.rates) if len(self.terms) > 1 else self.rates[0]
        return np.exp(-times * np.log1p(rates))


def read_interest(interest: Any, X: Any) -> SpotCurve:
    is_by_row = isinstance(interest, pd.Series) and isinstance(X, pd.DataFrame) and interest.index.equals(X.index)
    if is_by_row and interest.nunique() > 1:
        warn(
            "interest has the index of X, but a Series is a curve, whose index is the term in years. To give members "
            "different rates, value them apart."
        )
    if isinstance(interest, pd.Series | Mapping):
        curve = _read_curve(pd.Series(interest))
    elif isinstance(interest, numbers.Real) and _LOWEST_RATE < float(interest) < _HIGHEST_RATE:
        curve = SpotCurve(np.zeros(1), np.array([float(interest)]))
    else:
        raise ValueError(
            "interest must be a yearly rate such as 0.03, not a percentage, or a Series of those by term; got "
            f"{interest if np.ndim(interest) == 0 else type(interest).__name__!r}."
        )
    _warn_of_percent(curve.rates, "interest")
    return curve


def _read_curve(curve: pd.Series) -> SpotCurve:
    if curve.empty:
        raise ValueError("The curve of interest is empty.")
    terms = as_numbers(curve.index.to_numpy(), "The index of interest, which holds the terms in years,")
    rates = as_numbers(curve.array, "interest")
    if (wrong := (terms < 0) | (terms > _LONGEST_TERM) | curve.index.duplicated()).any():
        raise ValueError(
            "The index of interest must hold distinct terms in years from the valuation, but has "
            f"{listing(terms[wrong], 3)} in {rows(wrong)}."
        )
    _require_rates(rates, "interest")
    if isinstance(curve.index, pd.RangeIndex) and terms[0] == 0 and curve.index.name is None and np.ptp(rates) > 0:
        warn(
            "interest has pandas' default index, so its first rate is taken for the term 0 and its second for one "
            "year. Set the index to the terms; if these are they, call it 'term'."
        )
    order = np.argsort(terms)
    return SpotCurve(terms[order], rates[order])


def read_years(table: Table, name: str, values: Any) -> Floats:
    """A span for each member. Nothing lasts beyond the end of life, so inf means for life."""
    values = np.asarray(_column(table, name, values))
    if values.dtype.kind == "f":
        values = np.minimum(values, END_OF_LIFE)
    return np.minimum(read_per_row(values, name, table.n_rows), END_OF_LIFE)


def read_amount(table: Table, values: Any) -> Floats:
    return read_per_row(_column(table, "amount", 1 if values is None else values), "amount", table.n_rows)


def read_growth(table: Table, values: Any) -> Floats:
    growth = as_numbers(_one_for_each(table, "growth", values), "growth")
    _require_rates(growth, "growth")
    _warn_of_percent(growth, "growth")
    return growth


def read_reversion(table: Table, values: Any, has_spouse: Bools) -> Floats:
    """It may be empty where there is no spouse."""
    share = as_numbers(np.where(has_spouse, _one_for_each(table, "reversion", values), 0), "reversion")
    if (wrong := (share < 0) | (share > 1)).any():
        raise ValueError(
            f"reversion must be a share from 0 to 1, not a percentage, but is {share[wrong][0]:g} in {rows(wrong)}."
        )
    return share


def _column(table: Table, name: str, values: Any) -> Any:
    return table.columns[table.require(name, values)] if isinstance(values, str) else values


def _one_for_each(table: Table, name: str, values: Any) -> Any:
    values = np.asarray(_column(table, name, values))
    if values.shape not in ((), (table.n_rows,)):
        raise ValueError(f"{name} must have one number for each of the {table.n_rows} rows; got shape {values.shape}.")
    return np.broadcast_to(values, table.n_rows)


def _require_rates(rates: Floats, name: str) -> None:
    if (wrong := (rates <= _LOWEST_RATE) | (rates >= _HIGHEST_RATE)).any():
        raise ValueError(
            f"{name} must hold yearly rates such as 0.03, not percentages, but has {rates[wrong][0]:g} in "
            f"{rows(wrong)}. If it is in percent, divide by 100."
        )


def _warn_of_percent(rates: Floats, name: str) -> None:
    if (highest := np.abs(rates).max()) > _SUSPECT_RATE:
        warn(f"{name} reaches {highest:.0%} a year. If it is in percent, divide by 100.")
