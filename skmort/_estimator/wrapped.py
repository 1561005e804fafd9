"""Reach the estimator inside a Pipeline or a fitted search."""

from typing import Any

from sklearn import config_context
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skmort._core.typing import Floats


def unwrap(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The final estimator, and `X` as that estimator sees it."""
    while True:
        if isinstance(model, Pipeline):
            for _, step in model.steps[:-1]:
                if X is not None and step not in (None, "passthrough"):
                    X = step.transform(X)
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif hasattr(model, "refit"):
            check_is_fitted(model)
            raise ValueError("The search kept no model. Run it with refit=True.")
        else:
            return model, X


def _descend(model: Any) -> tuple[Any, str]:
    """The final estimator of a Pipeline or search as it was given, and the prefix of its fit parameters."""
    prefix = ""
    while isinstance(model, Pipeline) or hasattr(model, "refit"):
        if isinstance(model, Pipeline):
            prefix, model = f"{prefix}{model.steps[-1][0]}__", model[-1]
        else:
            model = model.estimator
    return model, prefix


def final_step(model: Any) -> Any:
    """Like `unwrap`, for a model that need not be fitted."""
    return _descend(model)[0]


def fit_with_weights(model: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """Fit `model`, handing any weights to its final estimator whether metadata routing is on or off."""
    if sample_weight is None:
        return model.fit(X, y)
    # Weights that the user gave to us are meant for the final estimator, whatever requests the steps declare.
    with config_context(enable_metadata_routing=False):
        return model.fit(X, y, **{f"{_descend(model)[1]}sample_weight": sample_weight})


def predict_interval(model: Any, X: Any, level: float = 0.95, exposure: Any = None, kind: str = "prediction") -> Floats:
    """Give intervals for rates from an estimator, a Pipeline or a fitted search.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search that ends in a skmort estimator
    X : frame or array of shape (n_rows, n_columns)
    level : float, default=0.95
    exposure : float or array of shape (n_rows,), optional
        The exposure on which each rate will be observed. By default, that of like rows in `fit`.
    kind : {"prediction", "confidence"}, default="prediction"
        Cover the rate that will be observed, or the model's mean.

    Returns
    -------
    ndarray of shape (n_rows, 2)
        Lower and upper limits.
    """
    estimator, X = unwrap(model, X)
    if not hasattr(estimator, "predict_interval"):
        raise ValueError(f"{type(estimator).__name__} gives no intervals. Wrap it in RateRegressor.")
    return estimator.predict_interval(X, level=level, exposure=exposure, kind=kind)
