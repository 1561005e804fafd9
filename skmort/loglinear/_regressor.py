"""Poisson, quasi-Poisson and negative binomial regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skmort._core.cells import Rate
from skmort._core.messages import listing, warn
from skmort._core.noise import exposure_by_rate, in_quadrature, quotient
from skmort._core.typing import Floats
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._input.features import with_fitted_rates
from skmort._input.table import Table, as_table
from skmort._input.target import Target, check_units, read_target, warn_of_few_deaths
from skmort._input.weights import settle_weights
from skmort._linear.base import LinearRegressor
from skmort._linear.families import NEGATIVE_BINOMIAL
from skmort._linear.links import Link, log_link
from skmort._linear.newton import Counts, Estimate
from skmort._linear.training import Plan, Training
from skmort.loglinear import _solver
from skmort.tables import _offset
from skmort.tables._standard import KeepsStandard, StandardModel, is_fitted

_TITLES = {"poisson": "Poisson", "quasi": "Quasi-Poisson", "negative_binomial": "Negative binomial"}


@dataclass(frozen=True)
class Scatter:
    """How the deaths vary about their mean."""

    family: str  # as fitted: "quasi" wherever `y` does not tell the deaths
    dispersion: float  # the negative binomial's 1 / size; if it has a formula, its mean over the rows
    unexplained: float  # the factor by which a Poisson model's variance is plainly too small, or else 1
    exposure: Floats  # of the training rows


@public
class LogLinearRegressor(KeepsStandard, LinearRegressor):
    """Regression for the log of the death rate, or of its ratio to a standard.

    Parameters
    ----------
    formula : str, optional
        Such as "sex + cr(age, df=5) + year". By default every column of `X` is a term, and text columns are categories.
    standard : table or model, optional
        Its rate for each row's own cell is multiplied by the regression's. A table is a Series or dict of rates by
        age, or a frame with `age` and `rate`, `mx` or `qx`. A fitted model is kept, and an unfitted one is fitted on
        the same rows.
    family : {"poisson", "quasi", "negative_binomial"}, default="poisson"
        The variance of the deaths is their mean; that times one `scale_`; or mean + mean² / `size_`.
    dispersion : str, optional
        A formula for log(1 / size) of the negative binomial.
    random : column, optional
        Its groups each get a normal intercept. A group that `fit` did not see gets 0, and limits that hold the spread.
    weights : {"auto", "exposure", "relative", "plain"}, default="auto"
        What the `sample_weight` of rates is: their exposure, in proportion to it, or unrelated to it. Where the
        exposure is unknown, the Poisson model takes its scale from the data, as "quasi" does.

    Attributes
    ----------
    intercept_, intercept_se_ : float
    coef_, coef_se_ : ndarray of shape (n_features,)
        In the order of `ratios()`.
    covariance_ : ndarray of shape (n_features + 1, n_features + 1)
        Intercept first.
    log_likelihood_, aic_, bic_ : float
        NaN under "quasi".
    deviance_, pearson_chi2_, df_residual_ : float
    scale_ : float
        1 unless the family is "quasi".
    size_, size_se_ : float
        inf and NaN without the negative binomial's extra variance. With `dispersion`, the rows' harmonic mean.
    dispersion_coef_, dispersion_se_ : Series
        Only with `dispersion`.
    random_sd_ : float
        Only with `random`, as are the next.
    random_effects_, random_effects_se_ : Series
        By group. Their exponentials are the groups' shrunken ratios to the population.
    converged_ : bool

    References
    ----------
    Breslow and Day (1987), Statistical Methods in Cancer Research, volume 2, chapter 4.
    Clayton and Kaldor (1987), Empirical Bayes estimates of age-standardized relative risks, Biometrics 43.

    Examples
    --------
    >>> import skmort
    >>> X, y = skmort.datasets.load_denmark(return_X_y=True)
    >>> men = (X.sex == "male") & X.age.between(60, 89)
    >>> model = skmort.LogLinearRegressor("C(age) + year", family="quasi").fit(X[men], y[men])
    >>> print(f"{model.ratios().ratio['year'] - 1:.2%} a year")
    -1.26% a year
    """

    _standard: StandardModel | None
    _absorbed: list[str]  # the terms' columns that a standard had already followed on these very rows
    _scatter: Scatter

    def __init__(
        self,
        formula: str | None = None,
        standard: Any = None,
        family: str = "poisson",
        dispersion: str | None = None,
        random: Any = None,
        *,
        weights: str = "auto",
    ) -> None:
        self.formula = formula
        self.standard = standard
        self.family = family
        self.dispersion = dispersion
        self.random = random
        self.weights = weights

    def _fit(self, table: Table, target: Target) -> None:
        self._check_settings()
        plan = Plan.of(table, target, self.formula, self.dispersion, self.random, is_binomial=False)
        # An exposure may be expected deaths, whose ratios are too high for rates at any age.
        check_units(target, None if plan.roles.age is None or target.has_counts else plan.roles.ages(table)[0])
        target = settle_weights(target, table, plan.roles, self.weights, moves_rates=False)
        family = self._family_for(target)
        self._describe(plan, table, target)

        training = Training.of(plan, table, target, self._meaning, family == "poisson" and plan.random is None)
        if family == "negative_binomial":
            training.check_room_for_dispersion("family='poisson'")
        seen = table.take(training.rows)
        observed = target.take(training.rows)
        standard = self._standard_rates(table.keeping(training.rows))[training.rows]
        data = training.counts(observed.deaths, observed.exposure * standard, log_link)
        estimate, plain, scale = _solver.fit(family, data)
        self._record(plan, training, table, data, estimate, plain, scale)

        ratio = log_link(self._training_eta()).value
        self._record_scatter(family, data, estimate, data.n * ratio, observed.exposure)
        self._complete_meaning(plan, seen, observed, standard * ratio)
        n_coef = len(estimate.coef)
        warn_of_few_deaths(observed, 3 * n_coef, f"{n_coef} coefficient(s)", "Use fewer features, or ")
        certain = (data.deaths == 0) & (data.n * ratio < 1e-8 * min(1.0, data.deaths.sum()))
        self._diagnose(training, certain, estimate.converged, "Look for extreme rows or features.")

    def _check_settings(self) -> None:
        self._check_options(family=_TITLES)
        if self.dispersion is not None and self.family != "negative_binomial":
            raise ValueError(f"A formula for the dispersion needs family='negative_binomial', not {self.family!r}.")
        if self.random is not None and self.family == "quasi":
            raise ValueError("`random` needs a likelihood. Use family='negative_binomial' or 'poisson'.")

    def _family_for(self, target: Target) -> str:
        if not target.noise.is_known:
            if self.family == "negative_binomial" or self.random is not None:
                raise ValueError(
                    "The negative binomial and `random` need the number of deaths. Give y two columns, deaths and "
                    "exposure."
                )
            return "quasi"
        if self.family != "poisson" and _solver.are_records(target.deaths[target.used], target.exposure[target.used]):
            warn(
                "The rows seem to be single people, whose deaths cannot show a dispersion, so the limits may be far "
                "off. Use family='poisson', or add up the rows."
            )
        return self.family

    def _describe(self, plan: Plan, table: Table, target: Target) -> None:
        if self.standard is None:
            self._standard = None
            self._absorbed = []
            self._meaning = plan.describe(table, target, Rate.CENTRAL)
            return
        self._standard = standard = _offset.keep_offset(self.standard, table, target, plan.roles)
        read = _offset.columns_read(standard, table)
        self._absorbed = [] if is_fitted(self.standard) else [table.label(i) for i in plan.inputs if i in read]
        self._meaning = _offset.as_read_by(standard, plan.describe(table, target, Rate.CENTRAL, read), table, target)

    def _complete_meaning(self, plan: Plan, seen: Table, observed: Target, fitted: Floats) -> None:
        if self._standard is None or self._standard.age is None:  # else the standard places the age groups
            self._meaning = with_fitted_rates(self._meaning, seen, observed, fitted, plan.places_groups)
        if self._standard is None:
            return
        has_own_trend = plan.roles.year in plan.mean.features.positions
        meaning = _offset.with_years_of(self._standard, self._meaning, seen, has_own_trend)
        self._meaning = _offset.with_ages_of(self._standard, meaning, seen, varies_by_age=plan.roles.age in plan.inputs)

    def _record_scatter(
        self, family: str, data: Counts, estimate: Estimate, expected: Floats, exposure: Floats
    ) -> None:
        shrinkage = None if self._groups is None else self._groups.shrinkage
        unexplained = _solver.unexplained_variance(data, expected, shrinkage) if family == "poisson" else 1.0
        self._scatter = Scatter(family, estimate.dispersion, unexplained, exposure)
        dispersion = self._dispersion_by_row(None, estimate.dispersion)
        self.scale_ = self._solution.scale or 1.0
        self.size_ = float(np.divide(1, estimate.dispersion))
        self.size_se_ = float(np.sqrt(estimate.covariance[-1, -1]) * self.size_**2)
        self.deviance_ = data.total(_solver.unit_deviance(data.deaths, expected, dispersion))
        self.pearson_chi2_ = data.total((data.deaths - expected) ** 2 / (expected * (1 + dispersion * expected)))
        self._record_likelihood(estimate.log_likelihood)

    def pearson_residuals(self, X: Any, y: Any, exposure: Any = None) -> Floats:
        """Observed less expected deaths, over the model's standard deviation; 0 where there is no exposure.

        Parameters
        ----------
        X : frame or array of shape (n_rows, n_features)
        y : deaths and exposure, or rates
        exposure : array of shape (n_rows,), optional
            Needed where `y` holds rates.

        Returns
        -------
        ndarray of shape (n_rows,)

        Examples
        --------
        >>> import skmort
        >>> X, y = skmort.datasets.load_qatar(return_X_y=True)
        >>> model = skmort.LogLinearRegressor("year", family="quasi").fit(X, y)
        >>> print(round(model.pearson_residuals(X, y).std(), 1))
        1.0
        """
        rate, dispersion, target = self._observe(X, y, exposure)
        expected = rate * target.exposure
        return quotient(target.deaths - expected, np.sqrt(expected * (self.scale_ + dispersion * expected)))

    def log_probability(self, X: Any, y: Any, exposure: Any = None) -> Floats:
        """The log-probability of each row's deaths, given any random intercept at its estimate.

        Parameters
        ----------
        X : frame or array of shape (n_rows, n_features)
        y : deaths and exposure, or rates
        exposure : array of shape (n_rows,), optional
            Needed where `y` holds rates.

        Returns
        -------
        ndarray of shape (n_rows,)

        Examples
        --------
        >>> import skmort
        >>> X, y = skmort.datasets.load_qatar(return_X_y=True)
        >>> model = skmort.LogLinearRegressor("year").fit(X, y)
        >>> print(round(model.log_probability(X, y).sum() / model.log_likelihood_, 6))
        1.0
        """
        rate, dispersion, target = self._observe(X, y, exposure)
        if self._scatter.family == "quasi":
            raise ValueError("The quasi-Poisson model has no likelihood. Use family='negative_binomial'.")
        with np.errstate(all="ignore"):
            values = NEGATIVE_BINOMIAL.log_pmf(target.deaths, target.exposure, log_link(np.log(rate)), dispersion)
        return np.where(target.used, values, 0.0)

    def posterior_rate(self, X: Any, y: Any, exposure: Any = None) -> Floats:
        """Each row's own rate under the negative binomial: the model's, times (size + deaths) / (size + expected).

        Parameters
        ----------
        X : frame or array of shape (n_rows, n_features)
        y : deaths and exposure, or rates
        exposure : array of shape (n_rows,), optional
            Needed where `y` holds rates.

        Returns
        -------
        ndarray of shape (n_rows,)
            Where the exposure is expected deaths, these are shrunken SMRs.

        Examples
        --------
        >>> import skmort
        >>> X, y = skmort.datasets.load_qatar(return_X_y=True)
        >>> model = skmort.LogLinearRegressor("1", family="negative_binomial").fit(X, y)
        >>> print(model.posterior_rate(X, y).std() < (y.deaths / y.exposure).std())
        True
        """
        rate, dispersion, target = self._observe(X, y, exposure)
        if self._scatter.family == "quasi":
            raise ValueError("The quasi-Poisson model shrinks nothing. Use family='negative_binomial'.")
        return rate * (1 + dispersion * target.deaths) / (1 + dispersion * rate * target.exposure)

    def _observe(self, X: Any, y: Any, exposure: Any) -> tuple[Floats, Floats | float, Target]:
        check_is_fitted(self)
        table = as_table(X)
        target = read_target(y, exposure, table.n_rows)
        if not target.noise.has_exposure and self._meaning.noise.has_exposure:
            raise ValueError("This needs the exposure. Give y two columns, deaths and exposure.")
        with np.errstate(all="ignore"):
            return self.predict(table), self._dispersion_by_row(table, self._scatter.dispersion), target

    def _link(self) -> Link:
        return log_link

    def _standard_rates(self, table: Table) -> Floats:
        return _offset.standard_rates(self._standard, table, self._meaning)

    def _predict(self, table: Table) -> Floats:
        return log_link(self._eta(table)).value * self._standard_rates(table)

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        eta, variance = self._eta_and_variance(table)
        rate = log_link(eta).value * self._standard_rates(table)
        variance = variance + _offset.standard_variance(self._standard, table, self._meaning, kind)
        tails = np.array([1 - level, 1 + level]) / 2
        of_mean = rate[:, None] * np.exp(np.sqrt(variance)[:, None] * special.ndtri(tails))
        if kind == "confidence":
            return of_mean
        if exposure is None or not self._meaning.noise.is_known:
            target, fitted = self._training_target(self._training_eta())
            exposure = np.interp(np.log(rate), *exposure_by_rate(fitted, target.exposure))
        dispersion = self._dispersion_by_row(table, self._scatter.dispersion)
        of_deaths = _solver.ratio_quantiles(tails, rate * exposure, self.scale_, dispersion)
        return in_quadrature(rate, of_mean, rate[:, None] * of_deaths)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        rates = log_link(self._eta_on_paths(table, n_paths, random)).value * self._standard_rates(table)
        if self._scatter.dispersion > 0:
            dispersion = self._dispersion_by_row(table, self._scatter.dispersion)
            rates *= np.maximum(random.gamma(1 / dispersion, dispersion, rates.shape), 1e-100)
        return rates * _offset.standard_factors(self._standard, table, self._meaning, n_paths, random)

    def _height(self, data: Counts, start: Floats) -> float:
        if self._scatter.family == "quasi":
            return _solver.fit("poisson", data)[0].log_likelihood / self.scale_
        return _solver.fit(self._scatter.family, data)[0].log_likelihood

    def _df_of_scale(self) -> float | None:
        return self.df_residual_ if self._scatter.family == "quasi" else None

    def _estimates_dispersion(self) -> bool:
        return self._scatter.family != "poisson"

    def _has_estimated_dispersion(self) -> bool:
        return self._scatter.dispersion > 0

    def _training_target(self, eta: Floats) -> tuple[Target, Floats]:
        fit = self._solution
        exposure = self._scatter.exposure
        target = Target(fit.deaths / exposure, fit.deaths, exposure, fit.weight, fit.weight, self._meaning.noise)
        return target, log_link(eta).value * fit.n / exposure

    def _dispersion_beyond_paths(self) -> float:
        return self.scale_ if self._meaning.noise.is_known else 1.0

    def _doubts_about_limits(self) -> list[str]:
        if self._scatter.family == "quasi":  # its scale makes up for the unit of the weights
            return []
        doubts = super()._doubts_about_limits()
        remedy = "family='negative_binomial'" if self._groups else "family='negative_binomial' or 'quasi'"
        if self._scatter.unexplained > 1:
            doubts.append(
                f"The deaths vary {self._scatter.unexplained:.1f} times as much as the Poisson model allows. With such "
                f"overdispersion its limits are too narrow, and its p-values too small. Use {remedy}, or add terms."
            )
        return doubts

    def _doubts_about_ratios(self) -> list[str]:
        doubts = super()._doubts_about_ratios()
        if self._absorbed:
            doubts.append(
                "The standard was fitted on these same rows, and has already taken the effect of "
                f"{listing(self._absorbed)}, so the ratios show only what it left. Fit it beforehand; in the grid of a "
                "search, wrap it in FrozenEstimator."
            )
        return doubts

    def _summary(self) -> Summary:
        family = self._scatter.family
        facts: dict[str, Any] = {"rows": len(self._solution.n), "standard": "given" if self._standard else "none"}
        facts |= {"deviance": self.deviance_, "Pearson chi-square": self.pearson_chi2_}
        facts |= {"degrees of freedom": self.df_residual_}
        if family == "quasi":
            facts |= {"scale": self.scale_}
        else:
            facts |= {"log-likelihood": self.log_likelihood_, "AIC": self.aic_, "BIC": self.bic_}
        if family == "negative_binomial":
            facts |= {"size": self.size_, "size_se": self.size_se_}
        notes = []
        if family == "negative_binomial" and not self._scatter.dispersion:
            notes.append("The data vary no more than the Poisson model allows, so the size is infinite.")
        if not self._meaning.noise.is_known:
            notes.append("y does not tell the number of deaths, so the errors rest on the scatter of the rates.")
        return self._summarise(f"{_TITLES[family]} regression", facts, notes)
