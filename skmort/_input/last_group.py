"""Whether the last age of a table means that age and over, where the user did not say.

Its rate and its exposure can each show that plainly. Between the two plain readings lies a band of doubt that is
wider than any small change of the data, so the reading never flips in silence.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import special

from skmort._core.cells import AS_GOOD_AS_OPEN, Rate, m_from_q
from skmort._core.single_ages import log_years_lived
from skmort._core.survival import OLD_AGE_SLOPES
from skmort._core.typing import Floats

VERY_OLD = 96  # rates rise so slowly from here on that an open group is much like a single age
PLAIN = 3.0  # standard errors by which a reading must be wrong to be ruled out
_DOUBTFUL = 2.5
_WITHIN_CHANCE = 1.25
_RISE_TO_THE_NEXT_GROUP = 1.35  # the mean rate between the middles of two five-year groups, over the younger one's


class LastGroup(Enum):
    OPEN = "plainly open"
    CLOSED = "plainly closed"
    UNCLEAR = "the data fit both"
    UNTOLD = "the data do not speak against the custom"


@dataclass(frozen=True)
class Curve:
    """One rate for each distinct age, in order."""

    start: Floats
    rate: Floats
    exposure: Floats | None = None  # up to a factor, unless it `counts_people`
    kind: Rate = Rate.CENTRAL
    counts_people: bool = True


def read_last_group(curve: Curve, width: Floats, plain: float = PLAIN) -> LastGroup:
    """`width` has the last group as closed."""
    if curve.kind is Rate.WHOLE_GROUP:  # all die in an open group, and among many people only there
        among_many = curve.exposure is None or curve.exposure[-1] >= 30
        return LastGroup.OPEN if curve.rate[-1] == 1 and among_many else LastGroup.CLOSED
    is_single = width[-1] == 1
    if curve.start[-1] >= AS_GOOD_AS_OPEN:
        return LastGroup.UNTOLD
    if curve.start[-1] < 60 or len(curve.start) < (6 if is_single else 4) or np.ptp(curve.rate[-4:-1]) == 0:
        return _shown_by_lifetime(curve.start[-1], curve.rate[-1])
    signs = {_shown_by_rate(curve, width, plain)}
    if is_single and curve.start[-1] < VERY_OLD:
        signs.add(_shown_by_exposure(curve))
    if len(readings := signs & {LastGroup.OPEN, LastGroup.CLOSED}) == 1:
        return readings.pop()
    if signs != {LastGroup.UNTOLD}:
        return LastGroup.UNCLEAR
    return LastGroup.CLOSED if is_single and curve.start[-1] < VERY_OLD else LastGroup.UNTOLD


def _shown_by_lifetime(age: float, rate: float) -> LastGroup:
    """Were the group open, its members would live 1 / rate years."""
    longest = np.interp(age, [0, 65, 80, 100], [100, 35, 18, 6])
    if rate * longest >= 1:
        return LastGroup.UNTOLD
    return LastGroup.UNCLEAR if rate * longest > 2 / 3 else LastGroup.CLOSED


def _shown_by_exposure(curve: Curve) -> LastGroup:
    """After single ages, an open group has several times the people of the age before it, and a closed one fewer."""
    exposure = curve.exposure
    if exposure is None or np.ptp(exposure[-4:]) == 0:
        return LastGroup.UNTOLD
    if exposure[-1] < 1.15 * exposure[-2]:
        return LastGroup.CLOSED
    are_many = not curve.counts_people or exposure[-2] >= 10
    return LastGroup.OPEN if are_many and exposure[-1] > 1.7 * exposure[-3:-1].mean() else LastGroup.UNCLEAR


def _shown_by_rate(curve: Curve, width: Floats, plain: float) -> LastGroup:
    """A closed group lies on the curve of the ages before it. An open one lies higher, at 1 / life expectancy."""
    age = curve.start[-1]
    usually_open = width[-1] > 1 and _usually_ends_open(curve)
    is_made_up = curve.exposure is not None and np.ptp(curve.exposure[-4:]) == 0
    usually_closed = width[-1] == 1 and (age % 5 != 0 or is_made_up)  # open groups start at round ages
    if (distances := _distances(curve, width)) is None:
        cannot_matter = curve.rate[-1] > 0.5
        return LastGroup.UNTOLD if usually_open or usually_closed or cannot_matter else LastGroup.UNCLEAR
    above_closed, below_open = distances
    if above_closed > max(plain, 2 * below_open):
        return LastGroup.OPEN
    if below_open > max(plain if age < VERY_OLD else _DOUBTFUL, 2 * abs(above_closed)):
        return LastGroup.CLOSED
    if usually_open and below_open < max(_WITHIN_CHANCE, above_closed / 2):
        return LastGroup.UNTOLD
    if usually_closed and above_closed < max(_DOUBTFUL, below_open):
        return LastGroup.UNTOLD
    return LastGroup.UNCLEAR


def _usually_ends_open(grouped: Curve) -> bool:
    """Groups that reach 85 nearly always do. So do those from birth, unless the last has the few of a closed group."""
    if grouped.start[-1] >= 85:
        return True
    if grouped.exposure is None or grouped.start[-1] < 75:
        return bool(grouped.start[0] < 5)
    return bool(grouped.exposure[-1] > 0.85 * grouped.exposure[-2])


def seems_cut_out(grouped: Curve, width: Floats) -> bool:
    """Whether a table without the young ends in as few people as a closed group has, and its rate does not object."""
    age = grouped.start[-1]
    if grouped.start[0] < 5 or len(width) < 4 or grouped.exposure is None or not 85 <= age < VERY_OLD - 1:
        return False
    rate = grouped.rate[-2] if grouped.kind is Rate.CENTRAL else m_from_q(grouped.rate[-2])
    survival = np.exp(-_RISE_TO_THE_NEXT_GROUP * rate * width[-1])
    # The older the group, the less an open one exceeds a closed one, so the further it must fall short to tell.
    margin = np.interp(age, [85, 90], [1, 0.85])
    if grouped.exposure[-1] >= margin * survival * grouped.exposure[-2]:
        return False
    distances = _distances(grouped, width)
    return distances is None or distances[0] < _WITHIN_CHANCE


def _distances(curve: Curve, width: Floats) -> tuple[float, float] | None:
    """In standard errors: how far the last log rate lies above a closed group's, and below an open one's."""
    start, is_grouped = curve.start, width[-1] > 1
    rate = curve.rate if curve.kind is Rate.CENTRAL else m_from_q(curve.rate)
    reach = 3 * width[-1] if is_grouped else 12
    before = np.flatnonzero((start >= start[-1] - reach) & (rate > 0) & (rate < 1) & (start < start[-1]))
    if len(before) < 3 or rate[-1] == 0:
        return None

    middle = start + (width - 1) / 2
    age, log_odds = middle[before] - middle[-1], special.logit(rate[before])
    centred = age - age.mean()
    slope = centred @ log_odds / (centred @ centred)
    level = log_odds.mean() - slope * age.mean()
    if level < 0.11 * (middle[-1] - 125):  # too low for all causes together, so it tells no life expectancy
        return None
    later = special.log_expit(level + np.clip(slope, *OLD_AGE_SLOPES) * (start[-1] + np.arange(80) - middle[-1]))
    if_closed, if_open = special.log_expit(level), -np.logaddexp.reduce(log_years_lived(later))

    residuals = log_odds - level - slope * age
    scatter = residuals @ residuals / (len(before) - 2)
    if curve.exposure is not None and curve.counts_people:
        scatter = max(scatter, 1 / (rate[-1] * curve.exposure[-1]))
    elif is_grouped:  # three rows can line up by chance; the younger ones show the noise too
        adults = np.log(rate[:-1][(start[:-1] >= start[-1] - 8 * width[-1]) & (rate[:-1] > 0)])
        scatter = max(scatter, np.mean(np.diff(adults, 2) ** 2) / 6)
    of_the_line = 1 / len(age) + age.mean() ** 2 / (centred @ centred)
    bend_of_real_curves = 0.06 if is_grouped else 0.05
    error = np.sqrt(scatter * (1 + of_the_line) + bend_of_real_curves**2)
    return (np.log(rate[-1]) - if_closed) / error, (if_open - np.log(rate[-1])) / error
