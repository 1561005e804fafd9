"""Observed over expected deaths, inside the limits of chance."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skmort._core.cells import Rate
from skmort._core.messages import check_level, check_option, warn
from skmort._door.observed import observed_groups
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View, read_view
from skmort._door.wrapped import unwrap
from skmort._input.table import Table, as_table
from skmort._input.target import Target, read_target
from skmort.experience import actual_vs_expected
from skmort.experience._comparison import read_experience
from skmort.experience._rows import read_counts
from skmort.plotting._display import COLOURS, Display, log_axis
from skmort.plotting._funnel_limits import ratio_limits, spread_of_ratios

_MOST_NAMES = 12
_LINES = ("-", "--", ":", "-.")


class FunnelDisplay(Display):
    """Deaths over those expected, against those expected. Points outside the widest limits are ringed and named.

    For the rows of a binomial regressor the limits are the model's, beside the plain binomial's: rows outside only the
    second would be false alarms. For areas, or any other model, the ratios are SMRs and the limits are Poisson ones,
    unless they allow for `overdispersion`.

    `data` has `ratio`, `expected`, `outlier`, and the widest limits as `lower` and `upper`. Its index names the areas,
    or gives the rows' positions in `X`. `data.attrs["spread"]` is the standard deviation of the true ratios that
    `overdispersion` allows for.
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        level: float | Sequence[float] = 0.95,
        by: Any = None,
        exposure: str | None = None,
        overdispersion: bool = False,
        ax: Any = None,
    ) -> Self:
        """Draw each row, or the sum of the rows of each area that the columns `by` name.

        `level` may list several, such as (0.95, 0.998). `exposure` is as in `actual_vs_expected`. With
        `overdispersion` the true ratios may differ by a spread that is estimated from the points, bar any outliers.
        """
        levels = sorted(np.atleast_1d(level).tolist())
        for own in levels:
            check_level(own)
        check_option("overdispersion", overdispersion, (False, True))
        table = as_table(X)
        spread = 0.0
        if by is None and exposure is None and not overdispersion and hasattr(unwrap(estimator)[0], "theta_"):
            data = _binomial_rows(read_view(estimator, X), read_target(y, sample_weight, table.n_rows), levels)
        else:
            data = _ratios(estimator, X, y, sample_weight, by, exposure)
            _warn_of_random_groups(estimator, table, by)
            deaths, expected = data[["deaths", "expected"]].to_numpy().T
            spread = spread_of_ratios(deaths, expected) if overdispersion else 0.0
            for own in levels:
                data[_columns(own)] = ratio_limits(expected, own, spread)
            if spread:
                data[["poisson_lower", "poisson_upper"]] = ratio_limits(expected, levels[-1])
        data[["lower", "upper"]] = data[_columns(levels[-1])]
        data = data.assign(outlier=~data["ratio"].between(data["lower"], data["upper"])).sort_values("expected")
        data.attrs |= {"level": levels[-1], "levels": levels, "is_named": by is not None, "spread": spread}
        return cls(data).plot(ax)

    def _draw(self, ax: Any) -> None:
        data, widest = self.data, self.data.attrs["level"]
        curves = []
        kind = "Poisson"
        for plain, wider in (("binomial", "model"), ("Poisson", "overdispersed")):
            if (columns := [f"{plain.lower()}_{side}" for side in ("lower", "upper")])[0] in data:
                curves = [(columns, f"{_percent(widest)} {plain}", COLOURS[1], "--")]
                kind = wider
        for level, line in zip(reversed(data.attrs.get("levels", [widest])), _LINES, strict=False):
            columns = ["lower", "upper"] if level == widest else _columns(level)
            curves.append((columns, f"{_percent(level)} {kind}", COLOURS[0], line))
        for (lower, upper), name, colour, line in curves:
            ax.plot(data["expected"], data[lower], line, color=colour, lw=1.2, label=f"{name} limits")
            ax.plot(data["expected"], data[upper], line, color=colour, lw=1.2)
        ax.plot(data["expected"], data["ratio"], "o", color="0.25", markersize=3, label="observed")
        outside = data[~data["ratio"].between(data["lower"], data["upper"])]
        ax.plot(outside["expected"], outside["ratio"], "o", color="black", markersize=7, markerfacecolor="none")
        if data.attrs.get("is_named"):
            distance = (outside["ratio"] - 1).abs() * np.sqrt(outside["expected"])
            for name, row in outside.loc[distance.nlargest(_MOST_NAMES).index].iterrows():
                ax.annotate(name, (row["expected"], row["ratio"]), (4, 4), textcoords="offset points", fontsize=8)
        ax.axhline(1, color="grey", linewidth=0.8)
        wide = data["expected"].max() > 10 * data["expected"].min()
        ax.set(xlabel="Expected deaths", ylabel="Observed / expected deaths", xscale="log" if wide else "linear")
        if wide:
            log_axis(ax.xaxis)
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)  # outliers may lie anywhere


def _percent(level: float) -> str:
    return f"{100 * level:.4g}%"


def _columns(level: float) -> list[str]:
    return [f"lower {_percent(level)}", f"upper {_percent(level)}"]


def _ratios(estimator: Any, X: Any, y: Any, sample_weight: Any, by: Any, exposure: str | None) -> pd.DataFrame:
    if by is None:
        own = read_experience(estimator, X, read_counts(y, sample_weight, as_table(X).n_rows), exposure)
        totals = pd.DataFrame({"deaths": own.deaths, "expected": own.expected}, own.positions)
    else:
        totals = actual_vs_expected(estimator, X, y, by, None, sample_weight=sample_weight, exposure=exposure)
        areas = totals.iloc[:, : totals.columns.get_loc("deaths")]
        totals.index = [", ".join(map(str, labels)) for labels in areas.to_numpy(dtype=object)]
    totals = totals.loc[totals["expected"] > 0, ["deaths", "expected"]]
    return totals.assign(ratio=totals["deaths"] / totals["expected"])


def _warn_of_random_groups(estimator: Any, table: Table, by: Any) -> None:
    random = getattr(unwrap(estimator)[0], "random", None)
    if isinstance(random, str) and by is not None and table.find(random) in table.label_columns("by", by):
        warn(
            f"The model expects each {random} to have its own random effect, so none can stand out. Fit it without "
            "`random`, and set overdispersion=True."
        )


def _binomial_rows(view: View, target: Target, levels: list[float]) -> pd.DataFrame:
    """Each row has limits of its own, given its features."""
    from scipy.stats import binom

    if not target.noise.has_exposure:
        raise ValueError("A funnel plot needs the number of lives. Give y two columns, deaths and exposure.")
    question = Question(view, Use.COMPARE, groups=observed_groups(view, target, view.rate))
    mean, tails = question.rates, np.array([1 - levels[-1], 1 + levels[-1]]) / 2
    data = pd.DataFrame({"ratio": target.rate / mean, "expected": mean * target.exposure})
    lives_per_unit = (1 + mean / 2 * (view.rate is Rate.CENTRAL))[:, None]
    lives, q = np.maximum(np.round(target.exposure[:, None] * lives_per_unit), 1), mean[:, None] / lives_per_unit
    data[["binomial_lower", "binomial_upper"]] = binom.ppf(tails, lives, np.minimum(q, 1)) / lives / q
    for level in levels:
        data[_columns(level)] = question.interval(level, target.exposure, "prediction") / mean[:, None]
    return data[target.used]
