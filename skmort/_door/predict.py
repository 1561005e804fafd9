"""Rates and intervals for the rows of `X`, from a model that may not know their age groups itself."""

from typing import Any

import numpy as np

from skmort._core.messages import check_level, check_option
from skmort._core.typing import Floats
from skmort._door.oldest import warn_of_distortion
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import read_view
from skmort._door.wrapped import Described, describe, own_interval
from skmort._input.table import as_table
from skmort._input.target import read_per_row


def predict(model: Any, X: Any) -> Floats:
    question = _behind_a_pipeline(model, X)
    return np.asarray(model.predict(X)) if question is None else question.rates


def _behind_a_pipeline(model: Any, X: Any) -> Question | None:
    """skmort's estimators regroup by themselves, unless a Pipeline keeps the widths of the rows from them."""
    if isinstance(model, Described) or as_table(X).find("age_width") is None:
        return None
    meaning, sees_input = describe(model)
    if meaning is None or sees_input:
        return None
    if not meaning.has_features and "age_width" in getattr(model, "feature_names_in_", ["age_width"]):
        return None
    view = read_view(model, X)
    if view.roles.age is None or view.needs_own_rows:
        return None
    warn_of_distortion(view)
    if (view.stated.width == view.fitted_width).all():
        return None
    return Question(view, Use.PREDICT, groups=view.stated)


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
    if (question := _behind_a_pipeline(model, X)) is None:
        return own_interval(model, X, level, exposure, kind)
    check_level(level)
    check_option("kind", kind, ("prediction", "confidence"))
    exposures = None if exposure is None else read_per_row(exposure, "exposure", len(question.cell))
    return question.interval(level, exposures, kind)
