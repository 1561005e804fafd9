"""Weeks or months that miss their baseline together, as those of a hard winter do, make a total less certain."""

from typing import Any

import numpy as np

from skmort._core.typing import Floats
from skmort._door.view import View
from skmort._door.wrapped import Described, unwrap

_FEWEST_ROWS = 24
_MOST = 0.9


def serial_inflation(view: View, n_rows: Floats) -> Floats:
    """The factor on the variance of a total over so many rows, if their errors follow a first-order autoregression."""
    correlation = _serial_correlation(view)
    n_rows = np.maximum(n_rows, 1)
    in_the_long_run = (1 + correlation) / (1 - correlation)
    at_the_ends = 2 * correlation * (1 - correlation**n_rows) / (n_rows * (1 - correlation) ** 2)
    return np.maximum(in_the_long_run - at_the_ends, 1)


def _serial_correlation(view: View) -> float:
    """Of the training residuals, in the order of a feature that counts time. 0 where the rows are no such series."""
    final = unwrap(view.model)[0]
    training = final._training_rows() if view.roles.age is None and isinstance(final, Described) else None
    if training is None or training[0].n_rows < _FEWEST_ROWS:
        return 0.0
    features, target, fitted = training
    residuals = (target.rate - fitted) * np.sqrt(target.exposure / fitted)
    clocks = [own for i, own in enumerate(features.columns) if not features.holds_labels(i) and _counts_time(own)]
    if not clocks or np.ptp(residuals) == 0:
        return 0.0
    in_order = [residuals[np.argsort(clock)] - residuals.mean() for clock in clocks]
    correlation = max(own[1:] @ own[:-1] / (own @ own) for own in in_order)
    # A fitted trend and season take up some of the slow swings, so residuals understate their correlation.
    correlation += (1 + len(features.columns) + 3 * correlation) / len(residuals)
    # What chance may have given is taken off smoothly, so independent rows keep their limits.
    chance = 1 / len(residuals)
    return float(np.clip(correlation - chance / max(correlation, 1e-9), 0, _MOST))


def _counts_time(values: Any) -> bool:
    """Each row has a value of its own, at nearly even steps. A few gaps may be left out."""
    steps = np.diff(np.sort(np.asarray(values, dtype=float)))
    return bool(steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.15) > 0.9)
