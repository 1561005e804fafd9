"""From a model to each life's chance of reaching its later birthdays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmort._core.cells import OLDEST_AGE, AgeGroups, q_from_m
from skmort._core.messages import listing
from skmort._core.noise import quotient
from skmort._core.survival import END_OF_LIFE, survival
from skmort._core.typing import Floats, Ints
from skmort._door.years import years_of
from skmort._input.meaning import Years
from skmort._input.table import first_rows, joint_codes
from skmort.life._answers import Tables
from skmort.life._requests import Request, make_requests
from skmort.valuation._expected import Life
from skmort.valuation._lives import Lives
from skmort.valuation._payments import TIE

_SURVIVORS_AT_ONCE = 25_000_000
_NO_CHANCE = 1e-14
_MARGIN = 7  # birthdays beyond the last year of payment, for the sums to reach into


@dataclass(frozen=True)
class Cohort:
    """A place in a request's table: a first age, and the time at which that and each later age is met."""

    request: int
    age: int
    times: Ints


class Cohorts:
    """The survivors of some lives, by birthday. Position 1 is the last birthday, and position 0 is never used.

    A year of age that straddles two calendar years has a mix of their rates. So a life lies between two cohorts whose
    birthdays are on 1 January. On paths it moves as a single such cohort does, which many lives share.

    Parameters
    ----------
    lives : Lives
    chosen : array
        The positions of the lives that are needed. The methods take positions among these.
    kind, closing : str
    horizon : float
        The years for which any payment can depend on them.
    """

    def __init__(self, lives: Lives, chosen: Ints, kind: str, closing: str, horizon: float) -> None:
        view, year_share = lives.view, lives.year_share[chosen]
        birthday = np.floor(view.age[chosen] + TIE)
        self.fraction: Floats = np.maximum(view.age[chosen] - birthday, 0)
        _check_youngest(lives, chosen, birthday)

        # By how many years each life's years of age begin after those of the cohort of its calendar year.
        lead = year_share - self.fraction if kind == "cohort" else year_share
        is_forecast = year_share.any() and years_of(view) is Years.FORECAST and not view.tied("year")
        if kind == "period" and not is_forecast:
            lead, year_share = np.zeros((2, len(chosen)))
        earlier = np.floor(lead + TIE)
        self._share = np.where(lead - earlier > TIE, lead - earlier, 0)
        # Only the rest of the present year of age is still to be lived.
        self._first_share = self._share / (1 - self.fraction) if kind == "cohort" else self._share
        leads = np.concatenate([earlier, earlier + (self._share > 0), np.round(year_share) * (lead > 0)])

        table = joint_codes([view.population[chosen], view.periods.start[chosen]])
        n_ages = np.ceil(horizon + self.fraction.max() - TIE)
        self._requests, places = _requests(lives, chosen, table, birthday, kind, closing, n_ages, int(leads.max()))
        life = np.tile(np.arange(len(chosen)), 3)
        codes = joint_codes([table[life], birthday[life], leads])
        self._earlier, self._later, on_paths = np.split(codes, 3)
        self._simulated, self.on_paths = np.unique(on_paths, return_inverse=True)
        self._cohorts = [
            self._place(places[table[life[row]]], birthday[life[row]], leads[row], kind) for row in first_rows(codes)
        ]
        self.years_left: Ints = np.array([len(own.times) for own in self._cohorts])[self._earlier]
        if (too_old := self.years_left == 0).any():
            raise ValueError(
                f"Nobody in the table lives to age {listing(np.unique(birthday[too_old]))} "
                f"({lives.name(chosen[too_old])})."
            )
        self._tables = Tables(view, self._requests)
        self._q = self._probabilities(self._tables.predicted(), self._cohorts, int(self.years_left.max()))[..., 0]
        self._alive = np.cumprod(1 - self._q, axis=1)

    def years_alive(self, statuses: list[Ints]) -> int:
        """For how long some lives, one from each list, have any chance worth counting of all being alive."""
        chance = np.prod([self._alive[np.unique(self._earlier[own])].max(axis=0) for own in statuses], axis=0)
        return int(np.sum(chance > _NO_CHANCE)) + 3

    def predicted(self, lives: Ints, n_years: int) -> Life:
        """With a curve for each of them."""
        earlier, later = self._q[self._earlier[lives], : n_years + 2], self._q[self._later[lives], : n_years + 2]
        q = earlier + (later - earlier) * self._share[lives, None]
        q[:, 0] = earlier[:, 0] + (later - earlier)[:, 0] * self._first_share[lives]
        return Life(_survivors(q[..., None], n_years), np.arange(len(lives)), self.fraction[lives])

    def paths(self, n_paths: int, random: Any, n_years: int) -> Iterator[Floats]:
        """Survivors by (cohort `on_paths`, birthday, path), as many paths at a time as memory allows."""
        size = sum(request.n_times * _n_single_ages(request) for request in self._requests)
        cohorts = [self._cohorts[number] for number in self._simulated]
        held: list[Floats] = []
        for closed in self._tables.paths(n_paths, random, size):
            held.append(_survivors(self._probabilities(closed, cohorts, n_years + 2), n_years))
            if sum(own.size for own in held) > _SURVIVORS_AT_ONCE:
                yield np.concatenate(held, axis=-1)
                held = []
        if held:
            yield np.concatenate(held, axis=-1)

    def predicted_as_a_path(self, n_years: int) -> Floats:
        return _survivors(self._q[self._simulated, : n_years + 2, None], n_years)

    def corrections(self, lives: Ints, n_years: int) -> Floats:
        """By (life, birthday): the predicted survivors over those of the life's cohort `on_paths`."""
        of_cohorts = self.predicted_as_a_path(n_years)[self.on_paths[lives]]
        return quotient(self.predicted(lives, n_years).survivors, of_cohorts)[..., 0]

    def _place(self, place: tuple[int, int], birthday: float, lead: float, kind: str) -> Cohort:
        number, period = place
        request = self._requests[number]
        first = int(birthday - request.groups.start[0])
        ahead = np.arange(max(_n_single_ages(request) - first, 0))
        if request.kind == "period":
            return Cohort(number, first, np.full(len(ahead), period))
        years = request.periods.middle[period] + np.maximum(lead + ahead * (kind == "cohort"), 0)
        return Cohort(number, first, np.searchsorted(request.years, years).clip(max=len(request.years) - 1))

    def _probabilities(self, closed: list[tuple[AgeGroups, Floats]], cohorts: list[Cohort], n_ages: int) -> Floats:
        """Of dying, by (cohort, year of age from the present one on, path)."""
        tables = [_to_the_end_of_life(request, *own) for request, own in zip(self._requests, closed, strict=True)]
        q = np.ones((len(cohorts), n_ages, len(tables[0])))
        for number, cohort in enumerate(cohorts):
            times = cohort.times[:n_ages]
            q[number, : len(times)] = tables[cohort.request][:, times, cohort.age + np.arange(len(times))].T
        return q


def _check_youngest(lives: Lives, chosen: Ints, birthday: Floats) -> None:
    codes, options = lives.view.fitted
    first_age = np.array([0 if own is None else own.groups.start[0] for own in options])[codes[chosen]]
    if not lives.view.is_curve and (too_young := birthday < first_age).any():
        raise ValueError(
            f"The model's ages start at {first_age[too_young][0]:g}, so it has no rates for age "
            f"{listing(np.unique(birthday[too_young]))} ({lives.name(chosen[too_young])}). Use one that reaches them."
        )


def _requests(
    lives: Lives, chosen: Ints, table: Ints, birthday: Floats, kind: str, closing: str, n_ages: float, lead: int
) -> tuple[list[Request], list[tuple[int, int]]]:
    """For each `table`, which is a population in a year: its request, and its position among that one's periods."""
    order = np.argsort(birthday, kind="stable")
    youngest = order[first_rows(table[order])]
    codes, options = lives.view.fitted
    last_start = np.array([np.inf if own is None else own.groups.start[-1] for own in options])
    first_ages = np.minimum(birthday[youngest], last_start[codes[chosen[youngest]]])  # older ones get the same closing
    requests = make_requests(lives.view, chosen[youngest], first_ages, kind, closing, in_single_ages=True)
    if kind == "cohort" or lead:
        requests = [_by_single_years(request, n_ages if kind == "cohort" else 1, lead) for request in requests]
    place = {row: (number, period) for number, own in enumerate(requests) for period, row in enumerate(own.rows)}
    return requests, [place[row] for row in chosen[youngest]]


def _by_single_years(request: Request, n_ages: float, lead: int) -> Request:
    """Lives of any age share a table, so all its cells are needed, in the years that the youngest may be paid in."""
    groups = request.groups
    last = groups.end[-1] - 1 if groups.ends else max(OLDEST_AGE, groups.start[-1])
    spans = zip(request.periods.middle[request.period], request.ages, strict=True)
    years = [year + np.arange(min(last - age + 1, max(n_ages, 1)) + lead) for year, age in spans]
    return replace(request, kind="cohort", cells=None, years=np.unique(np.concatenate(years)))


def _n_single_ages(request: Request) -> int:
    groups = request.groups
    return int((groups.end[-1] if groups.ends else END_OF_LIFE) - groups.start[0])


def _to_the_end_of_life(request: Request, groups: AgeGroups, m: Floats) -> Floats:
    """The probability of dying at each single age. The rate of the open group holds throughout it."""
    last, n_closed = q_from_m(m[..., -1:]), len(groups) - 1
    later = np.repeat(last, _n_single_ages(request) - n_closed, axis=-1)
    q = np.concatenate([survival(groups, m, request.sex)[0][..., :-1], later], axis=-1)
    q[..., -1] = 1
    return q


def _survivors(q: Floats, n_years: int) -> Floats:
    """The ages are on the second axis."""
    result = np.zeros((len(q), n_years + _MARGIN, *q.shape[2:]))
    result[:, :2] = 1
    np.cumprod(1 - q, axis=1, out=result[:, 2 : 2 + q.shape[1]])
    return result
