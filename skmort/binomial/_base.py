"""What the two binomial regressors share: features, coefficients, residuals and intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skmort._core.cells import Rate, m_from_q, q_from_m
from skmort._core.messages import listing, rows, warn
from skmort._core.noise import exposure_by_rate, quotient, square_root
from skmort._core.typing import Floats
from skmort._estimator.base import MortalityRegressor
from skmort._estimator.summary import Summary, wald_table
from skmort._input.features import Middles, describe_features, usual_roles, with_fitted_rates
from skmort._input.table import Table, as_table
from skmort._input.target import Target, check_units, read_target, warn_of_few_deaths
from skmort.binomial._design import orthonormal_design, separating_features
from skmort.binomial._links import LINKS, Link, Mean, odds_of
from skmort.binomial._moments import constant_dispersion, fit_binomial
from skmort.binomial._newton import Counts, Estimate
from skmort.binomial._quantiles import rate_quantiles

_RATES = {"q": Rate.ONE_YEAR, "m": Rate.CENTRAL}


@dataclass(frozen=True)
class Form:
    """The model's settings as they were in `fit`, and the columns that are its features."""

    link: str
    on_odds: bool  # the negative binomial's mean is the odds
    estimates_theta: bool
    method: str
    features: list[int]
    middles: Middles


@dataclass(frozen=True)
class LinearFit:
    """The estimate on the orthonormal design, with the rows behind it."""

    to_raw: Floats  # from the design's coefficients to the intercept and those of the features
    coef: Floats
    covariance: Floats  # the dispersion comes last
    binomial: Floats  # raw coefficients of the plain binomial
    scale: float | None  # a constant dispersion, in place of theta
    design: Floats
    deaths: Floats
    n: Floats
    weight: Floats

    def counts(self, link: Link) -> Counts:
        return Counts(self.design, self.deaths, self.n, self.weight, link)


class BinomialRegressor(MortalityRegressor):
    """A linear model for the probability of dying. Subclasses say how its variance exceeds the binomial's."""

    link: str
    rate: str
    theta_: float
    _form: Form
    _solution: LinearFit

    def _estimate(self, data: Counts, binomial: Floats) -> Estimate:
        """Fit the mean and the dispersion, given the binomial fit."""
        raise NotImplementedError

    def _record_dispersion(self, data: Counts, estimate: Estimate) -> None:
        """Set `theta_`, `theta_se_` and the subclass's own attributes."""
        raise NotImplementedError

    def _settings(self) -> tuple[str, bool]:
        """Check the subclass's parameters. Give the name of its method, and whether that estimates theta."""
        raise NotImplementedError

    def _fit(self, table: Table, target: Target) -> None:
        method, estimates_theta = self._settings()
        self._check_options(link=LINKS, rate=_RATES)
        kind = _RATES[self.rate]
        _refuse_records(target, kind)
        given, target = target, as_lives(target, kind)
        check_units(given)
        roles = usual_roles(table)
        middles = Middles.for_linear_model(table, roles, target)
        positions = [i for i in range(len(table.columns)) if i not in middles.spent_widths(roles)]
        self._meaning = describe_features(table, roles, given, kind, [])
        self._form = Form(self.link, method == "negative_binomial", estimates_theta, method, positions, middles)

        features = self._features(table)
        if not target.used.all():
            table = table.take(np.flatnonzero(target.used))
            features, target = features[target.used], target.take(target.used)
        data, to_raw = self._counts(features, target)
        binomial, converged = fit_binomial(data)
        theta_unknown = estimates_theta and data.n.max() <= 1
        if theta_unknown:
            warn(
                "No row has more than one life, so theta cannot be estimated and is NaN. Give y two columns, deaths "
                "and exposure, or pass the exposure as sample_weight."
            )
        estimate = constant_dispersion(data, binomial) if theta_unknown else self._estimate(data, binomial)
        scale = estimate.dispersion if theta_unknown or method == "constant" else None
        counts = data.design, data.deaths, data.n, data.weight
        self._solution = LinearFit(to_raw, estimate.coef, estimate.covariance, to_raw @ binomial, scale, *counts)

        self._record_coefficients()
        self._record_dispersion(data, estimate._replace(dispersion=np.nan) if theta_unknown else estimate)
        mean = self._link()(data.design @ estimate.coef)
        self._meaning = with_fitted_rates(
            self._meaning, table, given.take(given.used), self._as_rate(mean.value), middles.age
        )
        self.pearson_chi2_ = float(data.weight @ self._pearson(data.deaths, data.n, mean) ** 2)
        self.df_residual_ = data.residual_df
        if not positions:
            self._record_beta(estimate)
        if data.n.max() >= 20 and converged:  # among a few individuals, few deaths are no surprise
            warn_of_few_deaths(
                target, 3 * data.design.shape[1], f"{data.design.shape[1]} coefficient(s)", "Use fewer features, or "
            )
        self._diagnose(data, features, mean, converged and estimate.converged)

    @property
    def _names(self) -> list[str]:
        return [self._meaning.columns.label(i) for i in self._form.features]

    def _counts(self, features: Floats, target: Target) -> tuple[Counts, Floats]:
        """The rows as the solvers take them, and the map from their coefficients to raw ones."""
        if (target.deaths == target.exposure).all():
            raise ValueError("In every row of y everybody dies, so the probability of dying cannot be modelled.")
        if len(features) <= features.shape[1] and not np.isin(features, (0, 1)).all():
            raise _too_few_rows(len(features), features.shape[1] + 1)
        design, to_raw = orthonormal_design(features, target.count_weight, self._names)
        data = Counts(design, target.deaths, target.exposure, target.count_weight, LINKS[self.link])
        if data.residual_df <= 0:
            raise _too_few_rows(len(features), design.shape[1])
        return data, to_raw

    def _record_coefficients(self) -> None:
        fit = self._solution
        raw = fit.to_raw @ fit.coef
        self.intercept_, self.coef_ = float(raw[0]), raw[1:]
        self.covariance_ = fit.to_raw @ fit.covariance[:-1, :-1] @ fit.to_raw.T
        errors = np.sqrt(np.diag(self.covariance_))
        self.intercept_se_, self.coef_se_ = float(errors[0]), errors[1:]

    def _diagnose(self, data: Counts, features: Floats, mean: Mean, converged: bool) -> None:
        """Set `converged_`, and name the likeliest cause if it is False."""
        expected = data.n * np.where(data.deaths == 0, mean.value, np.where(data.deaths == data.n, mean.rest, np.inf))
        certain = expected < 1e-3 * min(1.0, data.deaths.sum())
        culprits = separating_features(data.design, self._solution.to_raw, features, certain)
        if culprits is not None:
            advice = (
                f"The data show separation: feature {listing(np.array(self._names)[culprits])} singles out rows in "
                "which nobody dies, or everybody, so its coefficient runs to infinity. Merge those rows with others, "
                "or drop the feature."
            )
        elif self.theta_ > 0.999:
            advice = "theta runs to 1: in almost every row either all die or none do."
        else:
            advice = "Look for extreme rows or features."
        self._record_convergence(converged and culprits is None, advice)

    def _record_beta(self, estimate: Estimate) -> None:
        """The beta distribution of an intercept-only model, with a delta-method error for its mean."""
        mean = LINKS[self.link](estimate.coef)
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
        mean, target = self._observe(X, y, exposure)
        with np.errstate(all="ignore"):
            return np.where(target.used, self._pearson(target.deaths, target.exposure, mean), 0.0)

    def _observe(self, X: Any, y: Any, exposure: Any = None) -> tuple[Mean, Target]:
        """The fitted mean of some rows, beside what was observed in them."""
        check_is_fitted(self)
        table = as_table(X)
        target = read_target(y, exposure, table.n_rows)
        if not target.noise.has_exposure:
            raise ValueError("This needs the number of lives. Give y two columns, deaths and exposure.")
        return self._mean(table), as_lives(target, self._meaning.rate)

    def _features(self, table: Table) -> Floats:
        table = self._form.middles.apply(table, self._meaning)
        positions = self._meaning.columns.recall(table, self._form.features, type(self).__name__)
        features = np.empty((table.n_rows, len(positions)), order="F")
        for j, position in enumerate(positions):
            features[:, j] = table.numbers(position)
        return features

    def _link(self) -> Link:
        link = LINKS[self._form.link]
        return odds_of(link) if self._form.on_odds else link

    def _mean(self, table: Table) -> Mean:
        return self._link()(self.intercept_ + self._features(table) @ self.coef_)

    def _variance_ratio(self, n: Floats, mean: Mean) -> Floats:
        """The variance of the deaths over n x mean x rest."""
        if self._solution.scale is not None:
            return np.full_like(n, self._solution.scale)
        return 1 + self.theta_ * (n - 1)

    def _pearson(self, deaths: Floats, n: Floats, mean: Mean) -> Floats:
        return (deaths - n * mean.value) / np.sqrt(n * mean.value * mean.rest * self._variance_ratio(n, mean))

    def _as_rate(self, q: Floats) -> Floats:
        """From probabilities to the kind of rate that the model gives."""
        return m_from_q(q) if self._meaning.rate is Rate.CENTRAL else q

    def _lives(self, exposure: Floats, mean: Mean) -> Floats:
        """The lives behind an exposure whose deaths are not known yet."""
        return exposure * self._as_rate(mean.value) / mean.value

    def _predict(self, table: Table) -> Floats:
        return self._as_rate(self._mean(table).value)

    def _training_rows(self) -> tuple[Table, Target, Floats]:
        fit = self._solution
        features = np.linalg.lstsq(fit.to_raw[1:].T, (fit.design - fit.to_raw[0]).T, rcond=1e-15)[0]
        unit = np.maximum(np.abs(features).max(axis=1, keepdims=True), 1e-300) * 1e-9
        features = np.round(features / unit) * unit  # so that equal values are equal again
        exposure = fit.n - fit.deaths / 2 * (self._meaning.rate is Rate.CENTRAL)
        target = Target(fit.deaths / exposure, fit.deaths, exposure, fit.weight, fit.weight, self._meaning.noise)
        table = Table(list(features), self._meaning.columns.names and self._names, len(fit.n))
        return table, target, self._as_rate(self._link()(fit.design @ fit.coef).value)

    def _design(self, table: Table) -> Floats:
        """The rows on the orthonormal design. Raw columns such as the year would lose digits."""
        to_raw = self._solution.to_raw
        if self._solution.weight.mean() < 0.5:
            warn("The weights average far below 1, so the errors are those of that share of the rows. Scale them up.")
        return to_raw[0] + self._features(table) @ to_raw[1:]

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        fit = self._solution
        coef = fit.coef + random.standard_normal((n_paths, len(fit.coef))) @ square_root(fit.covariance[:-1, :-1])
        q = self._own_probabilities(self._link()(coef @ self._design(table).T), random)
        return self._as_rate(np.clip(q, 1e-100, 1))

    def _own_probabilities(self, mean: Mean, random: np.random.Generator) -> Floats:
        """Let each row's probability vary about its mean as theta says. A constant dispersion says nothing of that."""
        if not self.theta_ > 0:
            return mean.value
        size = max(1 / self.theta_ - 1, 1e-9)
        return random.beta(size * mean.value, size * mean.rest)

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        design = self._design(table)
        eta = design @ self._solution.coef
        variance = np.einsum("ij,ij->i", design @ self._solution.covariance[:-1, :-1], design)
        tails = np.array([1 - level, 1 + level]) / 2
        if kind == "confidence":
            return self._as_rate(self._link()(eta[:, None] + np.sqrt(variance)[:, None] * special.ndtri(tails)).value)
        mean, fit = self._link()(eta), self._solution
        if exposure is None:
            n: Floats = np.interp(
                np.log(mean.value), *exposure_by_rate(self._link()(fit.design @ fit.coef).value, fit.n)
            )
        else:
            n = self._lives(exposure, mean)
        estimation = n * mean.slope**2 * variance / (mean.value * mean.rest)
        return self._as_rate(self._rate_quantiles(tails, n, mean, self._variance_ratio(n, mean) + estimation))

    def _rate_quantiles(self, tails: Floats, n: Floats, mean: Mean, variance_ratio: Floats) -> Floats:
        return rate_quantiles(tails, n, mean.value, variance_ratio)

    def _n_params(self) -> float:
        return len(self._solution.coef)

    def _dispersion_beyond_paths(self) -> float:
        return self._solution.scale if self._solution.scale is not None and self._solution.n.max() > 1 else 1.0

    def _summarise(self, title: str, facts: dict[str, Any]) -> Summary:
        estimates = pd.Series([self.intercept_, *self.coef_], index=["intercept", *self._names])
        shown = {"link": self._form.link, "rows": len(self._solution.n), **facts}
        shown |= {"Pearson chi-square": self.pearson_chi2_, "degrees of freedom": self.df_residual_}
        shown |= {name: getattr(self, f"{name}_") for name in ("mu", "mu_se", "alpha", "beta") if not len(self.coef_)}
        notes = [] if self.converged_ else ["The fit did not converge."]
        if self.theta_ == 0 and self._form.estimates_theta:
            notes.append("The data vary no more than the binomial, so theta is on its bound and has no standard error.")
        if self._solution.to_raw.shape[0] > self._solution.to_raw.shape[1]:
            notes.append("Each full set of one-hot features has coefficients that sum to zero.")
        return Summary(title, shown, wald_table(estimates, np.append(self.intercept_se_, self.coef_se_)), notes)


def _refuse_records(target: Target, rate: Rate) -> None:
    """Half a year for each death makes lives of person-years only where many people share a row."""
    is_one_person = (target.deaths == 1) & (target.exposure < 10) & target.used
    if rate is Rate.CENTRAL and target.has_counts and is_one_person.sum() > 0.5 * target.deaths[target.used].sum():
        raise ValueError(
            "Most deaths are in rows of one person or a few, whose person-years do not tell their lives. Add up the "
            "rows, as skmort.experience.exposures does, or use RateRegressor(PoissonRegressor())."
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


def _too_few_rows(n_rows: int, n_coefficients: int) -> ValueError:
    return ValueError(
        f"There are more parameters than rows: {n_coefficients} coefficient(s) and a dispersion need more than "
        f"{n_rows} sample(s). Drop features or add rows."
    )
