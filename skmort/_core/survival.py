"""From rates to survival and life expectancy, for age groups in order that join up. Ages are on the last axis."""

import numpy as np
from scipy import special

from skmort._core.cells import OLDEST_AGE, AgeGroups, Rate
from skmort._core.typing import Floats

# Andreev and Kingkade's a0 as a broken line in m0: (upper limits of m0, intercepts, slopes).
_FIRST_YEAR = {
    "female": ([0.01724, 0.06891], [0.14903, 0.04667, 0.31411], [-2.05527, 3.88089, 0.0]),
    "male": ([0.02300, 0.08307], [0.14929, 0.02832, 0.29915], [-1.99545, 3.26021, 0.0]),
}
CLOSING_YEARS = 15
UNCLOSED = "unclosed"  # in place of a closing, for a table that is not needed beyond its end
YOUNGEST_SAFE_END = 75  # a table that ends sooner leaves most of a life to its closing
YOUNGEST_SAFE_OPEN = 80  # the rate of an open group that starts sooner depends much on the ages of its people
END_OF_LIFE = 150  # the age that nobody reaches, where a sum over single ages must stop
OLD_AGE_SLOPES = (0.05, 0.2)  # the range in which the log-odds of dying rise with each year of old age


def usual_curvature(ages: Floats) -> Floats:
    """How sharply log rates usually bend at each age: hardly for adults, and a few hundred times as much in infancy."""
    return 0.006 + 1.5 / (1 + ages) ** 1.4


def _infant_share(m: Floats, sex: str | None) -> Floats:
    if sex is None:
        return (_infant_share(m, "female") + _infant_share(m, "male")) / 2
    limits, intercepts, slopes = _FIRST_YEAR[sex]
    piece = np.searchsorted(limits, m, side="right")
    return np.take(intercepts, piece) + np.take(slopes, piece) * m


def _lateness(groups: AgeGroups, m: Floats) -> Floats:
    """How many years after the middle of each closed group its deaths would fall on average, were they rare."""
    age, width = groups.start, groups.width
    # The log hazard's change with age: for children the usual one, for adults what the neighbours show.
    typical_age = np.where(age < 5, age + np.maximum(width - 5, 0) / 2, age)
    pace = np.interp(typical_age, [0, 1, 5, 10], [-0.85, -0.33, -0.05, 0.09]) * np.ones_like(m)
    if len(age) > 1:
        shown = np.gradient(np.log(np.maximum(m, 1e-12)), age + width / 2, axis=-1)
        pace = np.where(age < 10, pace, np.clip(shown, 0, 0.15))
    # Greville's n² pace / 12 is the first term of the mean of an exponential density, which stays inside the group.
    half = np.where(np.abs(pace) < 1e-6, 1e-6, pace) * width / 2
    lateness = np.where(width <= 10, width**2 * pace / 12, width / 2 * (1 / np.tanh(half) - 1 / half))
    if age[0] == 0 and width[0] > 5:
        # No one pace suits such a group. Deaths at the next group's rate are spread evenly, and the rest are infants'.
        spread = np.minimum(m[..., 1] / np.maximum(m[..., 0], 1e-12), 0.5) if len(age) > 1 else 0.25
        lateness[..., 0] = (1 - spread) * (0.5 - width[0] / 2)
    return lateness


def _cumulative_hazard(groups: AgeGroups, m: Floats, sex: str | None, lateness: Floats | float) -> Floats:
    """-log(1 - q) for closed groups with the central rate m."""
    # A single year: those who die live half of it, or a0. That would give q > 1 at m > 2, so what m has beyond 1 is
    # added as a constant hazard.
    low, share, width = np.minimum(m, 1), np.full(m.shape, 0.5), groups.width
    if groups.start[0] == 0:
        share[..., 0] = _infant_share(m[..., 0], sex)
    single = -np.log1p(-low / (1 + (1 - share) * low)) + (m - low)
    if (width == 1).all():
        return single
    # A wider group: Greville's correction for the change of the hazard within it. For very high rates it would have
    # those who die live less than no time, so they are given a fiftieth of the group at least.
    grouped = width * m * np.exp(lateness * np.minimum(m, np.where(np.less(lateness, 0), 0.2, 1)))
    least = np.log1p(0.98 * width * m) - np.log1p(-np.minimum(0.02 * width * m, 0.5))
    return np.where(width == 1, single, np.maximum(grouped, least))


def _lateness_if_needed(groups: AgeGroups, m: Floats) -> Floats | float:
    return 0.0 if (groups.width == 1).all() else _lateness(groups, m)


def _invert(groups: AgeGroups, q: Floats, sex: str | None) -> Floats:
    """The central rates of closed groups that `survival` turns into q, by bisection."""
    wanted, width = -np.log1p(-np.where(q < 1, q, 0)), groups.width
    if (width == 1).all() and groups.start[0] > 0:  # the single years of `_cumulative_hazard`, solved for m
        return np.where(q < 1, np.where(q < 2 / 3, q / (1 - q / 2), 1 + wanted - np.log(3)), 2.0)
    m = wanted / width
    for _ in range(1 if (width == 1).all() else 20):  # the lateness depends, weakly, on the answer
        low, high, lateness = np.zeros_like(wanted), 64 * wanted / width, _lateness_if_needed(groups, m)
        for _ in range(58):
            middle = (low + high) / 2
            above = _cumulative_hazard(groups, middle, sex, lateness) > wanted
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        previous, m = m, np.where(q < 1, high, 2 / width)  # if all die, they do so halfway on average
        if np.allclose(m, previous, rtol=1e-12, atol=0):
            break
    return m


def central_rates(groups: AgeGroups, values: Floats, rate: Rate, sex: str | None) -> Floats:
    """Any kind of rate as deaths per person-year. A probability is converted over the span that it covers."""
    if rate is Rate.CENTRAL:
        return values
    if rate is Rate.ONE_YEAR:
        # Only infants on their own die early in the year; in a wider group, the year's deaths are spread evenly.
        return _invert(AgeGroups.single(groups.start + (groups.width > 1)), values, sex)
    if not groups.is_open[-1]:
        return _invert(groups, values, sex)
    # All die in an open group, so its probability says nothing. Its rate is extrapolated from the younger ones.
    closed = groups.take(~groups.is_open)
    m = _invert(closed, values[..., :-1], sex)
    without_zeros = np.where(m > 0, m, np.maximum.accumulate(m, axis=-1))
    return np.concatenate([m, 1 / years_beyond(closed, without_zeros, "kannisto")[..., None]], axis=-1)


def lateness_in(groups: AgeGroups, m: Floats) -> Floats:
    """What `survival` takes from each group's neighbours; 0 for an open group."""
    closed, result = ~groups.is_open, np.zeros(m.shape)
    result[..., : closed.sum()] = _lateness_if_needed(groups.take(closed), m[..., : closed.sum()])
    return result


def survival(groups: AgeGroups, m: Floats, sex: str | None, lateness: Floats | None = None) -> tuple[Floats, Floats]:
    """For each group, the probability of dying in it and the years lived in it by each who enters."""
    q, closed = np.ones(m.shape), ~groups.is_open
    if n_closed := closed.sum():
        own, own_m = groups.take(closed), m[..., :n_closed]
        late = _lateness_if_needed(own, own_m) if lateness is None else lateness[..., :n_closed]
        q[..., :n_closed] = -np.expm1(-_cumulative_hazard(own, own_m, sex, late))
    return q, np.where(m > 0, q / np.where(m > 0, m, 1), groups.width)


def expectancy(q: Floats, lived: Floats, beyond: Floats | float = 0.0) -> Floats:
    """Life expectancy, from the top down so that it is defined even where nobody survives to an age.

    `beyond` is the life expectancy of those who outlive the last group.
    """
    result, later = np.empty_like(lived), beyond
    for i in range(q.shape[-1] - 1, -1, -1):
        later = result[..., i] = lived[..., i] + (1 - q[..., i]) * later
    return result


def closed_groups(groups: AgeGroups, closing: str) -> AgeGroups:
    """The groups of the table that `close` gives."""
    if groups.is_open[-1] or closing == UNCLOSED:
        return groups
    if closing == "constant" or groups.ends:
        return AgeGroups(groups.start, np.append(groups.width[:-1], np.inf))
    added = np.arange(groups.end[-1], max(groups.end[-1], OLDEST_AGE) + 0.5)
    return AgeGroups(np.append(groups.start, added), np.concatenate([groups.width, np.ones(len(added) - 1), [np.inf]]))


def close(groups: AgeGroups, m: Floats, closing: str) -> tuple[AgeGroups, Floats]:
    """Make a table end in an open group: by holding its last rate, or along Kannisto's logistic curve.

    The curve passes through the last rate, with the slope of the log-odds over the last `CLOSING_YEARS` of age.
    """
    whole = closed_groups(groups, closing)
    if closing != UNCLOSED and (m[..., -1] == 0).any():
        raise ValueError(
            f"The rate of the last group, at {groups.start[-1]:g}, is 0, so its members would live for ever. Merge the "
            "oldest groups, or graduate the rates with ParametricLawRegressor."
        )
    if len(whole) == len(groups):
        return whole, m
    middle, log_odds = groups.middle, special.logit(np.clip(m, 1e-12, 0.99))
    recent = (middle >= middle[-1] - CLOSING_YEARS) | (np.arange(len(groups)) >= len(groups) - 2)
    centred = middle[recent] - middle[recent].mean()
    slope = log_odds[..., recent] @ centred / (centred @ centred) if len(centred) > 1 else np.full(m.shape[:-1], 0.1)
    distance = whole.start[len(groups) :] - middle[-1]
    curve = special.expit(log_odds[..., -1:] + np.clip(slope, *OLD_AGE_SLOPES)[..., None] * distance)
    return whole, np.concatenate([m, np.maximum(curve, m[..., -1:])], axis=-1)


def years_beyond(groups: AgeGroups, m: Floats, closing: str) -> Floats:
    """The life expectancy of those who outlive the last of some closed groups."""
    if closing == "constant":
        return 1 / m[..., -1]
    whole, rates = close(groups, m, closing)
    added = np.arange(len(groups), len(whole))
    return expectancy(*survival(whole.take(added), rates[..., added], None))[..., 0]
