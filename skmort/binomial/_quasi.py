"""Quasi-binomial regression."""

import numpy as np

from skmort._core.typing import Floats
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._linear.newton import Counts, Estimate
from skmort._linear.training import Training
from skmort.binomial._base import BinomialRegressor
from skmort.binomial._moments import constant_dispersion, williams

_METHODS = {"williams": williams, "constant": constant_dispersion}


@public
class QuasiBinomialRegressor(BinomialRegressor):
    """Regression for deaths among n lives that assumes a variance but no distribution.

    Parameters
    ----------
    dispersion : {"williams", "constant"}, default="williams"
        The binomial variance is multiplied by 1 + theta (n - 1), or by one `scale` for all rows. Either is set so
        that Pearson's chi-square equals its degrees of freedom. theta stops at 0; `scale` may fall below 1.
    link : {"logit", "cloglog"}, default="logit"
    rate : {"q", "m"}, default="q"
        With "q" the exposure is lives at the start, and `predict` gives probabilities. With "m" it is person-years,
        to which half the deaths are added, and `predict` gives central rates. The coefficients are those of q.
    formula : str, optional
        Such as "sex + cr(age, df=5)". By default every column of `X` is a term, and text columns are categories.

    Attributes
    ----------
    intercept_, intercept_se_ : float
    coef_, coef_se_ : ndarray of shape (n_features,)
    covariance_ : ndarray of shape (n_features + 1, n_features + 1)
        Intercept first.
    theta_, theta_se_ : float
        NaN under constant dispersion.
    scale_ : float
        1 under Williams's dispersion.
    mu_, mu_se_, alpha_, beta_ : float
        Without features only: the mean, its standard error, and the beta distribution with that mean and theta.
    pearson_chi2_, df_residual_ : float
        Chi-square under the fitted variance, and its degrees of freedom.
    converged_ : bool

    Examples
    --------
    >>> import skmort
    >>> X, y = skmort.datasets.load_qatar(return_X_y=True)
    >>> model = skmort.QuasiBinomialRegressor("constant", formula="year").fit(X, y)
    >>> print(round(model.scale_, 1))
    1.3
    """

    def __init__(
        self, dispersion: str = "williams", link: str = "logit", *, rate: str = "q", formula: str | None = None
    ) -> None:
        self.dispersion = dispersion
        self.link = link
        self.rate = rate
        self.formula = formula

    def _settings(self) -> tuple[str, bool]:
        self._check_options(dispersion=_METHODS)
        return self.dispersion, self.dispersion == "williams"

    def _estimate(self, data: Counts, binomial: Floats, training: Training) -> Estimate:
        return _METHODS[self.dispersion](data, binomial)  # type: ignore[operator]

    def _record_dispersion(self, data: Counts, estimate: Estimate) -> None:
        self.theta_ = estimate.dispersion if self._form.estimates_theta else np.nan
        self.theta_se_ = float(np.sqrt(estimate.covariance[-1, -1]))
        self.scale_ = 1.0 if self._solution.scale is None else self._solution.scale

    def _summary(self) -> Summary:
        facts = (
            {"theta": self.theta_, "theta_se": self.theta_se_} if self._form.estimates_theta else {"scale": self.scale_}
        )
        return self._describe_fit("Quasi-binomial regression", {"dispersion": self._form.method, **facts})
