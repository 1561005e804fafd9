"""What scikit-learn's regressors need to fit death rates, which are tiny and weigh very unequally."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import AdaBoostRegressor
from sklearn.linear_model import PoissonRegressor, TweedieRegressor
from sklearn.utils.validation import has_fit_parameter

from skmort._core.cells import Periods
from skmort._core.messages import listing, warn
from skmort._core.noise import quotient
from skmort._core.typing import Floats, Ints
from skmort._door.wrapped import Described, final_step
from skmort._input.table import Table
from skmort._input.target import Target

_TRACE = 1e-7
_BANDS = 10
_LONG_PERIOD = 3  # years
_MISFIT = 1.25  # the factor between observed and fitted deaths from which a band of rows is missed


def for_small_rates(estimator: Any, target: Target) -> Any:
    """A clone whose settings suit the rates. A Poisson loss shrinks with them, but its tolerance and penalty do not."""
    copy = clone(estimator)
    final, mean_rate = final_step(copy), np.average(target.rate, weights=target.weighted_exposure)
    if not _has_poisson_loss(final):
        return copy
    size_of_loss = float(mean_rate ** (2 - getattr(final, "power", 1)))
    if isinstance(getattr(final, "tol", None), float):
        final.set_params(tol=final.tol * size_of_loss)
    if is_log_linear(final):
        # L-BFGS stalls on raw years. Newton's method does not, if a trace of a penalty settles one-hot columns.
        alpha = _TRACE * size_of_loss if final.alpha in (0, 1) else final.alpha
        final.set_params(solver="newton-cholesky", alpha=alpha)
    return copy


def weights_for(estimator: Any, target: Target, like_rows: Ints) -> Floats | None:
    """The `sample_weight` for the regressor. `like_rows` codes the rows' population and age."""
    final, weight = final_step(estimator), target.weighted_exposure
    is_weighted = target.noise.has_exposure or target.is_weighted_rates
    if not (has_fit_parameter(final, "sample_weight") or has_fit_parameter(final, "fit_params")):
        if is_weighted:
            warn(f"{type(final).__name__} takes no sample_weight, so every row counts alike whatever its exposure.")
        return None
    if _has_poisson_loss(final) and not target.noise.is_known:
        # Boosting splits only where weight x rate, which it takes for deaths, is large enough.
        return weight * 100 / np.mean(weight * target.rate)
    if not is_weighted:
        return None
    if getattr(final, "bootstrap", False) or isinstance(final, AdaBoostRegressor):
        # A forest draws rows in proportion to their weight, and would seldom see the oldest ages.
        return weight / (np.bincount(like_rows, weight) / np.bincount(like_rows))[like_rows]
    return weight


def is_log_linear(regressor: Any) -> bool:
    return isinstance(regressor, PoissonRegressor | TweedieRegressor) and _has_poisson_loss(regressor)


def _has_poisson_loss(regressor: Any) -> bool:
    by_power = 1 <= getattr(regressor, "power", 0) < 2
    by_name = "poisson" in (getattr(regressor, "loss", None), getattr(regressor, "objective", None))
    return not isinstance(regressor, Described) and (by_power or by_name or isinstance(regressor, PoissonRegressor))


def warn_of_blurred_periods(regressor: Any, periods: Periods) -> None:
    """Each tree of a forest lacks a third of the rows, and gives those the rates of the periods beside them."""
    if not getattr(final_step(regressor), "bootstrap", False) or (periods.width < _LONG_PERIOD).all():
        return
    if len(np.unique(periods.middle)) > 1:
        warn(
            f"{type(final_step(regressor)).__name__} blurs each period with those beside it, which for periods of "
            "several years can put its rates 5% to 10% off. Fit it on single years, or set bootstrap=False."
        )


def warn_of_misfit(regressor: Any, table: Table, target: Target, fitted: Floats) -> None:
    """A regressor's defaults can keep it far from the rates that it was given, and nothing else would show that."""
    observed, expected = (target.weighted_exposure * rate for rate in (target.rate, fitted))
    for position, column in enumerate(table.columns):
        band, values = pd.factorize(column, sort=not table.holds_labels(position), use_na_sentinel=False)
        band = band if table.holds_labels(position) else band * min(_BANDS, len(values)) // len(values)
        deaths, fitted_deaths, squares = (
            np.bincount(band, own) for own in (observed, expected, (observed - expected) ** 2)
        )
        larger, distance = np.maximum(deaths, fitted_deaths), np.abs(deaths - fitted_deaths)
        noise = larger if target.noise.is_known else squares
        is_missed = (larger > _MISFIT * np.minimum(deaths, fitted_deaths)) & (
            distance**2 > (16 if target.noise.is_known else 6) * noise
        )
        if larger[is_missed].sum() > 0.05 * larger.sum():
            worst = np.argmax(distance * is_missed)
            warn(
                f"{type(final_step(regressor)).__name__} does not follow the rates: it gives "
                f"{quotient(fitted_deaths, deaths, np.inf)[worst]:.2g} times the deaths observed where "
                f"{table.label(position)} is {listing(np.unique(np.asarray(column)[band == worst].astype(str)), 3)}. "
                "Lower its penalty (alpha=0 for a GLM), or give it more iterations, smaller leaves or more features."
            )
            return
