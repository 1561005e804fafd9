"""Cohort effects for the years that were not fitted.

An estimated effect is taken as a true one plus noise, and the true ones as a stationary AR(1) about a line. One
regression then shrinks thinly seen cohorts toward their neighbours and lets new ones fade to the line. statsmodels'
ARIMA has no place for a different noise in each cohort, nor for cohorts at uneven distances.
"""

import numpy as np

from skmort._typing import Floats

_FEWEST_CELLS = 4  # a cohort seen less often soaks up whatever the model gets wrong in the panel's corner


def smooth_cohorts(cohorts: Floats, effect: Floats, n_cells: Floats, noise: Floats, at: Floats) -> Floats:
    """The expected effect of the cohorts `at`, from estimates that have the variances `noise`."""
    trusted = n_cells >= min(_FEWEST_CELLS, np.ceil(n_cells.max() / 2))
    cohorts, effect, n_cells, noise = (values[trusted] for values in (cohorts, effect, n_cells, noise))
    if len(cohorts) < 3:
        return np.full(len(at), effect.mean())
    line = np.polynomial.Polynomial.fit(cohorts, effect, 1, w=np.sqrt(n_cells))
    deviation = effect - line(cohorts)
    variance = np.average(deviation**2, weights=1 / noise)
    if not variance > 1e-20:
        return line(at)
    # Neighbours differ by the process's steps and by noise; the ratio to the variance gives the persistence.
    pair_noise = noise[1:] + noise[:-1]
    steps = np.average((np.diff(deviation) ** 2 - pair_noise) / np.diff(cohorts), weights=1 / pair_noise)
    persistence = np.clip(1 - steps / (2 * variance), 0.0, 0.98)

    def covariance(rows: Floats) -> Floats:
        return variance * persistence ** np.abs(rows[:, None] - cohorts)

    return line(at) + covariance(at) @ np.linalg.solve(covariance(cohorts) + np.diag(noise), deviation)
