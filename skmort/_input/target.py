"""The one place that reads `y` and `sample_weight`."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import Noise
from skmort._core.messages import rows, warn
from skmort._core.noise import HALF_A_DEATH, many_zeros
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.table import as_numbers, as_table

_LIVES = re.compile(r"(?<![a-z])(lives|initial)", re.I)
_PERSON_YEARS = re.compile(r"(person|life|member)[ _.-]?years|pyrs|central", re.I)
_SURVIVORS = re.compile(r"surviv|alive|living|failures|censored|no[nt]?[ _-]?(deaths?|dead|died|events?)", re.I)


@dataclass(frozen=True)
class Target:
    """Either form of `y`, in common terms. Every field has one entry per row."""

    rate: Floats
    deaths: Floats  # rate x exposure, but free of its rounding
    exposure: Floats  # ones where unknown
    count_weight: Floats  # multiplies the row's loss under a count likelihood
    row_weight: Floats  # multiplies it under least squares
    noise: Noise
    symbol: str | None = None  # "m" or "q", if y calls itself mx or qx; or its exposure person-years or lives

    @property
    def has_counts(self) -> bool:
        return self.noise is Noise.COUNTS

    @property
    def is_weighted_rates(self) -> bool:
        """Whether `y` is one column whose rows do not all count alike."""
        return not self.has_counts and bool(np.ptp(self.row_weight[self.used]) > 0)

    @property
    def weighted_exposure(self) -> Floats:
        return self.exposure * self.count_weight

    @property
    def used(self) -> Bools:
        """The rows that carry any weight."""
        return self.weighted_exposure > 0

    def take(self, index: Bools | Ints) -> "Target":
        arrays = self.rate[index], self.deaths[index], self.exposure[index]
        return Target(*arrays, self.count_weight[index], self.row_weight[index], self.noise, self.symbol)

    def only(self, kept: Bools) -> "Target":
        """With no weight on the other rows, which keep their positions."""
        return replace(self, count_weight=self.count_weight * kept, row_weight=self.row_weight * kept)

    def as_given(self) -> tuple[Any, Floats | None]:
        """`y` and `sample_weight`, for another estimator."""
        if not self.has_counts:
            is_plain = self.noise is Noise.UNKNOWN and (self.exposure == 1).all()
            return self.rate, None if is_plain else self.exposure
        name = {"q": "lives", "m": "person_years", None: "exposure"}[self.symbol]
        counts = pd.DataFrame({"deaths": self.deaths, name: self.exposure})
        return counts, None if (self.count_weight == 1).all() else self.count_weight

    @property
    def looks_like_person_years(self) -> bool:
        """Lives are whole numbers, unless `y` says which it holds."""
        if self.symbol == "q" or not self._kind_of_exposure_matters:
            return False
        if self.has_counts and self.symbol == "m":
            return True
        exposure = self.exposure[self.used]
        is_exposure = self.has_counts or np.median(exposure) > 10
        # In rows of one member each, only those who die have a fraction of a year.
        is_fractional = self.exposure[self.used & (self.deaths > 0)] % 0.5 > 0
        return bool(is_exposure and np.mean(is_fractional) > 0.5)

    @property
    def sign_of_person_years(self) -> str:
        return "is called person-years" if self.symbol == "m" else "has fractions, as person-years do"

    @property
    def is_called_lives(self) -> bool:
        return self.has_counts and self.symbol == "q" and self._kind_of_exposure_matters

    @property
    def _kind_of_exposure_matters(self) -> bool:
        """Lives and person-years differ by half the rate."""
        return bool(self.deaths @ self.rate > 0.004 * self.deaths.sum())

    def without_zeros(self, remedy: str) -> "Target":
        """For losses that take logs: a zero becomes half a death, or without counts loses its weight."""
        zero = (self.rate == 0) & self.used
        if not zero.any():
            return self
        if self.has_counts:
            if reason := many_zeros(self.rate[self.used]):
                warn(f"{reason}. {remedy}")
            deaths = np.where(zero, HALF_A_DEATH, self.deaths)
            return replace(self, deaths=deaths, rate=np.divide(deaths, self.exposure, out=self.rate.copy(), where=zero))
        if not (self.used & ~zero).any():
            raise ValueError("Every rate in y is zero, so there is no mortality to describe.")
        warn(f"A zero rate has no logarithm, so {rows(zero)} of y will be left out. {remedy}")
        return self.only(~zero)


def read_target(y: Any, sample_weight: Any = None, n_rows: int | None = None) -> Target:
    """Check `y` and its weights, against the number of rows of X if given."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    name = None
    if not hasattr(y, "columns"):
        name, y = getattr(y, "name", None), np.asarray(y)
        y = y[:, None] if y.ndim == 1 else y
    table = as_table(y, "y")
    table = replace(table, names=[name]) if isinstance(name, str) else table
    if n_rows is not None and table.n_rows != n_rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {n_rows} and {table.n_rows} rows.")
    ones = np.ones(table.n_rows)
    weight = ones if sample_weight is None else read_per_row(sample_weight, "sample_weight", table.n_rows)

    if len(table.columns) == 1:
        rate = _non_negative(table.columns[0], "y")
        symbol = next((symbol for symbol in "mq" if table.find(f"{symbol}x") == 0), None)
        noise = Noise.UNKNOWN if sample_weight is None else Noise.EXPOSURE
        target = Target(rate, rate * weight, weight, ones, weight, noise, symbol)
    elif len(table.columns) == 2:
        if named := [key for key in ("rate", "mx", "qx") if table.find(key) is not None]:
            raise ValueError(
                f"Two columns of y are deaths and exposure, but one is called {named[0]!r}. Multiply it by the "
                "exposure, or give the rates alone with the exposure as sample_weight."
            )
        if named := [name for name in table.names or [] if _SURVIVORS.search(name)]:
            warn(
                f"Two columns of y are deaths and exposure, so {named[0]!r} is taken as all who were at risk, those "
                "who died included. If it leaves them out, add the deaths to it. Then call it 'exposure'."
            )
        swapped = table.find("deaths") == 1 or table.find("exposure") == 0
        deaths = _non_negative(table.columns[swapped], "Column 'deaths' of y")
        exposure = _non_negative(table.columns[not swapped], "Column 'exposure' of y")
        orphans = (deaths > 0) & (exposure == 0) & (weight > 0)
        if orphans.any():
            raise ValueError(
                f"y has deaths without exposure in {rows(orphans)}. Correct the exposure, or drop those rows "
                "(skmort.io.to_xy does)."
            )
        rate = np.divide(deaths, exposure, out=np.zeros_like(deaths), where=exposure > 0)
        label = table.label(not swapped)
        symbol = "m" if _PERSON_YEARS.search(label) else "q" if _LIVES.search(label) else None
        target = Target(rate, deaths, exposure, weight, weight * (exposure > 0), Noise.COUNTS, symbol)
    else:
        raise ValueError(
            f"y has {len(table.columns)} columns. Give two (deaths and exposure) or one (rates), and put the rest in X."
        )
    if not target.used.any():
        raise ValueError("No row carries weight: every exposure or sample_weight is zero.")
    return target


def read_per_row(values: Any, name: str, n_rows: int) -> Floats:
    """One non-negative number for each row, or one for all."""
    array = np.asarray(values)
    if array.ndim == 0:
        array = np.full(n_rows, array)
    if array.shape != (n_rows,):
        raise ValueError(f"{name} must have one number for each of the {n_rows} rows; got shape {array.shape}.")
    return _non_negative(array, name)


def check_units(target: Target, age: Floats | None = None) -> None:
    """Refuse a `y` that plainly is not deaths per person-year.

    Single rates above 1 are real at the oldest ages and in tiny cells, so only the bulk of the rows can convict.
    """
    if not (target.used & (target.rate > 0)).any():
        raise ValueError("y has no deaths at all, so there is no mortality to describe.")
    limits = [(target.used, 3.0, 0.5)]  # (which rows, a rate too high for them, the share of them above it)
    if age is not None:
        limits.append((target.used & (age < 90), 1.0, 0.15))
        if could_be_per_thousand(age[target.used], target.rate[target.used]):
            limits.append((target.used & (age >= 5) & (age < 60), 0.2, 0.5))
    for among, limit, share in limits:
        high = among & (target.rate > limit)
        if high.sum() > share * among.sum():
            remedy = (
                "Are the columns swapped (deaths come first), or is the exposure in thousands?"
                if target.has_counts
                else "If they are rates per 1,000 or per 100,000, divide by that. "
                "If they are counts, give y two columns: deaths and exposure."
            )
            raise ValueError(
                f"The rates in y are too high to be deaths per person-year: up to {target.rate[high].max():g}, "
                f"in {rows(high)}. {remedy}"
            )


def warn_of_few_deaths(target: Target, needed: float, purpose: str, remedy: str = "Use ") -> None:
    """`remedy` starts a sentence that goes on to name the model for small populations."""
    if target.noise.is_known and (deaths := target.deaths[target.used].sum()) < needed:
        warn(
            f"The population is too small: {deaths:.3g} deaths are too few for {purpose}. {remedy}"
            "AutoMortalityRegressor, fitted together with related populations from which it can borrow."
        )


def could_be_per_thousand(age: Floats, rate: Floats) -> bool:
    """Per 1,000, the rates of infants and of those near 60 exceed 2 anywhere. Lower ones are extreme, but real."""
    return bool(rate.max() > 2 or (age.min() > 0 and age.max() < 55))


def _non_negative(values: Any, what: str) -> Floats:
    numbers = as_numbers(values, what).copy()  # a fitted model must not change when the caller edits y
    if (numbers < 0).any():
        raise ValueError(
            f"{what} has negative values in {rows(numbers < 0)}. Counts, rates and weights cannot be negative "
            "(and rates are not logs): correct or drop those rows."
        )
    return numbers
