"""Errors of predicted rates, and ready scorers.

Every function takes either form of `y`: deaths and exposure, or rates. For scorers, higher is better.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import sklearn
from sklearn.metrics import make_scorer
from sklearn.utils.metadata_routing import MetadataRequest

from skmort._core.typing import Floats
from skmort._door.predict import predict_interval
from skmort._door.wrapped import unwrap
from skmort._estimator.scoring import (
    explained_deviance,
    interval_scores,
    mean_deviance,
    predict_for_scoring,
    rows_to_score,
    used_rows,
)
from skmort._input.target import read_target

__all__ = [
    "d2_poisson_score",
    "d2_poisson_scorer",
    "log_likelihood_scorer",
    "mean_absolute_log_error",
    "mean_poisson_deviance",
    "mean_squared_log_error",
    "neg_interval_score_scorer",
    "neg_mean_absolute_log_error_scorer",
    "neg_mean_poisson_deviance_scorer",
    "neg_mean_squared_log_error_scorer",
    "neg_qic_scorer",
]

_LEVEL = 0.95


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


def neg_interval_score_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Score a model by its 95% prediction intervals, which should be narrow and yet cover the observed rates.

    A row's interval score is the width on the log scale, plus 40 times any distance by which it misses.
    A cell without deaths counts as half a death; given rates alone, it is left out with a warning.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search that ends in a skmort estimator
    X : frame or array of shape (n_rows, n_columns)
    y : frame or array of shape (n_rows, 2) or (n_rows,)
        Deaths and exposure, or rates.
    sample_weight : array of shape (n_rows,), optional
        Multiplies each row's score. With rates, it is also the exposure.

    Returns
    -------
    float
        Minus the mean score, which a backtest gives as `interval_score`.

    References
    ----------
    Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation. Journal of the American
    Statistical Association 102.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skmort import LeeCarterRegressor
    >>> from skmort.datasets import load_denmark
    >>> from skmort.metrics import neg_interval_score_scorer
    >>> from skmort.model_selection import YearSplit
    >>> X, y = load_denmark(return_X_y=True)
    >>> old = X.age.between(60, 89)
    >>> grid = {"intervals": ["random_walk", "calibrated"]}
    >>> search = GridSearchCV(LeeCarterRegressor(), grid, cv=YearSplit(2), scoring=neg_interval_score_scorer)
    >>> search.fit(X[old], y[old]).best_params_
    {'intervals': 'calibrated'}
    """
    used, target = rows_to_score(estimator, X, y, sample_weight)
    if not target.has_counts:
        target.without_zeros("Give y as deaths and exposure to keep such rows.")
    target = target.take(target.used)
    limits = predict_interval(estimator, used, _LEVEL, target.exposure if target.noise.has_exposure else None)
    scores = interval_scores(target.rate, limits, _LEVEL, target.exposure, target.has_counts)
    is_scored = target.has_counts | (target.rate > 0)
    return -float(np.average(scores[is_scored], weights=target.row_weight[is_scored]))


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


def _weights_requested(owner: str) -> MetadataRequest:
    request = MetadataRequest(owner=owner)
    request.score.add_request(param="sample_weight", alias=True)
    return request


# With routing on, a plain function is handed only the metadata that it asks for. With it off, a search asks each of
# several scorers whether it takes weights.
for _scorer in (log_likelihood_scorer, neg_interval_score_scorer, neg_qic_scorer):
    _scorer.get_metadata_routing = partial(_weights_requested, _scorer.__name__)  # type: ignore[attr-defined]
    _scorer._accept_sample_weight = lambda: True  # type: ignore[attr-defined]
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
