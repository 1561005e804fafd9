"""Graduation by a parametric law."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import check_option, listing, rows, warn
from skmort._core.noise import perturbed, quotient, rate_interval, square_root
from skmort._core.typing import Floats
from skmort._estimator.base import public
from skmort._estimator.curve import CurveRegressor
from skmort._estimator.summary import Summary
from skmort._input.dispersion import NOISE_FROM_THE_DATA, warn_of_overdispersion
from skmort._input.roles import Roles, find_role, find_width
from skmort._input.table import Table
from skmort._input.target import Target, warn_of_few_deaths
from skmort.laws._ages import AgeRows, shared_rows
from skmort.laws._catalogue import Entry
from skmort.laws._fit import Estimate, Fitter, estimates, log_jacobian, rate_function
from skmort.laws._law import Law, as_entry, check_bounds
from skmort.laws._losses import ALIASES, LOSSES, Observed
from skmort.laws._parameters import Parameter, Space, with_bounds
from skmort.laws._residuals import FittedRows
from skmort.laws._search import Found

_RATES = {"m": Rate.CENTRAL, "q": Rate.WHOLE_GROUP}
_LOWEST_RATE = 1e-9  # no cause of death that has been seen at all is rarer


@dataclass(frozen=True)
class LawFit:
    law: str | Law
    parameters: list[Parameter]
    oldest: float
    point: Floats  # in search coordinates, as is the next
    covariance: Floats
    reasons: list[str]  # why a parameter has no standard error
    df: int
    exact: bool  # the loss is the deviance of known counts, so no variance had to be estimated
    rows: FittedRows


@dataclass(frozen=True)
class Job:
    """A table that is ready for the search, in order of age."""

    age: Floats
    width: Floats
    rows: AgeRows
    parameters: list[Parameter]
    raw: Target
    target: Target  # as the loss takes it


@lru_cache(maxsize=64)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def _labelled(values: Floats, names: tuple[str, ...]) -> pd.Series:
    """pandas takes longer to make an index of text than a sweep takes to fit a table."""
    return pd.Series(values.copy(), _index_of(names).view(), copy=False)


@public
class ParametricLawRegressor(CurveRegressor):
    """Graduate rates by age with a parametric law. It needs no start values.

    A row with an `age_width` of n stands for n single ages (inf: up to 110), and its rate is their survival-weighted
    aggregate. Rows of the same age are pooled, whatever their other columns; `GroupedRegressor` fits them apart.

    Parameters
    ----------
    law : str or Law, default="gompertz"
        See `skmort.laws.available_laws`.
    loss : str, default="auto"
        "poisson", "binomial" (alias "LF1"), "log" ("LF2"), "chi2" ("LF3"), "squared" ("LF4"), "jeffreys" ("LF5"),
        "absolute" ("LF6") or "relative". "auto" is "poisson" where the exposure is known, else "log".
    rate : {"m", "q"}, default="m"
        What `y` holds and `predict` returns: central rates on person-years, or probabilities on initial lives.
    init : dict or sequence, optional
        One more start for the search: some parameters by name, or all in order.
    bounds : dict of (lower, upper), optional
        Replaces the law's own bounds; None keeps one of them. Equal bounds fix a parameter.
    age : str or int, default="age"
    age_width : str, int or None, default="age_width"
        Columns of `X`. Without a width column rows are single ages, unless they are plainly an abridged table (0, 1,
        5, 10, ...) or end in an open group. None makes them single ages in any case.
    weights : {"auto", "exposure", "relative", "plain"}, default="auto"
        What the `sample_weight` of rates is: their exposure, in proportion to it, or unrelated to it.

    Attributes
    ----------
    params_, params_se_ : pandas.Series
        For the formula as printed. An error is NaN where its parameter is unidentified or on a bound.
    loss_ : float
        The minimised sum.
    loss_name_ : str
        Which loss that is, with "auto" and aliases resolved.
    rse_ : float
        Residual standard error, sqrt(sum (observed - predicted)² / (rows - parameters)).
    log_likelihood_, aic_, bic_ : float
        NaN unless the loss is "poisson" or "binomial" and the exposure is known.
    ages_ : pandas.Series
        The single ages that the data span, each with its width of 1.
    converged_ : bool
    """

    _solution: LawFit
    _unit_of_weights_matters = False

    def __init__(
        self,
        law: str | Law = "gompertz",
        loss: str = "auto",
        rate: str = "m",
        init: Any = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        *,
        age: str | int = "age",
        age_width: str | int | None = "age_width",
        weights: str = "auto",
    ) -> None:
        self.law = law
        self.loss = loss
        self.rate = rate
        self.init = init
        self.bounds = bounds
        self.age = age
        self.age_width = age_width
        self.weights = weights

    def _fit(self, table: Table, target: Target) -> None:
        job = self._prepare(table, target)
        self._finish(job, self._solve([self], [job])[0])

    def _prepare(self, table: Table, target: Target) -> Job:
        self._check_options(loss=["auto", *LOSSES, *ALIASES], rate=_RATES)
        law = as_entry(self.law)
        check_bounds(self.bounds, list(law.parameters))
        self._check_probabilities(target)
        roles = Roles(find_role(table, "age", self.age), age_width=find_width(table, "age_width", self.age_width))
        age, width, raw = self._describe(table, roles, target, _RATES[self.rate])
        automatic = "poisson" if raw.noise.has_exposure else "log"
        self.loss_name_ = automatic if self.loss == "auto" else ALIASES.get(self.loss, self.loss)
        target = raw.without_zeros('loss="poisson" would use them.') if LOSSES[self.loss_name_].needs_positive else raw

        # A fixed order makes the search, and so the result, the same to the last digit for any order of rows.
        order = np.lexsort((target.row_weight, target.exposure, target.rate, width, age))
        order = order[target.used[order]]
        age, width, target, raw = age[order], width[order], target.take(order), raw.take(order)
        age_rows = shared_rows(age.tobytes(), width.tobytes(), self.rate)
        return Job(age, width, age_rows, self._parameters(law, age_rows), raw, target)

    @staticmethod
    def _solve(models: Sequence["ParametricLawRegressor"], jobs: Sequence[Job]) -> list[Estimate]:
        """For copies of one estimator. Those whose rows and loss agree are searched together."""
        alike: dict[tuple[bytes, bytes, str], list[int]] = {}
        for number, (model, job) in enumerate(zip(models, jobs, strict=True)):
            alike.setdefault((job.age.tobytes(), job.width.tobytes(), model.loss_name_), []).append(number)
        results: dict[int, Estimate] = {}
        for numbers in alike.values():
            results.update(zip(numbers, models[numbers[0]]._search([jobs[own] for own in numbers]), strict=True))
        return [results[number] for number in range(len(jobs))]

    def _finish(self, job: Job, estimate: Estimate) -> None:
        found, age, width, raw, target = estimate.found, job.age, job.width, job.raw, job.target
        if not np.isfinite(found.loss):
            _check_domain(self.law, estimate.values, job.rows, "at any start value tried")
            raise ValueError(f"The loss of {_name(self.law)} is not finite at any start value tried. Give `init`.")
        exposure = target.exposure if target.has_counts or self._is_exact(target) else None
        seen = FittedRows(age, width, raw.rate, estimate.fitted.copy(), exposure)
        self._record_estimates(job, estimate, seen)
        self._record_quality(found, target)
        self._record_span(age[0], self._solution.oldest)
        self._warn_of_few_deaths(raw, _count_free(job.parameters))
        self._warn_of_a_collapse(age, seen.fitted)
        if self._is_exact(target):
            warn_of_overdispersion(AgeGroups(age, width), raw, NOISE_FROM_THE_DATA)
        self._record_convergence(found.converged, "The loss was still falling. Try `bounds`, or a simpler law.")

    def _parameters(self, law: Entry, age_rows: AgeRows) -> list[Parameter]:
        """The law's parameters under the user's bounds."""
        bounds, oldest = self.bounds or {}, float(age_rows.ages.max())
        parameters = [
            with_bounds(parameter, *bounds[name], oldest) if name in bounds else parameter
            for name, parameter in law.parameters.items()
        ]
        if crossed := [name for name, p in zip(law.parameters, parameters, strict=True) if p.lower > p.upper]:
            raise ValueError(f"The bound given for {listing(crossed)} lies beyond the law's other one. Give both.")
        if len(age_rows.starts) < _count_free(parameters):
            raise ValueError(
                f"There are more parameters than rows: {_name(self.law)} has {_count_free(parameters)}, and X has "
                f"{len(age_rows.starts)} distinct age(s) in {len(age_rows.cell_of_row)} sample(s) with weight. Choose "
                "a simpler law, or add ages."
            )
        return parameters

    def _search(self, jobs: Sequence[Job]) -> list[Estimate]:
        law, first, hazards = as_entry(self.law), jobs[0], [job.target.rate for job in jobs]
        if self.rate == "q":
            hazards = [-np.log1p(-np.minimum(q, 0.999)) / np.minimum(first.width, 20) for q in hazards]
        fitter = Fitter(first.rows, [self._observed(job.target)[0] for job in jobs], self.loss_name_, hazards)
        return estimates(*fitter.fit(law, first.parameters, self._init(list(law.parameters))))

    def _is_exact(self, target: Target) -> bool:
        return LOSSES[self.loss_name_].saturated is not None and target.noise.is_known

    def _record_estimates(self, job: Job, estimate: Estimate, seen: FittedRows) -> None:
        found, parameters, oldest = estimate.found, job.parameters, float(job.rows.ages.max())
        df, exact = len(seen.age) - _count_free(parameters), self._is_exact(job.target)
        relative_variance = None  # of each row, where that is not what the loss implies
        if LOSSES[self.loss_name_].needs_sandwich and df > 0:
            relative_variance = seen.relative_variance(df)
        elif exact and self.loss_name_ == "poisson" and self.rate == "q":
            relative_variance = (1 - seen.fitted) / (seen.fitted * job.target.weighted_exposure)
        covariance = estimate.covariance(relative_variance)
        if not exact and relative_variance is None:
            covariance *= max(found.loss, 0.0) / df if df else np.nan

        errors, names = np.sqrt(covariance.diagonal()) * estimate.slopes, tuple(as_entry(self.law).parameters)
        self.params_ = _labelled(estimate.values, names)
        self.params_se_ = _labelled(np.where(estimate.on_bound | estimate.unidentified, np.nan, errors), names)
        reasons = [
            "on a bound" if on_bound else "not identified" * bool(unidentified)
            for on_bound, unidentified in zip(estimate.on_bound, estimate.unidentified, strict=True)
        ]
        self._solution = LawFit(self.law, parameters, oldest, found.point.copy(), covariance, reasons, df, exact, seen)

    def _record_quality(self, found: Found, target: Target) -> None:
        fit, saturated = self._solution, LOSSES[self.loss_name_].saturated
        self.loss_ = max(found.loss, 0.0)
        self.rse_ = float(np.sqrt(((fit.rows.observed - fit.rows.fitted) ** 2).sum() / fit.df)) if fit.df else np.nan
        self.log_likelihood_ = np.nan
        if saturated is not None and fit.exact:
            best_possible = target.count_weight @ saturated(target.deaths, self._observed(target)[1])
            self.log_likelihood_ = float(best_possible - self.loss_ / 2)
        n_free = _count_free(fit.parameters)
        self.aic_ = 2 * n_free - 2 * self.log_likelihood_
        self.bic_ = float(n_free * np.log(target.count_weight.sum()) - 2 * self.log_likelihood_)

    def _check_probabilities(self, target: Target) -> None:
        if self.rate == "q" and (over := (target.rate > 1) & target.used).any():
            raise ValueError(
                f"With rate='q', y holds probabilities, but is above 1 in {rows(over)}. Divide rates per 1,000 by "
                "that; give counts as deaths and exposure; for central rates use rate='m'."
            )

    def _observed(self, target: Target) -> tuple[Observed, Floats]:
        """The rows as the loss sees them, and the exposure of its likelihood."""
        is_hazard = self.rate == "m"
        if LOSSES[self.loss_name_].saturated is None:
            return Observed(target.rate, target.row_weight, is_hazard), target.exposure
        lives = target.exposure
        if self.loss_name_ == "binomial" and is_hazard:
            lives = np.maximum(lives + target.deaths / 2, target.deaths)
        return Observed(target.deaths / lives, lives * target.count_weight, is_hazard), lives

    def _init(self, names: list[str]) -> dict[int, float]:
        if self.init is None:
            return {}
        named = isinstance(self.init, Mapping | pd.Series)
        if not named and np.shape(self.init) != (len(names),):
            raise ValueError(f"init must be a dict, or hold one value for each of {', '.join(names)}.")
        given = dict(self.init) if named else dict(zip(names, self.init, strict=True))
        for name in given:
            check_option("a name in init", name, names)
        return {names.index(name): float(value) for name, value in given.items()}

    def _rates(self, age_rows: AgeRows) -> Floats:
        law = self._solution.law
        return age_rows.rates(_check_domain(law, self.params_.to_numpy(), age_rows, "as fitted"), as_entry(law).rate)

    def _predict(self, table: Table) -> Floats:
        age, width = self._read_rows(table)
        self._warn_of_a_fall(age[width == 1])
        rate = self._rates(AgeRows(age, width, self.rate_))
        self._warn_of_a_collapse(age, rate)
        return rate

    def _warn_of_few_deaths(self, target: Target, n_free: int) -> None:
        simpler = "a simpler law such as 'gompertz' on adult ages, or " * (n_free > 2)
        warn_of_few_deaths(target, 5 * n_free, f"the {n_free} parameters of {_name(self.law)}", f"Use {simpler}")

    def _warn_of_a_collapse(self, age: Floats, rate: Floats) -> None:
        """Where ages have no deaths, nothing stops a law from running to 0 there."""
        observed = self._solution.rows.observed
        if (collapsed := rate < min(_LOWEST_RATE, 1e-3 * observed[observed > 0].min())).any():
            warn(
                f"As fitted, {_name(self._solution.law)} collapses at age {listing(np.unique(age[collapsed]))}, to a "
                f"rate of {rate.min():.1g}. There are too few deaths at such ages, or the law does not suit them. Use "
                "it on other ages only, or choose AutoMortalityRegressor or a law that suits (see available_laws)."
            )

    def _warn_of_a_fall(self, age: Floats) -> None:
        """A hump spent on old age can turn down inside a group or beyond the data, where no row objects."""
        seen, law = self._solution.rows, as_entry(self._solution.law)
        unseen = np.setdiff1d(age[age > 60], seen.age[seen.width == 1])
        if len(unseen) and law.ages == "all":
            grid = np.union1d(np.arange(60.0, unseen[-1]), unseen)
            curve = law.function(grid, *self.params_.to_numpy()[:, None, None])[0]
            if (falling := np.isin(grid, unseen) & (curve < 0.8 * np.fmax.accumulate(curve))).any():
                warn(
                    f"As fitted, {_name(self._solution.law)} falls with age, at {listing(grid[falling])}: its hump "
                    "lies on old age. Keep the hump young with `bounds`, or choose another law."
                )

    def _errors(self, age_rows: AgeRows, age: Floats, with_miss: bool) -> tuple[Floats, Floats]:
        """How the log rates move with some standard normals (normal, row), and the variance of the law's miss."""
        fit = self._solution
        if not fit.df and (with_miss or not fit.exact):
            raise ValueError("The law has as many parameters as there were rows, so nothing is left to measure errors.")
        rates = rate_function(as_entry(fit.law), Space(fit.parameters, fit.oldest), age_rows)
        spread = np.sqrt(np.diag(fit.covariance))  # the parameters' scales differ by many orders
        loadings = square_root(quotient(fit.covariance, np.outer(spread, spread))) @ (
            spread[:, None] * log_jacobian(rates, fit.point)
        )
        miss = (
            np.interp(age, fit.rows.age, fit.rows.miss(fit.df, self._meaning.rate)) if with_miss else np.zeros(len(age))
        )
        return loadings, miss

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        fit, (age, width) = self._solution, self._read_rows(table)
        age_rows = AgeRows(age, width, self.rate_)
        rate, (loadings, miss) = self._rates(age_rows), self._errors(age_rows, age, kind == "prediction")
        tail = (1 + level) / 2
        student = (special.stdtrit(max(fit.df, 1), tail) / special.ndtri(tail)) ** 2  # for estimated variances
        variance = (loadings**2).sum(axis=0) * (1.0 if fit.exact else student) + student * miss
        if kind == "confidence" or fit.rows.exposure is None:
            exposure = None
        elif exposure is None:
            exposure = fit.rows.exposure_like(age, width, self._meaning.rate)
        return rate_interval(rate, variance, level, exposure, self._meaning.rate)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        fit, (age, width) = self._solution, self._read_rows(table)
        age_rows = AgeRows(age, width, self.rate_)
        # Without counts the law's miss cannot be told from the noise of the rates, which true rates do not have.
        loadings, miss = self._errors(age_rows, age, fit.rows.exposure is not None and fit.df > 0)
        student = np.sqrt(max(fit.df, 1) / random.chisquare(max(fit.df, 1), (n_paths, 1)))
        errors = random.standard_normal((n_paths, len(loadings))) @ loadings * (1.0 if fit.exact else student)
        errors += (
            student * np.sqrt(miss) * random.standard_normal((n_paths, len(age_rows.starts)))[:, age_rows.cell_of_row]
        )
        return perturbed(self._rates(age_rows), errors, self._meaning.rate)

    def _n_params(self) -> float:
        return _count_free(self._solution.parameters)

    def _summary(self) -> Summary:
        fit = self._solution
        facts = {"formula": as_entry(fit.law).formula, "rate": self.rate_, "rows": len(fit.rows.age)}
        facts |= {f"loss ({self.loss_name_})": self.loss_, "residual standard error": self.rse_}
        notes = [] if self.converged_ else ["The fit did not converge."]
        if fit.exact:
            facts |= {"log-likelihood": self.log_likelihood_, "AIC": self.aic_, "BIC": self.bic_}
            if fit.df and (dispersion := self.loss_ / fit.df) > 1.5:
                notes.append(
                    f"The deviance is {dispersion:.1f} times its degrees of freedom, but the standard errors assume "
                    f"1. To allow for that, multiply them by {np.sqrt(dispersion):.1f}."
                )
        elif not fit.df:
            notes.append("There are no standard errors, since the law has as many parameters as there are rows.")
        table = pd.DataFrame({"estimate": self.params_, "std_error": self.params_se_})
        if any(fit.reasons):
            table["note"] = fit.reasons
        return Summary(f"Graduation by {_name(self._solution.law)}", facts, table, notes)


def _count_free(parameters: list[Parameter]) -> int:
    return sum(bool(parameter.lower < parameter.upper) for parameter in parameters)


def _name(law: str | Law) -> str:
    return f"the law {law.name if isinstance(law, Law) else law!r}"


def _check_domain(law: str | Law, values: Floats, age_rows: AgeRows, when: str) -> Floats:
    """The law at the rows' single ages, all of which must be in its domain."""
    entry = as_entry(law)
    result = age_rows.valid(entry.function(age_rows.ages, *values[:, None, None]), entry.rate)[0]
    if np.isnan(result).any():
        raise ValueError(
            f"Age {listing(np.unique(age_rows.ages[np.isnan(result)]))} is outside the domain of {_name(law)} "
            f"{when}: the rate there is not finite and positive, or q is above 1. Leave out those ages, or choose "
            "a law that suits them (see skmort.laws.available_laws)."
        )
    return result
