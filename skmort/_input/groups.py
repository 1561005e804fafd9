"""Decide which age groups some rates describe, where the user did not say.

A plain reading is taken in silence. Where two are possible, the result carries a doubt that names `age_width`.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import special

from skmort._core.cells import OLDEST_AGE, AgeGroups, Rate
from skmort._core.messages import listing
from skmort._core.noise import quotient
from skmort._core.survival import OLD_AGE_SLOPES, years_beyond
from skmort._core.typing import Floats, Ints
from skmort._input.target import Target

_VERY_OLD = 96  # rates rise so slowly from here on that an open group is much like a single age
_NEGLIGIBLE = 0.02  # years of life expectancy
_DECISIVE = 2.0  # log odds


class Spacing(Enum):
    SINGLE = "single ages, perhaps with some missing"
    ABRIDGED = "0, 1, 5, 10 and so on, perhaps with some missing"
    EVEN = "groups that never narrow, or ages picked at even steps"
    UNEVEN = "uneven groups, or groups with some missing"


class LastGroup(Enum):
    OPEN = "open"
    CLOSED = "closed"
    UNCLEAR = "the data fit both"
    UNTOLD = "the data are too few, or made up, or it cannot matter"


@dataclass(frozen=True)
class Curve:
    """One rate for each distinct age, in order. `exposure` is None unless it counts people."""

    start: Floats
    rate: Floats
    exposure: Floats | None = None
    kind: Rate = Rate.CENTRAL


def pool_by_age(ages: Floats, position: Ints, target: Target, kind: Rate) -> Curve:
    """Add up rows by their `position` in `ages`."""
    deaths, weight, exposure = (
        np.bincount(position, values, len(ages)).astype(float)
        for values in (target.rate * target.weighted_exposure, target.weighted_exposure, target.exposure)
    )
    return Curve(ages, quotient(deaths, weight), exposure if target.noise.is_known else None, kind)


def spacing_of(start: Floats) -> Spacing:
    gaps = np.diff(start)
    if not len(gaps) or gaps[-1] <= 1 or np.mean(gaps <= 1) > 0.7 or (gaps != np.round(gaps)).any():
        return Spacing.SINGLE
    if 1 in start and (start[start >= 5] % 5 == 0).all() and (start >= 5).sum() >= 2:
        return Spacing.ABRIDGED
    return Spacing.EVEN if _never_narrows(start) else Spacing.UNEVEN


def _never_narrows(start: Floats) -> bool:
    """Published groups widen with age, if at all, and end in a run of one width. A missing row breaks that."""
    gaps = np.diff(start)
    return bool((np.diff(gaps) >= 0).all() and (start[-1] <= 15 or (len(gaps) > 1 and gaps[-1] == gaps[-2])))


def last_width(start: Floats) -> float:
    """The width of the last group if it is closed: like that of the one before."""
    if spacing_of(start) is Spacing.SINGLE:
        return 1.0
    return 5.0 if start[-1] == 5 else float(start[-1] - start[-2])


def joined_groups(curve: Curve, stated: Floats) -> tuple[AgeGroups, LastGroup]:
    """Let each group whose width is not `stated` reach to the next. The last is closed unless found to be open."""
    start, gaps = curve.start, np.diff(curve.start)
    width = np.where(np.isnan(stated), np.append(gaps, last_width(start)), stated)
    if np.isnan(stated[-1]):
        last = _judge_last_group(curve, width)
    else:
        last = LastGroup.OPEN if np.isinf(stated[-1]) else LastGroup.CLOSED
    width[-1] = np.inf if last is LastGroup.OPEN else width[-1]
    doubt = _missing_rows(curve, width) if np.isnan(stated[:-1][gaps > 1]).any() else ""
    return AgeGroups(start, width, not np.isnan(stated).all(), doubt), last


def settle_groups(curve: Curve, stated: Floats, even_steps_are_groups: bool = True) -> AgeGroups:
    """The groups that a model is fitted to, from the widths that are `stated` (not NaN) and the rest of the curve."""
    start, spacing = curve.start, spacing_of(curve.start)
    if not np.isnan(stated).any():
        return AgeGroups(start, stated)
    is_grouped = spacing is Spacing.ABRIDGED or (spacing is Spacing.EVEN and even_steps_are_groups)
    if not is_grouped:
        # Single ages. Whether the last is open can be told only if it follows on from the one before.
        known = np.append(np.where(np.isnan(stated[:-1]), 1.0, stated[:-1]), stated[-1])
        if spacing is not Spacing.SINGLE or (start[-1] >= _VERY_OLD and curve.kind is not Rate.WHOLE_GROUP):
            known[-1] = 1.0 if np.isnan(known[-1]) else known[-1]
        return AgeGroups(start, joined_groups(curve, known)[0].width, not np.isnan(stated).all())
    groups, last = joined_groups(curve, stated)
    width = groups.width
    if spacing is Spacing.ABRIDGED and not _never_narrows(start):  # rows are missing: leave their holes empty
        usual = np.where(start >= 5, np.diff(start[start >= 5]).min(), np.where(start == 1, 4, 1))
        if np.mean(np.diff(start) == usual[:-1]) >= 0.5:
            width = np.where(np.isnan(stated) & np.isfinite(width), np.minimum(width, usual), width)
    doubt = groups.doubt or (unclear_end(start[-1], "closed") if last is LastGroup.UNCLEAR else "")
    return AgeGroups(start, width, groups.stated, doubt)


def unclear_end(age: float, reading: str) -> str:
    return (
        f"The rates do not show whether the last age, {age:g}, means {age:g} and over. It is taken as {reading}. "
        "Settle it with `age_width`, which is inf for an open group."
    )


def _missing_rows(curve: Curve, width: Floats) -> str:
    """Why some group may have swallowed a missing neighbour, or nothing."""
    start = curve.start
    suspects = np.zeros(len(start), dtype=bool)
    if not _never_narrows(start):
        gaps = np.diff(start)
        suspects[:-1] = gaps > np.append(np.minimum.accumulate(gaps[::-1])[::-1][1:], gaps[-2:][0] * (len(gaps) > 1))
    if start[0] == 0 and width[0] >= 5 and len(start) > 2:
        # Infants alone are far fewer than a group of young children, and die at a far higher rate.
        if curve.exposure is not None and np.ptp(curve.exposure) > 0:
            suspects[0] |= curve.exposure[0] / width[0] < 0.35 * curve.exposure[1] / width[1]
        else:
            suspects[0] |= curve.rate[0] > 25 * curve.rate[1] > 0
    if not suspects.any():
        return ""
    spans = listing(f"{a:g}-{a + n - 1:g}" for a, n in zip(start[suspects], width[suspects], strict=True))
    return (
        f"Each age is taken to reach to the next, so one rate stands for all of {spans}. If rows are missing there, "
        "the table is wrong: fill them in. If not, say so with `age_width`."
    )


def _judge_last_group(curve: Curve, width: Floats) -> LastGroup:
    start, rate, is_grouped = curve.start, curve.rate, width[-1] > 1
    if curve.kind is Rate.WHOLE_GROUP:  # all die in an open group, and among many people only there
        among_many = curve.exposure is None or curve.exposure[-1] >= 30
        return LastGroup.OPEN if rate[-1] == 1 and among_many else LastGroup.CLOSED
    by_custom = LastGroup.OPEN if is_grouped else LastGroup.UNTOLD
    if len(start) < (4 if is_grouped else 6) or np.ptp(rate[-4:-1]) == 0:
        return by_custom
    if start[-1] < 60:  # an open group of the young would still have the deaths of the old in it
        if rate[-1] * (150 - start[-1]) < 1:
            return LastGroup.CLOSED
        return by_custom
    rate = rate if curve.kind is Rate.CENTRAL else rate / (1 - rate / 2)
    evidence = _evidence_of_rates(start, width, rate, curve.exposure)
    if start[-1] >= _VERY_OLD:
        is_closed = evidence < -2 * _DECISIVE and not is_grouped and _closing_matters(start, width, rate)
        return LastGroup.CLOSED if is_closed else by_custom
    if is_grouped:  # tables in groups usually end in an open one, and abridged ones nearly always
        evidence += 2.5 if start[0] >= 5 else 6 if start[-1] >= 85 else 4
        evidence += _evidence_of_longevity(start[-1], rate[-1], curve.exposure)
        if start[-1] < 85:  # later, an open group is too little larger than a closed one
            evidence += _evidence_of_group_size(width[-2:], rate[-2], curve.exposure)
    else:  # open groups start at round ages
        evidence += _evidence_of_exposure(curve.exposure) - (0 if start[-1] % 5 == 0 else 3)
        if 0 <= evidence < _DECISIVE + 1:  # too little to overrule a model's single ages, or to doubt a table's end
            return LastGroup.UNTOLD
    if abs(evidence) < _DECISIVE:
        return LastGroup.UNCLEAR
    return LastGroup.OPEN if evidence > 0 else LastGroup.CLOSED


def _closing_matters(start: Floats, width: Floats, rate: Floats) -> bool:
    """Whether life expectancy at 65, or at the first age after it, depends on whether the last group is open."""
    old = start >= 65
    groups, m = AgeGroups(start[old], width[old]), rate[old]
    held, rising = (years_beyond(groups, m, closing) for closing in ("constant", "kannisto"))
    return bool(np.exp(-m @ groups.width) * (held - rising) > _NEGLIGIBLE)


def _evidence_of_rates(start: Floats, width: Floats, rate: Floats, exposure: Floats | None) -> float:
    """The log odds that the last group is open.

    A closed group lies on the curve of the ages before it. An open one lies higher, at 1 / life expectancy.
    """
    middle, is_grouped = start + (width - 1) / 2, width[-1] > 1
    if exposure is not None:
        rate = np.where(rate > 0, rate, quotient(np.full(len(rate), 0.5), exposure))
    before = np.flatnonzero((start >= start[-1] - (3 * width[-1] if is_grouped else 12)) & (rate > 0))[:-1]
    if len(before) < 3 or not rate[-1] > 0 or rate[before].max() >= 1:
        return 0.0
    age, log_odds = middle[before] - middle[-1], special.logit(rate[before])
    mean_age, mean = age.sum() / len(age), log_odds.sum() / len(age)
    centred = age - mean_age
    slope = centred @ log_odds / (centred @ centred)
    level, residuals = mean - slope * mean_age, log_odds - mean - slope * centred
    scatter = residuals @ residuals / (len(before) - 2)
    if is_grouped and (slope < 0.04 or scatter > 0.04):  # so few rows can be trusted only if they look like old age
        return 0.0
    slope = min(max(slope, OLD_AGE_SLOPES[0]), OLD_AGE_SLOPES[1])
    later = special.expit(level + slope * (np.arange(start[-1], max(start[-1], OLDEST_AGE) + 0.5) - middle[-1]))
    alive = np.cumprod((1 - later / 2) / (1 + later / 2))  # at the end of each year
    if_closed, if_open = special.log_expit(level), -np.log(0.5 + alive.sum() + alive[-1] * (1 / later[-1] - 0.5))

    # The last rate's own scatter, that of the line at its age, and the bend of real curves.
    if exposure is not None:
        scatter = max(scatter, 1 / (rate[-1] * exposure[-1]))
    elif is_grouped:  # three rows can line up by chance; the younger ones show the noise too
        adults = np.log(rate[:-1][(start[:-1] >= start[-1] - 8 * width[-1]) & (rate[:-1] > 0)])
        scatter = max(scatter, np.mean(np.diff(adults, 2) ** 2) / 6)
    variance = scatter * (1 + 1 / len(age) + mean_age**2 / (centred @ centred)) + (0.06 if is_grouped else 0.05) ** 2
    observed = np.log(rate[-1])
    if is_grouped and observed < if_closed - 2.5 * np.sqrt(variance):  # too low for either, so merely a poor figure
        return 0.0
    return float((observed - if_closed) ** 2 - (observed - if_open) ** 2) / (2 * variance)


def _evidence_of_longevity(age: float, rate: float, exposure: Floats | None) -> float:
    """Were the group open, its members would live 1 / rate years. No population has come near 14 years at 80."""
    deaths = np.inf if exposure is None else rate * exposure[-1]
    longest = 14 * np.exp(-0.06 * (age - 80)) * (1 + 2 / np.sqrt(max(deaths, 1)))
    return -4.0 if 0 < rate * longest < 1 else 0.0


def _evidence_of_group_size(widths: Floats, rate_before: float, exposure: Floats | None) -> float:
    """A closed group has the survivors of the one before, give or take the sizes of cohorts. An open one has more."""
    if exposure is None or exposure[-2:].min() < 30 or np.ptp(exposure[-3:]) == 0 or rate_before == 0:
        return 0.0
    hazards = widths * rate_before * np.array([1, np.exp(0.1 * widths.mean())])
    lived = widths * -np.expm1(-hazards) / hazards
    if_closed = np.log(lived[1] / lived[0]) - hazards[0] - 0.1  # older cohorts tend to be smaller
    more = -0.7 * np.log(-np.expm1(-hazards[1]))
    observed = np.log(exposure[-1] / exposure[-2]) - if_closed
    return float(np.clip((observed - more / 2) * more / 0.2**2, -5, 5))


def _evidence_of_exposure(exposure: Floats | None) -> float:
    """After single ages, an open group has several times the people of the age before it, and a closed one fewer."""
    if exposure is None or exposure[-2] < 30 or np.ptp(exposure[-4:]) == 0:
        return 0.0
    return 5.0 if exposure[-1] > 1.7 * exposure[-3:-1].mean() else -5.0 if exposure[-1] < 1.1 * exposure[-2] else 0.0


def groups_of_rows(
    start: Floats, stated: Floats, target: Target, rate: Rate, even_steps_are_groups: bool = True
) -> AgeGroups | None:
    """`settle_groups` for rows that may repeat an age; None if one age starts groups of different widths."""
    ages, position = np.unique(start, return_inverse=True)
    widths = np.empty(len(ages))
    widths[position] = stated
    if not np.array_equal(widths[position], stated, equal_nan=True):
        return None
    return settle_groups(pool_by_age(ages, position, target, rate), widths, even_steps_are_groups)
