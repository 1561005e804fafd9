"""What a fitted model declares about its rates."""

from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from skmort._core.cells import AgeGroups, Noise, Periods, Rate
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.groups import distinct_groups
from skmort._input.roles import Columns
from skmort._input.selection import Selection
from skmort._input.table import ranks, rows_by_code
from skmort._input.target import Target


class Years(Enum):
    NONE = "the rates are the same in every year"
    OBSERVED = "they differ among the fitted years, and are no forecast of later ones"
    FORECAST = "they go on into later years"


class Regrouping(Enum):
    """How `predict` answers for other age groups than the fitted ones. Stored models keep the way that they had."""

    SMOOTH = "by the door"
    FLAT = "with a constant hazard within each fitted group, and by survivors"
    LENIENT = "by the door, but a width that fit only guessed gives way to any that a row states"
    NONE = "the rows go to the model as they are"


@dataclass(frozen=True, eq=False)
class FittedAges:
    """One population's age groups, with their person-years in a year by (group, period) where those are known."""

    groups: AgeGroups
    exposure: Floats | None = None
    years: Floats | None = None  # the middles of those periods
    is_distorted: bool = False  # the model did not follow the open group, as the groups' `doubt` says

    def take(self, index: Bools) -> "FittedAges":
        exposure = None if self.exposure is None else self.exposure[index]
        return replace(self, groups=self.groups.take(index), exposure=exposure)


@dataclass(frozen=True, eq=False)
class Meaning:
    """What `fit` decided about its rows."""

    rate: Rate
    noise: Noise
    columns: Columns
    # By the labels of `columns.roles.labels`; empty if the model does not know its ages.
    ages: list[FittedAges] = field(default_factory=list)
    populations: list[tuple[str, ...]] = field(default_factory=lambda: [()])
    periods: Periods | None = None  # those that it saw, even if it pooled them
    years: Years = Years.NONE
    # The columns that it saw and ignored, each with its label, or with None if it had several.
    pooled: dict[str, str | None] = field(default_factory=dict)
    # The labels that it saw itself, in the columns by which a standard may know further populations.
    own_labels: dict[str, list[str]] = field(default_factory=dict)
    is_curve: bool = False  # it has a rate for any age group, and not only for the fitted ones
    has_no_formula: bool = False  # so inside an open group, the shape of its curve is only assumed
    has_features: bool = False  # whether any column of X may change a rate, and not only those with a role
    # Features that follow from the age or the year, so that rows for other ages or years cannot be made up.
    tied_to_age: list[str] = field(default_factory=list)
    tied_to_year: list[str] = field(default_factory=list)
    places_groups: bool = False  # it moves each group's age to its middle, rather than taking the first age for it
    follows_forecast: bool = False  # it has features, but its later years are those of a forecaster inside it
    adds_a_trend: bool = False  # of its own to that forecast
    ratio_groups: AgeGroups | None = None  # those whose ratios to a standard it learnt, which hold for all other ages
    regrouping: Regrouping = Regrouping.SMOOTH
    assumes_exposure: bool = True  # a prediction interval without one has the noise of like rows in `fit`
    common_width: float | None = None  # of all its age groups, where a Pipeline showed it their widths but no ages
    splits_groups: bool = False  # it is asked about single ages inside its groups, since it scales each of those
    selection: Selection | None = None  # of a select table
    empty_duration: str | None = None  # the column, if it was given only the ultimate rows of one
    default_year: float | None = None  # at which rows stand if they have none, although the rates change with it

    @property
    def is_forecast(self) -> bool:
        """Whether later years are a forecaster's, and not just a regression's trend."""
        return self.years is Years.FORECAST and (self.follows_forecast or not self.has_features)

    def place(self, asked: Periods) -> Periods:
        """Where rows stand among the fitted years.

        Years that came five apart without a width may have stood for periods, so later widths cannot be used.
        """
        own = self.periods
        if own is not None and (own.width == 1).all() and own.step > 1 and not self.columns.states_periods:
            return Periods(asked.start, np.ones(len(asked)))
        return asked


def ages_by_population(
    rows: AgeGroups, target: Target, rate: Rate, population: Ints, periods: Periods | None = None
) -> list[FittedAges]:
    """For each population in order, from its rows' groups."""
    person_years = target.exposure * target.used
    if rate is not Rate.CENTRAL:
        person_years = person_years - target.deaths * target.used / 2
    year = None if periods is None else periods.middle
    person_years = person_years if periods is None else person_years / periods.width
    is_known = target.noise.has_exposure and (rate is not Rate.WHOLE_GROUP or (rows.width == 1).all())
    result = []
    for _, own in rows_by_code(population):
        groups, is_mixed = distinct_groups(rows.take(own))
        if is_mixed.any():
            doubt = (
                f"Age {groups.start[is_mixed][0]:g} seems to start wider groups in some years than in others, and the "
                "model takes it for the narrowest. Use the same groups in all years, and state them with `age_width`."
            )
            groups = replace(groups, doubt=doubt)
        column, years = (0, np.zeros(1)) if year is None else ranks(year[own])
        cell = np.searchsorted(groups.start, rows.start[own]) * len(years) + column
        exposure = np.bincount(cell, person_years[own], len(groups) * len(years)).astype(float)
        exposure = exposure.reshape(len(groups), -1)
        result.append(FittedAges(groups, exposure if is_known else None, None if year is None else years))
    return result
