"""Is there extra-binomial variation, how much, and does a model account for it?"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.messages import warn_once
from skmort._core.typing import Floats
from skmort._door.wrapped import unwrap
from skmort._input.table import as_table
from skmort._input.target import read_target
from skmort._linear.links import LINKS
from skmort._linear.newton import Counts, squared_pearson
from skmort.binomial._base import BinomialRegressor, as_lives
from skmort.binomial._beta import BetaBinomialRegressor
from skmort.binomial._moments import leverage


def dispersion_test(X: Any, y: Any, sample_weight: Any = None, *, link: str = "logit", rate: str = "q") -> pd.DataFrame:
    """Test the binomial (theta = 0) against extra-binomial variation.

    Parameters
    ----------
    X : frame or array of shape (n_rows, n_features), or None
        Features of the mean. None means an intercept only.
    y : deaths and exposure, or rates with the exposure in `sample_weight`
    sample_weight : array of shape (n_rows,), optional
    link : {"logit", "cloglog"}, default="logit"
    rate : {"q", "m"}, default="q"
        Whether the exposure is lives at the start, or person-years.

    Returns
    -------
    DataFrame with `statistic` and one-sided `p_value`
        Row "likelihood_ratio": theta = 0 is on the boundary, so the p-value is half that of chi-square(1).
        Row "score": a z statistic corrected for the fitted mean, with a p-value that allows for its skewness.
    """
    target = read_target(y, sample_weight)
    if target.exposure[target.used].max() <= 1:
        raise ValueError("The test needs rows with more than one life. Give y two columns, deaths and exposure.")
    X = np.empty((len(target.rate), 0)) if X is None else X
    models = [BetaBinomialRegressor(link=link, theta=theta, rate=rate) for theta in (0, None)]
    null, free = warn_once(lambda: [model.fit(X, y, sample_weight) for model in models])
    ratio = max(2 * (free.log_likelihood_ - null.log_likelihood_), 0.0) if free.theta_ > 0 else 0.0
    with np.errstate(all="ignore"):
        score = _score_test(null._counts(), null._solution.coef)
    return pd.DataFrame(
        [(ratio, special.chdtrc(1, ratio) / 2), score],
        index=pd.Index(["likelihood_ratio", "score"], name="test"),
        columns=["statistic", "p_value"],
    )


def _score_test(data: Counts, coef: Floats) -> tuple[float, float]:
    mean, n = data.mean(coef), data.n
    unit, residual = mean.value * mean.rest, data.deaths - n * mean.value
    # Fitting the mean shrinks each squared residual by its leverage; that is added back.
    score = (residual**2 - (mean.rest - mean.value) * residual) / (2 * unit) - n * (1 - leverage(data, mean)) / 2
    pairs = n * np.maximum(n - 1, 0)
    variance = data.weight @ pairs / 2
    third_moment = data.weight @ (pairs * (n - 2 + (mean.rest - mean.value) ** 2 / (2 * unit)))
    z = data.weight @ score / np.sqrt(variance)
    df = 8 * variance**3 / max(third_moment**2, 1e-6 * variance**3)  # of the chi-square that is as skewed
    return float(z), float(special.chdtrc(df, max(df + z * np.sqrt(2 * df), 0)))


def goodness_of_fit(
    model: Any, X: Any, y: Any, sample_weight: Any = None, *, held_out: bool | None = None
) -> pd.DataFrame:
    """Pearson's chi-square of some rows, against the plain binomial and against the fitted model.

    Both are as fitted to the model's training rows. Chi-square needs about five expected deaths a row; and on the
    training rows a dispersion that was set by chi-square fits by construction, so use held-out rows for those.

    Parameters
    ----------
    model : fitted binomial regressor, or a Pipeline or search that ends in one
    X, y, sample_weight : as in `fit`
    held_out : bool, optional
        Whether the rows are new to the model, so that its parameters cost no degrees of freedom. By default they
        are, unless their counts are the training counts.

    Returns
    -------
    DataFrame with `chi2`, `df`, `ratio` and `p_value`, in the rows "binomial" and "model"
    """
    fitted, X = _binomial_regressor(model, X)
    risk, target = fitted._observe(X, y, sample_weight)
    state, used = fitted._solution, target.used
    binomial = LINKS[fitted._form.link](state.plain[0] + fitted._matrix(as_table(X)) @ state.plain[1:])
    with np.errstate(all="ignore"):
        squares = [
            squared_pearson(target.deaths, target.exposure, binomial),
            fitted._pearson(target.deaths, target.exposure, risk) ** 2,
        ]
    if held_out is None:
        pairs = ((target.deaths[used], state.deaths), (target.exposure[used], state.n))
        held_out = not all(np.array_equal(np.sort(given), np.sort(seen)) for given, seen in pairs)
    spent = np.zeros(2) if held_out else np.array([len(state.coef), fitted._n_params() + fitted._count_dispersions()])
    chi2 = [target.count_weight[used] @ values[used] for values in squares]
    result = pd.DataFrame({"chi2": chi2, "df": target.count_weight[used].sum() - spent}, index=["binomial", "model"])
    return result.assign(ratio=result["chi2"] / result["df"], p_value=special.chdtrc(result["df"], result["chi2"]))


def variance_decomposition(y: Any, sample_weight: Any = None, *, model: Any = None, X: Any = None) -> pd.DataFrame:
    """Split the variance of each row's rate into a binomial and an extra-binomial part.

    Without a model this is distribution-free. The total is s²/n, where s² = sum n (q - mean q)² / (rows - 1), and
    the binomial part is q (1 - q)/n at the row's own rate q; so a single row's extra part can be negative. With a
    model the parts are mu (1 - mu)/n and the rest of the model's variance.

    Parameters
    ----------
    y : deaths and exposure, or rates with the exposure in `sample_weight`
    sample_weight : array of shape (n_rows,), optional
    model : fitted binomial regressor, or a Pipeline or search that ends in one, optional
    X : frame or array, optional
        The model's features, if it has any.

    Returns
    -------
    DataFrame with `total`, `binomial`, `extra` and `extra_share`, one row for each of `y`; NaN without exposure
    """
    target = read_target(y, sample_weight)
    if not target.noise.has_exposure:
        raise ValueError("The decomposition needs the number of lives. Give y two columns, deaths and exposure.")
    if model is not None:
        fitted, X = _binomial_regressor(model, X)
        risk, target = fitted._observe(np.empty((len(target.rate), 0)) if X is None else X, y, sample_weight)
    n, rate = np.where(target.used, as_lives(target).exposure, np.nan), target.rate
    if model is None:
        df = target.count_weight[target.used].sum() - 1
        if df <= 0:
            raise ValueError("The decomposition needs at least two rows with exposure.")
        overall = np.average(rate, weights=target.weighted_exposure)
        total, binomial = target.weighted_exposure @ (rate - overall) ** 2 / df / n, rate * (1 - rate) / n
    else:
        binomial = risk.mean.value * risk.mean.rest / n
        total = binomial * fitted._variance_ratio(n, risk)
    parts = {"total": total, "binomial": binomial, "extra": total - binomial}
    result = pd.DataFrame(parts, index=y.index if isinstance(y, pd.DataFrame | pd.Series) else None)
    return result.assign(extra_share=result["extra"] / result["total"])


def _binomial_regressor(model: Any, X: Any) -> tuple[BinomialRegressor, Any]:
    fitted, X = unwrap(model, X)
    if not isinstance(fitted, BinomialRegressor):
        raise ValueError(
            f"model must be a BetaBinomialRegressor or QuasiBinomialRegressor, or a BinomialMixtureRegressor; got "
            f"{type(fitted).__name__}."
        )
    return fitted, X
