"""The Gaussian process behind `AutoMortalityRegressor`: its terms, their priors, and their course in any years.

    log m(x, t) = shape(x) + sum_j wave_j(x) index_j(t) + ramp(x) cohort(t - x)

One such surface is a layer. A population's log rates are the layer of its family plus one of its own. The priors' sizes
are round numbers that did well on twelve countries, at origins other than those on which the docs report accuracy.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from skmort._core.cells import members_of_open_group
from skmort._core.once import remembered
from skmort._core.panel import Panel
from skmort._core.survival import usual_curvature
from skmort._core.typing import Floats, Ints
from skmort.forecasting._cohort import birth_years
from skmort.forecasting._index import interpolate

_ODD_SHAPE = 0.5  # how far a curve strays from the usual one, beyond a straight line
_AGE_REACH = 40.0  # how far a lasting movement spreads over age; half as far for blips


@dataclass(frozen=True)
class Prior:
    """Standard deviations of log rates; for movements, in a year."""

    common_trend: float  # for all ages together, and for ever
    trend: float  # by age, and for ever
    swing: float  # a change of pace
    swing_years: float  # how long it lasts
    step: float  # a lasting change of level
    blip: float  # one year alone
    cohort: float  # the smooth cohort effect
    cohort_years: float  # how many years of birth it spans
    odd_cohort: float  # a single year of birth
    cohort_fading: float  # per year of forecast

    def scaled(self, factor: float) -> "Prior":
        sizes = ("common_trend", "trend", "swing", "step", "blip", "cohort", "odd_cohort")
        return replace(self, **{name: factor * getattr(self, name) for name in sizes})

    def over_years(self, lasting: Floats, rows: Floats, columns: Floats) -> Floats:
        """Each index's covariance (wave, row, column) between years, which are counted from the last one."""

        def spread(gap: Floats) -> Floats:
            scaled = np.abs(gap) / self.swing_years
            swing = 2 * self.swing_years**2 * (scaled + np.expm1(-scaled))  # of a slope that keeps returning to 0
            return (self.trend * gap) ** 2 + self.swing**2 * swing + self.step**2 * np.abs(gap)

        of_one_wave = (spread(rows[:, None]) + spread(columns) - spread(rows[:, None] - columns)) / 2
        result = lasting[:, None, None] * of_one_wave
        result[0] += self.common_trend**2 * np.outer(rows, columns)
        return result

    def over_cohorts(self, rows: Floats, columns: Floats) -> Floats:
        return self.cohort**2 * cohort_correlation(rows, columns, self.cohort_years)


@remembered
def cohort_correlation(rows: Floats, columns: Floats, span: float) -> Floats:
    distance = np.abs(rows[:, None] - columns) / span
    return (1 + distance) * np.exp(-distance)


ALONE = Prior(
    common_trend=0.03,
    trend=0.004,
    swing=0.008,
    swing_years=10.0,
    step=0.011,
    blip=0.006,
    cohort=0.05,
    cohort_years=8.0,
    odd_cohort=0.01,
    cohort_fading=0.02,
)
# Of a population from its family, before it is scaled to the data. Little of its own trend lasts.
DEPARTURE = replace(ALONE, common_trend=0.002, trend=0.002, swing=0.01)


@dataclass(frozen=True)
class Basis:
    """How ages take part in the movements over time and in the cohort effect."""

    waves: Floats  # (age, wave): cosines over age
    lasting: Floats  # the share of the variance of lasting movements that each wave has
    passing: Floats  # the same for blips
    member_ages: Floats  # a closed group has one, an open group many
    loadings: Floats  # (age, member)
    cohorts: Floats  # the years of birth that the panel touches

    @property
    def jump_shares(self) -> Floats:
        """The share of the variance of a shock or a great step that each wave has."""
        return self.lasting / self.lasting.sum()


@dataclass(frozen=True)
class Layer:
    """A surface, as weights on its prior's covariances. The arrays may have a leading axis of paths."""

    prior: Prior
    shape: Floats
    index_weights: Floats  # (wave, year), as is the next
    blips: Floats
    cohort_weights: Floats
    steps: Floats | None = None  # (wave, year): how far great steps have yet to move the indices, by the last year


def stretch(ages: Floats) -> Floats:
    """Ages on a scale on which childhood changes no faster than adulthood."""
    return ages + 4 * np.log1p(ages)


def make_basis(panel: Panel) -> Basis:
    ages, stretched = panel.mid_ages, stretch(panel.mid_ages)
    length = np.ptp(stretched) + 10
    frequency = np.pi * np.arange(min(len(ages), int(length / 9) + 1)) / length
    waves = np.cos(np.outer(stretched - stretched[0] + 5, frequency)) * np.where(frequency > 0, np.sqrt(2), 1)
    lasting, passing = (2 * reach / length / (1 + (frequency * reach) ** 2) for reach in (_AGE_REACH, _AGE_REACH / 2))

    members = [
        members_of_open_group(start)[::2] if is_wide else (np.floor([middle]), np.ones(1))
        for start, middle, is_wide in zip(panel.ages, ages, panel.groups.spans_generations, strict=True)
    ]
    member_ages, leverages = (
        np.concatenate([own for own, _ in members]),
        linalg.block_diag(*(own for _, own in members)),
    )
    calm = np.interp(ages, [50, 90], [1, 0.5]) * leverages.sum(axis=1)  # the oldest ages move least
    ramp = np.minimum(ages / 40, 1)  # how a cohort fared as infants says little about its old age
    cohorts = np.unique(birth_years(member_ages, panel.years))
    return Basis(waves * calm[:, None], lasting, passing, member_ages, ramp[:, None] * leverages, cohorts)


def usual_shape(panel: Panel) -> Floats:
    """The log rates of a typical modern life table. Only their bends matter, and only where deaths are few."""
    width = np.where(panel.groups.is_open, 1, panel.groups.width)[:, None]
    ages = panel.mid_ages[:, None] + (width - 1) * np.linspace(-0.5, 0.5, 5)
    childhood = 4e-3 * np.exp(-3 * ages) + 2.5e-4 * np.exp(-ages / 4) + 5e-5
    youth = 3e-4 * np.exp(-6 * np.log((ages + 1) / 25) ** 2)
    return np.log((childhood + youth + special.expit(0.1 * (ages - 108))).mean(axis=1))


@remembered
def shape_precision(ages: Floats) -> Floats:
    """Of the departure from the usual shape, in which any straight line is free."""
    centred = ages - ages.mean()
    line = 10.0**2 + 0.03**2 * np.outer(centred, centred)
    wander = _ODD_SHAPE**2 * shape_departure(ages) + 0.3**2 * np.eye(len(ages))
    return smoothness(ages) + np.linalg.inv(line + wander)


@remembered
def smoothness(ages: Floats) -> Floats:
    """Curvature over age is dear for adults, nearly free in infancy, and cheap at the last age, which may be open."""
    gaps, identity = np.diff(ages)[:, None], np.eye(len(ages))
    curvature = 2 * np.diff(np.diff(identity, axis=0) / gaps, axis=0) / (gaps[1:] + gaps[:-1])
    usual = usual_curvature(ages[1:-1, None])
    usual[-1:] += 0.2 / gaps[-1:]
    scaled = curvature / usual
    return scaled.T @ scaled


@remembered
def shape_departure(ages: Floats) -> Floats:
    """The covariance over age of a population's departure from its family's shape, for a size of 1."""
    distance = np.abs(stretch(ages)[:, None] - stretch(ages)) / 20
    return (1 + distance) * np.exp(-distance) + np.diag(0.003 + 0.3 / (1 + ages) ** 2)


@dataclass(frozen=True)
class Course:
    """A surface's terms in some years. Those of several layers add up before they are spread over the ages."""

    shape: Floats  # (..., age)
    indices: Floats  # (..., wave, year)
    cohorts: Floats  # (..., year of birth)

    def __add__(self, other: "Course") -> "Course":
        return Course(self.shape + other.shape, self.indices + other.indices, self.cohorts + other.cohorts)


class Projection:
    """Carries layers to some years. They must all have the same `cohort_fading`."""

    def __init__(self, basis: Basis, fitted_years: Floats, years: Floats, cohort_fading: float) -> None:
        self.basis, last = basis, fitted_years[-1]
        self.since, self.fitted_since = years - last, fitted_years - last
        born = birth_years(basis.member_ages, np.append(years, last))
        self.born, position = np.unique(born, return_inverse=True)
        self.position = position.reshape(born.shape)
        # Far ahead, an age keeps the cohort effect that it has today rather than that of people seen only when young.
        self.kept = np.exp(-cohort_fading * np.maximum(self.since, 0))
        self._latest: tuple[Prior, tuple[Floats, Floats]] | None = None

    def lasting(self, layer: Layer) -> Course:
        """The smooth terms."""
        covariance, of_cohorts = self._covariances(layer.prior)
        by_wave = np.moveaxis(layer.index_weights.reshape(-1, *covariance.shape[:2]), 1, 0) @ covariance
        indices = np.moveaxis(by_wave, 0, 1).reshape(*layer.index_weights.shape[:-1], -1)
        if layer.steps is not None:
            indices = indices + interpolate(self.fitted_since, layer.steps, self.since)
        return Course(layer.shape, indices, layer.cohort_weights @ of_cohorts)

    def _covariances(self, prior: Prior) -> tuple[Floats, Floats]:
        """Between the fitted years and cohorts and these. Layers that follow each other often have the same prior."""
        if self._latest is None or self._latest[0] != prior:
            of_years = prior.over_years(self.basis.lasting, self.fitted_since, self.since)
            self._latest = prior, (of_years, prior.over_cohorts(self.basis.cohorts, self.born))
        return self._latest[1]

    def passing(self, layer: Layer) -> Course:
        """The blips and odd cohorts."""
        odd = layer.prior.odd_cohort**2 * (self.basis.cohorts[:, None] == self.born)
        blips = layer.blips @ (1.0 * (self.fitted_since[:, None] == self.since))
        return Course(np.zeros_like(layer.shape), blips, layer.cohort_weights @ odd)

    def log_rates(self, lasting: Course, passing: Course | None = None, ages: Ints | slice = slice(None)) -> Floats:
        """By (..., age, year)."""
        loadings, whole = self.basis.loadings[ages], lasting if passing is None else lasting + passing
        members = np.flatnonzero(loadings.any(axis=0))
        loadings, position = loadings[:, members], self.position[members]
        today = lasting.cohorts[..., position[:, -1]] @ loadings.T
        result = loadings @ (whole.cohorts[..., position[:, :-1]] * self.kept)
        result += self.basis.waves[ages] @ whole.indices
        result += whole.shape[..., ages, None] + today[..., None] * (1 - self.kept)
        return result
