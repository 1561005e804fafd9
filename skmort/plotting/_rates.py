"""Rates over age and over time, and forecast errors over the horizon."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import check_option, check_whole_number, listing
from skmort._core.noise import count_limits
from skmort._door.observed import observed_groups
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View, read_view
from skmort._input.target import read_target
from skmort._input.weights import could_be_counts
from skmort.model_selection import Backtest, backtest
from skmort.plotting._display import Display, log_axis, styled, whole_ticks

_RATE_AXIS = "Death rate (log scale)"
_VISIBLE_SHOCK = 0.02
_MEASURES = {
    "ex_rmse": "Error of life expectancy (years)",
    "ex_bias": "Bias of life expectancy (years)",
    "ex_coverage": "Coverage of life expectancy",
    "log_mse": "Mean squared log error",
    "bias": "Mean log(forecast / observed)",
    "deviance": "Mean Poisson deviance",
    "coverage": "Share of rates inside the interval",
    "interval_score": "Interval score",
}


def _population_names(view: View) -> pd.Series:
    return pd.Series(np.array([", ".join(name) for name in view.names], dtype=object)[view.population])


def _draw_observed(ax: Any, x: pd.Series, rate: pd.Series, colour: str, marker: str, label: str | None = None) -> None:
    ax.plot(x[rate > 0], rate[rate > 0], marker, color=colour, markersize=3.5, markerfacecolor="none", label=label)
    if (rate == 0).any():  # a log scale has no place for them
        bottom = ax.get_xaxis_transform()
        named = label is not None and "no deaths" not in ax.get_legend_handles_labels()[1]
        style = {"marker": 10, "linestyle": "", "color": colour, "label": "no deaths" if named else None}
        ax.plot(x[rate == 0], np.zeros((rate == 0).sum()), transform=bottom, **style)


class GraduationDisplay(Display):
    """Observed and graduated rates by age on a log scale, with a band.

    Counts give the observed rates Poisson error bars. Carets mark ages without deaths at the bottom, and at the top
    any rate from a cell so small that it is not allowed to stretch the axis.
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        level: float | None = 0.95,
        kind: str = "confidence",
        ax: Any = None,
    ) -> Self:
        """Draw one curve for each population and year in `X`. `level` and `kind` are as in `predict_interval`.

        Age groups are drawn at their middle, and a law or smoothing fitted to them at single ages.
        """
        view = read_view(estimator, X)
        target = read_target(y, sample_weight, view.table.n_rows)
        series = _population_names(view)
        groups = observed_groups(view, target, view.rate) or view.stated
        years = view.periods.start
        if np.ptp(years) > 0:
            series = (series + " " + [f"{year:g}" for year in years]).str.strip()
        data, width = pd.DataFrame({"series": series, "age": groups.middle}), groups.width
        data["observed"] = np.where(target.used, target.rate, np.nan)
        question = Question(view, Use.COMPARE, groups=groups)
        exposure, fitted = target.exposure if target.noise.has_exposure else None, question.rates
        is_solid = target.rate < 20 * fitted
        if could_be_counts(target):
            is_solid = (fitted * target.exposure >= 0.5) | (target.deaths >= 3) | (target.rate < 3 * fitted)
            if level is not None:
                lives = np.where(target.used, target.exposure, np.nan)[:, None]
                data[["observed_lower", "observed_upper"]] = count_limits(target.deaths, level) / lives
        data["in_view"] = data["observed"].where(is_solid & (target.rate > 0))
        if view.is_curve and view.rate is Rate.CENTRAL and kind == "confidence" and (width > 1).any():
            # Draw the law itself: joining the groups' values would hide whatever it does inside them.
            n_ages = np.where(np.isinf(width), np.maximum(101 - view.age, 1), width).astype(int)
            source = np.repeat(np.arange(len(data)), n_ages)
            ages = view.age[source] + np.concatenate([np.arange(n) for n in n_ages])
            question, exposure = Question(view, Use.PREDICT, source, AgeGroups.single(ages)), None
            curve = pd.DataFrame({"series": data["series"].to_numpy()[source], "age": ages})
        else:
            curve = data[["series", "age"]].copy()
        curve["fitted"] = question.rates
        if level is not None:
            curve[["lower", "upper"]] = question.interval(level, exposure, kind)
        data = pd.concat([data, curve], ignore_index=True)
        data.attrs["band"] = None if level is None else f"{level:.0%} {kind} band"
        return cls(data.sort_values(["series", "age"])).plot(ax)

    def _draw(self, ax: Any) -> None:
        for name, rows, colour, marker in styled(self.data):
            _draw_observed(ax, rows["age"], rows["observed"], colour, marker, f"{name} observed".strip())
            if "observed_lower" in rows:
                seen = rows[rows["observed"] > 0]
                ax.vlines(seen["age"], seen["observed_lower"], seen["observed_upper"], color=colour, lw=0.6, alpha=0.6)
            curve = rows.dropna(subset="fitted")
            ax.plot(curve["age"], curve["fitted"], color=colour, label=f"{name} graduated".strip())
            if "lower" in curve:
                ax.fill_between(curve["age"], curve["lower"], curve["upper"], color=colour, alpha=0.2, linewidth=0)
        shown = self.data[["fitted", "in_view" if "in_view" in self.data else "observed"]]
        low, high = shown[shown > 0].min(axis=None), shown.max(axis=None)
        margin = 1.1 * (high / low) ** 0.05
        ax.set(xlabel="Age", ylabel=_RATE_AXIS, yscale="log", ylim=(low / margin, high * margin))
        if len(above := self.data["age"][self.data["observed"] > high * margin]):
            top = ax.get_xaxis_transform()
            ax.plot(
                above, np.ones(len(above)), marker=11, linestyle="", color="0.3", transform=top, label="off the scale"
            )
        log_axis(ax.yaxis)
        ax.legend(title=self.data.attrs.get("band"), frameon=False)


class ForecastDisplay(Display):
    """Observed rates over the years, and the forecast with a fan of prediction intervals down to a tenth of it.

    If the model has shocks, a dashed line shows the rates without them. The gap is what is left of the shocks.
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        ages: Any = None,
        horizon: int = 20,
        levels: Sequence[float] = (0.8, 0.95),
        ax: Any = None,
    ) -> Self:
        """Draw each population in `X` at `ages` (by default the one nearest 65), for `horizon` years beyond `X`."""
        check_whole_number("horizon", horizon, 0)
        view = read_view(estimator, X)
        view.require_year("A forecast")
        target, age = read_target(y, None, view.table.n_rows), view.age
        wanted = np.atleast_1d(age[np.abs(age - 65).argmin()] if ages is None else ages)
        if not np.isin(wanted, age).all():
            raise ValueError(f"X has no rows at age {listing(np.setdiff1d(wanted, age))}.")
        series = (_population_names(view) + [f", age {value:g}" for value in age]).str.lstrip(", ")
        known = pd.DataFrame({"series": series, "year": view.periods.middle, "observed": target.rate})
        known = known[np.isin(age, wanted) & target.used].sort_values(["series", "year"])
        latest = known.drop_duplicates("series", keep="last")
        later = latest.loc[latest.index.repeat(horizon)].assign(observed=np.nan)
        last_years = (view.periods.start + view.periods.width - 1)[later.index]
        later["year"] = last_years + np.tile(np.arange(1, horizon + 1), len(latest))
        data = pd.concat([known, later]).sort_values(["series", "year"])

        # The fan keeps the width of each series' periods, so that it shows the noise of the points beside it.
        rows, groups = data.index.to_numpy(), observed_groups(view, target, view.rate) or view.stated
        question = Question(view, Use.DESCRIBE, rows, groups.take(rows), data["year"].to_numpy())
        data = data.reset_index(drop=True).assign(fitted=question.rates)
        calm = question.rates_without_shocks
        if not np.allclose(calm, question.rates, rtol=_VISIBLE_SHOCK, atol=0):
            data["without shocks"] = calm
        exposure = None
        if target.has_counts and (view.periods.width > 1).any():
            exposure = target.exposure[rows]
        for level in sorted(levels):
            data[[f"lower {level:.0%}", f"upper {level:.0%}"]] = question.interval(level, exposure, "prediction")
        return cls(data).plot(ax)

    def _draw(self, ax: Any) -> None:
        levels = [name.split()[1] for name in self.data.columns if name.startswith("lower ")]
        for name, rows, colour, marker in styled(self.data):
            _draw_observed(ax, rows["year"], rows["observed"], colour, marker)
            ax.plot(rows["year"], rows["fitted"], color=colour, label=name)
            for level in levels:
                ax.fill_between(
                    rows["year"],
                    rows[f"lower {level}"].clip(lower=rows["fitted"] / 10),
                    rows[f"upper {level}"],
                    color=colour,
                    alpha=0.15,
                    lw=0,
                )
        if "without shocks" in self.data:
            self._draw_shocks(ax)
        if (end := self.data.dropna(subset="observed")["year"].max()) < self.data["year"].max():
            ax.axvline(end + 0.5, color="grey", linestyle=":", linewidth=1, label="end of the data")
        ax.set(xlabel="Year", ylabel=_RATE_AXIS, yscale="log")
        log_axis(ax.yaxis)
        whole_ticks(ax.xaxis)
        ax.legend(title=f"{' and '.join(levels)} intervals" if levels else None, frameon=False)

    def _draw_shocks(self, ax: Any) -> None:
        for _, rows, colour, _ in styled(self.data):
            ax.plot(rows["year"], rows["without shocks"], color=colour, linestyle="--", linewidth=1)
        ax.plot([], [], color="grey", linestyle="--", linewidth=1, label="without shocks")


class BacktestDisplay(Display):
    """Each model's error against the forecast horizon."""

    @classmethod
    def from_backtest(cls, result: Backtest, *, measure: str = "log_mse", ax: Any = None) -> Self:
        """Draw one column of `result.summary("horizon")`."""
        by_horizon = result.summary("horizon")
        check_option("measure", measure, [name for name in _MEASURES if name in by_horizon])
        data = by_horizon[[measure]].reset_index()
        data.attrs["target"] = {"coverage": result.level, "bias": 0}.get(measure.removeprefix("ex_"))
        return cls(data).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, cv: Any = None, measure: str = "log_mse", ax: Any = None
    ) -> Self:
        """Run `backtest` on a model or a dict of them, and draw it."""
        level = 0.95 if measure in ("coverage", "interval_score") else None
        return cls.from_backtest(backtest(estimator, X, y, cv, level), measure=measure, ax=ax)

    def _draw(self, ax: Any) -> None:
        measure = self.data.columns[-1]
        for name, rows, colour, marker in styled(self.data, "model"):
            ax.plot(rows["horizon"], rows[measure], marker=marker, markersize=4, color=colour, label=name)
        if self.data.attrs.get("target") is not None:
            ax.axhline(self.data.attrs["target"], color="grey", linestyle=":")
        ax.set(xlabel="Years ahead", ylabel=_MEASURES[measure])
        whole_ticks(ax.xaxis)
        ax.legend(frameon=False)
