"""What the past says of each population's restlessness, and of how far populations err together."""

from dataclasses import dataclass

import numpy as np

from skmort._core.noise import age_kernel, quotient
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort.forecasting._working import observe

_SWING_YEARS = 5
_BANDS = (0, 45, 70)
_USUAL_CORRELATION, _USUAL_WEIGHT = 0.5, 0.2  # what is assumed where the past is all noise, and for how many pairs
_OWN_WEIGHT = 0.5  # of a pair's own correlation, beside the mean of all pairs that share the same labels
_UNSEEN_SHARING = 0.25  # turns of trend are shared more than past errors show, and most by pairs that shared least


@dataclass(frozen=True)
class BandErrors:
    """Mean errors in broad bands of age, and the variance of their noise, by (population, case); 0 where missing."""

    error: Floats
    noise: Floats
    present: Floats


@dataclass(frozen=True)
class Swings:
    """How the pace of change over five years has varied."""

    mean: Floats  # (population, age, 1), as is the next
    variance: Floats
    by_band: BandErrors


def _averaged(kernel: Floats, error: Floats, noise: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Weighted means over the ages in each row of `kernel`, their noise, and where there are any."""
    total = kernel @ weight
    return (
        quotient(kernel @ (weight * error), total),
        quotient(kernel**2 @ (weight**2 * noise), total**2),
        1.0 * (total > 0),
    )


def by_band(ages: Floats, error: Floats, noise: Floats, weight: Floats) -> BandErrors:
    band = np.digitize(ages, _BANDS)
    error, noise, present = _averaged(1.0 * (np.unique(band)[:, None] == band), error, noise, weight)
    # Bands count alike, unless they are mostly noise. Medians, so that no one population sets the scale.
    scale = np.sqrt(
        np.median(quotient((error**2).sum(axis=-1), present.sum(axis=-1))[present.any(axis=(1, 2))], axis=0)
    )
    scale = quotient(1.0, scale)[:, None] / np.sqrt(error.shape[-1])
    return BandErrors(*(values.reshape(len(error), -1) for values in (error * scale, noise * scale**2, present)))


def past_swings(panel: Panel) -> Swings:
    data, years = observe(panel), panel.years
    later = np.searchsorted(years, years + min(_SWING_YEARS, float(np.ptp(years)) / 2) - 1e-9)
    earlier, later = np.flatnonzero(later < len(years)), later[later < len(years)]
    span, cell_noise = years[later] - years[earlier], quotient(1.0, data.precision)
    both = (data.precision[..., later] > 0) & (data.precision[..., earlier] > 0)
    pace = (data.log_rate[..., later] - data.log_rate[..., earlier]) / span
    noise = (cell_noise[..., later] + cell_noise[..., earlier]) / span**2
    weight = both / (noise + 0.01**2)
    swing = both * (pace - quotient((weight * pace).sum(axis=-1), weight.sum(axis=-1))[..., None])

    kernel = age_kernel(panel.mid_ages, 8.0)
    nearby, nearby_noise, present = _averaged(kernel, swing, noise, weight)
    count = present.sum(axis=-1)
    # Overlapping spans are far fewer cases than they seem, so only what is well beyond the noise counts.
    beyond = (nearby**2 - nearby_noise * (1 + 3 / np.sqrt(np.maximum(count, 1)))[..., None]).sum(axis=-1)
    mean = quotient(kernel @ (weight * pace).sum(axis=-1)[..., None], kernel @ weight.sum(axis=-1)[..., None])
    return Swings(
        mean, np.maximum(quotient(beyond, count), 0)[..., None], by_band(panel.mid_ages, swing, noise, weight)
    )


def correlate(populations: list[tuple[str, ...]], past: list[BandErrors]) -> Floats:
    """The correlation between populations' errors beyond their noise.

    One pair's is a rough figure. It is drawn toward the mean of the pairs that agree in the same labels, such as
    the two sexes of each country.
    """
    error, noise, present = (np.hstack([getattr(own, name) for own in past]) for name in ("error", "noise", "present"))
    # Entry (i, j): sums for i over the cases that j has too.
    squares, of_noise = error**2 @ present.T, noise @ present.T
    signal = np.maximum(squares - of_noise, 0.1 * squares)
    own = np.clip(quotient(error @ error.T, np.sqrt(signal * signal.T)), -1, 1)
    clarity = quotient(np.maximum(squares - of_noise, 0), squares) * quotient(
        present @ present.T, present.sum(axis=1).max()
    )
    clarity = clarity * clarity.T

    pattern = np.zeros(own.shape, dtype=np.intp)
    for labels in map(np.array, zip(*populations, strict=True)):
        pattern = 2 * pattern + (labels[:, None] == labels)
    pattern = np.unique(pattern, return_inverse=True)[1].reshape(own.shape)
    totals, weights = (np.bincount(pattern.ravel(), values.ravel()) / 2 for values in (clarity * own, clarity))
    typical = ((totals + _USUAL_WEIGHT * _USUAL_CORRELATION) / (weights + _USUAL_WEIGHT))[pattern]
    result = typical + _OWN_WEIGHT * clarity * (own - typical)
    result += _UNSEEN_SHARING * (1 - np.maximum(result, 0)) ** 2
    np.fill_diagonal(result, 1)

    values, vectors = np.linalg.eigh(result)  # pairs were judged one by one, so together they may be impossible
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T
