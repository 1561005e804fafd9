"""The effects of Lee-Carter and the age-period-cohort models."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skmort._core.messages import check_level, check_whole_number, listing
from skmort._core.typing import Bools
from skmort._door.wrapped import describe, unwrap
from skmort._input.table import label_text
from skmort.plotting._display import Display, styled, whole_ticks

_NAMES = {
    "age_effect": "Age effect, a",
    "age_response": "Age response, b",
    "period_index": "Period index, k",
    "level": "Period index k1: level",
    "slope": "Period index k2: slope",
    "bend": "Period index k3: bend",
    "cohort_effect": "Cohort effect, g",
}
_AXES = {"age_effect": "Age", "age_response": "Age", "cohort_effect": "Year of birth"}


class EffectsDisplay(Display):
    """A panel for each term of a Lee-Carter or age-period-cohort model, with limits and the forecast of its indices."""

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, horizon: int = 20, level: float | None = 0.95, populations: Any = None, ax: Any = None
    ) -> Self:
        """Draw the fitted effects.

        Parameters
        ----------
        estimator : fitted LeeCarterRegressor or AgePeriodCohortRegressor, or a Pipeline or search that ends in one
        horizon : int, default=20
            The years for which the period indices are forecast, or 0.
        level : float or None, default=0.95
            Of the bands: from the standard errors, and beyond the data from `forecast_period_index`.
        populations : list, optional
            Labels to keep. "male" keeps all populations that have it, and ("DNK", "male") those that have both.
        ax : array of matplotlib Axes, optional
            One for each term.

        Returns
        -------
        EffectsDisplay
            Its `data` has `term`, `series`, `at` (the age or year), `value`, `lower`, `upper` and `is_forecast`.

        Examples
        --------
        >>> from skmort import LeeCarterRegressor
        >>> from skmort.datasets import load_denmark
        >>> from skmort.plotting import EffectsDisplay
        >>> model = LeeCarterRegressor().fit(*load_denmark(return_X_y=True))
        >>> display = EffectsDisplay.from_estimator(model, populations=["male"])
        >>> display.data.term.unique().tolist()
        ['age_effect', 'age_response', 'period_index']
        """
        model = unwrap(estimator)[0]
        if not hasattr(model, "forecast_period_index"):
            raise ValueError(
                f"{type(model).__name__} has no effects to draw: pass a LeeCarterRegressor or AgePeriodCohortRegressor."
            )
        check_is_fitted(model)
        check_whole_number("horizon", horizon, 0)
        if level is not None:
            check_level(level)
        parts = [*_fitted(model, level), *_forecast(model, horizon, level)]
        data = pd.concat([_tidy(*part, populations) for part in parts], ignore_index=True)
        data.attrs["band"] = None if level is None else f"{level:.0%} limits"
        return cls(data).plot(ax)

    def _new_axes(self, n_panels: int = 0) -> Any:
        return super()._new_axes(self.data["term"].nunique())

    def _draw(self, ax: Any) -> None:
        terms, panels = self.data["term"].unique(), np.ravel(ax)
        if len(panels) < len(terms):
            raise ValueError(f"ax must hold {len(terms)} axes, for {listing(terms)}; got {len(panels)}.")
        for term, panel in zip(terms, panels, strict=False):
            for name, rows, colour, _ in styled(self.data):
                for is_forecast, own in rows[rows["term"] == term].groupby("is_forecast"):
                    line = {"linestyle": "--"} if is_forecast else {"label": name}
                    panel.plot(own["at"], own["value"], color=colour, **line)
                    panel.fill_between(own["at"], own["lower"], own["upper"], color=colour, alpha=0.2, linewidth=0)
            panel.set(ylabel=_NAMES[term], xlabel=_AXES.get(term, "Year"))
            whole_ticks(panel.xaxis)
        if self.data["series"].any():
            panels[0].legend(title=self.data.attrs.get("band"), frameon=False)


def _fitted(model: Any, level: float | None) -> Iterator[tuple[str, pd.DataFrame, bool]]:
    for name in ("age_effect", "age_response", "period_index", "cohort_effect"):
        if not hasattr(model, f"{name}_"):
            continue
        values = pd.DataFrame(getattr(model, f"{name}_"))
        if name == "period_index":
            values = _at_middles(values, model)
        margins = np.full(values.shape, np.nan)
        if level is not None:
            margins = special.ndtri((1 + level) / 2) * pd.DataFrame(getattr(model, f"{name}_se_")).to_numpy()
        for (term, value), margin in zip(values.items(), margins.T, strict=True):
            yield term, pd.DataFrame({"value": value, "lower": value - margin, "upper": value + margin}), False


def _at_middles(by_period: pd.DataFrame, model: Any) -> pd.DataFrame:
    """A period is labelled by its first year, but stands at its middle."""
    meaning = describe(model)[0]
    assert meaning is not None and meaning.periods is not None
    return by_period.rename(dict(zip(meaning.periods.start, meaning.periods.middle, strict=True)), level=-1)


def _forecast(model: Any, horizon: int, level: float | None) -> Iterator[tuple[str, pd.DataFrame, bool]]:
    if not horizon:
        return
    table = model.forecast_period_index(horizon, level or 0.5).rename(columns={"forecast": "value"})
    table = table if level else table.assign(lower=np.nan, upper=np.nan)
    if isinstance(model.period_index_, pd.Series):
        yield "period_index", table, True
    else:
        yield from ((term, table.xs(term), True) for term in model.period_index_)


def _tidy(term: str, table: pd.DataFrame, is_forecast: bool, populations: Any) -> pd.DataFrame:
    labels = [key[:-1] if table.index.nlevels > 1 else () for key in table.index]
    rows = {"term": term, "series": list(map(", ".join, labels)), "at": table.index.get_level_values(-1)}
    tidy = pd.DataFrame(rows).join(table.reset_index(drop=True)).assign(is_forecast=is_forecast)
    return tidy if populations is None else tidy[_is_chosen(labels, populations)]


def _is_chosen(labels: list[tuple[str, ...]], populations: Any) -> Bools:
    is_one = isinstance(populations, tuple) or not pd.api.types.is_list_like(populations)
    is_chosen = np.zeros(len(labels), dtype=bool)
    for population in [populations] if is_one else populations:
        wanted = set(map(label_text, population if isinstance(population, tuple) else [population]))
        matches = np.array([wanted <= set(own) for own in labels])
        if not matches.any():
            known = listing(map(", ".join, dict.fromkeys(labels)), separator="; ") or "unnamed"
            raise ValueError(f"The model has no population {population!r}. Its populations are {known}.")
        is_chosen |= matches
    return is_chosen
