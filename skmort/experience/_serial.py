"""Weeks or months that miss their baseline together, as those of a hard winter do, make a total less certain."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import warn, warn_once
from skmort._core.noise import quotient
from skmort._core.typing import Floats, Ints
from skmort._door.view import View
from skmort._door.wrapped import Described, answering
from skmort._input.table import Table

_FEWEST_ROWS = 24
_MOST = 0.9
_STEEP = 5  # the highest rate over the lowest, from which the rows may well be ages


def serial_inflation(view: View, total: Ints, expected: Floats, n_totals: int) -> Floats:
    """The factor on the variance of each total of the rows, if errors follow a first-order autoregression."""
    if not view.has_features or np.bincount(total).max() < 2:
        return np.ones(n_totals)
    by_row = warn_once(_inflation_by_row, view, total)
    return quotient(np.bincount(total, by_row * expected, n_totals), np.bincount(total, expected, n_totals), 1.0)


def _inflation_by_row(view: View, total: Ints) -> Floats:
    """Each series of a grouped fit has its own correlation, and its own number of rows in a total."""
    result, knows_ages = np.ones(len(total)), view.roles.age is not None and view.table.names is not None
    for estimator, rows in answering(view.model, view.for_model(view.table)):
        if knows_ages and np.ptp(view.age[rows]) > 0:  # such rows are no single series
            continue
        n_rows = np.bincount(total[rows])[total[rows]]
        result[rows] = _inflation(_serial_correlation(estimator), n_rows)
    return result


def _inflation(correlation: float, n_rows: Ints) -> Floats:
    in_the_long_run = (1 + correlation) / (1 - correlation)
    at_the_ends = 2 * correlation * (1 - correlation**n_rows) / (n_rows * (1 - correlation) ** 2)
    return np.maximum(in_the_long_run - at_the_ends, 1)


def _serial_correlation(final: Any) -> float:
    """Of the training residuals, in the order of a feature that counts time. 0 where the rows are no such series."""
    training = final._training_rows() if isinstance(final, Described) else None
    if training is None or training[0].n_rows < _FEWEST_ROWS:
        return 0.0
    features, target, fitted = training
    residuals = (target.rate - fitted) * np.sqrt(target.exposure / fitted)
    clocks = _clocks(features)
    is_steep = fitted.max() > _STEEP * fitted.min()
    if np.ptp(residuals) < 1e-6 or (is_steep and any(np.corrcoef(own, np.log(fitted))[0, 1] > 0.9 for own in clocks)):
        return 0.0  # an exact fit, or rows by age under another name
    if not clocks:
        if not is_steep:
            _warn_of_a_missing_clock(residuals)
        return 0.0

    correlation = max(_at_lag_one(residuals[np.argsort(clock)]) for clock in clocks)
    # A fitted trend and season take up some of the slow swings, so residuals understate their correlation.
    correlation += (1 + len(features.columns) + 3 * correlation) / len(residuals)
    # What chance may have given is taken off smoothly, so independent rows keep their limits.
    chance = 1 / len(residuals)
    return float(np.clip(correlation - chance / max(correlation, 1e-9), 0, _MOST))


def _warn_of_a_missing_clock(residuals: Floats) -> None:
    """The order of the rows must never change a number, but it may well betray a series."""
    if _at_lag_one(residuals) > max(0.25, 4 / np.sqrt(len(residuals))):
        warn(
            "Successive rows of the fit miss the model together, as the weeks of one winter do, so the limits of "
            "totals are too narrow. To allow for that, fit each series by itself, with a feature that counts the "
            "weeks or months."
        )


def _at_lag_one(values: Floats) -> float:
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred))


def _clocks(features: Table) -> list[Floats]:
    """The numbers and dates in which each row has a value of its own, at nearly even steps. A few may be left out."""
    clocks = []
    for column in (pd.Series(own).infer_objects() for own in features.columns):
        if column.dtype.kind not in "fiuM":
            continue
        values = pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan)
        steps = np.diff(np.sort(values))
        if steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.15) > 0.9:
            clocks.append(values)
    return clocks
