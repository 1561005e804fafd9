"""Beta-binomial regression."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skmort._core.messages import check_level, check_whole_number, warn
from skmort._core.typing import Floats
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._input.table import as_table
from skmort._input.target import read_per_row
from skmort._linear.families import BETA_BINOMIAL, NEGATIVE_BINOMIAL, Family
from skmort._linear.links import LINKS, Mean
from skmort._linear.maximum_likelihood import Likelihood
from skmort._linear.newton import Counts, Estimate
from skmort._linear.training import Training
from skmort.binomial._base import BinomialRegressor, Risk
from skmort.binomial._moments import fit_binomial, inflation, mean_and_zeros, minimum_chi2, moments

_MOMENT_METHODS = {"moments": moments, "mean_zeros": mean_and_zeros, "min_chi2": minimum_chi2}
_HIGH_MEAN = 0.03


@public
class BetaBinomialRegressor(BinomialRegressor):
    """Regression for deaths among n lives whose probability of dying itself varies, as a beta distribution.

    The probability has mean mu, linear in the features through `link`, and variance theta mu (1 - mu). The deaths
    then have 1 + theta (n - 1) times the binomial variance. The exposure is n, the lives at the start.

    Parameters
    ----------
    method : {"ml", "negative_binomial", "moments", "mean_zeros", "min_chi2"}, default="ml"
        Exact maximum likelihood; that of the negative binomial with size a and mean n a/b, which is close for rare
        deaths; a closed-form theta from the binomial chi-square; theta from the share of rows without deaths; or
        the mean that minimises chi-square.
    link : {"logit", "cloglog"}, default="logit"
    theta : float in [0, 1), optional
        Fixes theta. 0 is the binomial.
    rate : {"q", "m"}, default="q"
        With "q" the exposure is lives at the start, and `predict` gives probabilities. With "m" it is person-years,
        to which half the deaths are added, and `predict` gives central rates. The coefficients are those of q.
    formula : str, optional
        Such as "sex + cr(age, df=5)". By default every column of `X` is a term, and text columns are categories.
    dispersion : str, optional
        A formula for logit(theta).
    random : column, optional
        Its groups each get a normal intercept. A group that `fit` did not see gets 0, and limits that hold the spread.

    Attributes
    ----------
    intercept_, intercept_se_ : float
    coef_, coef_se_ : ndarray of shape (n_features,)
    covariance_ : ndarray of shape (n_features + 1, n_features + 1)
        Intercept first.
    theta_, theta_se_ : float
        The error is NaN where theta is fixed or 0. The negative binomial holds a constant, not theta; its `theta_`
        is that at the overall death rate. With `dispersion`, it is that of the rows' mean odds.
    mu_, mu_se_, alpha_, beta_ : float
        Without features only: the mean, its standard error and the beta's shape parameters a and b. The negative
        binomial always has `alpha_`.
    dispersion_coef_, dispersion_se_ : Series
        Only with `dispersion`.
    random_sd_ : float
        Only with `random`, as are the next.
    random_effects_, random_effects_se_ : Series
        By group.
    log_likelihood_, aic_, bic_ : float
    pearson_chi2_, df_residual_ : float
        Chi-square under the fitted variance, and its degrees of freedom.
    converged_ : bool

    Examples
    --------
    >>> import skmort
    >>> X, y = skmort.datasets.load_denmark(return_X_y=True)
    >>> old = X.age.between(60, 89)
    >>> model = skmort.BetaBinomialRegressor(formula="sex + age + year", random="year", rate="m")
    >>> print(round(model.fit(X[old], y[old]).random_sd_, 3))
    0.048
    """

    _own_dispersion: float  # the family's: 1/(a+b), or the negative binomial's 1/a

    def __init__(
        self,
        method: str = "ml",
        link: str = "logit",
        theta: float | None = None,
        *,
        rate: str = "q",
        formula: str | None = None,
        dispersion: str | None = None,
        random: Any = None,
    ) -> None:
        self.method = method
        self.link = link
        self.theta = theta
        self.rate = rate
        self.formula = formula
        self.dispersion = dispersion
        self.random = random

    def _settings(self) -> tuple[str, bool]:
        self._check_options(method=["ml", "negative_binomial", *_MOMENT_METHODS])
        if self.theta is not None and not (isinstance(self.theta, numbers.Real) and 0 <= self.theta < 1):
            raise ValueError(f"theta must be None, or at least 0 and below 1; got {self.theta!r}.")
        if self.method != "ml" and (self.dispersion is not None or self.random is not None):
            raise ValueError(f"`dispersion` and `random` need method='ml', not {self.method!r}.")
        if self.dispersion is not None and self.theta is not None:
            raise ValueError("Give either a fixed theta or a formula for it in `dispersion`, not both.")
        return self.method, self.theta is None

    def _varying(self) -> tuple[str | None, Any]:
        return self.dispersion, self.random

    def _estimate(self, data: Counts, binomial: Floats, training: Training) -> Estimate:
        if self.theta is None:
            training.check_room_for_dispersion("theta=0")
        if self.method in _MOMENT_METHODS:
            return _MOMENT_METHODS[self.method](data, binomial, self.theta)
        fixed = None if self.theta is None else self.theta / (1 - self.theta) / self._unit(data)
        return self._maximise(data, binomial, fixed)

    def _maximise(self, data: Counts, binomial: Floats, fixed: float | None) -> Estimate:
        likelihood = Likelihood(self._family(), replace(data, link=self._link()))
        if fixed is not None:
            return likelihood.fit_fixed(binomial, fixed)
        if not self._form.on_odds:
            return likelihood.fit(binomial, data.n)
        poisson = likelihood.fit_fixed(binomial, 0.0).coef
        return likelihood.fit(poisson, data.n * likelihood.data.mean(poisson).value)

    def _record_dispersion(self, data: Counts, estimate: Estimate) -> None:
        dispersion, error = estimate.dispersion, float(np.sqrt(estimate.covariance[-1, -1]))
        if self.method in _MOMENT_METHODS:
            self.theta_, self.theta_se_ = dispersion, error
            dispersion = self.theta_ / (1 - self.theta_)
        else:
            unit = self._unit(data, estimate.coef)
            self.theta_ = _theta(unit * dispersion)
            self.theta_se_ = error * unit / (1 + unit * dispersion) ** 2
        self.theta_ = self.theta_ if self.theta is None else float(self.theta)
        self._own_dispersion = dispersion
        if self.method == "min_chi2":
            _warn_of_a_high_mean(data, estimate.coef, self.theta_)
        if self._form.on_odds:
            self.alpha_ = float(np.divide(1, dispersion))
        height = estimate.log_likelihood
        if np.isnan(height):  # the method did not use it
            height = self._likelihood().at(estimate.coef, dispersion)
        self._record_likelihood(height)

    def _height(self, data: Counts, start: Floats) -> float:
        if not self._is_by_likelihood():
            return super()._height(data, start)
        binomial = fit_binomial(replace(data, link=LINKS[self._form.link]))[0]
        return self._maximise(
            data, binomial, None if self._form.estimates_theta else self._own_dispersion
        ).log_likelihood

    def _df_of_scale(self) -> float | None:
        return None if self._is_by_likelihood() else super()._df_of_scale()

    def _is_by_likelihood(self) -> bool:
        return self._form.method not in _MOMENT_METHODS and self._solution.scale is None

    def theta_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval for theta, which unlike theta ± 2 errors respects the bound at 0."""
        check_is_fitted(self)
        check_level(level)
        if self._dispersion_fit is not None:
            raise ValueError("With a formula for the dispersion there is no one theta. See `dispersion_se_`.")
        if not self._is_by_likelihood() or not self._form.estimates_theta:
            raise ValueError("A profile interval needs theta estimated from counts with method='ml'.")
        likelihood, coef = self._likelihood(), self._solution.coef
        with np.errstate(all="ignore"):
            low, high = likelihood.profile_interval(coef, self._own_dispersion, level)
        unit = self._unit(likelihood.data, coef)
        return _theta(unit * low), _theta(unit * high)

    def log_probability(self, X: Any, y: Any, exposure: Any = None) -> Floats:
        """The log-probability of each row's deaths under the fitted model. Arguments as in `pearson_residuals`."""
        risk, target = self._observe(X, y, exposure)
        with np.errstate(all="ignore"):
            values = self._family().log_pmf(target.deaths, target.exposure, risk.mean, self._dispersion(risk))
        return np.where(target.used, values, 0.0)

    def posterior_rate(self, X: Any, y: Any, exposure: Any = None) -> Floats:
        """Each row's own rate, shrunk toward the model's the more, the fewer its lives: (a + deaths) / (a + b + n).

        Arguments as in `pearson_residuals`.
        """
        risk, target = self._observe(X, y, exposure)
        lives_per_prior_life = self._dispersion(risk) * (risk.mean.value if self._form.on_odds else 1.0)
        q = (risk.mean.value + lives_per_prior_life * target.deaths) / (1 + lives_per_prior_life * target.exposure)
        return self._as_rate(q)

    def simulate_deaths(self, X: Any, exposure: Any, n_draws: int = 1, random_state: Any = None) -> Any:
        """Draw deaths from the fitted model.

        Parameters
        ----------
        X : frame or array of shape (n_rows, n_features)
        exposure : float or array of shape (n_rows,)
            Lives, or with rate="m" person-years. The lives are rounded to whole numbers.
        n_draws : int, default=1
        random_state : int, RandomState or None

        Returns
        -------
        ndarray of shape (n_draws, n_rows)
        """
        check_is_fitted(self)
        check_whole_number("n_draws", n_draws, 1)
        table = as_table(X)
        random = check_random_state(random_state)
        eta = self._eta(table)
        shape = (n_draws, table.n_rows)
        n = self._lives(read_per_row(exposure, "exposure", table.n_rows), self._mean(eta))
        if self._groups is not None:
            codes, own = self._intercepts(table)
            eta = eta + (np.sqrt(own.variance) * random.standard_normal((n_draws, len(own.modes))))[:, codes]
        risk = self._risk(table, eta)
        mean = risk.mean
        dispersion = self._dispersion(risk)
        if self._form.on_odds:
            frailty = random.gamma(1 / dispersion, dispersion, shape) if dispersion else np.ones(shape)
            return random.poisson(n * mean.value * frailty)
        q = random.beta(mean.value / dispersion, mean.rest / dispersion, shape) if self.theta_ else mean.value
        return random.binomial(np.round(n).astype(np.int64), q, shape)

    def _summary(self) -> Summary:
        facts = {"method": self._form.method, "theta": self.theta_, "theta_se": self.theta_se_}
        return self._describe_fit("Beta-binomial regression", facts | {"log-likelihood": self.log_likelihood_})

    def _dispersion(self, risk: Risk) -> Floats | float:
        if np.isnan(self._own_dispersion):
            raise ValueError("theta is unknown, since the model was fitted without exposures.")
        return self._own_dispersion if self._dispersion_fit is None else risk.theta / (1 - risk.theta)

    def _family(self) -> Family:
        return NEGATIVE_BINOMIAL if self._form.on_odds else BETA_BINOMIAL

    def _likelihood(self) -> Likelihood:
        return Likelihood(self._family(), self._counts())

    def _unit(self, data: Counts, coef: Floats | None = None) -> float:
        """1/(a+b) over the family's own dispersion. For the negative binomial's 1/a that is the overall mu."""
        if not self._form.on_odds:
            return 1.0
        if coef is not None and len(coef) == 1:
            return float(LINKS[self._form.link](coef).value[0])
        return float((data.weight @ data.deaths) / (data.weight @ data.n))

    def _variance_ratio(self, n: Floats, risk: Risk) -> Floats:
        if self._form.on_odds:
            return 1 + self._own_dispersion * n * risk.mean.value
        return super()._variance_ratio(n, risk)

    def _own_probabilities(self, risk: Risk, random: np.random.Generator) -> Floats:
        if not self._form.on_odds or not self._own_dispersion > 0:
            return super()._own_probabilities(risk, random)
        return random.gamma(1 / self._own_dispersion, self._own_dispersion * risk.mean.value)

    def _rate_quantiles(self, tails: Floats, n: Floats, mean: Mean, variance_ratio: Floats) -> Floats:
        if not self._form.on_odds:
            return super()._rate_quantiles(tails, n, mean, variance_ratio)
        from scipy.stats import nbinom

        ratio = np.maximum(variance_ratio, 1 + 1e-9)[:, None]
        deaths = nbinom.ppf(tails, (n * mean.value)[:, None] / (ratio - 1), 1 / ratio)
        return np.where(n[:, None] > 0, deaths / n[:, None], [0, 1])


def _theta(inverse_size: float) -> float:
    """theta = 1/(a+b+1), from 1/(a+b)."""
    return float(inverse_size / (1 + inverse_size)) if inverse_size != np.inf else 1.0


def _warn_of_a_high_mean(data: Counts, coef: Floats, theta: float) -> None:
    """Chi-square divides by the mean, so its minimum lies too high, by half the rates' squared relative spread."""
    weight = data.weight / inflation(data.n, theta)
    excess = weight @ (data.n * data.mean(coef).value) / (weight @ data.deaths) - 1
    if excess > _HIGH_MEAN:
        warn(f"With counts as small or as scattered as these, 'min_chi2' gives rates {excess:.0%} too high. Use 'ml'.")
