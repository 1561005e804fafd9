"""The default score, and the checks that it shares with `skmort.metrics`."""

from typing import Any

import numpy as np

from skmort._core.messages import rows, warn
from skmort._core.noise import HALF_A_DEATH, unit_deviance
from skmort._core.typing import Floats
from skmort._door.predict import predict
from skmort._door.wrapped import fitted_on_weighted_rates
from skmort._input.table import as_numbers, as_table, take_rows
from skmort._input.target import Target, read_target


def rows_to_score(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Target]:
    """The rows of `X` that have weight, as others may lie at ages that the model never saw; and the whole target."""
    target = read_target(y, sample_weight, as_table(X).n_rows)
    if not target.noise.has_exposure and fitted_on_weighted_rates(estimator):
        warn(
            "The model was fitted on weighted rates but is scored without weights. Give y two columns, deaths "
            "and exposure, so that the exposure reaches every score."
        )
    return X if target.used.all() else take_rows(X, np.flatnonzero(target.used)), target


def predict_for_scoring(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Floats:
    """The predicted rates, with 1 in rows without weight."""
    used, target = rows_to_score(estimator, X, y, sample_weight)
    predicted = np.ones(len(target.rate))
    predicted[target.used] = predict(estimator, used)
    return predicted


def used_rows(target: Target, y_pred: Any) -> tuple[Target, Floats]:
    if np.shape(y_pred) != target.rate.shape:
        raise ValueError(f"y_pred must hold one rate for each of the {len(target.rate)} rows; got {np.shape(y_pred)}.")
    predicted = as_numbers(y_pred, "y_pred")
    if (wrong := ((predicted < 0) | ((predicted == 0) & (target.rate > 0))) & target.used).any():
        raise ValueError(f"y_pred must hold positive rates, not logs, but does not in {rows(wrong)}.")
    return target.take(target.used), predicted[target.used]


def interval_scores(observed: Floats, limits: Floats, level: float, exposure: Floats, has_counts: bool) -> Floats:
    """Each interval's width on the log scale, plus 2 / (1 - level) times any distance by which it misses.

    No deaths count as half a death, in a limit too. An observed zero of rates alone gives NaN.
    """
    floor = HALF_A_DEATH / exposure
    is_low = limits < floor[:, None] if has_counts else limits == 0
    lower, upper = np.log(np.where(is_low, floor[:, None], limits)).T
    seen = np.log(np.where(observed > 0, observed, floor if has_counts else np.nan))
    is_inside = (limits[:, 0] <= observed) & (observed <= limits[:, 1])
    missed = np.maximum(np.maximum(lower - seen, seen - upper), 0) * ~is_inside
    return upper - lower + 2 / (1 - level) * missed


def mean_deviance(target: Target, predicted: Floats) -> float:
    return float(np.average(unit_deviance(target.rate, predicted), weights=target.weighted_exposure))


def explained_deviance(y_true: Any, y_pred: Any, sample_weight: Any) -> float:
    target, predicted = used_rows(read_target(y_true, sample_weight), y_pred)
    if np.ptp(target.rate) == 0:
        return float("nan")
    overall = np.full_like(predicted, np.average(target.rate, weights=target.weighted_exposure))
    return 1 - mean_deviance(target, predicted) / mean_deviance(target, overall)
