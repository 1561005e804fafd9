"""A finite mixture of binomials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from skmort._core.messages import check_whole_number, warn
from skmort._core.noise import in_quadrature, square_root
from skmort._core.typing import Floats
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._input.table import Table
from skmort._linear.families import log_choose
from skmort._linear.links import Mean
from skmort._linear.newton import Counts, Estimate, with_dispersion_variance
from skmort._linear.training import Training
from skmort.binomial._base import BinomialRegressor, Risk
from skmort.binomial._components import (
    Components,
    climb,
    covariance_of,
    fit_components,
    joint_log_probability,
    log_likelihood,
    unexplained_variance,
)
from skmort.binomial._moments import fit_binomial
from skmort.binomial._quantiles import mixture_quantiles


@dataclass(frozen=True)
class Mixture:
    components: Components  # the distinct ones
    covariance: Floats  # of their point
    levels: Floats  # as `fit_components` takes them
    unexplained: float = 1.0  # the factor by which the variance within components is plainly too small


@public
class BinomialMixtureRegressor(BinomialRegressor):
    """Regression for deaths among n lives, in which each row belongs to one of a few unknown levels of risk.

    The components have their own intercepts and share their slopes. No start values are needed. Choose their number
    by `bic_`. If a further one cannot raise the likelihood, `fit` warns that the components collapse.

    Parameters
    ----------
    n_components : int, default=2
    formula : str, optional
        Such as "sex + cr(age, df=5)". By default every column of `X` is a term, and text columns are categories.
    rate : {"q", "m"}, default="q"
        With "q" the exposure is lives at the start, and `predict` gives probabilities. With "m" it is person-years,
        to which half the deaths are added, and `predict` gives central rates. The coefficients are those of q.
    link : {"logit", "cloglog"}, default="logit"

    Attributes
    ----------
    weights_, intercepts_ : ndarray of shape (n_components,)
        In order of rising risk. A component that collapsed repeats the last, with a weight of 0.
    rates_ : ndarray of shape (n_components,)
        Without features only.
    intercept_, intercept_se_ : float
        Those of the heaviest component.
    coef_, coef_se_ : ndarray of shape (n_features,)
    covariance_ : ndarray of shape (n_features + 1, n_features + 1)
        Intercept first.
    theta_ : float
        That of a beta-binomial with the same variance, in a row with the mean features.
    log_likelihood_, aic_, bic_ : float
    pearson_chi2_, df_residual_ : float
    converged_ : bool

    References
    ----------
    Follmann and Lambert (1989), Generalizing logistic regression by nonparametric mixing, JASA 84.

    Examples
    --------
    >>> import skmort
    >>> X, y = skmort.datasets.load_qatar(return_X_y=True)
    >>> model = skmort.BinomialMixtureRegressor(2, "1").fit(X, y)
    >>> print(round(model.log_likelihood_, 2), model.weights_.round(2))
    -304.07 [0.85 0.15]
    """

    _mixture: Mixture

    def __init__(
        self, n_components: int = 2, formula: str | None = None, rate: str = "q", *, link: str = "logit"
    ) -> None:
        self.n_components = n_components
        self.formula = formula
        self.rate = rate
        self.link = link

    def _settings(self) -> tuple[str, bool]:
        check_whole_number("n_components", self.n_components, 1)
        return "mixture", self.n_components > 1

    def _estimate(self, data: Counts, binomial: Floats, training: Training) -> Estimate:
        if not np.allclose(data.design @ data.mean_of(data.design), 1):
            raise ValueError("The components differ in their intercepts, so the formula needs one.")
        if data.residual_df <= 2 * (self.n_components - 1) * data.row_unit:
            raise ValueError(
                f"There are more parameters than rows: {self.n_components} components need more than {len(data.n)} "
                "sample(s). Use fewer, or add rows."
            )
        levels = _levels(training, data)
        components, _, converged = fit_components(data, binomial, self.n_components, levels)
        if (found := len(components.weights)) < self.n_components:
            warn(
                f"The components collapse: {self.n_components} fit no better than {found}, so the rest have a weight "
                f"of 0. Set n_components={found}."
            )
        self._mixture = Mixture(
            components, covariance_of(data, components), levels, unexplained_variance(data, components)
        )
        own = with_dispersion_variance(self._mixture.covariance[: len(binomial), : len(binomial)])
        return Estimate(components.coef, own, np.nan, converged)

    def _record_dispersion(self, data: Counts, estimate: Estimate) -> None:
        is_unknown = self._solution.scale is not None  # single lives show no mixture
        if is_unknown:
            single = Components(estimate.coef, np.zeros(1), np.ones(1))
            self._mixture = Mixture(single, estimate.covariance[:-1, :-1], np.zeros((0, len(single.coef))))
        own = self._mixture.components
        order = np.argsort(own.shifts)
        missing = (0, self.n_components - len(own.shifts))
        self.weights_ = np.pad(own.weights[order], missing)
        self.intercepts_ = self.intercept_ + np.pad(own.shifts[order], missing, mode="edge")
        typical = np.average(self._training_eta(), weights=data.weight, keepdims=True)
        self.theta_ = np.nan if is_unknown else float(self._theta(typical)[0])
        height = log_likelihood(data, own) + data.total(log_choose(data.deaths, data.n))
        self._record_likelihood(height)

    def _record_beta(self, estimate: Estimate) -> None:
        self.rates_ = self._as_rate(self._link()(self.intercepts_).value)

    def posterior_rate(self, X: Any, y: Any, exposure: Any = None) -> Floats:
        """Each row's own rate: the mean of the components' rates, weighted by their chances given its deaths.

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
        >>> model = skmort.BinomialMixtureRegressor(2, "1").fit(X, y)
        >>> print(f"{model.posterior_rate(X, y).max():.5f}")
        0.00021
        """
        eta, joint = self._joint(X, y, exposure)
        return self._as_rate((special.softmax(joint, axis=0) * self._by_component(eta).value).sum(axis=0))

    def log_probability(self, X: Any, y: Any, exposure: Any = None) -> Floats:
        """The log-probability of each row's deaths under the fitted model.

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
        >>> print(round(skmort.BinomialMixtureRegressor(2, "1").fit(X, y).log_probability(X, y).sum(), 2))
        -304.07
        """
        return np.logaddexp.reduce(self._joint(X, y, exposure)[1])

    def _joint(self, X: Any, y: Any, exposure: Any) -> tuple[Floats, Floats]:
        """The linear predictor; and by (component, row), the log-probability of that component and those deaths."""
        table, target = self._read_rows(X, y, exposure)
        eta = self._eta(table)
        own = self._mixture.components
        data = Counts(np.empty((len(eta), 0)), target.deaths, target.exposure, target.count_weight, self._link())
        with np.errstate(all="ignore"):
            return eta, joint_log_probability(data, eta, own.shifts, own.weights) + log_choose(data.deaths, data.n)

    def _by_component(self, eta: Floats) -> Mean:
        return self._link()(eta + self._mixture.components.shifts[:, None])

    def _mean(self, eta: Floats) -> Mean:
        return Mean(*(self._mixture.components.weights @ own for own in self._by_component(eta)))

    def _theta(self, eta: Floats) -> Floats:
        mean = self._mean(eta)
        variance = self._mixture.components.weights @ (self._by_component(eta).value - mean.value) ** 2
        return variance / (mean.value * mean.rest)

    def _risk(self, table: Table | None, eta: Floats) -> Risk:
        return Risk(self._mean(eta), self._theta(eta))

    def _loadings(self, table: Table) -> tuple[Floats, Floats]:
        """The linear predictor, and the shift of it (row, normal) that would move the mean as the errors do."""
        design = self._design(table)
        own = self._mixture.components
        eta = design @ own.coef
        parts = self._by_component(eta)
        mean = self._mean(eta)
        weights = own.weights[:, None]
        others = np.vstack([(weights * parts.slope)[1:], (weights * (parts.value - mean.value))[1:]]) / mean.slope
        return eta, np.column_stack([design, others.T]) @ square_root(self._mixture.covariance)

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        eta, loadings = self._loadings(table)
        tails = np.array([1 - level, 1 + level]) / 2
        error = np.linalg.norm(loadings, axis=1)
        of_mean = np.column_stack([self._mean(eta + z * error).value for z in special.ndtri(tails)])
        if kind == "confidence":
            return self._as_rate(of_mean)
        mean = self._mean(eta)
        n = self._lives(exposure, mean)
        if self._solution.scale is None:
            of_deaths = mixture_quantiles(tails, n, self._by_component(eta).value, self._mixture.components.weights)
        else:
            of_deaths = self._rate_quantiles(tails, n, mean, np.full_like(n, self._solution.scale))
        return self._as_rate(np.minimum(in_quadrature(mean.value, of_mean, of_deaths), 1))

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        eta, loadings = self._loadings(table)
        own = self._mixture.components
        errors = random.standard_normal((n_paths, loadings.shape[1])) @ loadings.T
        shifts = random.choice(own.shifts, errors.shape, p=own.weights)
        return self._as_rate(self._link()(eta + errors + shifts).value)

    def _height(self, data: Counts, start: Floats) -> float:
        if self._solution.scale is not None:
            return super()._height(data, start)
        own = self._mixture.components
        levels = (
            self._mixture.levels @ self._solution.design.T @ (data.design * data.weight[:, None]) / data.weight.sum()
        )
        afresh = fit_components(data, fit_binomial(data)[0], len(own.shifts), levels)
        return max(afresh.height, climb(data, Components(start, own.shifts, own.weights)).height)

    def _doubts_about_limits(self) -> list[str]:
        doubts = super()._doubts_about_limits()
        left = self._mixture.unexplained
        if left > 1:
            doubts.append(
                f"Within the components the deaths still vary {left:.1f} times as much as the binomial allows, so the "
                "limits are too narrow. Use more components or terms, or BetaBinomialRegressor."
            )
        return doubts

    def _count_dispersions(self) -> int:
        return 2 * (len(self.weights_) - 1)

    def _df_of_scale(self) -> float | None:
        return None if self._solution.scale is None else self.df_residual_

    def _summary(self) -> Summary:
        facts: dict[str, Any] = {"link": self._form.link, "rows": len(self._solution.n)}
        for number, (weight, intercept) in enumerate(zip(self.weights_, self.intercepts_, strict=True), 1):
            facts[f"component {number}"] = f"weight {weight:.4g}, intercept {intercept:.6g}"
        facts |= {"log-likelihood": self.log_likelihood_, "AIC": self.aic_, "BIC": self.bic_}
        notes = ["The intercept below is that of the heaviest component."]
        if (self.weights_ == 0).any():
            notes.append("The components collapse: some have a weight of 0.")
        return self._summarise("Binomial mixture regression", facts, notes)


def _levels(training: Training, data: Counts) -> Floats:
    """For each level of each category, the coefficients that give its indicator."""
    indicators: list[Floats] = [np.zeros((len(data.n), 0))]
    for term in training.mean.features.terms:
        columns = training.mean.matrix[:, term.columns]
        if np.isin(columns, (0, 1)).mean() > 0.7:  # the rows of an open age group are not quite 0 or 1
            indicators += [columns, 1 - columns.sum(axis=1, keepdims=True)]
    return (np.hstack(indicators) * data.weight[:, None]).T @ data.design / data.weight.sum()
