"""Directly standardised death rates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import AS_GOOD_AS_OPEN, AgeGroups, Rate
from skmort._core.messages import check_level, check_option, listing, warn
from skmort._core.noise import count_limits, quotient
from skmort._core.survival import YOUNGEST_SAFE_OPEN
from skmort._core.typing import Floats, Ints
from skmort._door.view import View, read_view
from skmort._input.axes import ages_in
from skmort._input.groups import resolve_ages
from skmort._input.table import as_numbers, first_rows, joint_codes
from skmort._input.target import Target, check_units, read_per_row
from skmort.experience._rows import read_counts, warn_of_overlaps

# fmt: off
STANDARDS = {
    # Eurostat's 2013 revision, per 100,000, to 90+ as public-health agencies use it.
    "european_2013": (range(0, 91, 5), [
        5000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000, 4000, 2500,
        1500, 1000,
    ]),
    # The World Health Organization's (Ahmad and others 2001), in percent. As published they add up to 100.035.
    "who_2000_2025": (range(0, 101, 5), [
        8.86, 8.69, 8.60, 8.47, 8.22, 7.93, 7.61, 7.15, 6.59, 6.04, 5.37, 4.55, 3.72, 2.96, 2.21, 1.52, 0.91, 0.44,
        0.15, 0.04, 0.005,
    ]),
    # The standard million of the US National Center for Health Statistics.
    "us_2000": ([0, 1, *range(5, 86, 5)], [
        13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454, 38793, 34264, 31773,
        26999, 17842, 15508,
    ]),
}
# fmt: on
_SOME_ALWAYS_ALIVE = 92
_YOUNGEST_TOP = 85  # a standard's groups from here on are commonly merged


@dataclass(frozen=True)
class Standard:
    groups: AgeGroups
    weight: Floats

    def merged(self, kept: Any) -> "Standard":
        """Each group that is not `kept` joins the one before it."""
        starts, start = np.flatnonzero(kept), self.groups.start[kept]
        return Standard(
            AgeGroups(start, np.diff(start, append=self.groups.end[-1])), np.add.reduceat(self.weight, starts)
        )


def standardized_rate(
    X: Any,
    y: Any,
    standard: Any = "european_2013",
    method: str = "dobson",
    level: float = 0.95,
    *,
    sample_weight: Any = None,
    age_column: str | int | None = None,
    year_column: str | int | None = None,
    population: Any = None,
) -> pd.DataFrame:
    """Give the death rate that each population would have in each year, with a standard population's ages.

    Age groups finer than the standard's are added up, and the standard's are merged where the data's are coarser.

    Parameters
    ----------
    X, y, sample_weight : as in `fit`
        `y` must tell the deaths and person-years. Rows of the same population, year and age group are added up;
        name the `population` if other columns tell them apart.
    standard : {"european_2013", "who_2000_2025", "us_2000"}, Series, dict or frame
        Your own is its people by first age, the last group being open; or by labels such as "35-44", which may leave
        other ages out; or a frame with `age`, `population` and perhaps `age_width`.
    method : {"dobson", "gamma"}, default="dobson"
        Dobson's limits, on Byar's for ten deaths or more; or Fay and Feuer's, which hold better for few deaths and are
        also used where there are none.
    level : float, default=0.95
    age_column, year_column, population : optional
        Columns of `X`. By default "age", any "year", and the non-numeric ones.

    Returns
    -------
    DataFrame with the population's columns, `year`, `deaths`, and per person-year `rate`, `lower` and `upper`
    """
    check_option("method", method, ("dobson", "gamma"))
    check_level(level)
    view = read_view(None, X, age_column, year_column, population)
    target = read_counts(y, sample_weight, view.table.n_rows)
    if target.deaths.any():
        check_units(target, view.age)
    own = resolve_ages(view.age, view.stated.width, target, Rate.CENTRAL, view.population, view.periods.middle)
    tables = joint_codes([view.population, view.periods.start, view.periods.width])
    if own.doubt:
        warn(own.doubt)
    warn_of_overlaps(replace(view, inputs=[]), own, tables, target)
    if population is None:
        _warn_of_unnamed_columns(view, own)
    fitted = _fit_to(_read_standard(standard), own.take(target.used), tables[target.used])
    group = _place(own, fitted.groups, target)

    periods = view.periods
    keys = np.column_stack([view.population, periods.start, periods.width])
    _, first, series = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    inside, shape = group >= 0, (len(first), len(fitted.weight))
    cell = np.ravel_multi_index((series.ravel()[inside], group[inside]), shape)
    deaths, exposure = (
        np.bincount(cell, (values * target.count_weight)[inside], shape[0] * shape[1]).reshape(shape).astype(float)
        for values in (target.deaths, target.exposure)
    )
    if (empty := exposure == 0).any():
        where = view.label(first[empty.any(axis=1)][:1], pd.DataFrame(index=[0]))
        raise ValueError(
            f"The standard's group at age {listing(fitted.groups.start[empty.any(axis=0)])} has no exposure in "
            f"{empty.any(axis=1).sum()} of the populations and years, the first being {where.iloc[0].to_dict()}. Pool "
            "years, or give a `standard` for the ages that all have."
        )
    _check_coverage(own.take(inside), series.ravel()[inside], fitted.groups)

    weight = fitted.weight / fitted.weight.sum() / exposure
    rate, variance, total = (weight * deaths).sum(axis=1), (weight**2 * deaths).sum(axis=1), deaths.sum(axis=1)
    limits = _gamma_limits(rate, variance, weight.max(axis=1), level)
    if method == "dobson":
        limits = np.where(total[:, None] > 0, _dobson_limits(rate, variance, total, level), limits)
    columns = {"deaths": total, "rate": rate, "lower": limits[:, 0], "upper": limits[:, 1]}
    return view.label(first, pd.DataFrame(columns))


def _read_standard(standard: Any) -> Standard:
    if isinstance(standard, str):
        check_option("standard", standard, STANDARDS)
        standard = pd.Series(*STANDARDS[standard][::-1])
    if isinstance(standard, Mapping | pd.Series):
        standard = pd.Series(standard).rename_axis("age").rename("population").reset_index()
    people = next((name for name in ("population", "weight") if name in getattr(standard, "columns", [])), None)
    if people is None or "age" not in standard.columns:
        raise ValueError(
            "standard must be a name, a Series or dict of people by age, or a frame with 'age' and 'population'."
        )
    start, width = ages_in(pd.Series(standard["age"]).array, "The standard's age")
    if "age_width" in standard.columns:
        width = as_numbers(np.asarray(standard["age_width"]), "The standard's age_width", allow_infinite=True)
    order = np.argsort(start)
    start, width, weight = start[order], width[order], read_per_row(standard[people], "The standard", len(start))[order]
    groups = AgeGroups(start, np.where(np.isnan(width), np.diff(start, append=np.inf), width))
    if groups.holes.any() or not groups.width.all() or not weight.any():
        raise ValueError("The standard's age groups must join up, each once, and have some people.")
    # An early open group has more people than the five years before it.
    is_early = np.isnan(width[-1]) and len(start) > 3 and start[-1] < YOUNGEST_SAFE_OPEN
    if is_early and start[-1] - start[-2] <= 5 and weight[-1] < weight[-2]:
        warn(
            f"The standard's last group is taken as {start[-1]:g} and over, but has too few people for that. If it is "
            f"closed, use labels such as '{start[-1]:g}-{2 * start[-1] - start[-2] - 1:g}'; if not, '{start[-1]:g}+'."
        )
    return Standard(groups, weight)


def _warn_of_unnamed_columns(view: View, own: AgeGroups) -> None:
    """Only non-numeric columns tell populations apart by themselves, but sexes and areas are often numbered."""
    table = view.table
    cells = joint_codes([view.population, view.periods.start, view.periods.width, own.start, own.width])
    others = [i for i in range(len(table.columns)) if i not in view.roles.axes + view.roles.labels]
    if splitting := [table.label(i) for i in others if joint_codes([cells, table.columns[i]]).max() > cells.max()]:
        named = [table.label(i) for i in view.roles.labels]
        warn(
            f"Rows that differ only in {listing(splitting)} are added up. For a rate for each, set "
            f"population={named + splitting}; to add them up, population={named}."
        )


def _fit_to(standard: Standard, own: AgeGroups, table: Ints) -> Standard:
    """Merge the standard's groups wherever one of the data's is exactly several of them. One standard serves all."""
    start, end = standard.groups.start, standard.groups.end
    is_top = own.is_open | ((own.start == own.start.max()) & (own.end >= AS_GOOD_AS_OPEN))
    spans = np.column_stack([own.start, np.where(is_top & np.isinf(end[-1]), np.inf, own.end)])
    spans = spans[first_rows(joint_codes(list(spans.T)))]
    spans = spans[np.isin(spans[:, 1], end) & (np.isin(spans[:, 0], start) | (spans[:, 0] >= _YOUNGEST_TOP))]
    kept = np.asarray(~((spans[:, :1] < start) & (start < spans[:, 1:])).any(axis=0))
    if not is_top.any() and standard.groups.is_open[-1] and own.end.max() > start[-1]:
        raise ValueError(
            f"The data end at age {own.end.max():g}, so they lack the oldest of the standard's {start[-1]:g}+. If the "
            "last age is open, give it an `age_width` of inf."
        )
    merged = standard.merged(kept)
    groups, is_merged = merged.groups, np.diff(np.flatnonzero(kept), append=len(kept)) > 1
    is_wide = np.where(groups.is_open, groups.start < _YOUNGEST_TOP, (groups.width > 10) & (groups.end > 30))
    if (wide := is_merged & is_wide).any():
        warn(
            f"The standard is merged to the groups {listing(groups.take(wide).labels(), 3)}. They are so wide that the "
            "rates still depend on the ages within them, and do not compare with those from finer groups."
        )
    elif (forced := is_merged & ~groups.is_open & (groups.start > 0)).any():
        is_coarse = np.isin(own.start, groups.start[forced]) & (own.width == groups.width_at(own.start))
        if len(np.unique(table[is_coarse])) < len(np.unique(table)):
            warn(
                "Some populations or years have coarser age groups. So that the rates compare, all are merged to those."
            )
    return merged


def _place(own: AgeGroups, standard: AgeGroups, target: Target) -> Ints:
    """Each row's group in the standard; -1 if it lies outside."""
    group = np.searchsorted(standard.start, own.start, side="right") - 1
    outside = (own.end <= standard.start[0]) | (own.start >= standard.end[-1])
    if (across := ~outside & target.used & ((group < 0) | (own.end > standard.end[group]))).any():
        raise ValueError(
            f"The age group at {listing(np.unique(own.start[across]))} does not fit into one of the standard's, which "
            f"start at {listing(standard.start, 4)}. Give finer groups, or a `standard` of your own in these."
        )
    return np.where(outside, -1, group)


def _check_coverage(own: AgeGroups, series: Ints, standard: AgeGroups) -> None:
    """A group's rate must come from all its ages. Small areas may have no rows for ages that nobody has."""
    first, end = standard.start[0], min(standard.end[-1], _SOME_ALWAYS_ALIVE)
    if own.start.min() > first or own.end.max() < min(end, standard.start[-1] + 10):
        raise ValueError(
            f"The data cover the ages {own.start.min():g} to {own.end.max():g}, which is only part of the standard's "
            "first or last group. Give all its ages, or a `standard` for those that you have."
        )
    order = np.lexsort((own.start, series))
    own, is_first = own.take(order), np.diff(series[order], prepend=-1) != 0
    due = np.where(is_first, first, np.roll(own.end, 1))
    missing = np.append(due[own.start > due], own.end[np.roll(is_first, -1)])
    if (missing < end).any():
        warn(
            f"There are no rows at age {listing(np.unique(missing[missing < end]))} in some populations or years. "
            "Their groups' rates come from the other ages, which is right only if nobody was of that age."
        )


def _dobson_limits(rate: Floats, variance: Floats, total: Floats, level: float) -> Floats:
    z, counts = special.ndtri((1 + level) / 2) * np.array([-1, 1]), np.maximum(total, 10)[:, None] + [0, 1]
    by_byar = counts * (1 - 1 / (9 * counts) + z / (3 * np.sqrt(counts))) ** 3
    limits = np.where(total[:, None] < 10, count_limits(total, level), by_byar)
    return np.maximum(rate[:, None] + np.sqrt(quotient(variance, total))[:, None] * (limits - total[:, None]), 0)


def _gamma_limits(rate: Floats, variance: Floats, one_more: Floats, level: float) -> Floats:
    """The upper limit allows for one more death, where it would count most."""
    mean, spread = np.column_stack([rate, rate + one_more]), np.column_stack([variance, variance + one_more**2])
    tails = np.array([1 - level, 1 + level]) / 2
    return special.gammaincinv(quotient(mean**2, spread, 1.0), tails) * quotient(spread, mean)
