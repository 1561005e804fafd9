"""The terms of each population's surface, or their standard errors, as labelled series."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort._input.panel import population_index, without_gaps
from skmort.forecasting._base import by_age
from skmort.forecasting.classical._family import PopulationFit
from skmort.forecasting.classical._surface import Surface

INDEX_NAMES = ["level", "slope", "bend"]


@dataclass(frozen=True)
class Terms:
    """The lists are by population."""

    panel: Panel
    fits: list[PopulationFit]
    surfaces: list[Surface]
    of_open_groups: list[float]  # the age effect of a group that took no part in the fit, if there is one

    @classmethod
    def fitted(cls, panel: Panel, fits: list[PopulationFit]) -> "Terms":
        return cls(panel, fits, [own.best.surface for own in fits], list(map(_effect_of_open_group, fits)))

    def age_effect(self) -> pd.Series:
        values = self._at_all_ages([own.age_effect for own in self.surfaces])
        for row, fit, effect in zip(values, self.fits, self.of_open_groups, strict=True):
            if fit.open_group is not None:
                row[fit.open_group.position] = effect
        return by_age(self.panel, values, "age_effect")

    def age_response(self) -> pd.Series:
        return by_age(self.panel, self._at_all_ages([own.responses[0] for own in self.surfaces]), "age_response")

    def period_index(self) -> pd.Series | pd.DataFrame:
        values = np.full((len(self.fits), len(self.panel.years), len(self.surfaces[0].indices)), np.nan)
        for block, fit, surface in zip(values, self.fits, self.surfaces, strict=True):
            block[fit.years] = surface.indices.T
        index = population_index(self.panel, self.panel.periods.start, "year")
        if values.shape[2] == 1:
            return without_gaps(pd.Series(values.ravel(), index, name="period_index"))
        return without_gaps(pd.DataFrame(values.reshape(len(index), -1), index, INDEX_NAMES[: values.shape[2]]))

    def cohort_effect(self) -> pd.Series:
        born = [own.cohorts.born for own in self.fits if own.cohorts is not None]
        cohorts = np.unique(np.concatenate(born))
        values = np.full((len(self.fits), len(cohorts)), np.nan)
        for row, surface, own_born in zip(values, self.surfaces, born, strict=True):
            row[np.searchsorted(cohorts, own_born)] = surface.cohort_effect
        index = population_index(self.panel, cohorts, "cohort")
        return without_gaps(pd.Series(values.ravel(), index, name="cohort_effect"))

    def _at_all_ages(self, values: list[Floats]) -> Floats:
        return np.array([fit.at_all_ages(own) for fit, own in zip(self.fits, values, strict=True)])


def _effect_of_open_group(fit: PopulationFit) -> float:
    if (group := fit.open_group) is None:
        return np.nan
    return group.leverages.sum() * fit.best.surface.age_effect[-1] + group.level
