"""What a model leaves unexplained."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import Rate
from skmort._core.messages import check_level, listing
from skmort._core.noise import unit_deviance
from skmort._estimator.schedule import read_schedule
from skmort._estimator.wrapped import describe, predict_interval, unwrap
from skmort._input.table import as_table
from skmort._input.target import read_target, settle_noise
from skmort.plotting._display import COLOURS, DIVERGING, Display, whole_ticks


def _residuals(estimator: Any, X: Any, y: Any, sample_weight: Any) -> pd.DataFrame:
    """A binomial regressor's own residuals; else deviance residuals where the exposure is known; else log errors."""
    target, fitted = read_target(y, sample_weight, as_table(X).n_rows), estimator.predict(X)
    final, transformed = unwrap(estimator, X)
    meaning = describe(estimator)[0]
    rate = Rate.CENTRAL if meaning is None else meaning.rate
    if not (target if rate is Rate.ONE_YEAR else settle_noise(target, None)).noise.is_known:
        name, residual = "log(observed / fitted)", np.log(np.where(target.rate > 0, target.rate, np.nan) / fitted)
    elif hasattr(final, "pearson_residuals"):
        name, residual = "Pearson residual", final.pearson_residuals(transformed, y, sample_weight)
    else:
        of_survivors = 0 if rate is Rate.CENTRAL else unit_deviance(1 - target.rate, 1 - fitted)
        deviance = np.maximum(target.exposure * (unit_deviance(target.rate, fitted) + of_survivors), 0)
        name, residual = "Deviance residual", np.sign(target.rate - fitted) * np.sqrt(deviance)
    data = pd.DataFrame({"fitted": fitted, "residual": np.where(target.used, residual, np.nan)})
    data.attrs["residual"] = name
    return data


class ResidualDisplay(Display):
    """Three panels: residuals against age, against the fitted rate, and against normal quantiles."""

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, ax: Any = None) -> Self:
        """Draw on three axes, or only the first panel on one. Without an age column, that shows the row number."""
        data = _residuals(estimator, X, y, sample_weight)
        if hasattr(unwrap(estimator)[0], "pearson_residuals") and as_table(X).find("age") is None:
            data.insert(0, "Row", np.arange(len(data)))
        else:
            data.insert(0, "Age", read_schedule(estimator, X).age)
        return cls(data.dropna()).plot(ax)

    def _new_axes(self, n_panels: int = 3) -> Any:
        return super()._new_axes(n_panels)

    def _draw(self, ax: Any) -> None:
        residual, count = self.data["residual"], len(self.data)
        quantiles = special.ndtri((residual.rank(method="first") - 0.5) / count)
        against = {
            self.data.columns[0]: self.data.iloc[:, 0],
            "Fitted rate": self.data["fitted"],
            "Normal quantile": quantiles,
        }
        for panel, (name, x) in zip(np.ravel(ax), against.items(), strict=False):
            panel.plot(x, residual, "o", color=COLOURS[0], markersize=3, alpha=min(1, 20 / np.sqrt(count)))
            slope = residual.std() if name == "Normal quantile" else 0
            ends = np.array([x.min(), x.max()])
            panel.plot(ends, ends * slope + (residual.mean() if slope else 0), color="black", linewidth=1)
            wide = name == "Fitted rate" and ends[1] > 10 * ends[0]
            panel.set(xlabel=name, ylabel=self.data.attrs.get("residual"), xscale="log" if wide else "linear")


class ResidualHeatmapDisplay(Display):
    """One population's residuals by age and year. Diagonal stripes are cohort effects that the model lacks."""

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, ax: Any = None) -> Self:
        """Draw the rows of one population; the model may have been fitted to more."""
        schedule = read_schedule(estimator, X)
        schedule.require_year("A heat map")
        if len(schedule.names) > 1:
            raise ValueError(f"X has the populations {listing(map('/'.join, schedule.names))}. Select the rows of one.")
        rows = _residuals(estimator, X, y, sample_weight).assign(age=schedule.age, year=schedule.periods.middle)
        data = rows.pivot(index="age", columns="year", values="residual")
        data.attrs = rows.attrs
        return cls(data).plot(ax)

    def _draw(self, ax: Any) -> None:
        limit = np.nanquantile(np.abs(self.data), 0.99)
        mesh = ax.pcolormesh(self.data.columns, self.data.index, self.data, cmap=DIVERGING, vmin=-limit, vmax=limit)
        self.figure_.colorbar(mesh, ax=ax, label=self.data.attrs.get("residual"), extend="both")
        ax.set(xlabel="Year", ylabel="Age", facecolor="0.75")
        whole_ticks(ax.xaxis, ax.yaxis)


class CorrelationDisplay(Display):
    """A GEE's working correlation between years."""

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw `working_correlation_`."""
        final = unwrap(estimator)[0]
        if not hasattr(final, "working_correlation_"):
            raise ValueError(f"{type(final).__name__} has no working correlation: pass a fitted GEEMortalityRegressor.")
        return cls(final.working_correlation_).plot(ax)

    def _draw(self, ax: Any) -> None:
        mesh = ax.pcolormesh(self.data.columns, self.data.index, self.data, cmap=DIVERGING, vmin=-1, vmax=1)
        self.figure_.colorbar(mesh, ax=ax, label="Working correlation")
        ax.set(xlabel="Year", ylabel="Year", aspect="equal")
        whole_ticks(ax.xaxis, ax.yaxis)


class FunnelDisplay(Display):
    """Each row's deaths over those expected, with the limits of the binomial and of the fitted model.

    Rows outside the first limits but inside the second would be false alarms under the binomial. Rows outside both are
    ringed; the index of `data` gives their positions in `X`.
    """

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, level: float = 0.95, ax: Any = None
    ) -> Self:
        """Draw the rows against their expected deaths. Each row has its own limits, given its features."""
        from scipy.stats import binom

        check_level(level)
        if not hasattr(unwrap(estimator)[0], "pearson_residuals"):
            raise ValueError("A funnel plot needs a BetaBinomialRegressor or a QuasiBinomialRegressor.")
        target, mean = read_target(y, sample_weight, as_table(X).n_rows), estimator.predict(X)
        if not target.noise.has_exposure:
            raise ValueError("A funnel plot needs the number of lives. Give y two columns, deaths and exposure.")
        lives = np.maximum(np.round(target.exposure), 1)[:, None]
        binomial = binom.ppf([(1 - level) / 2, (1 + level) / 2], lives, np.minimum(mean, 1)[:, None]) / lives
        rates = np.column_stack([target.rate, binomial, predict_interval(estimator, X, level, target.exposure)])
        data = pd.DataFrame(
            rates / mean[:, None], columns=["ratio", "binomial_lower", "binomial_upper", "lower", "upper"]
        )
        data = data.assign(expected=mean * target.exposure)[target.used].sort_values("expected")
        data.attrs["level"] = level
        return cls(data).plot(ax)

    def _draw(self, ax: Any) -> None:
        data, level = self.data, f"{self.data.attrs['level']:.0%}"
        for prefix, name, colour, line in (("binomial_", "binomial", COLOURS[1], "--"), ("", "model", COLOURS[0], "-")):
            ax.plot(
                data["expected"], data[f"{prefix}lower"], line, color=colour, lw=1.2, label=f"{level} {name} limits"
            )
            ax.plot(data["expected"], data[f"{prefix}upper"], line, color=colour, lw=1.2)
        ax.plot(data["expected"], data["ratio"], "o", color="0.25", markersize=3, label="observed")
        outside = data[~data["ratio"].between(data["lower"], data["upper"])]
        ax.plot(outside["expected"], outside["ratio"], "o", color="black", markersize=7, markerfacecolor="none")
        ax.axhline(1, color="grey", linewidth=0.8)
        wide = data["expected"].max() > 10 * data["expected"].min()
        ax.set(xlabel="Expected deaths", ylabel="Observed / expected deaths", xscale="log" if wide else "linear")
        ax.legend(frameon=False)
