"""What a model leaves unexplained."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import Rate
from skmort._core.messages import listing
from skmort._core.noise import unit_deviance
from skmort._door.observed import observed_groups
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View, read_view
from skmort._door.wrapped import unwrap
from skmort._input.target import read_target
from skmort._input.weights import could_be_counts
from skmort.plotting._display import COLOURS, DIVERGING, Display, whole_ticks


def _residuals(view: View, y: Any, sample_weight: Any) -> pd.DataFrame:
    """A binomial regressor's own residuals; else deviance residuals where the exposure is known; else log errors."""
    target = read_target(y, sample_weight, view.table.n_rows)
    question = Question(view, Use.COMPARE, groups=observed_groups(view, target, view.rate))
    fitted, is_binomial = question.rates, hasattr(unwrap(view.model)[0], "pearson_residuals")
    if not (target.noise.has_exposure if is_binomial else could_be_counts(target)):
        name, residual = "log(observed / fitted)", np.log(np.where(target.rate > 0, target.rate, np.nan) / fitted)
    elif is_binomial and question.is_direct:
        final, transformed = unwrap(view.model, view.for_model(view.table))
        name, residual = "Pearson residual", final.pearson_residuals(transformed, y, sample_weight)
    else:
        of_survivors = 0 if view.rate is Rate.CENTRAL else unit_deviance(1 - target.rate, 1 - fitted)
        deviance = np.maximum(target.exposure * (unit_deviance(target.rate, fitted) + of_survivors), 0)
        name, residual = "Deviance residual", np.sign(target.rate - fitted) * np.sqrt(deviance)
    data = pd.DataFrame({"fitted": fitted, "residual": np.where(target.used, residual, np.nan)})
    data.attrs["residual"] = name
    return data


class ResidualDisplay(Display):
    """Three panels: residuals against age, against the fitted rate, and against normal quantiles.

    Dashed lines are two standard deviations out: the model's, or for rates alone the residuals' own.
    """

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, ax: Any = None) -> Self:
        """Draw on three axes, or only the first panel on one. Without an age column, that shows the row number."""
        view = read_view(estimator, X)
        data = _residuals(view, y, sample_weight)
        if view.roles.age is None or (view.has_features and view.table.names is None):
            data.insert(0, "Row", np.arange(len(data)))
        else:
            data.insert(0, "Age", view.age)
        return cls(data.dropna()).plot(ax)

    def _new_axes(self, n_panels: int = 3) -> Any:
        return super()._new_axes(n_panels)

    def _draw(self, ax: Any) -> None:
        residual, count = self.data["residual"], len(self.data)
        quantiles = special.ndtri((residual.rank(method="first") - 0.5) / count)
        deviation = residual.std() if self.data.attrs.get("residual", "").startswith("log") else 1.0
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
            for side in () if slope else (-2, 2):
                panel.axhline(side * deviation, color="grey", linestyle="--", linewidth=0.8)
            wide = name == "Fitted rate" and ends[1] > 10 * ends[0]
            panel.set(xlabel=name, ylabel=self.data.attrs.get("residual"), xscale="log" if wide else "linear")
            if wide:
                panel.xaxis.set_major_formatter("{x:g}")


class ResidualHeatmapDisplay(Display):
    """One population's residuals by age and year. Diagonal stripes are cohort effects that the model lacks."""

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, ax: Any = None) -> Self:
        """Draw the rows of one population; the model may have been fitted to more."""
        view = read_view(estimator, X)
        view.require_year("A heat map")
        if len(view.names) > 1:
            raise ValueError(f"X has the populations {listing(map('/'.join, view.names))}. Select the rows of one.")
        rows = _residuals(view, y, sample_weight).assign(age=view.age, year=view.periods.middle)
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
