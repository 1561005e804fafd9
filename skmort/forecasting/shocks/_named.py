"""The parameter `shock_years`: the years that it names."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, Literal

import numpy as np

from skmort._core.messages import listing
from skmort._core.panel import Panel
from skmort._core.typing import Bools

ShockYears = Iterable[float] | Literal["auto"] | None

_FAR = 200  # years


def is_auto(shock_years: Any) -> bool:
    return isinstance(shock_years, str) and shock_years == "auto"


def named_periods(shock_years: Any, panel: Panel) -> Bools:
    """Those of the panel that hold a named year. Other years are allowed, as the early folds of a backtest need."""
    periods = panel.periods
    if shock_years is None or is_auto(shock_years):
        return np.zeros(len(periods), dtype=bool)
    is_list = np.iterable(shock_years) and iter(shock_years) is not shock_years and not isinstance(shock_years, str)
    values = list(shock_years) if is_list else [shock_years]
    if not all(isinstance(own, Real) and not isinstance(own, bool) and np.isfinite(float(own)) for own in values):
        raise ValueError(
            f"shock_years must be a list of years such as [2020, 2021], 'auto' or None, not {shock_years!r}."
        )
    years = np.array(values, dtype=float)
    if (is_far := np.abs(years[:, None] - periods.start).min(axis=1) > _FAR).any():
        raise ValueError(
            f"shock_years has {listing(years[is_far])}, but the years of X run from {periods.start[0]:g} to "
            f"{periods.start[-1]:g}. Write them as this estimator sees them in X."
        )
    first = np.floor(periods.start)  # a year may be labelled by its middle
    holds = (years[:, None] >= first) & (years[:, None] < first + periods.width)
    return np.any(np.where(years[:, None] % 1 == 0, holds, years[:, None] == periods.start), axis=0).reshape(-1)
