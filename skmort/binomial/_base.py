"""What the binomial regressors share: lives from the exposure, residuals and intervals."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skmort._core.cells import Rate, m_from_q, q_from_m
from skmort._core.messages import rows, warn
from skmort._core.noise import exposure_by_rate, in_quadrature, quotient
from skmort._core.typing import Floats
from skmort._estimator.summary import Summary
from skmort._input.features import with_fitted_rates
from skmort._input.table import Table, as_table
from skmort._input.target import Target, check_units, read_target, warn_of_few_deaths
from skmort._linear.base import LinearRegressor
from skmort._linear.links import LINKS, Link, Mean, odds_of
from skmort._linear.newton import Counts, Estimate
from skmort._linear.training import Plan, Training
from skmort.binomial._moments import binomial_kernel, constant_dispersion, fit_binomial, inflation
from skmort.binomial._quantiles import rate_quantiles

_RATES = {"q": Rate.ONE_YEAR, "m": Rate.CENTRAL}


@dataclass(frozen=True)
class Form:
    """The model's settings as they were in `fit`."""

    link: str
    on_odds: bool  # the negative binomial's mean is the odds
    estimates_theta: bool
    method: str


class Risk(NamedTuple):
    """The probability of dying in some rows. Its variance is theta x mean x rest."""

    mean: Mean
    theta: Floats | float


class BinomialRegressor(LinearRegressor):
    """A linear model for the probability of dying. Subclasses say how its variance exceeds the binomial's."""

    link: str
    rate: str
    formula: str | None
    theta_: float
    _form: Form

    def _estimate(self, data: Counts, binomial: Floats, training: Training) -> Estimate:
        """Fit the mean and the dispersion, given the binomial fit."""
        raise NotImplementedError

    def _record_dispersion(self, data: Counts, estimate: Estimate) -> None:
        """Set `theta_`, `theta_se_` and the subclass's own attributes."""
        raise NotImplementedError

    def _settings(self) -> tuple[str, bool]:
        """Check the subclass's parameters. Give the name of its method, and whether that estimates theta."""
        raise NotImplementedError

    def _varying(self) -> tuple[str | None, Any]:
        """Any formula for the dispersion, and any column of random groups."""
        return None, None

    def _fit(self, table: Table, target: Target) -> None:
        method, estimates_theta = self._settings()
        self._check_options(link=LINKS, rate=_RATES)
        kind = _RATES[self.rate]
        _refuse_records(target, kind)
        given, target = target, as_lives(target, kind)
        check_units(given)
        plan = Plan.of(table, target, self.formula, *self._varying(), is_binomial=True)
        self._meaning = plan.describe(table, given, kind)
        self._form = Form(self.link, method == "negative_binomial", estimates_theta, method)
        if (target.deaths == target.exposure)[target.used].all():
            raise ValueError("In every row of y everybody dies, so the probability of dying cannot be modelled.")

        training = Training.of(plan, table, target, self._meaning)
        seen = table.take(training.rows)
        target = target.take(training.rows)
        data = training.counts(target.deaths, target.exposure, LINKS[self.link])
        binomial, converged = fit_binomial(data)
        theta_unknown = estimates_theta and data.n.max() <= 1
        if theta_unknown:
            _warn_of_single_lives(training)
        estimate = constant_dispersion(data, binomial) if theta_unknown else self._estimate(data, binomial, training)
        scale = estimate.dispersion if theta_unknown or method == "constant" else None
        self._record(plan, training, table, data, estimate, binomial, scale)
        self._record_dispersion(data, estimate._replace(dispersion=np.nan) if theta_unknown else estimate)

        risk = self._risk(None, self._training_eta())
        fitted = self._as_rate(risk.mean.value)
        self._meaning = with_fitted_rates(self._meaning, seen, given.take(training.rows), fitted, plan.places_groups)
        self.pearson_chi2_ = data.total(self._pearson(data.deaths, data.n, risk) ** 2)
        if not self._features.names:
            self._record_beta(estimate)
        if data.n.max() >= 20 and converged:  # among a few individuals, few deaths are no surprise
            warn_of_few_deaths(
                target, 3 * data.design.shape[1], f"{data.design.shape[1]} coefficient(s)", "Use fewer features, or "
            )
        self._check_convergence(training, data, risk.mean, converged and estimate.converged)

    def _check_convergence(self, training: Training, data: Counts, mean: Mean, converged: bool) -> None:
        expected = data.n * np.where(data.deaths == 0, mean.value, np.where(data.deaths == data.n, mean.rest, np.inf))
        advice = "Look for extreme rows or features."
        if self.theta_ > 0.999:
            advice = "theta runs to 1: in almost every row either all die or none do."
        self._diagnose(training, expected < 1e-3 * min(1.0, data.deaths.sum()), converged, advice)

    def _record_beta(self, estimate: Estimate) -> None:
        """The beta distribution of an intercept-only model, with a delta-method error for its mean."""
        mean = LINKS[self.link](np.array([self.intercept_]))
        self.mu_, self.mu_se_ = float(mean.value[0]), float(mean.slope[0] * self.intercept_se_)
        size = np.divide(1, self.theta_) - 1
        self.alpha_, self.beta_ = float(size * self.mu_), float(size * mean.rest[0])

    def pearson_residuals(self, X: Any, y: Any, exposure: Any = None) -> Floats:
        """Observed less expected deaths, over the model's standard deviation; 0 where there is no exposure.

        Parameters
        ----------
        X : frame or array of shape (n_rows, n_features)
        y : deaths and exposure, or rates
        exposure : array of shape (n_rows,), optional
            Needed where `y` holds rates.
        """
        risk, target = self._observe(X, y, exposure)
        with np.errstate(all="ignore"):
            return np.where(target.used, self._pearson(target.deaths, target.exposure, risk), 0.0)

    def _observe(self, X: Any, y: Any, exposure: Any = None) -> tuple[Risk, Target]:
        """The fitted risk of some rows, beside what was observed in them."""
        table, target = self._read_rows(X, y, exposure)
        return self._risk(table, self._eta(table)), target

    def _read_rows(self, X: Any, y: Any, exposure: Any) -> tuple[Table, Target]:
        check_is_fitted(self)
        table = as_table(X)
        target = read_target(y, exposure, table.n_rows)
        if not target.noise.has_exposure:
            raise ValueError("This needs the number of lives. Give y two columns, deaths and exposure.")
        return table, as_lives(target, self._meaning.rate)

    def _link(self) -> Link:
        link = LINKS[self._form.link]
        return odds_of(link) if self._form.on_odds else link

    def _mean(self, eta: Floats) -> Mean:
        return self._link()(eta)

    def _risk(self, table: Table | None, eta: Floats) -> Risk:
        """None means the training rows."""
        if self._dispersion_fit is None:
            return Risk(self._mean(eta), self.theta_)
        odds = self._dispersion_by_row(table, np.nan)
        return Risk(self._mean(eta), odds / (1 + odds))

    def _variance_ratio(self, n: Floats, risk: Risk) -> Floats:
        """The variance of the deaths over n x mean x rest."""
        if self._solution.scale is not None:
            return np.full_like(n, self._solution.scale)
        return inflation(n, risk.theta)

    def _pearson(self, deaths: Floats, n: Floats, risk: Risk) -> Floats:
        mean = risk.mean
        return (deaths - n * mean.value) / np.sqrt(n * mean.value * mean.rest * self._variance_ratio(n, risk))

    def _as_rate(self, q: Floats) -> Floats:
        """From probabilities to the kind of rate that the model gives."""
        return m_from_q(q) if self._meaning.rate is Rate.CENTRAL else q

    def _lives(self, exposure: Floats | None, mean: Mean) -> Floats:
        """The lives behind an exposure whose deaths are not known yet. Without one, those of like training rows."""
        if exposure is not None:
            return exposure * self._as_rate(mean.value) / mean.value
        fitted = self._mean(self._training_eta()).value
        return np.interp(np.log(mean.value), *exposure_by_rate(fitted, self._solution.n))

    def _predict(self, table: Table) -> Floats:
        return self._as_rate(self._mean(self._eta(table)).value)

    def _training_target(self, eta: Floats) -> tuple[Target, Floats]:
        fit = self._solution
        exposure = fit.n - fit.deaths / 2 * (self._meaning.rate is Rate.CENTRAL)
        target = Target(fit.deaths / exposure, fit.deaths, exposure, fit.weight, fit.weight, self._meaning.noise)
        return target, self._as_rate(self._mean(eta).value)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        q = self._own_probabilities(self._risk(table, self._eta_on_paths(table, n_paths, random)), random)
        return self._as_rate(np.clip(q, 1e-100, 1))

    def _own_probabilities(self, risk: Risk, random: np.random.Generator) -> Floats:
        """Let each row's probability vary about its mean as theta says. A constant dispersion says nothing of that."""
        if not self.theta_ > 0:
            return risk.mean.value
        size = np.maximum(1 / risk.theta - 1, 1e-9)
        return random.beta(size * risk.mean.value, size * risk.mean.rest)

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        eta, variance = self._eta_and_variance(table)
        tails = np.array([1 - level, 1 + level]) / 2
        of_mean = self._link()(eta[:, None] + np.sqrt(variance)[:, None] * special.ndtri(tails)).value
        if kind == "confidence":
            return self._as_rate(of_mean)
        risk = self._risk(table, eta)
        mean = risk.mean
        n = self._lives(exposure, risk.mean)
        ratio = self._variance_ratio(n, risk)
        if self._groups is not None:  # the spread of groups is too wide and skewed to pass for more dispersion
            limits = in_quadrature(mean.value, of_mean, self._rate_quantiles(tails, n, mean, ratio))
            return self._as_rate(np.minimum(limits, 1))
        estimation = n * mean.slope**2 * variance / (mean.value * mean.rest)
        return self._as_rate(self._rate_quantiles(tails, n, mean, ratio + estimation))

    def _rate_quantiles(self, tails: Floats, n: Floats, mean: Mean, variance_ratio: Floats) -> Floats:
        return rate_quantiles(tails, n, mean.value, variance_ratio)

    def _height(self, data: Counts, start: Floats) -> float:
        """The quasi-likelihood under the fitted variance."""
        scale = self._solution.scale
        data = replace(data, link=LINKS[self._form.link])
        data = data.reweighted(1 / (inflation(data.n, self.theta_) if scale is None else np.full_like(data.n, scale)))
        return data.total(binomial_kernel(data.deaths, data.n, data.mean(fit_binomial(data)[0])))

    def _df_of_scale(self) -> float | None:
        return self.df_residual_ if self._solution.scale is not None or self._has_estimated_dispersion() else None

    def _estimates_dispersion(self) -> bool:
        return self._form.estimates_theta or self._solution.scale is not None

    def _has_estimated_dispersion(self) -> bool:
        return self._form.estimates_theta and self.theta_ > 0

    def _dispersion_beyond_paths(self) -> float:
        return self._solution.scale if self._solution.scale is not None and self._solution.n.max() > 1 else 1.0

    def _describe_fit(self, title: str, facts: dict[str, Any]) -> Summary:
        shown = {"link": self._form.link, "rows": len(self._solution.n), **facts}
        shown |= {"Pearson chi-square": self.pearson_chi2_, "degrees of freedom": self.df_residual_}
        shown |= {name: getattr(self, f"{name}_") for name in ("mu", "mu_se", "alpha", "beta") if not len(self.coef_)}
        notes = []
        if self.theta_ == 0 and self._form.estimates_theta:
            notes.append("The data vary no more than the binomial, so theta is on its bound and has no standard error.")
        return self._summarise(title, shown, notes)


def _warn_of_single_lives(training: Training) -> None:
    remedy = "Give y two columns, deaths and exposure, or pass the exposure as sample_weight."
    if training.group is not None or training.dispersion is not None:
        raise ValueError(f"No row has more than one life, so theta cannot be estimated. {remedy} Or fix theta=0.")
    warn(f"No row has more than one life, so theta cannot be estimated and is NaN. {remedy}")


def _refuse_records(target: Target, rate: Rate) -> None:
    """Half a year for each death makes lives of person-years only where many people share a row."""
    is_one_person = (target.deaths == 1) & (target.exposure < 10) & target.used
    if rate is Rate.CENTRAL and target.has_counts and is_one_person.sum() > 0.5 * target.deaths[target.used].sum():
        raise ValueError(
            "Most deaths are in rows of one person or a few, whose person-years do not tell their lives. Add up the "
            "rows, as skmort.experience.exposures does, or use LogLinearRegressor."
        )


def as_lives(target: Target, rate: Rate = Rate.ONE_YEAR) -> Target:
    """Deaths among lives at the start. Person-years are those less half the deaths."""
    if rate is Rate.CENTRAL and not target.noise.has_exposure:
        q = q_from_m(target.rate)
        return replace(target, rate=q, deaths=q)
    if rate is Rate.CENTRAL:
        lives = np.maximum(target.exposure + target.deaths / 2, target.deaths)
        return replace(target, rate=quotient(target.deaths, lives), exposure=lives)
    over = (target.deaths > target.exposure) & target.used
    if over.any():
        remedy = (
            "The exposure here is the number of lives at the start; for person-years, set rate='m'. "
            "Or are the columns swapped?"
            if target.has_counts
            else "If they are per 1,000, divide by that. If they are counts, give y two columns: deaths and exposure."
        )
        raise ValueError(f"y has more deaths than lives, a rate above 1, in {rows(over)}. {remedy}")
    return target
