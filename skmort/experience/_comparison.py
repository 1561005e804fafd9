"""Actual against expected deaths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from skmort._core.cells import Rate
from skmort._core.messages import check_level, check_option, collect_warnings, listing, rows, warn
from skmort._core.noise import count_limits, quotient
from skmort._core.typing import Floats, Ints
from skmort._door.view import read_schedule
from skmort._door.wrapped import describe, dispersion_beyond_paths, paths_in_chunks, unwrap
from skmort._input.table import as_table, group_rows, take_rows
from skmort._input.target import Target, read_target, settle_noise


@dataclass(frozen=True)
class Experience:
    """The rows that have exposure, beside a model's view of them."""

    X: Any
    positions: Ints  # in the rows as given
    deaths: Floats
    exposure: Floats
    predicted: Floats
    is_binomial: bool  # the exposure counts lives, and the model gives their probabilities
    years: Floats | None  # over which the model's probabilities are spread, to meet person-years

    def expected(self, rates: Floats) -> Floats:
        """Deaths by (..., row)."""
        if self.years is None:
            return rates * self.exposure
        yearly = -np.expm1(np.log1p(-np.minimum(rates, 1 - 1e-15)) / self.years)
        return yearly / (1 - yearly / 2) * self.exposure


def read_counts(y: Any, sample_weight: Any, n_rows: int) -> Target:
    target = read_target(y, sample_weight, n_rows)
    if not settle_noise(target, None).noise.is_known:
        raise ValueError("This needs counts. Give y two columns, deaths and exposure.")
    return target


def read_experience(model: Any, X: Any, y: Any, sample_weight: Any, exposure: str | None) -> Experience:
    target, meaning = read_counts(y, sample_weight, as_table(X).n_rows), describe(model)[0]
    rate, used = Rate.CENTRAL if meaning is None else meaning.rate, np.flatnonzero(target.used)
    if exposure is not None:
        check_option("exposure", exposure, ("central", "initial"))
    X, target = X if target.used.all() else take_rows(X, used), target.take(used)
    predicted = np.asarray(model.predict(X), dtype=float)
    if (wrong := ~(np.isfinite(predicted) & (predicted >= 0))).any():
        raise ValueError(f"The model predicts no valid rate in {rows(wrong)}. Wrap a plain regressor in RateRegressor.")

    deaths, lives, years = target.deaths * target.count_weight, target.weighted_exposure, None
    widths = _widths(model, X, rate)
    if exposure == "initial" and (rate is Rate.CENTRAL or (rate is Rate.WHOLE_GROUP and (widths != 1).any())):
        lives, exposure = lives - deaths / 2, "central"
    if rate is not Rate.CENTRAL and exposure == "central":
        years = widths if rate is Rate.WHOLE_GROUP else np.ones(len(used))
        if np.isinf(years).any():
            raise ValueError("The probability of dying in an open group says nothing of its rate. Use a table of mx.")
    elif rate is Rate.WHOLE_GROUP and exposure is None and np.mean(target.exposure % 0.5 > 0) > 0.5:
        warn(
            "The model gives probabilities, so the exposure is taken as lives at the start; but it has fractions, as "
            "person-years do. Say which with exposure='central' or exposure='initial'."
        )
    return Experience(X, used, deaths, lives, predicted, rate is not Rate.CENTRAL and years is None, years)


def _widths(model: Any, X: Any, rate: Rate) -> Floats:
    """Of the rows' age groups, as the model reads them."""
    try:
        schedule = read_schedule(model, X)
    except ValueError:
        if rate is Rate.WHOLE_GROUP:
            raise
        return np.ones(1)  # a model of months or areas has no ages
    ages = np.unique(schedule.age)
    if schedule.meaning is None or schedule.meaning.has_features:
        return np.ones(1)
    widths = collect_warnings(schedule.row_groups)[0].width
    if len(ages) > 2 and np.isnan(schedule.stated_width).all() and np.median(np.diff(ages)) >= 5 > np.median(widths):
        warn(f"The model takes the ages {listing(ages, 4)} as single years. If they start groups, add `age_width`.")
    return widths


def actual_vs_expected(
    model: Any,
    X: Any,
    y: Any,
    by: Any = None,
    level: float | None = 0.95,
    *,
    sample_weight: Any = None,
    exposure: str | None = None,
    n_paths: int = 2000,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Set the deaths that occurred against those that a model expects: A/E, the SMR, and excess deaths.

    Against a fixed table the limits are exact Poisson ones. Against a fitted model they also hold the spread of its
    paths, and its overdispersion. They take the rows as new to the model; on its training rows they are too wide.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        `TableRegressor` makes one of a table.
    X, y, sample_weight : as in `fit`
        `y` must tell the deaths and the exposure. Deaths weighted by amounts are not counts, and have no such limits.
    by : column or list of columns of `X`, optional
        One row for each group, rather than one in all.
    level : float or None, default=0.95
    exposure : {"central", "initial"}, optional
        Whether `y` holds person-years, or lives at the start of each year, which are half the deaths more. By default
        it suits the model's kind of rate: for the q of a whole age group, the lives that enter the group.
    n_paths : int, default=2000
    random_state : int, RandomState or None, default=0

    Returns
    -------
    DataFrame with the columns of `by`, `deaths`, `expected`, `ratio` and `excess`
        The last two each have a `_lower` and an `_upper`.
    """
    if level is not None:
        check_level(level)
    experience, (group, result) = (
        read_experience(model, X, y, sample_weight, exposure),
        group_rows(as_table(X), [] if by is None else by),
    )
    n_rows = len(experience.positions)
    totals = sparse.csr_array(
        (np.ones(n_rows), (group[experience.positions], np.arange(n_rows))), (len(result), n_rows)
    )
    deaths, expected = totals @ experience.deaths, totals @ experience.expected(experience.predicted)
    ratio, excess = quotient(deaths, expected, np.nan), deaths - expected
    result = result.assign(deaths=deaths, expected=expected, ratio=ratio)
    if level is None:
        return result.assign(excess=excess)

    # Each side's two distances, of the count and of its expectation, add in quadrature: as logs for the ratio.
    counts, others = (
        count_limits(deaths, level),
        _expected_limits(model, experience, totals, expected, level, n_paths, random_state),
    )
    with np.errstate(all="ignore"):
        of_counts = np.where(deaths[:, None] > 0, np.log(counts / deaths[:, None]), 0)
        factors = np.exp([-1, 1] * np.hypot(of_counts, np.log(others[:, ::-1] / expected[:, None])))
        ratios = np.where(deaths[:, None] > 0, ratio[:, None], counts / expected[:, None]) * factors
    excesses = excess[:, None] + [-1, 1] * np.hypot(counts - deaths[:, None], others[:, ::-1] - expected[:, None])
    result = result.assign(ratio_lower=ratios[:, 0], ratio_upper=ratios[:, 1], excess=excess)
    return result.assign(excess_lower=excesses[:, 0], excess_upper=excesses[:, 1])


def _expected_limits(
    model: Any, experience: Experience, totals: Any, expected: Floats, level: float, n_paths: int, random_state: Any
) -> Floats:
    """By (group, side): where the model's errors and overdispersion may put the expected deaths."""
    if not hasattr(final := unwrap(model)[0], "simulate"):
        warn(f"{type(final).__name__} simulates no paths, so the limits leave out its error. Wrap it in RateRegressor.")
        return np.column_stack([expected, expected])
    chunks = paths_in_chunks(model, experience.X, len(experience.deaths), n_paths, random_state)
    paths = np.hstack([totals @ experience.expected(rates).T for rates in chunks])
    limits = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=1).T
    spread = special.ndtri((1 + level) / 2) * np.sqrt(quotient(max(dispersion_beyond_paths(model) - 1, 0), expected))
    with np.errstate(divide="ignore"):
        of_paths = np.log(quotient(limits, expected[:, None], 1.0))
    return expected[:, None] * np.exp([-1, 1] * np.hypot(of_paths, spread[:, None]))
