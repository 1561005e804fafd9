"""Whittaker-Henderson graduation."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import AgeGroups, Periods, Rate, whole_if_possible
from skmort._core.messages import check_whole_number, listing, rows, warn
from skmort._core.noise import (
    HALF_A_DEATH,
    age_kernel,
    excess_variance,
    perturbed,
    rate_interval,
    sampling_variance,
    unit_deviance,
)
from skmort._core.single_ages import members_of
from skmort._core.typing import Floats, Ints
from skmort._door.question import Question
from skmort._door.view import View
from skmort._door.years import years_of
from skmort._estimator.base import public
from skmort._estimator.curve import CurveRegressor
from skmort._estimator.summary import Summary
from skmort._input.dispersion import NOISE_FROM_THE_DATA, warn_of_overdispersion
from skmort._input.features import distinct_periods
from skmort._input.meaning import Meaning, Years
from skmort._input.roles import Roles, find_role, find_width
from skmort._input.table import Table, joint_codes
from skmort._input.target import Target, warn_of_few_deaths
from skmort.smoothing._checks import warn_of_missed_infants, warn_of_unlike_populations
from skmort.smoothing._fit import Rows, fit_surface
from skmort.smoothing._surface import Reading, Scale, Surface, at_ages
from skmort.tables._standard import KeepsStandard, StandardModel, keep_standard, labels_seen, read_standard_table

_MOST_POINTS = 500_000
_FARTHEST = 1000  # steps beyond the grid
_VAGUE = 2.0  # a standard error of a log rate


@dataclass(frozen=True)
class Scatter:
    """How the training rows lie about the surface, by their distinct ages."""

    ages: Floats
    miss: Floats  # the variance of log rates beyond any noise of the deaths
    exposure: Floats | None  # for one year of age and one calendar year
    n_rows: int


@public
class WhittakerRegressor(KeepsStandard, CurveRegressor):
    """Graduate rates by penalised smoothing, over age or over age and year. It assumes no law.

    The log rates at single ages minimise the Poisson deviance plus `smoothing` times their squared differences. An age
    group is fitted as the aggregate of its single ages, so this also ungroups. Rates alone get least squares on their
    logs. Rows of the same cell are pooled, whatever their other columns; `GroupedRegressor` fits them apart.

    Parameters
    ----------
    order : int or pair of ints, default=2
        Of the differences; a pair is for age and year. 2 draws toward a straight line, and continues one beyond the
        data.
    smoothing : "reml", float or pair of floats, default="reml"
        Chosen by restricted maximum likelihood, or fixed. A pair is for age and year.
    standard : table or fitted model, optional
        Only the departure from it is smoothed. A Series or dict of rates by age; a frame with `age` and `rate`, `mx`
        or `qx`; or a model, which is asked about each row's own population and year, also in `predict`. A fitted
        model is kept, even by `clone`. An unfitted one is fitted on the same rows.
    year : str or int, optional
        A column of `X`, to smooth over age and year.
    age, age_width, year_width : str, int or None
        Columns of `X`. The widths are optional, and read as by `ParametricLawRegressor`.
    weights : {"auto", "exposure", "relative", "plain"}, default="auto"
        What the `sample_weight` of rates is: their exposure, in proportion to it, or unrelated to it.

    Attributes
    ----------
    log_rate_, log_rate_se_ : pandas.Series
        By single age, or by age and year. With a standard model, for the mean of the rows' populations and years.
    smoothing_ : float, or a pair for age and year
    edf_ : float
        The effective number of parameters.
    deviance_ : float
        Poisson deviance of the training rows; for rates alone, the sum of squared log residuals.
    log_likelihood_, aic_, bic_ : float
        On the scale of the laws', with `edf_` parameters. NaN unless the exposure is known.
    ages_ : pandas.Series
        The single ages that the data and any standard span, each with its width of 1.
    converged_ : bool
    """

    _surface: Surface
    _scatter: Scatter
    _standard: StandardModel | None

    def __init__(
        self,
        order: Any = 2,
        smoothing: Any = "reml",
        standard: Any = None,
        year: str | int | None = None,
        *,
        age: str | int = "age",
        age_width: str | int | None = "age_width",
        year_width: str | int | None = "year_width",
        weights: str = "auto",
    ) -> None:
        self.order = order
        self.smoothing = smoothing
        self.standard = standard
        self.year = year
        self.age = age
        self.age_width = age_width
        self.year_width = year_width
        self.weights = weights

    def _fit(self, table: Table, target: Target) -> None:
        orders, smoothing = self._read_settings()
        roles = self._find_roles(table)
        is_model = hasattr(self.standard, "predict")
        self._standard = keep_standard(self.standard, table, target, roles.axes[0]) if is_model else None
        age, width, target = self._describe(table, roles, target, Rate.CENTRAL)
        self._meaning = replace(self._meaning, has_no_formula=True)
        if not target.noise.has_exposure:
            target = target.without_zeros("Give y as deaths and exposure to keep such rows.")
        used = np.flatnonzero(target.used)
        groups, periods, target = AgeGroups(age[used], width[used]), roles.periods(table).take(used), target.take(used)
        table, standard, curve = table.take(used), None, np.zeros(len(used), dtype=np.intp)
        of_standard = None
        if self._standard is not None:
            curves = self._standard.curves(table)
            of_standard = np.exp(at_ages(curves.ages, curves.log_rates, curves.curve, groups.start))
            standard, curve = (curves.ages, curves.log_rates), curves.curve
            self._meaning = _following(self._meaning, self._standard.view(table), orders[1])
        elif self.standard is not None:
            standard = read_standard_table(self.standard)

        ages, (years, on_grid) = _age_scale(groups, orders[0]), _year_scale(periods, orders[1])
        _check_grid(groups, on_grid, ages, years, standard)
        try:
            fit = fit_surface(
                Rows(groups, on_grid, target.rate, target.weighted_exposure, target.noise, curve),
                ages,
                years,
                smoothing,
                standard,
            )
        except np.linalg.LinAlgError as error:
            raise ValueError(f"{error} There are too few cells with deaths: lower `order`, or add data.") from error
        self._surface, self.edf_ = fit.surface, fit.edf
        self._record_surface()
        reading, cell = self._reading(table, groups, periods)
        fitted = np.exp(reading.log_rate[cell])
        self._record_quality(fitted, groups, periods, target)
        warn_of_missed_infants(fitted, groups, target)
        warn_of_overdispersion(groups, target, NOISE_FROM_THE_DATA, of_standard)
        warn_of_unlike_populations(table, self._meaning.columns.of_standard, fitted, target)
        remedy = "Give a `standard` and order=1, or use " if standard else "Give a `standard`, or use "
        warn_of_few_deaths(target, 5 * orders[0] * max(orders[1], 1) * (1 if standard else 3), "this smoothing", remedy)
        self._record_convergence(
            fit.converged, "The deaths may lie at too few ages. Lower `order`, or give a `standard`."
        )

    def _read_settings(self) -> tuple[tuple[int, int], Floats | None]:
        """The order for age and for year (0 without one), and any fixed smoothing."""
        n_axes = 1 if self.year is None else 2

        def per_axis(name: str, value: Any) -> list[Any]:
            if np.ndim(value) == 0:
                return [value] * n_axes
            if np.shape(value) != (2,) or n_axes == 1:
                raise ValueError(f"{name} must be one value, or with `year` a pair for age and year; got {value!r}.")
            return list(value)

        orders = per_axis("order", self.order)
        for order in orders:
            check_whole_number("order", order, 1)
        both = orders[0], orders[-1] * (n_axes - 1)
        if isinstance(self.smoothing, str):
            self._check_options(smoothing=["reml"])
            return both, None
        smoothing = per_axis("smoothing", self.smoothing)
        if not all(isinstance(own, numbers.Real) and 0 < float(own) < np.inf for own in smoothing):
            raise ValueError(f"smoothing must be 'reml', or positive and finite; got {self.smoothing!r}.")
        return both, np.array(smoothing, dtype=float)

    def _find_roles(self, table: Table) -> Roles:
        age, age_width = find_role(table, "age", self.age), find_width(table, "age_width", self.age_width)
        if self.year is None:
            return Roles(age, age_width=age_width)
        return Roles(
            age, find_role(table, "year", self.year), age_width, find_width(table, "year_width", self.year_width)
        )

    def _record_surface(self) -> None:
        surface = self._surface
        ages, years = surface.ages, surface.years
        index = pd.Index(whole_if_possible(ages.points), name="age")
        if years.order:
            index = pd.MultiIndex.from_product([index, whole_if_possible(years.points)], names=["age", "year"])
        log_rate = surface.theta + surface.standard_at(ages.points)[:, None]
        self.log_rate_ = pd.Series(log_rate.ravel(), index, name="log_rate")
        self.log_rate_se_ = pd.Series(np.sqrt(surface.dispersion * surface.variance).ravel(), index, name="std_error")
        self.smoothing_ = (float(ages.smoothing), float(years.smoothing)) if years.order else float(ages.smoothing)
        spanned = ages.points if surface.standard_ages is None else np.append(ages.points, surface.standard_ages)
        self._record_span(ages.first - np.floor(ages.first - spanned.min()), spanned.max())

    def _record_quality(self, fitted: Floats, groups: AgeGroups, periods: Periods, target: Target) -> None:
        n_rows, is_known = len(target.rate), target.noise.is_known
        none = HALF_A_DEATH / target.exposure if is_known else target.rate[target.rate > 0].min() / 2
        residual = np.log(np.where(target.rate > 0, target.rate, none) / fitted)
        unit = unit_deviance(target.rate, fitted) if target.noise.has_exposure else residual**2
        self.deviance_, self.log_likelihood_ = float(target.weighted_exposure @ unit), np.nan
        if is_known:
            best_possible = (
                special.xlogy(target.deaths, target.deaths) - target.deaths - special.gammaln(target.deaths + 1)
            )
            self.log_likelihood_ = float(target.count_weight @ best_possible - self.deviance_ / 2)
        self.aic_ = 2 * self.edf_ - 2 * self.log_likelihood_
        self.bic_ = float(self.edf_ * np.log(target.count_weight.sum()) - 2 * self.log_likelihood_)

        ages, position = np.unique(groups.start, return_inverse=True)
        kernel = age_kernel(ages, np.minimum(np.maximum(6, np.ptp(ages) * 3 / n_rows), 0.3 + np.abs(ages)))
        noise = sampling_variance(fitted * target.exposure) if is_known else np.zeros(n_rows)
        # The deviance is the squared log residual when that is small, and is not swayed by a cell with few deaths.
        squares = (
            np.minimum(residual**2, unit / fitted if is_known else np.inf)
            * n_rows
            / max(n_rows - self.edf_, 0.2 * n_rows)
        )
        miss = excess_variance(
            squares, noise, lambda values: (kernel @ np.bincount(position, values))[position], proven=True
        )
        yearly = target.exposure / periods.width / _people_widths(groups)
        mean_miss, mean_exposure = (np.bincount(position, own) / np.bincount(position) for own in (miss, yearly))
        self._scatter = Scatter(ages, mean_miss, mean_exposure if is_known else None, n_rows)

    def _read(self, table: Table) -> tuple[Reading, Ints, AgeGroups, Periods]:
        """The surface at the distinct cells of some rows; each row's cell; and the rows' ages and periods."""
        groups, periods, surface = AgeGroups(*self._read_rows(table)), self._read_periods(table), self._surface
        if surface.standard_ages is not None and (below := groups.start < surface.standard_ages[0]).any():
            raise ValueError(
                f"The standard starts at age {surface.standard_ages[0]:g}, so there is no rate for {rows(below)}."
            )
        years = surface.years
        if years.order and (far := np.abs(periods.middle - years.first) > (years.size + _FARTHEST) * years.step).any():
            raise ValueError(f"The year {listing(np.unique(periods.start[far]))} is too far from the fitted ones.")
        return *self._reading(table, groups, periods), groups, periods

    def _reading(self, table: Table, groups: AgeGroups, periods: Periods) -> tuple[Reading, Ints]:
        surface, curve, departures = self._surface, np.zeros(len(groups), dtype=np.intp), None
        if self._standard is not None and surface.standard_ages is not None:
            curves = self._standard.curves(table)
            own = np.array([np.interp(surface.standard_ages, curves.ages, row) for row in curves.log_rates])
            curve, departures = curves.curve, own - surface.standard
        keys = np.column_stack([groups.start, groups.width, periods.middle, curve])
        cells, cell = np.unique(keys, axis=0, return_inverse=True)
        own_curves = None if departures is None else (departures, cells[:, 3].astype(np.intp))
        return Reading(surface, AgeGroups(cells[:, 0], cells[:, 1]), cells[:, 2], own_curves), cell.ravel()

    def _errors_of_the_standard(self, table: Table, groups: AgeGroups) -> Question | None:
        return None if self._standard is None else self._standard.errors(table, groups)

    def _rates(self, reading: Reading, cell: Ints, groups: AgeGroups) -> Floats:
        log_rate = reading.log_rate[cell]
        if (wild := (log_rate < np.log(1e-9) + min(self.log_rate_.max(), 0)) | (log_rate > np.log(20))).any():
            warn(
                f"The rate at age {listing(np.unique(groups.start[wild]))} is not plausible: the curve runs on where "
                "there are few deaths or none. Give a `standard`, or lower `order`."
            )
        return np.exp(np.clip(log_rate, -700, 700))

    def _predict(self, table: Table) -> Floats:
        return self._rates(*self._read(table)[:3])

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        (reading, cell, groups, periods), scatter = self._read(table), self._scatter
        variance = reading.variance()[cell]
        if (standard := self._errors_of_the_standard(table, groups)) is not None:
            variance = variance + standard.log_variance(kind)
        if kind == "prediction":
            variance = variance + np.interp(groups.start, scatter.ages, scatter.miss)
        if kind == "confidence" or scatter.exposure is None:
            exposure = None
        elif exposure is None:
            exposure = np.interp(groups.start, scatter.ages, scatter.exposure) * _people_widths(groups) * periods.width
        return rate_interval(self._rates(reading, cell, groups), variance, level, exposure)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        (reading, cell, groups, _), scatter = self._read(table), self._scatter
        errors = reading.errors(n_paths, random)
        if (vague := errors.std(axis=0)[cell] > _VAGUE).any():
            warn(
                f"The rates at age {listing(np.unique(groups.start[vague]))} are known only to within a factor of 50 "
                "or worse, so limits made from them may be absurd. Give a `standard` and order=1 for ages beyond the "
                "data, and use a forecaster for later years."
            )
        if scatter.exposure is not None:  # without counts the miss cannot be told from the noise of the rates
            # Populations and years that share the smoothed departure share its miss.
            miss = np.sqrt(np.interp(reading.first_ages, scatter.ages, scatter.miss))
            own = joint_codes([reading.first_ages, reading.years])
            errors += miss * random.standard_normal((n_paths, own.max() + 1))[:, own]
        paths = perturbed(self._rates(reading, cell, groups), errors[:, cell])
        if (standard := self._errors_of_the_standard(table, groups)) is None:
            return paths
        of_standard = np.vstack(list(standard.paths(n_paths, int(random.integers(2**31)))))
        return paths * of_standard[:, standard.cell] / standard.rates

    def _n_params(self) -> float:
        return self.edf_

    def _summary(self) -> Summary:
        surface, n_rows = self._surface, self._scatter.n_rows
        facts: dict[str, Any] = {"rows": n_rows, "standard": "none" if surface.standard is None else "given"}
        for name, scale in (("age", surface.ages), ("year", surface.years))[: 1 + bool(surface.years.order)]:
            facts |= {f"order by {name}": scale.order, f"smoothing by {name}": float(scale.smoothing)}
        facts |= {"effective parameters": self.edf_, "deviance": self.deviance_}
        notes = [] if self.converged_ else ["The fit did not converge."]
        if self._meaning.noise.is_known:
            facts |= {"AIC": self.aic_, "BIC": self.bic_}
            df = n_rows - self.edf_
            if df >= 1 and (dispersion := self.deviance_ / df) > 1.2 and special.chdtrc(df, self.deviance_) < 0.01:
                notes.append(
                    f"The deviance is {dispersion:.1f} times its degrees of freedom, which shows overdispersion. The "
                    f"standard errors assume none: multiply them by {np.sqrt(dispersion):.1f}. REML also smooths such "
                    "data too little."
                )
        table = pd.concat([np.exp(self.log_rate_).rename("rate"), self.log_rate_, self.log_rate_se_], axis=1)
        return Summary("Whittaker-Henderson graduation", facts, table, notes)


def _following(meaning: Meaning, standard: View, year_order: int) -> Meaning:
    """The meaning of a smoothing whose rates vary by the columns and years of its standard."""
    columns, years = meaning.columns, years_of(standard)
    labels = [i for i in standard.inputs if i < columns.count and i not in columns.roles.axes]
    followed = [standard.table.label(i) for i in [*labels, *standard.roles.axes]]
    pooled = {name: label for name, label in meaning.pooled.items() if name not in followed}
    columns = replace(columns, of_standard=labels, year_of_standard=standard.roles.year)
    columns = replace(columns, year_width_name=columns.year_width_name or "year_width")
    meaning = replace(meaning, columns=columns, pooled=pooled, own_labels=labels_seen(standard, labels))
    meaning = replace(meaning, splits_groups=standard.splits_groups)
    if years is Years.NONE or year_order > 1:  # a trend of the departure is no forecast
        return meaning
    periods = standard.meaning.periods if standard.meaning is not None and not year_order else meaning.periods
    return replace(meaning, years=years, periods=periods)


def _people_widths(groups: AgeGroups) -> Floats:
    """How many single ages' worth of people each group has."""
    return np.where(groups.is_open, 2 * (groups.middle - groups.start) + 1, groups.width)


def _age_scale(groups: AgeGroups, order: int) -> Scale:
    first = groups.start.min()
    if (off_grid := ~np.isclose(groups.start - first, np.round(groups.start - first))).any():
        raise ValueError(
            f"Age {listing(np.unique(groups.start[off_grid]), 3)} is not a whole number of years from {first:g}."
        )
    return Scale(float(first), 1.0, max(round(members_of(groups)[1].max() - first), order) + 1, order)


def _year_scale(periods: Periods, order: int) -> tuple[Scale, Floats]:
    """The scale, and where each row stands on it."""
    distinct, position = distinct_periods(periods)
    years, step = distinct.on_grid, distinct.step
    return Scale(float(years[0]), step, max(round(np.ptp(years) / step), order) + 1, order), years[position]


def _check_grid(
    groups: AgeGroups, on_grid: Floats, ages: Scale, years: Scale, standard: tuple[Floats, Floats] | None
) -> None:
    for name, values, scale in (("age", groups.start, ages), ("year", on_grid, years)):
        if len(np.unique(values)) < scale.order:
            raise ValueError(
                f"There are more parameters than rows: order {scale.order} needs {scale.order} distinct "
                f"{name}s, and X has {len(np.unique(values))} in {len(values)} sample(s) with weight."
            )
    if ages.size * years.size > _MOST_POINTS:
        raise ValueError(
            f"The years are too uneven for a grid: they would need {years.size} steps. Add them up by year."
        )
    if standard is not None and ages.first < standard[0][0]:
        raise ValueError(f"The standard starts at age {standard[0][0]:g}, but the data at {ages.first:g}.")
