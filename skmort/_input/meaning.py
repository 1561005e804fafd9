"""The one description of a fitted model's cells."""

from dataclasses import dataclass, field

import numpy as np

from skmort._core.cells import AgeGroups, Noise, Periods, Rate
from skmort._input.roles import Columns


@dataclass(frozen=True, eq=False)
class Meaning:
    """What `fit` decided about its rows."""

    rate: Rate
    noise: Noise
    columns: Columns
    # By the labels of `columns.roles.labels`; empty if the model does not know its ages.
    ages: list[AgeGroups] = field(default_factory=list)
    populations: list[tuple[str, ...]] = field(default_factory=lambda: [()])
    periods: Periods | None = None
    is_curve: bool = False  # it has a rate at any age, and not only for the fitted groups
    is_one_curve: bool = False  # the same for all populations and years
    has_features: bool = False  # whether any column of X may change a rate, and not only those with a role
    # Features that follow from the age or the year, so that rows for other ages or years cannot be made up.
    tied_to_age: list[str] = field(default_factory=list)
    tied_to_year: list[str] = field(default_factory=list)

    def place(self, asked: Periods) -> Periods:
        """Where rows stand among the fitted years.

        Years that came five apart without a width may have stood for periods, so later widths cannot be used.
        """
        own = self.periods
        if own is not None and (own.width == 1).all() and own.step > 1:
            return Periods(asked.start, np.ones(len(asked)))
        return asked
