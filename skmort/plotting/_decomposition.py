"""The contributions of ages and causes to a difference."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups
from skmort.lifespan._decompose import decompose
from skmort.plotting._display import COLOURS, Display

_MOST_CAUSES = 7
_MOST_LABELS = 25
_FILLS = [*(colour for colour in COLOURS[:-1] if colour != "#000000"), "#F0E442"]  # black is for the sums
_IN_YEARS = ("ex", "e_dagger", "sd", "median", "mode")
_WORDS = {
    "ex": "life expectancy",
    "qx": "the probability of dying",
    "e_dagger": "life disparity",
    "sd": "the standard deviation",
    "gini": "the Gini coefficient",
    "median": "the median age",
    "mode": "the modal age",
}


class DecompositionDisplay(Display):
    """The contributions to a difference, as bars by age that are stacked by cause.

    The seven causes that contribute the most have a colour each, and a dot marks each age's sum. Without causes, any
    limits are error bars. The title gives the whole difference.

    Parameters
    ----------
    data : pandas.DataFrame
        A result of `skmort.decompose`. `DecompositionDisplay(result).plot()` draws it.

    Attributes
    ----------
    data : pandas.DataFrame
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> import skmort
    >>> X, y = skmort.datasets.load_pakistan(return_X_y=True)
    >>> crude = skmort.TableRegressor().fit(X, y)
    >>> display = skmort.plotting.DecompositionDisplay.from_estimator(crude, X[X.area == "rural"], X[X.area == "urban"])
    >>> len(display.ax_.patches)
    18
    """

    @classmethod
    def from_estimator(
        cls, estimator: Any, X_from: Any, X_to: Any, measure: Any = "ex", *, ax: Any = None, **options: Any
    ) -> Self:
        """Decompose a difference and draw it. The `options` are those of `skmort.decompose`."""
        return cls(decompose(estimator, X_from, X_to, measure, **options)).plot(ax)

    def _draw(self, ax: Any) -> None:
        if "age" not in self.data:
            raise ValueError("The display needs the contributions by age. Leave out `by`.")
        stacks = self._by_age_and_cause()
        ages, total = stacks.index.to_numpy(dtype=float), stacks.sum(axis=1)
        starts = np.union1d(ages, self.data.attrs.get("ages", []))  # the caller may have left out some rows
        widths = np.diff(starts, append=self.data.attrs.get("until") or np.inf)
        groups = AgeGroups(ages, widths[np.searchsorted(starts, ages)])
        is_single = (groups.width[:-1] == 1).all() and len(ages) > _MOST_LABELS
        places = ages if is_single else np.arange(len(ages))

        above, below = np.zeros((2, len(ages)))
        for (name, values), colour in zip(stacks.items(), [*_FILLS, COLOURS[-1]], strict=False):
            ax.bar(places, values, 0.85, np.where(values < 0, below, above), color=colour, label=name)
            above, below = above + values.clip(lower=0), below + values.clip(upper=0)
        if list(stacks) != ["contribution"]:
            ax.plot(places, total, "o", color="black", markersize=1.5 if is_single else 3.5, label="sum")
            ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
        elif "lower" in self.data:
            limits = self.data.sort_values("age")
            ax.vlines(places, limits["lower"], limits["upper"], color="black", linewidth=0.6)
        if not is_single:
            step = -(-len(ages) // _MOST_LABELS)
            ax.set_xticks(places[::step], groups.labels()[::step], rotation=90)
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.use_sticky_edges = False  # the foot of a stacked bar would take away the margin
        ax.autoscale_view()
        unit = " (years)" * (self.data.attrs.get("measure") in _IN_YEARS)
        ax.set(xlabel="Age", ylabel=f"Contribution{unit}")
        ax.set_title(self._title(), fontsize="medium")

    def _by_age_and_cause(self) -> pd.DataFrame:
        cause = self.data.attrs.get("cause", "cause")
        if cause not in self.data:
            return self.data.groupby("age")[["contribution"]].sum()
        rows = self.data.astype({cause: str})
        stacks = rows.pivot_table("contribution", "age", cause, aggfunc="sum", fill_value=0)
        stacks = stacks[stacks.abs().sum().sort_values(ascending=False).index]
        if stacks.shape[1] <= _MOST_CAUSES + 1:
            return stacks
        rest = stacks.iloc[:, _MOST_CAUSES:]
        return stacks.iloc[:, :_MOST_CAUSES].assign(**{f"{rest.shape[1]} more causes": rest.sum(axis=1)})

    def _title(self) -> str:
        facts = self.data.attrs
        if not np.isclose(facts.get("difference", np.nan), self.data["contribution"].sum()):  # it is only a part
            return ""
        form = ".2f" if facts["measure"] in _IN_YEARS else "#.3g"
        limits = f" ({facts['lower']:{form}} to {facts['upper']:{form}})" if "lower" in facts else ""
        return f"Difference in {_WORDS.get(facts['measure'], facts['measure'])}: {facts['difference']:{form}}{limits}"
