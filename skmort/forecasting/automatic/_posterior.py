"""The posterior of the automatic model's layers.

A family's layer is fitted to the mean of its members, and each member's own to what that leaves, so the work is linear
in the number of populations.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints
from skmort.forecasting._prior import (
    ALONE,
    DEPARTURE,
    Basis,
    Course,
    Layer,
    Projection,
    make_basis,
    shape_departure,
    shape_precision,
    smoothness,
    usual_shape,
)
from skmort.forecasting._working import Observations, observe
from skmort.forecasting.automatic._kinship import absent_shares, find_kinship, pool
from skmort.forecasting.automatic._spans import find_spans
from skmort.forecasting.automatic._system import Design, LayerPrior, System, inverse
from skmort.forecasting.errors._sources import Linear, Source
from skmort.forecasting.shocks._excess import Shocks, fade, found_shocks
from skmort.forecasting.shocks._jumps import FADING, Jumps, find_jumps, no_jumps

_OWN_SHARE = 0.6  # of a large population's forecast change; the rest is the mean change of all populations
_SMALL_POPULATION = 200.0  # deaths a year at which a population's own trend is trusted half as much


@dataclass(frozen=True)
class Posterior:
    """The posterior mean without the shocks. Arrays are by population."""

    basis: Basis
    families: list[list[Layer]]  # by span of years, and then by family
    span: Ints
    family: Ints  # -1 for a population that has none
    populations: list[Layer]  # the shape is NaN at ages without data
    trust: Floats  # the weight of its forecast change in the mean of all
    own_share: Floats  # of its forecast change; the rest is that mean


def project(posterior: Posterior, fitted_years: Floats, years: Floats) -> tuple[Floats, Floats]:
    """The log rates (population, age, year) in two parts: the smooth and lasting, and the blips and odd cohorts."""
    at = np.append(years, fitted_years[-1])
    projection = Projection(posterior.basis, fitted_years, at, posterior.populations[0].prior.cohort_fading)

    def parts(layer: Layer) -> Floats:
        lasting = projection.lasting(layer)
        return np.array([projection.log_rates(lasting), projection.log_rates(lasting, projection.passing(layer))])

    def change(smooth: Floats) -> Floats:
        return (smooth - smooth[..., -1:]) * (at > fitted_years[-1])

    own = np.array([parts(layer) for layer in posterior.populations])
    trust = posterior.trust[:, None, None] * np.isfinite(own[:, 0])
    trust = trust / trust.sum(axis=0)
    of_own_layers = (trust * np.nan_to_num(change(own[:, 0]))).sum(axis=0)
    mean_change = np.empty_like(own[:, 0])
    for span, families in enumerate(posterior.families):
        has_span = posterior.span == span
        mean_change[has_span] = of_own_layers
        for family, shared in enumerate(map(parts, families)):
            is_member = posterior.family == family
            own[has_span & is_member] += shared
            mean_change[has_span] += trust[is_member].sum(axis=0) * change(shared[0])
    smooth, rough = own[:, 0], own[:, 1] - own[:, 0]
    smooth = smooth + (1 - posterior.own_share[:, None, None]) * (mean_change - change(smooth))
    return smooth[..., :-1], rough[..., :-1]


@dataclass(frozen=True)
class Family:
    """The mean of some populations."""

    information: Floats  # its part of the layer's equations, as is the next
    moments: Floats
    jumps: Jumps
    absent: Floats  # by year: the share of the members that is missing


class Process:
    """The layers of one panel. A layer's system is built when asked for, as all would not fit in memory."""

    def __init__(self, panel: Panel, seeks_shocks: bool) -> None:
        self.panel, self.seeks_shocks = panel, seeks_shocks
        self.basis, self.usual = make_basis(panel), usual_shape(panel)
        data = observe(panel)
        self.data = replace(data, log_rate=data.log_rate - self.usual[:, None])
        self.design = Design(self.basis, panel.years)
        self.spans, self.span = find_spans(panel)
        self.jumps = self._jumps(self.data)

        calm = self.data.discounting(self.jumps.shock_variance)  # one member's shock is no news about the others
        n_populations = len(panel.populations)
        self.kinship = find_kinship(panel, self.basis, calm) if n_populations > 1 else None
        labels = np.zeros(1, dtype=np.intp) if self.kinship is None else self.kinship.family
        self.family, self.families = np.full(n_populations, -1), list[Family]()
        for members in (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)):
            self.family[members] = len(self.families)
            self.families.append(self._pool(members, calm))
        self.family_system = lru_cache(len(self.families))(self._family_system)

    def _pool(self, members: Ints, calm: Observations) -> Family:
        whole, data = (pool(own, members, self.panel.mid_ages) for own in (self.data, calm))
        jumps = self._jumps(Observations(whole.log_rate[None], whole.precision[None])).of(0)
        # Other families count too, as this one's course is part of the mean change that they follow.
        absent = np.maximum(absent_shares(self.data, members), absent_shares(self.data, np.arange(len(self.span))))
        return Family(self.design.information(data.precision), self.design.moments(data), jumps, absent)

    def system(self, population: int) -> System:
        """Of a population's own layer, given that of its family."""
        ages, kin, family = self.panel.mid_ages, self.kinship, self.family[population]
        sizes, jumps = ALONE, self.jumps.of(population)
        if kin is None or family < 0:
            shape = shape_precision(ages)
        else:
            sizes = DEPARTURE.scaled(kin.movement[population])
            shape = inverse(kin.level[population] ** 2 + kin.curve[population] ** 2 * shape_departure(ages))
            shape += smoothness(ages)
            # A member that was spared its family's jump must be able to take it back.
            jumps = jumps.widened(self.spans[self.span[population]].own_jumps(self.families[family].jumps))
        prior = LayerPrior(sizes, self.basis, self.panel.years, shape, jumps)
        return System.of(prior, self.design.information(self.data.precision[population]))

    def _family_system(self, span: int, family: int) -> System:
        """Of a family's layer, as its members with that span of years see it."""
        own, years, kin = self.spans[span], self.panel.years, self.families[family]
        foreign = own.foreign(self.basis, years, kin.absent, kin.jumps)
        shape = shape_precision(self.panel.mid_ages)
        prior = LayerPrior(ALONE, self.basis, years, shape, own.own_jumps(kin.jumps), foreign)
        return System.of(prior, kin.information.copy())

    def mean(self) -> tuple[Posterior, Shocks | None]:
        families, layers, shocks = [], {}, np.zeros((len(self.span), *self.basis.lasting.shape, len(self.panel.years)))
        for span in range(len(self.spans)):
            systems = [self.family_system(span, family) for family in range(len(self.families))]
            shared = [system.solve(kin.moments) for system, kin in zip(systems, self.families, strict=True)]
            families.append([system.prior.as_layer(own) for system, own in zip(systems, shared, strict=True)])
            for population in np.flatnonzero(self.span == span).tolist():
                system, family = self.system(population), self.family[population]
                unknowns = system.solve(self.design.moments(self.data.of(population)))
                if family >= 0:
                    unknowns -= system.absorbed(shared[family])
                    shocks[population] = systems[family].prior.shocks_of(families[span][family])
                layer = system.prior.as_layer(unknowns)
                shocks[population] = self._carried(population, shocks[population] + system.prior.shocks_of(layer))
                has_data = self.data.precision[population].any(axis=1)
                layers[population] = replace(layer, shape=np.where(has_data, layer.shape + self.usual, np.nan))

        populations = [layers[population] for population in sorted(layers)]
        posterior = Posterior(self.basis, families, self.span, self.family, populations, *self._shares())
        if not shocks.any():
            return posterior, None
        chance = self.jumps.chance.copy()  # a small member's shock may show only in its family
        for family, kin in enumerate(self.families):
            chance[self.family == family] = np.maximum(chance[self.family == family], kin.jumps.chance)
        return posterior, found_shocks(self.panel, chance, self.basis.waves @ shocks, FADING)

    def errors(self, population: int, years: Floats) -> list[Source]:
        """The posterior's spread: of the population's own layer, and of what that leaves of its family's."""
        own, family = self.system(population), self.family[population]
        projection = Projection(self.basis, self.panel.years, years, ALONE.cohort_fading)
        carry = self._carried(population, np.eye(len(self.panel.years)), years)

        def course(system: System, unknowns: Floats) -> tuple[Course, Course]:
            layer = system.prior.as_layer(unknowns)
            passing = projection.passing(layer)
            if system.prior.of_shocks.any():
                passing = replace(passing, indices=passing.indices + system.prior.shocks_of(layer) @ carry)
            return projection.lasting(layer), passing

        def of_own(normals: Floats, ages: Ints | slice) -> Floats:
            return projection.log_rates(*course(own, own.errors(normals.T)), ages)

        if family < 0:
            return [Linear(self.design.size, of_own)]
        shared = self.family_system(self.span[population], family)

        def through_family(normals: Floats, ages: Ints | slice) -> Floats:
            unknowns = shared.errors(normals.T)
            lasting, passing = course(shared, unknowns)
            lasting_back, passing_back = course(own, -own.absorbed(unknowns))
            return projection.log_rates(lasting + lasting_back, passing + passing_back, ages)

        return [Linear(self.design.size, of_own), Linear(self.design.size, through_family, key=("family", family))]

    def _jumps(self, data: Observations) -> Jumps:
        return find_jumps(self.panel, data) if self.seeks_shocks else no_jumps(data)

    def _carried(self, population: int, shocks: Floats, years: Floats | None = None) -> Floats:
        """A population has the shocks of its own span of years, and beyond it what is left of them."""
        fitted = self.panel.years
        is_own = self.spans[self.span[population]].holds(len(fitted))
        return fade(fitted[is_own], shocks[..., is_own], fitted if years is None else years, FADING)

    def _shares(self) -> tuple[Floats, Floats]:
        """Each population's `trust` and `own_share`."""
        deaths = self.data.precision.sum(axis=(1, 2)) / (self.panel.observed.any(axis=1) @ self.panel.periods.width)
        trust = deaths / (deaths + _SMALL_POPULATION)
        has_kin = self.family >= 0
        return trust * np.where(has_kin, 1, 1e-6), trust * np.where(has_kin, _OWN_SHARE, 1)
