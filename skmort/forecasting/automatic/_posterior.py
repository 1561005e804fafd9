"""The posterior of the automatic model's layers.

A family's layer is fitted to the mean of its members, and each member's own to what that leaves, so the work is linear
in the number of populations.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skmort._core.once import Once
from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints
from skmort.forecasting._prior import (
    ALONE,
    DEPARTURE,
    Basis,
    Layer,
    Projection,
    make_basis,
    shape_departure,
    shape_precision,
    smoothness,
    usual_shape,
)
from skmort.forecasting._working import Observations, observe
from skmort.forecasting.automatic._calendars import Outlook, absent_shares, find_calendars
from skmort.forecasting.automatic._kinship import find_kinship
from skmort.forecasting.automatic._pooling import pool
from skmort.forecasting.automatic._spread import Reach, Spread
from skmort.forecasting.automatic._system import Design, LayerPrior, System, inverse
from skmort.forecasting.errors._sources import Linear, Source
from skmort.forecasting.shocks._excess import Shocks, carry, found_shocks
from skmort.forecasting.shocks._jumps import FADING, Jumps, find_jumps, no_jumps

_OWN_SHARE = 0.6  # of a large population's forecast change; the rest is the mean change of all populations
_ORDINARY_YEARS = 3
_SMALL_POPULATION = 200.0  # deaths a year at which a population's own trend is trusted half as much


@dataclass(frozen=True)
class Posterior:
    """The posterior mean without the shocks. Arrays are by population."""

    basis: Basis
    families: list[list[Layer]]  # by calendar, and then by family
    last_years: Floats  # by calendar
    calendar: Ints
    family: Ints  # -1 for a population that has none
    populations: list[Layer]  # the shape is NaN at ages without data
    trust: Floats  # the weight of its forecast change in the mean of all
    own_share: Floats  # of its forecast change; the rest is that mean


def project(posterior: Posterior, fitted_years: Floats, years: Floats) -> tuple[Floats, Floats]:
    """The log rates (population, age, year) in two parts: the smooth and lasting, and the blips and odd cohorts."""
    at = np.concatenate([years, posterior.last_years, fitted_years[-1:]])
    projection = Projection(posterior.basis, fitted_years, at, posterior.populations[0].prior.cohort_fading)

    def parts(layer: Layer) -> Floats:
        lasting = projection.lasting(layer)
        return np.array([projection.log_rates(lasting), projection.log_rates(lasting, projection.passing(layer))])

    def change(smooth: Floats, since: int) -> Floats:
        return (smooth - smooth[..., since, None]) * (at > at[since])

    own = np.array([parts(layer) for layer in posterior.populations])
    trust = posterior.trust[:, None, None] * np.isfinite(own[:, 0])
    trust = trust / trust.sum(axis=0)
    of_own_layers = (trust * np.nan_to_num(change(own[:, 0], -1))).sum(axis=0)
    for calendar, families in enumerate(posterior.families):
        has_calendar, last = posterior.calendar == calendar, len(years) + calendar
        mean_change = of_own_layers
        for family, shared in enumerate(map(parts, families)):
            is_member = posterior.family == family
            own[has_calendar & is_member] += shared
            mean_change = mean_change + trust[is_member].sum(axis=0) * change(shared[0], last)
        pull = (1 - posterior.own_share[has_calendar, None, None]) * (mean_change - change(own[has_calendar, 0], last))
        own[has_calendar] += pull[:, None]
    smooth, whole = own[..., : len(years)].swapaxes(0, 1)
    return smooth, whole - smooth


@dataclass(frozen=True)
class Family:
    """The mean of some populations."""

    information: Floats  # its part of the layer's equations, as is the next
    moments: Floats
    jumps: list[Jumps]  # by calendar, as is the next
    outlooks: list[Outlook]


class Process:
    """The layers of one panel. A layer's system is built when asked for, as all would not fit in memory."""

    def __init__(self, panel: Panel, seeks_shocks: bool) -> None:
        self.panel, self.seeks_shocks = panel, seeks_shocks
        self.basis, self.usual = make_basis(panel), usual_shape(panel)
        data = observe(panel)
        self.data = replace(data, log_rate=data.log_rate - self.usual[:, None])
        self.design = Design(self.basis, panel.years)
        self.calendars, self.calendar = find_calendars(panel)
        self.jumps = self._jumps(self.data)

        calm = self.data.discounting(self.jumps.shock_variance)  # one member's shock is no news about the others
        n_populations = len(panel.populations)
        self.kinship = find_kinship(panel, self.basis, calm) if n_populations > 1 else None
        labels = np.zeros(1, dtype=np.intp) if self.kinship is None else self.kinship.family
        self.family, self.families = np.full(n_populations, -1), list[Family]()
        for members in (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)):
            self.family[members] = len(self.families)
            self.families.append(self._pool(members))
        self._once = Once()

    def _pool(self, members: Ints) -> Family:
        jumps = self._family_jumps(pool(self.data, members, self.panel))
        # Where the family has a shock itself, its layer has room for the members'.
        unshared = self.jumps.shock_variance * (1 - np.max([own.chance for own in jumps], axis=0)) ** 2
        data = pool(self.data.discounting(unshared), members, self.panel)
        # Other families count too, as this one's course is part of the mean change that they follow.
        everyone = np.arange(len(self.calendar))
        absent = np.maximum(*(absent_shares(self.panel, self.data.precision, own) for own in (members, everyone)))
        outlooks = [Outlook.of(self.panel.periods, calendar, absent) for calendar in self.calendars]
        information, moments = self.design.information(data.precision), self.design.moments(data)
        return Family(information, moments, jumps, outlooks)

    def _family_jumps(self, data: Observations) -> list[Jumps]:
        """By calendar. Those up to its last year are found without hindsight, which only the others could give."""
        positions = np.arange(len(self.panel.years))
        ends, end = np.unique([positions[calendar][-1] for calendar in self.calendars], return_inverse=True)
        is_known = positions <= ends[:, None]
        precision = data.precision * is_known[:, None]
        found = self._jumps(Observations(np.broadcast_to(data.log_rate, precision.shape), precision))
        return [
            found.of(own).scaled(1.0 * is_known[own]).widened(found.of(-1).scaled(1.0 * ~is_known[own])) for own in end
        ]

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
            # A member that was spared its family's jump may take it back, if it has ordinary years to show that.
            shared, seen = self.families[family].jumps[self.calendar[population]], self.panel.has_year[population]
            evidence = np.clip((1 - shared.chance[seen]).sum() / _ORDINARY_YEARS, 0.1, 1)
            jumps = jumps.widened(shared.scaled(seen * evidence**2))
        prior = LayerPrior(sizes, self.basis, self.panel.years, shape, jumps)
        return System.of(prior, self.design.information(self.data.precision[population]))

    def family_system(self, calendar: int, family: int) -> System:
        """Of a family's layer, as its members with that calendar see it. The latest is kept."""

        def build() -> System:
            kin, shape = self.families[family], shape_precision(self.panel.mid_ages)
            outlook, jumps = kin.outlooks[calendar], kin.jumps[calendar]
            foreign = outlook.foreign(self.basis, jumps)
            prior = LayerPrior(ALONE, self.basis, self.panel.years, shape, outlook.split(jumps)[0], foreign)
            return System.of(prior, kin.information.copy())

        return self._once.latest(family, calendar, build)

    def mean(self) -> tuple[Posterior, Shocks | None]:
        families, solved = [], {}
        for calendar in range(len(self.calendars)):
            systems = [self.family_system(calendar, family) for family in range(len(self.families))]
            shared = [system.solve(kin.moments) for system, kin in zip(systems, self.families, strict=True)]
            families.append([system.prior.as_layer(own) for system, own in zip(systems, shared, strict=True)])
            for population in np.flatnonzero(self.calendar == calendar).tolist():
                solved[population] = self._solve(population, shared, families[calendar])

        layers, shocks = zip(*(solved[population] for population in sorted(solved)), strict=True)
        last_years = np.array([self.panel.years[calendar][-1] for calendar in self.calendars])
        trust, own_share = self._shares()
        posterior = Posterior(
            self.basis, families, last_years, self.calendar, self.family, list(layers), trust, own_share
        )
        return posterior, self._as_shocks(np.array(shocks))

    def _solve(self, population: int, shared: list[Floats], families: list[Layer]) -> tuple[Layer, Floats]:
        """A population's own layer and all its shocks (wave, year), given each family's unknowns and layer."""
        system, family = self.system(population), self.family[population]
        unknowns = system.solve(self.design.moments(self.data.of(population)))
        layer = system.prior.as_layer(unknowns if family < 0 else unknowns - system.absorbed(shared[family]))
        of_own, of_family = self._carries(population)
        shocks = system.prior.shocks_of(layer) @ of_own
        if family >= 0:
            prior = self.family_system(self.calendar[population], family).prior
            shocks += prior.shocks_of(families[family]) @ of_family
        has_data = self.data.precision[population].any(axis=1)
        layer = replace(layer, shape=np.where(has_data, layer.shape + self.usual, np.nan))
        return layer, shocks

    def _as_shocks(self, by_wave: Floats) -> Shocks | None:
        if not by_wave.any():
            return None
        chance = self.jumps.chance.copy()
        for population in np.flatnonzero(self.family >= 0):  # a small member's shock may show only in its family
            shared = self.families[self.family[population]].jumps[self.calendar[population]]
            chance[population] = np.maximum(chance[population], shared.chance)
        return found_shocks(self.panel, chance, self.basis.waves @ by_wave, FADING)

    def errors(self, population: int, years: Floats) -> list[Source]:
        """The posterior's spread."""
        family = self.family[population]
        projection = Projection(self.basis, self.panel.years, years, ALONE.cohort_fading)
        onward = carry(self.panel.periods, years, FADING)
        of_own, of_family = (carries @ onward for carries in self._carries(population))
        shared = None
        if family >= 0:  # most members see it alike, and so can share its rows
            system = self.family_system(self.calendar[population], family)
            view = (self.calendar[population], years.tobytes(), of_family.tobytes())
            shared = self._once.latest(("reach", family), view, lambda: Reach(system, projection, of_family))
        spread = Spread(Reach(self.system(population), projection, of_own), shared)
        source = partial(Linear, self.design.size, np.arange(len(self.panel.ages)), len(years))
        sources: list[Source] = [source(spread.of_own, spread.rows_of_own)]
        if shared is not None:
            sources.append(source(spread.through_family, spread.rows_through_family, key=("family", family)))
        return sources

    def _jumps(self, data: Observations) -> Jumps:
        return find_jumps(self.panel, data) if self.seeks_shocks else no_jumps(data)

    def _carries(self, population: int) -> tuple[Floats, Floats]:
        """Maps (year, year) from the shocks of a population's own layer, and of its family's, to the population's.

        In a year that it lacks, its own fade. So do the family's, as far as it does not inherit that year's.
        """
        seen, periods, family = self.panel.has_year[population], self.panel.periods, self.family[population]
        fading = np.eye(len(seen))[:, seen] @ carry(periods.take(seen), periods.start, FADING)
        if family < 0:
            return fading, fading
        inherited = self.families[family].outlooks[self.calendar[population]].inherited
        return fading, fading * (1 - inherited * ~seen) + np.diag(~seen)

    def _shares(self) -> tuple[Floats, Floats]:
        """Each population's `trust` and `own_share`."""
        deaths = self.data.precision.sum(axis=(1, 2)) / (self.panel.has_year @ self.panel.periods.width)
        trust = deaths / (deaths + _SMALL_POPULATION)
        has_kin = self.family >= 0
        return trust * np.where(has_kin, 1, 1e-6), trust * np.where(has_kin, _OWN_SHARE, 1)
