"""Any scikit-learn regressor on skmort's `y`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.pipeline import Pipeline

from skmort._core.cells import Rate
from skmort._core.messages import collect_warnings, rows, warn
from skmort._core.noise import (
    HALF_A_DEATH,
    age_kernel,
    excess_variance,
    exposure_by_rate,
    perturbed,
    quotient,
    rate_interval,
    sampling_variance,
)
from skmort._core.typing import Floats, Ints
from skmort._door.wrapped import describe, fit_with_weights
from skmort._estimator.base import MortalityRegressor, public
from skmort._estimator.summary import Summary
from skmort._input.features import Middles, describe_features, usual_roles, with_fitted_rates
from skmort._input.meaning import Meaning
from skmort._input.roles import Roles
from skmort._input.table import Table, as_frame, as_table, holds_times, joint_codes, match_labels, row_codes
from skmort._input.target import Target, check_units, warn_of_few_deaths
from skmort._input.weights import settle_weights
from skmort.tables import _offset
from skmort.tables._standard import KeepsStandard, StandardModel
from skmort.wrappers._ensemble import (
    Forecaster,
    forecasters_in,
    have_the_whole_say,
    log_errors,
    log_spread,
    warn_of_an_intercept,
)
from skmort.wrappers._regressors import (
    for_small_rates,
    is_log_linear,
    warn_of_blurred_periods,
    warn_of_misfit,
    weights_for,
)

_REFITS = 24


@dataclass(frozen=True)
class Encoding:
    """How the columns of `X` reach the regressor."""

    order: list[int]
    levels: dict[int, list[str]]  # of the one-hot columns, by their place in `order`
    middles: Middles


@dataclass(frozen=True)
class Scatter:
    """What the training residuals showed."""

    floor: float  # stands for a predicted rate of zero or less
    miss: float  # the variance of log rates beyond their noise
    exposure: float | None  # of a typical row, if it counts people
    by_rate: list[Floats] | None = None  # log rates, and the last two for the rows near each

    def near(self, rate: Floats) -> tuple[Floats, Floats]:
        """The miss and the exposure of training rows with rates like these."""
        log_rates, miss, exposure = self.by_rate or [np.zeros(1), np.full(1, self.miss), np.full(1, self.exposure or 1)]
        return np.interp(np.log(rate), log_rates, miss), np.interp(np.log(rate), log_rates, exposure)


@dataclass(frozen=True)
class Rows:
    """The training rows, to which the regressor is refitted with fresh noise."""

    X: pd.DataFrame
    weight: Floats | None
    rate: Floats  # as fitted; with a standard, the ratio to it
    variance: Floats  # of observed / fitted
    target: Target | None = None  # None in pickle format 2
    standard: Floats | float = 1.0


@public
class RateRegressor(KeepsStandard, MetaEstimatorMixin, MortalityRegressor):
    """Let any scikit-learn regressor take skmort's `y`: it is fitted to the rates, with the exposure as weight.

    Choose a regressor with a log link, such as `HistGradientBoostingRegressor(loss="poisson")`. `fit` warns if it does
    not follow the rates. Intervals rest on the training residuals and on 24 refits to fresh noise, made on first use.
    A vote or a stack with skmort's forecasters in it takes in their errors too.

    Death rates are tiny, so the `tol` of a Poisson loss is taken relative to their mean. `PoissonRegressor` is solved
    by Newton's method, and its default `alpha` of 1, which would flatten any rates, means no penalty. A forest draws
    rows by their weight, so it gets the exposure relative to that of the row's age.

    Parameters
    ----------
    estimator : scikit-learn regressor or Pipeline
        A bare regressor gets non-numeric columns one-hot encoded. A Pipeline gets the columns as they are. For
        both, a period with a `year_width` stands at its middle year; for a bare one, so does an age group.
    standard : table or model, optional
        The regressor then learns the ratio to it, with the expected deaths as weight. On a forecaster, trees can
        forecast. A fitted model is kept, and an unfitted one is fitted on the same rows.
    weights : {"auto", "exposure", "relative", "plain"}, default="auto"
        What the `sample_weight` of rates is: their exposure, in proportion to it, or unrelated to it.

    Attributes
    ----------
    estimator_ : the fitted copy of `estimator`

    Examples
    --------
    >>> import skmort
    >>> from sklearn.ensemble import HistGradientBoostingRegressor
    >>> X, y = skmort.datasets.load_denmark(return_X_y=True)
    >>> boosting = HistGradientBoostingRegressor(loss="poisson", max_iter=20)
    >>> model = skmort.RateRegressor(boosting, standard=skmort.LeeCarterRegressor()).fit(X, y)
    >>> now = X[(X.year == 2012) & (X.age == 65)]
    >>> print(model.predict(now.assign(year=2030)) < model.predict(now))
    [ True  True]
    """

    _encoding: Encoding
    _scatter: Scatter
    _rows: Rows | None  # None in pickle format 1
    _standard: StandardModel | None

    def __init__(self, estimator: Any, *, standard: Any = None, weights: str = "auto") -> None:
        self.estimator = estimator
        self.standard = standard
        self.weights = weights

    def _fit(self, table: Table, target: Target) -> None:
        if not table.columns:
            raise ValueError(f"X has 0 feature(s) (shape=({table.n_rows}, 0)) while a minimum of 1 is required.")
        roles = usual_roles(table)
        age = None if roles.age is None else roles.ages(table)[0]
        check_units(target, age)
        target = settle_weights(target, table, roles, self.weights)
        labels = table.label_columns("X", "auto")
        is_rated = self.standard is not None
        self._meaning = describe_features(table, roles, target, Rate.CENTRAL, labels, rating_factors=is_rated)
        self._keep_standard(table, target, roles)
        self._encoding = self._choose_encoding(table, roles, target)
        if roles.age is not None and table.holds_labels(roles.age):  # only rows of X have the labels that it knows
            self._meaning = replace(self._meaning, tied_to_age=[*self._meaning.tied_to_age, table.label(roles.age)])

        used = np.flatnonzero(target.used)
        standard = self._standard_rates(table.keeping(used))[used]
        table = table.take(used)
        target = target.take(used)
        warn_of_few_deaths(target, 10 * len(table.columns), f"a regressor on {len(table.columns)} column(s)")
        ratios = replace(target, rate=target.rate / standard, exposure=target.exposure * standard)
        X = self._features(table)
        weight = weights_for(self.estimator, ratios, _like_rows(table, self._meaning, target))
        self.estimator_ = fit_with_weights(for_small_rates(self.estimator, ratios), X, ratios.rate, weight)
        if (inner := describe(self.estimator_)[0]) is not None:
            self._meaning = replace(self._meaning, rate=inner.rate, pooled=inner.pooled, own_labels=inner.own_labels)
            forecasters = list(forecasters_in(self.estimator_))
            if have_the_whole_say(forecasters):  # or another member's trend needs its checks
                self._meaning = replace(self._meaning, follows_forecast=True, assumes_exposure=inner.assumes_exposure)
            elif forecasters:  # their trend would hide a member that has none
                self._meaning = replace(self._meaning, years=inner.years)
        predicted = np.ravel(self.estimator_.predict(X)) * standard
        self._scatter = _measure_scatter(target, predicted)
        fitted = np.maximum(predicted, self._scatter.floor * (predicted <= 0))
        noise = 1 / (fitted * target.exposure) if target.noise.is_known else np.zeros(len(fitted))
        variance = noise + np.expm1(self._scatter.near(fitted)[0])
        self._rows = Rows(X.copy(), weight, fitted / standard, variance, target, standard)
        if self._standard is None or self._standard.age is None:  # else the standard places the age groups
            self._meaning = with_fitted_rates(self._meaning, table, target, fitted, self._encoding.middles.age)
        if self._standard is not None:
            meaning = _offset.with_years_of(self._standard, self._meaning, table, not self._stands_still(table, roles))
            self._meaning = _offset.with_ages_of(self._standard, meaning, table, varies_by_age=True)
        if inner is None:
            warn_of_misfit(self.estimator_, table, target, fitted)
            warn_of_blurred_periods(self.estimator_, roles.periods(table))
        else:
            warn_of_an_intercept(self.estimator_, fitted)

    def _keep_standard(self, table: Table, target: Target, roles: Roles) -> None:
        self._standard = None
        if self.standard is None:
            return
        if any(isinstance(part, MortalityRegressor) for part in self._parts()):
            raise ValueError("skmort's estimators fit rates, not ratios. Give the `standard` to one that takes it.")
        self._standard = _offset.keep_offset(self.standard, table, target, roles)
        self._meaning = _offset.as_read_by(self._standard, self._meaning, table, target)

    def _standard_rates(self, table: Table) -> Floats:
        return _offset.standard_rates(self._standard, table, self._meaning)

    def _stands_still(self, table: Table, roles: Roles) -> bool:
        """Whether the regressor carries no trend of its own beyond the data, as trees do not."""
        if roles.year is None:
            return True
        sample = table.take(np.unique(np.linspace(0, table.n_rows - 1, 50).astype(np.intp)))
        last = roles.periods(table).end.max()
        try:
            later = [sample.with_values(roles.year, np.full(sample.n_rows, last + step)) for step in (20, 40)]
            first, second = (self.estimator_.predict(self._features(own)) for own in later)
            return np.allclose(first, second, rtol=1e-9, atol=0)
        except (ValueError, TypeError):  # its years are labels
            return False

    def _parts(self) -> list[Any]:
        return [self.estimator, *self.estimator.get_params().values()]

    def _choose_encoding(self, table: Table, roles: Roles, target: Target) -> Encoding:
        order = list(range(len(table.columns)))
        parts = self._parts()
        if any(isinstance(part, MortalityRegressor) for part in parts):  # it reads the cells itself
            return Encoding(order, {}, Middles())
        has_categories = np.ndim(getattr(self.estimator, "categorical_features", "")) > 0
        is_bare = not has_categories and not any(isinstance(part, Pipeline) for part in parts)

        def is_a_number(position: int | None) -> bool:
            if position is None:
                return True
            return is_bare if holds_times(table.columns[position]) else not table.holds_labels(position)

        if not is_bare:
            return Encoding(order, {}, Middles(year=is_a_number(roles.year)))
        middles = Middles.for_linear_model(table, roles, target) if is_a_number(roles.age) else Middles()
        middles = replace(middles, year=is_a_number(roles.year))
        # Only a line through the rates themselves needs an open group's features drawn toward their mean.
        if not is_log_linear(self.estimator) or self.standard is not None:
            middles = middles.unpaced()
        order = [i for i in order if i not in middles.spent_widths(roles)]
        if table.names is not None:
            order.sort(key=table.label)  # tree models break ties by column order
        labels = middles.apply(table, self._meaning).label_columns("X", "auto")
        return Encoding(order, {rank: table.codes(i)[1] for rank, i in enumerate(order) if i in labels}, middles)

    def _training_rows(self) -> tuple[Table, Target, Floats] | None:
        training, encoding = self._rows, self._encoding
        if training is None or training.target is None:
            return None
        encoded, columns = iter(as_table(training.X).columns), []
        for rank in range(len(encoding.order)):
            if levels := encoding.levels.get(rank):
                columns.append(np.array(levels, dtype=object)[np.argmax([next(encoded) for _ in levels], axis=0)])
            else:
                columns.append(next(encoded))
        names = self._meaning.columns.names
        features = Table(columns, names and [names[i] for i in encoding.order], len(training.rate)).select(
            np.argsort(encoding.order).tolist()
        )
        return features, training.target, training.rate * training.standard

    def _features(self, table: Table) -> pd.DataFrame:
        columns, encoding = self._meaning.columns, self._encoding
        table = encoding.middles.apply(table, self._meaning)
        positions = columns.recall(table, encoding.order, type(self).__name__)
        names = [columns.names[i] for i in encoding.order] if columns.names else range(len(positions))
        frame = as_frame(table, positions).set_axis(names, axis=1)
        if not encoding.levels:
            return frame
        encoded: dict[str, Any] = {}
        for rank, name in enumerate(frame.columns):
            if levels := encoding.levels.get(rank):
                codes = match_labels(table, [positions[rank]], [(level,) for level in levels], "label")
                encoded |= {f"{name}={level}": (codes == i).astype(float) for i, level in enumerate(levels)}
            else:
                encoded[str(name)] = frame[name]
        return pd.DataFrame(encoded)

    def _predict(self, table: Table) -> Floats:
        rate, floor = np.ravel(self.estimator_.predict(self._features(table))).astype(float), self._scatter.floor
        rate = rate * self._standard_rates(table)
        if (rate <= 0).any():
            warn(
                f"{type(self.estimator_).__name__} predicts rates of zero or less in {rows(rate <= 0)}; they are "
                f"raised to {floor:.3g}. A regressor with loss='poisson' avoids this."
            )
        return np.where(rate <= 0, floor, rate)

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        rate, scatter = self._predict(table), self._scatter
        miss, usual_exposure = scatter.near(rate)
        forecasters = self._forecasters(table)
        variance = log_spread(forecasters, kind) ** 2 if forecasters else np.zeros(len(rate))
        if not have_the_whole_say(forecasters):
            variance += (self._loadings(table, rate) ** 2).sum(axis=0) + miss * (kind == "prediction")
        variance = variance + _offset.standard_variance(self._standard, table, self._meaning, kind)
        if kind == "confidence" or scatter.exposure is None:
            exposure = None
        elif exposure is None and self._meaning.assumes_exposure:
            exposure = usual_exposure
        return rate_interval(rate, variance, level, exposure, self._meaning.rate)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        rate = self._predict(table)
        forecasters = self._forecasters(table)
        errors = log_errors(forecasters, n_paths, random) if forecasters else np.zeros((n_paths, len(rate)))
        if not have_the_whole_say(forecasters):
            loadings = self._loadings(table, rate)
            errors += random.standard_normal((n_paths, len(loadings))) @ loadings
            errors += np.sqrt(self._scatter.near(rate)[0]) * random.standard_normal(errors.shape)
        paths = perturbed(rate, errors, self._meaning.rate)
        return paths * _offset.standard_factors(self._standard, table, self._meaning, n_paths, random)

    def _forecasters(self, table: Table) -> list[Forecaster]:
        """Those in the regressor. They are first sought without rows, which a Pipeline would have to transform."""
        if not any(forecasters_in(self.estimator_)):
            return []
        return list(forecasters_in(self.estimator_, self._features(table)))

    def _loadings(self, table: Table, rate: Floats) -> Floats:
        """How each row's log rate moves with some standard normals (normal, row): as it does over the refits."""
        scatter, training = self._scatter, self._rows
        if training is None:  # without the rows, an estimate is known to be as good as one of them, and no better
            noise = 0.0 if scatter.exposure is None else sampling_variance(rate * scatter.exposure)
            return np.sqrt(np.full_like(rate, scatter.miss) + noise)[None]
        X = self._features(table)
        refits = self._once.get("refits", lambda: _refit(self.estimator_, training))
        floor = 1e-3 * rate / self._standard_rates(table)
        log_rates = np.log([np.maximum(np.ravel(model.predict(X)), floor) for model in refits])
        return (log_rates - log_rates.mean(axis=0)) / np.sqrt(len(refits) - 1)

    def _summary(self) -> Summary:
        facts = {"estimator": repr(self.estimator_), "log error beyond noise": float(np.sqrt(self._scatter.miss))}
        return Summary("Regressor on rates", facts, pd.DataFrame())


def _refit(estimator: Any, training: Rows) -> list[Any]:
    """Gamma noise has the variance of the deaths, and unlike Poisson noise never leaves a refit without any."""
    random, variance = np.random.default_rng(0), np.maximum(training.variance, 1e-24)
    rates = (training.rate * np.maximum(random.gamma(1 / variance, variance), 1e-6) for _ in range(_REFITS))
    # The fit itself has already raised whatever warnings these data deserve.
    return [collect_warnings(fit_with_weights, clone(estimator), training.X, own, training.weight)[0] for own in rates]


def _measure_scatter(target: Target, predicted: Floats) -> Scatter:
    floor = target.rate[target.rate > 0].min() * HALF_A_DEATH
    fitted = np.maximum(predicted, floor)
    if target.noise.is_known:
        observed = np.where(target.rate > 0, target.rate, HALF_A_DEATH / target.exposure)
        noise = sampling_variance(fitted * target.exposure)
    else:
        observed, noise = np.maximum(target.rate, floor), np.zeros_like(fitted)
    squares = np.log(observed / fitted) ** 2
    log_rates, exposure = exposure_by_rate(fitted, target.exposure)
    band = np.searchsorted((log_rates[1:] + log_rates[:-1]) / 2, np.log(fitted))
    kernel = age_kernel(log_rates, 0.3)
    local = excess_variance(
        squares, noise, lambda values: (kernel @ np.bincount(band, values, len(kernel)))[band], target.count_weight
    )
    by_rate = [
        log_rates,
        quotient(np.bincount(band, local, len(kernel)), np.bincount(band, minlength=len(kernel))),
        exposure,
    ]
    miss = float(excess_variance(squares, noise, np.sum, target.count_weight))
    return Scatter(float(floor), miss, float(np.median(target.exposure)) if target.noise.is_known else None, by_rate)


def _like_rows(table: Table, meaning: Meaning, target: Target) -> Ints:
    """A code for each row's population and age. Without an age, cells of a like size stand in, unless they are tiny."""
    roles = meaning.columns.roles
    if roles.age is not None:
        return row_codes(table, [roles.age, *roles.labels])
    return joint_codes(
        [np.round(np.log(target.exposure))] if (target.rate > 0).mean() > 0.9 else [np.zeros(table.n_rows)]
    )
