"""Actual against expected deaths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import check_level, check_option, collect_warnings, warn
from skmort._core.noise import count_limits, quotient
from skmort._core.typing import Floats, Ints
from skmort._door.observed import observed_groups
from skmort._door.oldest import is_deep_in_an_open_group, warn_of_an_open_group
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View, read_view
from skmort._door.wrapped import dispersion_beyond_paths, unwrap
from skmort._input.dispersion import warn_of_overdispersion
from skmort._input.table import as_table, group_rows, take_rows, warn_of_another_order
from skmort._input.target import Target, read_per_row, read_target
from skmort.experience._rows import read_counts, warn_of_overlaps
from skmort.experience._serial import serial_inflation

_KINDS = {"central": Rate.CENTRAL, "initial": Rate.ONE_YEAR, "entering": Rate.WHOLE_GROUP}


@dataclass(frozen=True)
class Experience:
    """The rows that have exposure, beside a model's rates for them."""

    view: View
    groups: AgeGroups | None
    positions: Ints  # in the rows as given
    target: Target
    deaths: Floats
    exposure: Floats  # of the kind that the question's rates apply to
    question: Question

    @property
    def expected(self) -> Floats:
        return self.question.rates * self.exposure


def read_experience(model: Any, X: Any, target: Target, exposure: str | None) -> Experience:
    used = np.flatnonzero(target.used)
    view, target = read_view(model, X if target.used.all() else take_rows(X, used)), target.take(used)
    is_entering = view.rate is Rate.WHOLE_GROUP and exposure in (None, "entering")
    groups = observed_groups(view, target, Rate.WHOLE_GROUP if is_entering and target.rate.max() == 1 else Rate.CENTRAL)
    deaths, people = target.deaths * target.count_weight, target.weighted_exposure
    if exposure is None:
        kind = _usual_kind(view, groups, target)
    else:
        check_option("exposure", exposure, _KINDS)
        kind = _KINDS[exposure]
    is_wide = groups is not None and (groups.width > 1).any()
    if kind is Rate.WHOLE_GROUP and view.rate is not kind:
        if is_wide:
            raise ValueError(
                "exposure='entering' needs a model of q for whole age groups, such as TableRegressor('q')."
            )
        kind = Rate.ONE_YEAR
    if kind is Rate.ONE_YEAR and (view.rate is Rate.CENTRAL or (view.rate is Rate.WHOLE_GROUP and is_wide)):
        people, kind = people - deaths / 2, Rate.CENTRAL
    elif kind is Rate.ONE_YEAR:
        kind = view.rate
    question = Question(view, Use.COMPARE, None, groups, None, kind, people)
    return Experience(view, groups, used, target, deaths, people, question)


def _usual_kind(view: View, groups: AgeGroups | None, target: Target) -> Rate:
    """The kind of exposure that suits the model's own rates."""
    if view.rate is Rate.CENTRAL:
        if target.is_called_lives:
            warn(
                "The model gives central rates, so the exposure is taken as person-years; but y calls it lives. Say "
                "which with exposure='initial' or exposure='central'."
            )
        return Rate.CENTRAL
    if target.looks_like_person_years:
        warn(
            "The model gives probabilities, so the exposure is taken as lives at the start; but it "
            f"{target.sign_of_person_years}. Say which with exposure='central' or exposure='initial'."
        )
    if view.rate is Rate.ONE_YEAR or groups is None or (groups.width == 1).all():
        return view.rate

    # Those who enter a group of five years meet five times the deaths of those who are in it for one.
    wide = np.flatnonzero(groups.width > 1)
    is_yearly = all(own is None or (own.groups.width[:-1] == 1).all() for own in view.fitted[1])
    yearly, entering = (
        collect_warnings(Question, view, Use.PREDICT, wide, groups.take(wide), None, kind)[0].rates
        @ target.exposure[wide]
        for kind in (Rate.ONE_YEAR, Rate.WHOLE_GROUP)
    )
    fewest, most = count_limits(target.deaths[wide].sum(keepdims=True), 0.99)[0]
    if (fewest > np.sqrt(yearly * entering)) if is_yearly else (most < np.sqrt(yearly * entering)):
        warn(
            "The exposure of each age group is taken as the lives that enter it and are followed through it. Say so "
            "with exposure='entering'; or for a year's population, give exposure='central' or exposure='initial'."
        )
        return Rate.WHOLE_GROUP
    return Rate.ONE_YEAR if is_yearly else Rate.WHOLE_GROUP


def actual_vs_expected(
    model: Any,
    X: Any,
    y: Any,
    by: Any = None,
    level: float | None = 0.95,
    *,
    sample_weight: Any = None,
    exposure: str | None = None,
    amount: Any = None,
    full_credibility: float = 1082,
    n_paths: int = 2000,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Set the deaths that occurred against those that a model expects: A/E, the SMR, and excess deaths.

    Against a fixed table the limits are exact Poisson ones. Against a fitted model they also hold the spread of its
    paths, its overdispersion, and any correlation of successive weeks or months. They take the rows as new to the
    model; on its training rows they are too wide.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        `TableRegressor` makes one of a table.
    X, y, sample_weight : as in `fit`
        `y` must tell the deaths and the exposure. The rows may be in any age groups. Whole weights repeat their
        rows, and others are taken as amounts.
    by : column or list of columns of `X`, optional
        One row for each group, rather than one in all.
    level : float or None, default=0.95
    exposure : {"central", "initial", "entering"}, optional
        Whether `y` holds person-years; lives at the start of each year, which are half the deaths more; or the lives
        that enter each age group and are followed through it. By default the kind that the model was fitted on.
    amount : column or array, optional
        What each of a row's people counts for, such as their pension. Deaths, limits and credibility are then by
        amounts. The people of one row must have the same amount, as they do after `exposures(by=[..., "pension"])`.
    full_credibility : float, default=1082
        The deaths that make a ratio by lives fully credible. With 1,082 it is within 5% of the truth nine times in ten.
    n_paths : int, default=2000
    random_state : int, RandomState or None, default=0

    Returns
    -------
    DataFrame with the columns of `by`, `deaths`, `expected`, `ratio`, `excess` and `credibility`
        The ratio and the excess each have a `_lower` and an `_upper`. The credibility Z is that of limited fluctuation:
        the root of the deaths over those needed, up to 1. Unequal amounts need more deaths. The credible multiplier
        for the model's rates is 1 + Z (ratio - 1).

    Examples
    --------
    >>> import pandas as pd
    >>> from skmort import TableRegressor
    >>> from skmort.experience import actual_vs_expected
    >>> table = TableRegressor().fit(pd.DataFrame({"age": [70, 71, 72]}), [0.02, 0.022, 0.024])
    >>> X = pd.DataFrame({"age": 70, "pension": [5_000, 20_000]})
    >>> y = pd.DataFrame({"deaths": [90, 15], "exposure": [4000, 1000]})
    >>> actual_vs_expected(table, X, y, amount="pension")[["ratio", "credibility"]].round(2)
       ratio  credibility
    0   0.94         0.25
    """
    if not full_credibility > 0:
        raise ValueError(f"full_credibility must be a number of deaths, such as 1082; got {full_credibility!r}.")
    if level is not None:
        check_level(level)
    table = as_table(X)
    warn_of_another_order(X, amount=amount)
    amounts = table.columns[table.require("amount", amount)] if isinstance(amount, str) else amount
    amounts = read_per_row(1 if amount is None else amounts, "amount", table.n_rows)
    if ((weight := read_target(y, sample_weight, table.n_rows).count_weight) % 1 != 0).any():  # these repeat no row
        amounts, sample_weight = amounts * weight, weight > 0
    target = read_counts(y, sample_weight, table.n_rows, "Give amounts as `amount`. ")
    experience = read_experience(model, X, target, exposure)
    group, result = group_rows(table, [] if by is None else by)
    group, amounts = group[experience.positions], amounts[experience.positions]
    warn_of_overlaps(experience.view, experience.groups, group, experience.target)
    _warn_of_the_oldest(experience, group)

    def total(values: Floats) -> Floats:
        return np.bincount(group, amounts * values, len(result)).astype(float)

    deaths, expected = total(experience.deaths), total(experience.expected)
    ratio, excess = quotient(deaths, expected, np.nan), deaths - expected
    result = result.assign(deaths=deaths, expected=expected, ratio=ratio)
    unit = quotient(total(amounts * experience.expected), expected, 1.0)  # amounts vary as deaths of this size would
    n_deaths, n_expected = (
        np.bincount(group, own * (amounts > 0), len(result)) for own in (experience.deaths, experience.expected)
    )
    needed = full_credibility * quotient(unit * n_expected, expected, 1.0)
    credibility = np.minimum(np.sqrt(n_deaths / needed), 1)
    if level is None:
        return result.assign(excess=excess, credibility=credibility)
    if experience.groups is not None and not experience.view.has_features:  # those measure their own dispersion
        remedy = "Give one row for each member, with lives in y and any pensions as `amount`."
        warn_of_overdispersion(experience.groups, experience.target, remedy, experience.question.rates)

    # Each side's two distances, of the count and of its expectation, add in quadrature: as logs for the ratio.
    counts = count_limits(deaths / unit, level) * unit[:, None]
    cell = experience.question.cell
    totals = sparse.csr_array((amounts * experience.exposure, (group, cell)), (len(result), cell.max() + 1))
    serial = serial_inflation(experience.view, group, experience.expected, len(result))
    others = _expected_limits(experience.question, totals, expected, unit, serial, level, n_paths, random_state)
    with np.errstate(all="ignore"):
        of_counts = np.where(deaths[:, None] > 0, np.log(counts / deaths[:, None]), 0)
        factors = np.exp([-1, 1] * np.hypot(of_counts, np.log(others[:, ::-1] / expected[:, None])))
        ratios = np.where(deaths[:, None] > 0, ratio[:, None], counts / expected[:, None]) * factors
    excesses = excess[:, None] + [-1, 1] * np.hypot(counts - deaths[:, None], others[:, ::-1] - expected[:, None])
    result = result.assign(ratio_lower=ratios[:, 0], ratio_upper=ratios[:, 1], excess=excess)
    return result.assign(excess_lower=excesses[:, 0], excess_upper=excesses[:, 1], credibility=credibility)


def _warn_of_the_oldest(experience: Experience, group: Ints) -> None:
    if experience.groups is not None:
        is_deep = is_deep_in_an_open_group(experience.view)
        if (np.bincount(group, experience.expected * is_deep) > np.bincount(group, experience.expected) * 0.6).any():
            warn_of_an_open_group(experience.view.age[is_deep])


def _expected_limits(
    question: Question,
    totals: Any,
    expected: Floats,
    unit: Floats,
    serial: Floats,
    level: float,
    n_paths: int,
    random_state: Any,
) -> Floats:
    """By (group, side): where the model's errors and overdispersion may put the expected deaths."""
    model = question.view.model
    if not hasattr(final := unwrap(model)[0], "simulate"):
        warn(f"{type(final).__name__} simulates no paths, so the limits leave out its error. Wrap it in RateRegressor.")
        return np.column_stack([expected, expected])
    paths = np.hstack([totals @ rates.T for rates in question.paths(n_paths, random_state)])
    limits = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=1).T
    spread = special.ndtri((1 + level) / 2) * np.sqrt(
        quotient((max(dispersion_beyond_paths(model), 1) * serial - 1) * unit, expected)
    )
    with np.errstate(divide="ignore"):
        of_paths = np.log(quotient(limits, expected[:, None], 1.0)) * np.sqrt(serial)[:, None]
    return expected[:, None] * np.exp([-1, 1] * np.hypot(of_paths, spread[:, None]))
