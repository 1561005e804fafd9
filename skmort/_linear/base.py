"""What all regressions share: a linear predictor with its errors, ratios, and tests of its terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skmort._core.messages import MissingCellsError, check_level, listing, rows, warn
from skmort._core.noise import square_root
from skmort._core.survival import YOUNGEST_SAFE_OPEN
from skmort._core.typing import Bools, Floats, Ints
from skmort._estimator.base import MortalityRegressor
from skmort._estimator.summary import Summary, wald_table
from skmort._input.table import Table, label_text
from skmort._input.target import Target
from skmort._linear.design import separating_features
from skmort._linear.features import Features
from skmort._linear.groups import Axis, Effects, Groups
from skmort._linear.inference import ratio_table, term_tests
from skmort._linear.links import Link
from skmort._linear.newton import Counts, Estimate
from skmort._linear.objective import dispersion_from
from skmort._linear.training import Plan, Training

_VANISHED = 1e-8  # of the largest dispersion
_LOST_COVERAGE = 0.03  # of 95% limits, from which they get a warning


@dataclass(frozen=True)
class LinearFit:
    """The estimate on the orthonormal design, with the rows behind it."""

    to_raw: Floats  # from the design's coefficients to the intercept and those of the features
    coef: Floats
    covariance: Floats  # the dispersion comes last
    plain: Floats  # raw coefficients of the plain binomial or Poisson model
    scale: float | None  # a constant factor on the variance, in place of a family's dispersion
    design: Floats
    deaths: Floats
    n: Floats
    weight: Floats
    unknown: Floats | None = None  # as in `Basis`
    inputs: list[Any] | None = None  # the columns of `X`, where the design does not give them back


@dataclass(frozen=True)
class DispersionFit:
    """A model for the log of the dispersion."""

    features: Features
    raw: Floats  # the intercept first
    design: Floats  # of the training rows, as is the next
    fitted: Floats


class LinearRegressor(MortalityRegressor):
    """A model whose rates follow a linear predictor. Subclasses give the link, the likelihood and the noise."""

    _features: Features
    _solution: LinearFit
    _dispersion_fit: DispersionFit | None
    _groups: Groups | None

    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Give exp(coefficient) for each term, with its limits.

        These are rate ratios under a log link, odds ratios under the logit, and hazard ratios under cloglog. A level
        is set against its reference, and a number against one unit less. The first row is the rate, odds or ratio to
        the standard where all features are 0.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        DataFrame with `ratio`, `lower`, `upper` and `p_value`
            Wald's limits. They use Student's t under a quasi-likelihood, and allow for having few random groups.

        Examples
        --------
        >>> import skmort
        >>> X, y = skmort.datasets.load_denmark(return_X_y=True)
        >>> old = X.age.between(60, 89)
        >>> model = skmort.LogLinearRegressor("sex + age + year", family="quasi").fit(X[old], y[old])
        >>> print(model.ratios().loc["sex[T.male]", ["ratio", "lower", "upper"]].round(2).tolist())
        [1.58, 1.57, 1.59]
        """
        check_is_fitted(self)
        check_level(level)
        to_raw = self._solution.to_raw
        estimates = self._estimates()
        errors = np.sqrt(np.einsum("ij,ij->i", to_raw @ self._covariance(), to_raw))
        for doubt in self._doubts_about_limits() + self._doubts_about_ratios():
            warn(doubt)
        return ratio_table(estimates, _named(self._features, errors).to_numpy(), level, self._df_of_scale())

    def _fitted_labels(self) -> dict[str, set[str]]:
        label, categories = self._meaning.columns.label, self._features.categories
        levels = {label(position): set(map(label_text, own.levels)) for position, own in categories.items()}
        return super()._fitted_labels() | levels

    @property
    def _names(self) -> list[str]:
        """Those of `coef_`."""
        return self._features.names

    def _link(self) -> Link:
        raise NotImplementedError

    def _height(self, data: Counts, start: Floats) -> float:
        """The best log-likelihood, or quasi-likelihood, of the fitted kind of model on another design."""
        raise NotImplementedError

    def _df_of_scale(self) -> float | None:
        """The degrees of freedom of a quasi-likelihood's dispersion; None under a likelihood."""
        raise NotImplementedError

    def _estimates_dispersion(self) -> bool:
        raise NotImplementedError

    def _has_estimated_dispersion(self) -> bool:
        """Whether it does, and found some."""
        raise NotImplementedError

    def _training_target(self, eta: Floats) -> tuple[Target, Floats]:
        """The training counts, and their fitted rates."""
        raise NotImplementedError

    def _record(
        self,
        plan: Plan,
        training: Training,
        table: Table,
        data: Counts,
        estimate: Estimate,
        plain: Floats,
        scale: float | None,
    ) -> None:
        features = training.mean.features
        design, to_raw, unknown = training.basis
        is_plain = features.is_plain and plan.random is None
        self._features = features
        self._solution = LinearFit(
            to_raw,
            estimate.coef,
            estimate.covariance,
            to_raw @ plain,
            scale,
            design,
            data.deaths,
            data.n,
            data.weight,
            unknown if unknown.size else None,
            None if is_plain else [table.columns[i][training.rows] for i in plan.inputs],
        )
        raw = to_raw @ estimate.coef
        self.intercept_, self.coef_ = float(raw[0]), raw[1:]
        self.covariance_ = to_raw @ estimate.covariance[:-1, :-1] @ to_raw.T
        errors = np.sqrt(np.diag(self.covariance_))
        self.intercept_se_, self.coef_se_ = float(errors[0]), errors[1:]
        self.df_residual_ = data.residual_df
        self._record_dispersion_model(training, estimate)
        self._record_groups(plan, training, table, estimate)

    def _record_dispersion_model(self, training: Training, estimate: Estimate) -> None:
        self._dispersion_fit = None
        if training.dispersion is None or estimate.of_dispersion is None:
            return
        features, basis = training.dispersion
        coef, covariance = estimate.of_dispersion
        self._dispersion_fit = DispersionFit(
            features, basis.to_raw @ coef, basis.design, dispersion_from(basis.design @ coef)
        )
        errors = np.sqrt(np.diag(basis.to_raw @ covariance @ basis.to_raw.T))
        self.dispersion_coef_ = _named(features, basis.to_raw @ coef)
        self.dispersion_se_ = _named(features, errors)

    def _record_groups(self, plan: Plan, training: Training, table: Table, estimate: Estimate) -> None:
        self._groups = None
        if plan.random is None or training.group is None or (found := estimate.intercepts) is None:
            return
        axis = Axis.of(plan.random, table, training.rows, training.group, self._meaning)
        covariance = estimate.covariance[:-1, :-1]
        self._groups = Groups.of(plan.random, training.labels, training.group, found, covariance, axis)
        own = self._groups.effects(np.arange(len(training.labels)))
        index = pd.Index(training.given_labels(table, plan.random), name=table.label(plan.random))
        errors = np.sqrt(own.variance + np.einsum("ij,ij->i", own.slopes @ self._covariance(), own.slopes))
        order = np.argsort(index) if index.dtype.kind in "iuf" else np.arange(len(index))
        self.random_sd_ = found.spread
        self.random_effects_ = pd.Series(own.modes, index, name="effect").iloc[order]
        self.random_effects_se_ = pd.Series(errors, index, name="std_error").iloc[order]

    def _diagnose(self, training: Training, certain: Bools, converged: bool, advice: str) -> None:
        """Set `converged_`. The `certain` rows have a fitted rate of nearly 0 or 1, as observed."""
        design, to_raw, _ = training.basis
        culprits = separating_features(design, to_raw, training.mean.matrix, certain)
        if culprits is not None:
            levels = training.mean.levels_without(self._solution.deaths > 0)
            cause = (
                f"nobody dies in the level {listing(levels)}, so its ratio runs to zero"
                if levels
                else f"feature {listing(np.array(self._features.names)[culprits])} singles out rows in which nobody "
                "dies, or everybody, so its coefficient runs to infinity"
            )
            advice = f"The data show separation: {cause}. Merge those rows with others, or drop the feature."
        self._record_convergence(converged and culprits is None, advice)

    def _counts(self) -> Counts:
        """The training rows."""
        fit = self._solution
        of_dispersion = None if self._dispersion_fit is None else self._dispersion_fit.design
        group = None if self._groups is None else self._groups.of_row
        return Counts(fit.design, fit.deaths, fit.n, fit.weight, self._link(), of_dispersion, group)

    def _training_eta(self) -> Floats:
        groups = self._groups
        eta = self._solution.design @ self._solution.coef
        return eta if groups is None else eta + groups.intercepts.modes[groups.of_row]

    def _training_rows(self) -> tuple[Table, Target, Floats]:
        fit = self._solution
        columns = self._meaning.columns
        positions = list(dict.fromkeys(self._features.positions + ([self._groups.position] if self._groups else [])))
        inputs = fit.inputs
        if inputs is None:
            features = np.linalg.lstsq(fit.to_raw[1:].T, (fit.design - fit.to_raw[0]).T, rcond=1e-15)[0]
            unit = np.maximum(np.abs(features).max(axis=1, keepdims=True), 1e-300) * 1e-9
            inputs = list(np.round(features / unit) * unit)  # so that equal values are equal again
        table = Table(inputs, columns.names and list(map(columns.label, positions)), len(fit.n))
        return table, *self._training_target(self._training_eta())

    def _matrix(self, table: Table) -> Floats:
        matrix = self._features.matrix(table, self._meaning, type(self).__name__)
        unknown = self._solution.unknown
        if unknown is not None:
            size = np.abs(unknown[0]) + np.abs(matrix) @ np.abs(unknown[1:])
            if (is_unknown := np.abs(unknown[0] + matrix @ unknown[1:]) > 1e-6 * (size + 1)).any():
                names = np.array(self._features.names)[self._left_open()[1:]]
                raise MissingCellsError(
                    f"X has a combination in {rows(is_unknown.any(axis=1))} that was not seen in fit, which left no "
                    f"estimate of {listing(names)}. Drop those rows, or the interaction."
                )
        return matrix

    def _left_open(self) -> Bools:
        """The coefficients, the intercept first, that an empty cell of an interaction leaves open."""
        to_raw = self._solution.to_raw
        unknown = self._solution.unknown
        if unknown is None:
            return np.zeros(len(to_raw), dtype=bool)
        return np.abs(unknown).max(axis=1) > 1e-6 * np.linalg.norm(to_raw, axis=1)

    def _intercepts(self, table: Table) -> tuple[Ints, Effects]:
        """A code for each row, into the random intercepts of the groups that are asked."""
        groups = self._groups
        meaning = self._meaning
        assert groups is not None
        (position,) = meaning.columns.recall(table, [groups.position], type(self).__name__)
        group = groups.find(table, position, meaning)
        is_only_age = groups.position == meaning.columns.roles.age and groups.position not in self._features.positions
        if is_only_age and not meaning.is_curve and (group < 0).any():
            warn(
                f"The age {listing(np.unique(table.columns[position][group < 0]), 3)} was not seen in fit, so it gets "
                "the rate of the median age. Put the age in the formula too, or give a standard."
            )
        codes, asked = pd.factorize(group)
        return codes, groups.effects(asked)

    def _eta(self, table: Table) -> Floats:
        """The linear predictor."""
        eta = self.intercept_ + self._matrix(table) @ self.coef_
        if self._groups is None:
            return eta
        codes, intercepts = self._intercepts(table)
        return eta + intercepts.modes[codes]

    def _dispersion_by_row(self, table: Table | None, constant: float) -> Floats | float:
        """The family's own, which is `constant` unless it has a formula. None means the training rows."""
        if (own := self._dispersion_fit) is None:
            return constant
        if table is None:
            return own.fitted
        return dispersion_from(
            own.raw[0] + own.features.matrix(table, self._meaning, type(self).__name__) @ own.raw[1:]
        )

    def _design(self, table: Table) -> Floats:
        """The rows on the orthonormal design. Raw columns such as the year would lose digits."""
        for doubt in self._doubts_about_limits():
            warn(doubt)
        return self._solution.to_raw[0] + self._matrix(table) @ self._solution.to_raw[1:]

    def _covariance(self) -> Floats:
        """That of the design's coefficients, as limits use it."""
        covariance = self._solution.covariance[:-1, :-1]
        groups = self._groups
        return covariance if groups is None else covariance + (groups.widening - 1) * groups.between

    def _eta_and_variance(self, table: Table) -> tuple[Floats, Floats]:
        design = self._design(table)
        eta = design @ self._solution.coef
        variance: Floats = np.zeros(table.n_rows)
        if self._groups is not None:
            codes, own = self._intercepts(table)
            eta = eta + own.modes[codes]
            variance = own.variance[codes]
            design = design + own.slopes[codes]
        return eta, variance + np.einsum("ij,ij->i", design @ self._covariance(), design)

    def _eta_on_paths(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        coef = self._solution.coef
        errors = random.standard_normal((n_paths, len(coef))) @ square_root(self._covariance())
        eta = (coef + errors) @ self._design(table).T
        if self._groups is None:
            return eta
        codes, own = self._intercepts(table)
        noise = np.sqrt(own.variance) * random.standard_normal((n_paths, len(own.modes)))
        return eta + (own.modes + errors @ own.slopes.T + noise)[:, codes]

    def _doubts_about_limits(self) -> list[str]:
        """Warnings for all limits and paths, and notes for `summary`."""
        if self._solution.weight.mean() >= 0.5:
            return []
        return ["The weights average far below 1, so the errors are those of that share of the rows. Scale them up."]

    def _doubts_about_ratios(self) -> list[str]:
        """Warnings for `ratios`, and notes for `summary`."""
        doubts = self._doubts_about_few_rows()
        if self._features.is_paced:
            doubts.append(
                "Without a formula, the open age group is taken to follow the features less than single ages do, as in "
                "a life table. The ratios may then lie too far from 1. Name the columns in `formula` for a plain GLM's."
            )
        open_from = [own.groups.start[-1] for own in self._meaning.ages if own.groups.is_open[-1]]
        if self._features.names and open_from and min(open_from) < YOUNGEST_SAFE_OPEN:
            doubts.append(
                f"The open group {min(open_from):g}+ is wide. Where mortality has long been lower its people are also "
                "older, which draws ratios toward 1. Split that group, or leave it out."
            )
        return doubts

    def _doubts_about_few_rows(self) -> list[str]:
        if self._df_of_scale() is not None or not self._has_estimated_dispersion():
            return []
        # Maximum likelihood understates a dispersion by the share of the rows that the coefficients take.
        df = self.df_residual_
        n_rows = self._solution.weight.sum()
        coverage = 2 * special.stdtr(df, special.ndtri(0.975) * np.sqrt(df / n_rows)) - 1
        if coverage >= 0.95 - _LOST_COVERAGE:
            return []
        return [
            f"With {len(self._solution.coef)} coefficients on {n_rows:g} rows the dispersion comes out too low, and "
            f"95% limits may cover only {coverage:.0%}. A quasi-likelihood allows for that."
        ]

    def _n_params(self) -> float:
        of_groups = 0 if self._groups is None else float((1 - self._groups.shrinkage).sum())
        return len(self._solution.coef) + of_groups

    def _count_dispersions(self) -> int:
        """The parameters of the variance."""
        return (
            int(self._estimates_dispersion()) if self._dispersion_fit is None else self._dispersion_fit.design.shape[1]
        )

    def _record_likelihood(self, log_likelihood: float) -> None:
        n_estimates = len(self._solution.coef) + self._count_dispersions() + (self._groups is not None)
        self.log_likelihood_ = float(log_likelihood)
        self.aic_ = 2 * n_estimates - 2 * self.log_likelihood_
        self.bic_ = float(n_estimates * np.log(self._solution.weight.sum()) - 2 * self.log_likelihood_)

    def _estimates(self) -> pd.Series:
        return _named(self._features, np.where(self._left_open(), np.nan, np.append(self.intercept_, self.coef_)))

    def _term_tests(self) -> pd.DataFrame | None:
        """None where each term is one column, which has its z statistic."""
        if self._features.is_plain or not self._features.terms:
            return None
        fit = self._solution
        data = self._counts()

        def height(free: Floats) -> float:
            return self._height(replace(data, design=fit.design @ free), fit.coef @ free)

        n_rows = max(fit.weight.sum(), len(fit.n)) if self._estimates_dispersion() else None
        with np.errstate(all="ignore"):
            return term_tests(self._features.terms, fit.to_raw, height, self._df_of_scale(), n_rows)

    def _summarise(self, title: str, facts: dict[str, Any], notes: list[str]) -> Summary:
        fit = self._solution
        formula = self._features.formula
        estimates = self._estimates()
        facts = ({} if formula is None else {"formula": formula.text}) | facts
        table = wald_table(estimates, _named(self._features, np.append(self.intercept_se_, self.coef_se_)).to_numpy())
        if not self.converged_:
            notes = ["The fit did not converge.", *notes]
        notes += self._doubts_about_limits() + self._doubts_about_ratios()
        if self._dispersion_fit is not None:
            own = wald_table(self.dispersion_coef_, self.dispersion_se_.to_numpy())
            table = pd.concat([table, own.rename(index="dispersion: {}".format)])
            if self._dispersion_fit.fitted.min() < _VANISHED * self._dispersion_fit.fitted.max():
                notes.append(
                    "Some rows have no dispersion at all, so its coefficients run to infinity. Rates are sound."
                )
        if (groups := self._groups) is not None:
            facts |= {
                "groups": f"{len(groups.labels)} by {self.random_effects_.index.name}",
                "their sd": self.random_sd_,
            }
            if not self.random_sd_:
                notes.append("The groups differ no more than by chance, so their spread is on its bound of 0.")
            if groups.widening > 1.25:
                notes.append(
                    "The groups are few, so terms that vary between them are less sure than shown. See ratios()."
                )
        if fit.unknown is not None:
            notes.append("Some combinations of an interaction have no rows, so not all coefficients have an estimate.")
        elif fit.to_raw.shape[0] - (not self._features.has_intercept) > fit.to_raw.shape[1]:
            notes.append("Each full set of one-hot features has coefficients that sum to zero.")
        return Summary(title, facts, table, notes, self._once.get("tests", self._term_tests))


def _named(features: Features, raw: Floats) -> pd.Series:
    return pd.Series(raw, ["intercept", *features.names]).iloc[0 if features.has_intercept else 1 :]
