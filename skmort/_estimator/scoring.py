"""The default score, and the checks that it shares with `skmort.metrics`."""

from typing import Any

import numpy as np

from skmort._core.messages import rows, warn
from skmort._core.noise import unit_deviance
from skmort._core.typing import Floats
from skmort._door.predict import predict
from skmort._door.wrapped import fitted_on_weighted_rates
from skmort._input.table import as_numbers, as_table, take_rows
from skmort._input.target import Target, read_target


def predict_for_scoring(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Floats:
    """The predicted rates, with 1 in rows without weight, which may lie at ages that the model never saw."""
    target = read_target(y, sample_weight, as_table(X).n_rows)
    if not target.noise.has_exposure and fitted_on_weighted_rates(estimator):
        warn(
            "The model was fitted on weighted rates but is scored without weights. Give y two columns, deaths "
            "and exposure, so that the exposure reaches every score."
        )
    predicted = np.ones(len(target.rate))
    predicted[target.used] = predict(estimator, X if target.used.all() else take_rows(X, np.flatnonzero(target.used)))
    return predicted


def used_rows(target: Target, y_pred: Any) -> tuple[Target, Floats]:
    if np.shape(y_pred) != target.rate.shape:
        raise ValueError(f"y_pred must hold one rate for each of the {len(target.rate)} rows; got {np.shape(y_pred)}.")
    predicted = as_numbers(y_pred, "y_pred")
    if (wrong := ((predicted < 0) | ((predicted == 0) & (target.rate > 0))) & target.used).any():
        raise ValueError(f"y_pred must hold positive rates, not logs, but does not in {rows(wrong)}.")
    return target.take(target.used), predicted[target.used]


def mean_deviance(target: Target, predicted: Floats) -> float:
    return float(np.average(unit_deviance(target.rate, predicted), weights=target.weighted_exposure))


def explained_deviance(y_true: Any, y_pred: Any, sample_weight: Any) -> float:
    target, predicted = used_rows(read_target(y_true, sample_weight), y_pred)
    if np.ptp(target.rate) == 0:
        return float("nan")
    overall = np.full_like(predicted, np.average(target.rate, weights=target.weighted_exposure))
    return 1 - mean_deviance(target, predicted) / mean_deviance(target, overall)
