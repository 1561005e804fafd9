"""The single ages inside age groups: who they are, how many live in each, and their rates."""

import numpy as np
from scipy import special

from skmort._core.cells import OLDEST_AGE, AgeGroups, members_of_open_group
from skmort._core.typing import Bools, Floats, Ints

_SMOOTHING_ROUNDS = 4  # more would only amplify the noise of crude rates
_MOST_ROUNDS = 30
_GROWN_UP = 15


def members_of(groups: AgeGroups) -> tuple[Ints, Floats]:
    """The single ages of some groups, in order: each one's group, and its age."""
    to_the_oldest = np.maximum(np.floor(OLDEST_AGE + 1 - groups.start), 1)
    count = np.where(groups.is_open, to_the_oldest, groups.width).astype(np.intp)
    group = np.repeat(np.arange(len(groups)), count)
    return group, groups.start[group] + np.arange(len(group)) - (np.cumsum(count) - count)[group]


def mean_over_deaths(values: Floats, group: Ints, ages: Floats) -> Floats:
    """From the `members_of` some groups, on the last axis, to those groups. The deaths are a typical table's."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    if len(starts) == len(group):
        return values
    typical_ages, people, _ = members_of_open_group(0)
    deaths = np.interp(ages, typical_ages[:-1], -np.diff(people))
    return np.add.reduceat(values * deaths, starts, axis=-1) / np.add.reduceat(deaths, starts)


def log_years_lived(log_rate: Floats) -> Floats:
    """At each single age on the last axis, by each who enters the first."""
    hazard = np.exp(np.clip(log_rate, -50, 3))
    return hazard - np.cumsum(hazard, axis=-1) + np.log(-np.expm1(-hazard) / hazard)


def log_shares(group: Ints, log_rate: Floats, log_size: Floats | float = 0.0) -> Floats:
    """Each member's share of its group's exposure: that of its survivors, times the size of its cohort."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    if len(starts) == len(group):
        return np.zeros(log_rate.shape)
    lived = log_years_lived(log_rate) + log_size
    return lived - np.logaddexp.reduceat(lived, starts, axis=-1)[..., group]


def leverages(group: Ints, log_rate: Floats, shares: Floats) -> Floats:
    """The slope of each group's log rate in its members', given the logs of their `shares`.

    It is a member's share of the deaths, less what a higher rate takes from the older and frailer members.
    """
    starts, hazard = np.flatnonzero(np.diff(group, prepend=-1)), np.exp(np.clip(log_rate, -50, 3))
    of_deaths = np.exp(log_rate + shares - np.logaddexp.reduceat(log_rate + shares, starts, axis=-1)[..., group])
    surplus = of_deaths - np.exp(shares)  # adds up to 0 in each group, so one running sum serves them all
    return of_deaths + hazard * (np.cumsum(surplus, axis=-1) - surplus / 2) * (np.bincount(group)[group] > 1)


def split(groups: AgeGroups, m: Floats, guides: Bools | None = None) -> Floats:
    """From central rates (table, group) to those of `members_of(groups)`, whose survivors have each group's rate.

    The ratio to a typical table runs in a broken line through the groups, so that the fall after birth and the
    levelling at the oldest ages need no neighbour to show them. Only the `guides` shape that line.
    """
    group, ages = members_of(groups)
    if len(group) == len(groups):
        return m
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    guides = np.ones(len(groups), dtype=bool) if guides is None else guides
    wanted = np.log(_without_zeros(m))
    log_rate = np.tile(np.log(_typical_rate(ages)), (len(m), 1))
    of_deaths = np.exp(log_rate[0] + log_shares(group, log_rate[0]))
    knots = (np.bincount(group, of_deaths * ages) / np.bincount(group, of_deaths))[guides]
    line = np.array([np.interp(ages, knots, unit) for unit in np.eye(len(knots))])
    if ages[0] >= _GROWN_UP and len(knots) > 1:  # from there the ratio bends so little that its line goes on
        before = np.clip((knots[0] - ages) / (knots[1] - knots[0]), 0, 1)
        line[:2] += [before, -before]

    for done in range(_MOST_ROUNDS):
        shares = log_shares(group, log_rate)
        miss = wanted - np.logaddexp.reduceat(log_rate + shares, starts, axis=-1)
        if np.abs(miss).max() < 1e-11:
            break
        leverage = np.add.reduceat(leverages(group, log_rate, shares), starts, axis=-1)
        step = miss / np.clip(leverage, 0.2, 1)
        log_rate += step[:, guides] @ line if done < _SMOOTHING_ROUNDS else step[:, group]
    return np.where(m[:, group] > 0, np.exp(log_rate), 0)


def _typical_rate(ages: Floats) -> Floats:
    childhood = np.where(ages < 1, 0.004, 3e-4 / np.maximum(ages, 1) ** 0.8)
    accidents = 2.5e-4 * special.expit((ages - 16) / 1.5)
    return childhood + accidents + special.expit(0.112 * (ages - 105))


def _without_zeros(m: Floats) -> Floats:
    """A group without deaths must not drag down its neighbours' shape, so it stands at the rate before it."""
    latest = np.maximum.accumulate(np.where(m > 0, np.arange(m.shape[1]), (m > 0).argmax(axis=1)[:, None]), axis=1)
    return np.maximum(np.take_along_axis(m, latest, axis=1), 1e-300)
