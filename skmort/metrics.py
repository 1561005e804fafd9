"""Errors of predicted rates, and ready scorers.

Every function takes either form of `y`: deaths and exposure, or rates. For scorers, higher is better.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import sklearn
from sklearn.metrics import make_scorer
from sklearn.utils.metadata_routing import MetadataRequest

from skmort._core.typing import Floats
from skmort._door.wrapped import unwrap
from skmort._estimator.scoring import explained_deviance, mean_deviance, predict_for_scoring, used_rows
from skmort._input.target import read_target

__all__ = [
    "d2_poisson_score",
    "d2_poisson_scorer",
    "log_likelihood_scorer",
    "mean_absolute_log_error",
    "mean_poisson_deviance",
    "mean_squared_log_error",
    "neg_mean_absolute_log_error_scorer",
    "neg_mean_poisson_deviance_scorer",
    "neg_mean_squared_log_error_scorer",
    "neg_qic_scorer",
]


def mean_poisson_deviance(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """Poisson deviance per unit of exposure; per row where the exposure is unknown.

    Parameters
    ----------
    y_true : frame or array of shape (n_rows, 2) or (n_rows,)
        Deaths and exposure, or rates.
    y_pred : array of shape (n_rows,)
        Predicted rates.
    sample_weight : array of shape (n_rows,), optional
        Multiplies each row's loss. With rates, it is the exposure.
    """
    target, predicted = used_rows(read_target(y_true, sample_weight), y_pred)
    return mean_deviance(target, predicted)


def d2_poisson_score(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """The share of Poisson deviance explained, against one rate for all rows. Arguments as in `mean_poisson_deviance`.

    It is NaN where all observed rates are equal, since then there is nothing to explain.
    """
    return explained_deviance(y_true, y_pred, sample_weight)


def mean_squared_log_error(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """The mean of log(predicted / observed)². Rows count by `sample_weight`, not by exposure.

    A cell without deaths counts as half a death; given rates alone, it is left out with a warning.
    """
    error, weight = _log_errors(y_true, y_pred, sample_weight)
    return float(np.average(error**2, weights=weight))


def mean_absolute_log_error(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """The mean of |log(predicted / observed)|, with the conventions of `mean_squared_log_error`."""
    error, weight = _log_errors(y_true, y_pred, sample_weight)
    return float(np.average(np.abs(error), weights=weight))


def log_likelihood_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Score a `BetaBinomialRegressor` by its mean log-probability of the rows, which judges `theta` too."""
    model, X = unwrap(estimator, X)
    if not hasattr(model, "log_probability"):
        raise ValueError(
            f"{type(model).__name__} has no likelihood. For the binomial use BetaBinomialRegressor(theta=0)."
        )
    target = read_target(y, sample_weight)
    log_probability = model.log_probability(X, y, exposure=None if target.has_counts else sample_weight)
    return float(np.average(log_probability, weights=target.count_weight * target.used))


def neg_qic_scorer(estimator: Any, X: Any = None, y: Any = None, sample_weight: Any = None) -> float:
    """Score a `GEEMortalityRegressor` by minus its QIC, a property of the training rows; held-out ones are not used."""
    model, _ = unwrap(estimator)
    if not hasattr(model, "qic_"):
        raise ValueError(f"{type(model).__name__} has no QIC: this scorer needs a fitted GEEMortalityRegressor.")
    return -float(model.qic_)


def _log_errors(y_true: Any, y_pred: Any, sample_weight: Any) -> tuple[Floats, Floats]:
    target = read_target(y_true, sample_weight).without_zeros(
        "The Poisson deviance judges such rows fairly, whereas log errors reward a model for rates that are too high."
    )
    target, predicted = used_rows(target, y_pred)
    return np.log(predicted / target.rate), target.row_weight


class _Scorer:
    """A scikit-learn scorer that also knows when weights have gone missing, and asks only about rows that count."""

    def __init__(self, name: str, metric: Callable[..., float], *, greater_is_better: bool) -> None:
        self._name, self._metric, self._sign = name, metric, 1 if greater_is_better else -1
        with sklearn.config_context(enable_metadata_routing=True):
            self._plain = make_scorer(metric, greater_is_better=greater_is_better).set_score_request(sample_weight=True)

    def __call__(self, estimator: Any, X: Any, y_true: Any, sample_weight: Any = None) -> float:
        predicted = predict_for_scoring(estimator, X, y_true, sample_weight)
        return self._sign * self._metric(y_true, predicted, sample_weight=sample_weight)

    def set_score_request(self, **requests: Any) -> Self:
        self._plain.set_score_request(**requests)
        return self

    def __getattr__(self, name: str) -> Any:
        """Metadata routing is the plain scorer's."""
        return getattr(self._plain, name)

    def __reduce__(self) -> str:
        return self._name  # a pickled search then names only what is public

    def __repr__(self) -> str:
        return self._name


def _weights_requested() -> MetadataRequest:
    request = MetadataRequest(owner="log_likelihood_scorer")
    request.score.add_request(param="sample_weight", alias=True)
    return request


# With routing on, a plain function is handed only the metadata that it asks for.
log_likelihood_scorer.get_metadata_routing = _weights_requested  # type: ignore[attr-defined]
d2_poisson_scorer = _Scorer("d2_poisson_scorer", d2_poisson_score, greater_is_better=True)
neg_mean_poisson_deviance_scorer = _Scorer(
    "neg_mean_poisson_deviance_scorer", mean_poisson_deviance, greater_is_better=False
)
neg_mean_squared_log_error_scorer = _Scorer(
    "neg_mean_squared_log_error_scorer", mean_squared_log_error, greater_is_better=False
)
neg_mean_absolute_log_error_scorer = _Scorer(
    "neg_mean_absolute_log_error_scorer", mean_absolute_log_error, greater_is_better=False
)
