"""A panel as Gaussian observations of its log rates."""

from dataclasses import dataclass

import numpy as np

from skmort._core.noise import age_kernel, quotient
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats
from skmort.forecasting._prior import usual_shape

CELL = 0.01  # the scatter of log rates that no number of deaths explains
_TRUSTED_DEATHS = 50  # a rough fit counts as much as this many


@dataclass(frozen=True)
class Observations:
    """By (population, age, year). The precision is 0 in missing cells."""

    log_rate: Floats
    precision: Floats

    def of(self, population: int) -> "Observations":
        return Observations(self.log_rate[population], self.precision[population])

    def discounting(self, shocks: Floats) -> "Observations":
        """With each (population, year)'s shock variance as noise in its mean over the ages."""
        noise = shocks[:, None, :] * self.precision.shape[1]
        return Observations(self.log_rate, self.precision / (1 + noise * self.precision))


def observe(panel: Panel) -> Observations:
    """A stand-in for the likelihood that is sound at zero deaths."""
    seen, ages = panel.observed, panel.mid_ages
    if not panel.noise.has_exposure:
        noise = quotient(_mean_of_seen(panel.row_weight, seen), panel.row_weight, 1.0)
        noise *= np.array([_noise_by_age(panel.log_rate[i], seen[i], noise[i], ages) for i in range(len(noise))])
        return Observations(panel.log_rate, seen / (noise + CELL**2))

    # Only the proportions of the weights count; the exposure tells the noise.
    exposure = panel.exposure * panel.count_weight / _mean_of_seen(panel.count_weight, seen)
    deaths = panel.rate * exposure
    rough = _rough_deaths(deaths, exposure, panel)
    # Linearise about the deaths where they are many, and about the rough fit where they are few.
    expected = np.where(seen, rough * (deaths + _TRUSTED_DEATHS) / (rough + _TRUSTED_DEATHS), 1.0)
    log_rate = np.where(seen, np.log(quotient(expected, exposure, 1.0)) + deaths / expected - 1, 0)
    dispersion = np.array([_dispersion(*own) for own in zip(log_rate, seen, 1 / expected, strict=True)])
    return Observations(log_rate, seen / (dispersion[:, None, None] / expected + CELL**2))


def telling_cells(panel: Panel) -> Panel:
    """The cells that can show a model's error. Where less than one death is expected, the log rate is all noise."""
    if not panel.noise.has_exposure:
        return panel
    return panel.only(_rough_deaths(panel.deaths, panel.exposure, panel) >= 1)


def _mean_of_seen(values: Floats, seen: Bools) -> Floats:
    return values.sum(axis=(1, 2), keepdims=True) / seen.sum(axis=(1, 2), keepdims=True)


def _rough_deaths(deaths: Floats, exposure: Floats, panel: Panel) -> Floats:
    """The deaths expected from a rate for each age and a factor for each year.

    The usual age curve is bent toward the deaths of all populations together, and that toward each one's own. The fit
    must be smooth where deaths are few, or the cells that had some by chance would be given more weight.
    """
    ages, by_age, years_lived = panel.mid_ages, deaths.sum(axis=-1), exposure.sum(axis=-1)
    kernels = [np.ones((len(ages), len(ages))), age_kernel(ages, 3 + ages / 5), age_kernel(ages, 0.5 + ages / 30)]
    steps = list(zip([*kernels, np.eye(len(ages))], [0.5, 5, _TRUSTED_DEATHS, _TRUSTED_DEATHS], strict=True))

    def bend(curve: Floats, observed: Floats, lived: Floats) -> Floats:
        for kernel, trust in steps:
            curve = curve * (observed @ kernel.T + trust) / ((curve * lived) @ kernel.T + trust)
        return curve

    curve = bend(np.exp(usual_shape(panel)), by_age.sum(axis=0), years_lived.sum(axis=0))
    rough = exposure * (bend(curve, by_age, years_lived) if len(deaths) > 1 else curve)[..., None]
    rough *= (deaths.sum(axis=(0, 1)) + _TRUSTED_DEATHS) / (rough.sum(axis=(0, 1)) + _TRUSTED_DEATHS)
    return (
        rough
        * (deaths.sum(axis=1, keepdims=True) + _TRUSTED_DEATHS)
        / (rough.sum(axis=1, keepdims=True) + _TRUSTED_DEATHS)
    )


def _changes(log_rate: Floats, seen: Bools, noise: Floats) -> tuple[Floats, Bools, Floats]:
    """Squared changes from year to year, less what all ages share; where there is one; and their variance."""
    pairs, pair_noise = seen[:, 1:] & seen[:, :-1], noise[:, 1:] + noise[:, :-1]
    change, share = np.diff(log_rate), pairs / (pair_noise + CELL**2)
    if len(seen) > 2:
        change = change - quotient((share * change).sum(axis=0), share.sum(axis=0))
    return pairs * change**2, pairs, pair_noise


def _dispersion(log_rate: Floats, seen: Bools, noise: Floats) -> float:
    """By how much one population's changes exceed their Poisson noise."""
    squares, pairs, pair_noise = _changes(log_rate, seen, noise)
    # A cell that expects a hundredth of a death says nothing of the dispersion, and shouts when it has one.
    weight, dispersion = pairs / (1 + pair_noise / 2), 1.0
    for _ in range(20):  # until the changes are as large as they should be
        ratio = quotient((weight * squares / (dispersion * pair_noise + 8 * CELL**2)).sum(), weight.sum())
        previous, dispersion = dispersion, max(dispersion * float(ratio), 1.0)
        if abs(dispersion - previous) < 1e-4:
            break
    return dispersion


def _noise_by_age(log_rate: Floats, seen: Bools, noise: Floats, ages: Floats) -> Floats:
    """The factor (age, 1) by which one population's `noise` must be multiplied to explain its changes."""
    squares, pairs, pair_noise = _changes(log_rate, seen, noise)
    kernel = age_kernel(ages, np.minimum(5, 0.5 + ages / 2)) + 1e-9
    return quotient(kernel @ (squares / pair_noise).sum(axis=1), kernel @ pairs.sum(axis=1), 1.0)[:, None]
