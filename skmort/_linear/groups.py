"""The random intercepts of a fitted regression, for rows whose groups it may or may not have seen."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import AgeGroups
from skmort._core.messages import warn
from skmort._core.typing import Floats, Ints
from skmort._input.features import age_groups, with_roles
from skmort._input.meaning import Meaning
from skmort._input.table import Table
from skmort._linear.newton import Intercepts

_FEWEST_DF = 2.0


class Effects(NamedTuple):
    """Of some groups."""

    modes: Floats
    variance: Floats  # given the coefficients, as limits use it
    slopes: Floats  # (group, coefficient)


@dataclass(frozen=True)
class Axis:
    """Groups that are ages or periods. A later row belongs to the one that holds it, however either is written."""

    is_age: bool
    spans: AgeGroups  # in order
    group_of_span: Ints

    @classmethod
    def of(cls, position: int, table: Table, rows: Ints, group: Ints, meaning: Meaning) -> "Axis | None":
        """None if the column is neither, or is finer than whole years. `group` is that of the training `rows`."""
        roles = meaning.columns.roles
        if position not in (roles.age, roles.year):
            return None
        is_age = position == roles.age
        table = table.take(rows)
        cells = age_groups(table, meaning) if is_age else roles.periods(table)
        start, first = np.unique(cells.start, return_index=True)
        if (start % 1 != 0).any():
            return None
        if len(start) <= group.max():
            if is_age:
                raise ValueError(f"Several labels in column {table.label(position)!r} of X overlap. Use one set.")
            return None
        width = np.zeros(len(start))
        np.maximum.at(width, np.searchsorted(start, cells.start), cells.width)
        return cls(is_age, AgeGroups(start, width), group[first])

    def find(self, table: Table, meaning: Meaning) -> Ints:
        """Each row's group, or -1. A period stands at its middle year."""
        table, roles = with_roles(table, meaning.columns)
        span = self.spans.containing(
            roles.ages(table)[0] if self.is_age else meaning.place(roles.periods(table)).middle
        )
        return np.where(span < 0, -1, self.group_of_span[span])


@dataclass(frozen=True)
class Groups:
    """Maximum likelihood understates the spread of few groups, and takes it as known.

    So limits multiply the variance between the groups by `widening`, which turns the usual 95% ones into Student's,
    as Hartung and Knapp do in meta-analysis.
    """

    position: int  # of their column in `X`
    labels: list[str]
    of_row: Ints  # in the training rows
    intercepts: Intercepts
    widening: float
    between: Floats  # the part of the coefficients' covariance that comes from the means of the groups
    doubt: float  # what limits add to the square of the spread
    axis: Axis | None

    @classmethod
    def of(
        cls,
        position: int,
        labels: list[str],
        of_row: Ints,
        intercepts: Intercepts,
        covariance: Floats,
        axis: Axis | None,
    ) -> "Groups":
        n_groups = len(labels)
        square = intercepts.spread**2
        of_means = square + 1 / intercepts.information
        meat = intercepts.pulls.T @ (intercepts.pulls * of_means[:, None])
        df = max(n_groups - np.trace(covariance @ meat), _FEWEST_DF)
        widening = float(n_groups / df * (special.stdtrit(df, 0.975) / special.ndtri(0.975)) ** 2)

        # A spread that is estimated near 0 is not known to be so small, however many groups there are.
        typical = np.mean(of_means**-2) ** -0.5
        doubt = (widening - 1) * typical + np.hypot(square, typical * np.sqrt(2 / n_groups)) - square
        return cls(position, labels, of_row, intercepts, widening, covariance @ meat @ covariance, float(doubt), axis)

    @property
    def shrinkage(self) -> Floats:
        """The share of the way by which each group is drawn to the population."""
        return 1 / (1 + self.intercepts.spread**2 * self.intercepts.information)

    def find(self, table: Table, position: int, meaning: Meaning) -> Ints:
        """Each row's group. Those that were not in the fit each have a negative number."""
        codes, labels = table.codes(position)
        if self.axis is not None:
            group = self.axis.find(table, meaning)
        else:
            by_label = pd.Index(self.labels).get_indexer(labels)
            if (by_label < 0).any():
                _warn_of_lookalikes(self.labels, [labels[i] for i in np.flatnonzero(by_label < 0)])
            group = by_label[codes]
        return np.where(group < 0, -1 - codes, group)

    def effects(self, index: Ints) -> Effects:
        """A group that was not in the fit has 0, give or take the spread."""
        own = self.intercepts
        is_seen = index >= 0
        index = index.clip(min=0)
        of_seen = own.variance + self.shrinkage**2 * self.doubt
        variance = np.where(is_seen, of_seen[index], own.spread**2 + self.doubt)
        return Effects(own.modes[index] * is_seen, variance, own.slopes[index] * is_seen[:, None])


def _warn_of_lookalikes(seen: list[str], unseen: list[str]) -> None:
    def bare(label: str) -> str:
        return label.strip().casefold().removesuffix(".0").lstrip("0")

    spellings = {bare(label): label for label in seen}
    if alike := [label for label in unseen if bare(label) in spellings]:
        warn(
            f"The group {alike[0]!r} was not seen in fit, so it gets the population's rate. If it is "
            f"{spellings[bare(alike[0])]!r}, write it and any others as they were then."
        )
