"""The mean of a family's populations, to which its layer is fitted."""

import numpy as np

from skmort._core.noise import age_kernel, quotient
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._index import from_first_to_last, interpolate
from skmort.forecasting._prior import stretch
from skmort.forecasting._working import Observations

_LIKENESS = 0.1  # populations are pooled as if their cells differed by this much, so that no giant drowns the rest
_LINK_YEARS, _LINK_AGES = 3, 10  # over which the gap between two means is averaged


def pool(data: Observations, members: Ints, panel: Panel) -> Observations:
    """The mean of some populations, as if it were one. Where one enters or leaves, the others carry the level on."""
    weight, levelled = levelled_rates(data, members)
    noise = quotient(1.0, data.precision[members])

    def mean(chosen: Bools, some: slice) -> Observations:
        own = chosen[:, None, None] * weight[..., some]
        total = own.sum(axis=0)
        log_rate = quotient((own * levelled[..., some]).sum(axis=0), total)
        return Observations(log_rate, quotient(total**2, (own**2 * noise[..., some]).sum(axis=0)))

    whole, seen = mean(np.ones(len(members), dtype=bool), slice(None)), weight.sum(axis=1) > 0
    years, kernel = panel.years, age_kernel(stretch(panel.mid_ages), _LINK_AGES)

    def gap(staying: Bools, some: slice) -> Floats:
        """By age: how far the mean of all lies above that of those who stay."""
        part = mean(staying, some)
        precision = _weights(part.precision)
        gaps = (precision * (whole.log_rate[:, some] - part.log_rate)).sum(axis=1)
        return kernel @ gaps / (kernel @ precision.sum(axis=1) + _LIKENESS**-2)

    def linked(present: Bools) -> Floats:
        """What must be added to each year's mean, so that it does not jump where those `present` change."""
        changes = np.flatnonzero((present[:, 1:] != present[:, :-1]).any(axis=0)) + 1
        bounds, links = [0, *changes, len(years)], np.zeros_like(whole.log_rate)
        for start, year, stop in zip(bounds, bounds[1:], bounds[2:], strict=False):
            staying = present[:, year - 1] & present[:, year]
            before, after = slice(max(year - _LINK_YEARS, start), year), slice(year, min(year + _LINK_YEARS, stop))
            links[:, :year] += (gap(staying, after) - gap(staying, before))[:, None]
        return links

    # When a member comes back, the mean must be right again. So the drift of the links is spread over its gap.
    links, spans = linked(seen), from_first_to_last(seen)
    if not (is_whole := (seen == spans).all(axis=0)).all():
        links -= interpolate(years[is_whole], (links - linked(spans))[:, is_whole], years)
    # The level stays that of the years with the most members, from which their departures are measured.
    return Observations(whole.log_rate + links - links[:, [seen.sum(axis=0).argmax()]], whole.precision)


def _weights(precision: Floats) -> Floats:
    return precision / (1 + _LIKENESS**2 * precision)


def levelled_rates(data: Observations, members: Ints, by_age: bool = True) -> tuple[Floats, Floats]:
    """Some populations' weights in their mean, and their log rates less their own levels.

    Without that, the mean would jump wherever one of them enters or leaves.
    """
    precision, log_rate = data.precision[members], data.log_rate[members]
    weight, level = _weights(precision), np.zeros((len(members), 1, 1))
    total, own_total = weight.sum(axis=0), weight.sum(axis=2, keepdims=True)
    for _ in range(3):
        mean = quotient((weight * (log_rate - level)).sum(axis=0), total)
        gaps = (weight * (log_rate - mean)).sum(axis=2, keepdims=True)
        level = gaps.sum(axis=1, keepdims=True) / own_total.sum(axis=1, keepdims=True)
        if by_age:
            level = level + (gaps - level * own_total) / (own_total + _LIKENESS**-2)
            level -= quotient((level * own_total).sum(axis=0), own_total.sum(axis=0))
    return weight, log_rate - level
