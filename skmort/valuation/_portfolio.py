"""Add up the payments of members by group, a block at a time, on the predicted rates and on paths."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import collect_warnings, warn
from skmort._core.noise import quotient
from skmort._core.survival import END_OF_LIFE
from skmort._core.typing import Floats, Ints
from skmort.valuation._cohorts import Cohorts
from skmort.valuation._expected import Life, add_by_group, add_expected, expected_by_year
from skmort.valuation._lifetimes import add_simulated
from skmort.valuation._lives import Lives
from skmort.valuation._payments import Benefit, Leg, Terms

_VALUES_AT_ONCE = 25_000_000
_PAYMENTS_IN_A_BLOCK = 500_000


@dataclass(frozen=True)
class Basis:
    """How the model is asked."""

    kind: str
    closing: str
    level: float | None
    n_paths: int
    lifetimes: bool
    random: Any


@dataclass(frozen=True)
class Block:
    members: Ints  # positions in the batch
    lives: list[Ints]  # the members' and any spouses' positions among the cohorts' lives
    n_years: int
    legs: list[Leg]


@dataclass(frozen=True)
class Portfolio:
    lives: Lives
    benefit: Benefit
    terms: Terms
    basis: Basis

    def totals(self, group: Ints, by_year: bool) -> list[tuple[Ints, Floats]]:
        """Some groups at a time, each with an array (group, year or all years, column).

        The columns are the expected total and, given a level, its limits.
        """
        n_paths = 1 if self.basis.level is None else self.basis.n_paths
        most_groups = max(_VALUES_AT_ONCE // (n_paths * (END_OF_LIFE if by_year else 1)), 1)
        results, notices = [], []
        for members in self._batches(group, most_groups):
            own, groups = pd.factorize(group[members])
            totals, raised = collect_warnings(self._add_up, members, own, by_year)
            results.append((groups, totals))
            notices += raised
        for notice in dict.fromkeys(notices):
            warn(*notice)
        return results

    def _batches(self, group: Ints, most_groups: int) -> Iterator[Ints]:
        """Whole groups, as many as memory allows. Like members come together, so that they share their rates."""
        view, spouse = self.lives.view, self.lives.spouse
        keys = np.floor(view.age), view.periods.start, view.population
        order = np.lexsort([*(key[spouse] for key in keys), *(key[: len(spouse)] for key in keys)])
        batch = pd.factorize(group[order])[0] // most_groups
        return (order[batch == number] for number in range(batch.max() + 1))

    def _add_up(self, members: Ints, group: Ints, by_year: bool) -> Floats:
        terms, basis = self.terms.take(members), self.basis
        chosen = np.append(members, self.lives.spouse[members]) if terms.has_spouse.any() else members
        cohorts = Cohorts(self.lives, chosen, basis.kind, basis.closing, np.max(terms.deferral + terms.term))
        n_years = terms.n_years(cohorts.years_left.max())
        shape = (group.max() + 1, n_years if by_year else 1)
        expected = self._expected(members, group, cohorts, shape)[..., None]
        if basis.level is None:
            return expected

        random = np.random.default_rng(basis.random.randint(2**31, size=4)) if basis.lifetimes else None
        on_paths = partial(self._on_paths, members, group, cohorts, shape)
        paths = [on_paths(own, random) for own in cohorts.paths(basis.n_paths, basis.random, n_years)]
        tails = [(1 - basis.level) / 2, (1 + basis.level) / 2]
        limits = np.moveaxis(np.quantile(_joined(paths), tails, axis=-1, overwrite_input=True), 0, -1)
        if not basis.lifetimes:
            # The paths are those of nearby cohorts, so the limits move as far as the lives' own rates move the total.
            limits *= quotient(expected, on_paths(cohorts.predicted_as_a_path(n_years), None), 1.0)
        return np.concatenate([expected, np.maximum(limits, 0)], axis=-1)

    def _expected(self, members: Ints, group: Ints, cohorts: Cohorts, shape: tuple[int, int]) -> Floats:
        totals = np.zeros(shape)
        for block in self._blocks(members, cohorts):
            lives = [cohorts.predicted(own, block.n_years) for own in block.lives]
            yearly = np.zeros((len(block.members), block.n_years))
            for leg in block.legs:
                yearly[:, : leg.values.shape[-1]] += expected_by_year(leg, lives)
            values = yearly if shape[1] > 1 else yearly.sum(axis=1, keepdims=True)
            add_by_group(totals[:, : values.shape[1]], values, group[block.members])
        return np.maximum(totals, 0)  # legs that cancel may round to less

    def _on_paths(
        self,
        members: Ints,
        group: Ints,
        cohorts: Cohorts,
        shape: tuple[int, int],
        survivors: Floats,
        random: np.random.Generator | None,
    ) -> Floats:
        """With `random`, the dates of death are drawn too."""
        totals = np.full((*shape, survivors.shape[-1]), 0.0)  # `zeros` would be paged in twice
        for block in self._blocks(members, cohorts):
            lives = [Life(survivors, cohorts.on_paths[own], cohorts.fraction[own]) for own in block.lives]
            if random is None:
                add_expected(totals, group[block.members], block.legs, lives)
            else:
                corrections = [cohorts.corrections(own, block.n_years) for own in block.lives]
                add_simulated(totals, group[block.members], block.legs, lives, corrections, random)
        return totals

    def _blocks(self, members: Ints, cohorts: Cohorts) -> Iterator[Block]:
        size = max(_PAYMENTS_IN_A_BLOCK // (max(self.terms.frequency, 12) * cohorts.years_left.max()), 1)
        for first in range(0, len(members), size):
            own = np.arange(first, min(first + size, len(members)))
            lives = [own + start for start in range(0, len(cohorts.fraction), len(members))]
            terms = self.terms.take(members[own])
            years_left = max(min(cohorts.years_left[life].max(), cohorts.years_alive([life])) for life in lives)
            n_years = terms.n_years(years_left)
            legs = [leg for leg in self.benefit(terms, n_years) if leg.size.any() and leg.values.any()]
            # Two lives are both alive for fewer years, and their legs cost the most.
            joint = cohorts.years_alive(lives)
            legs = [replace(leg, values=leg.values[..., :joint]) if len(leg.alive) == 2 else leg for leg in legs]
            yield Block(own, lives, n_years, legs)


def _joined(paths: list[Floats]) -> Floats:
    return paths[0] if len(paths) == 1 else np.concatenate(paths, axis=-1)
