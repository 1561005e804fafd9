"""What a panel model says of some years."""

from typing import NamedTuple

import numpy as np

from skmort._core.panel import Panel
from skmort._core.typing import Floats


class Forecast(NamedTuple):
    """Arrays are (population, age, year); NaN where the model has no view."""

    log_rate: Floats
    period: Floats  # over the training years: the part of the fitted log rates that follows a random walk
    onward: Floats | None = None  # the log rates on which forecasts go on, if they are not the fitted ones


def common_movement(panel: Panel, log_rate: Floats) -> Floats:
    """A period surface for a model without an index: each population's mean log rate, weighted by deaths."""
    deaths = (panel.deaths if panel.noise.has_exposure else panel.observed).sum(axis=-1, keepdims=True)
    mean = (deaths * np.nan_to_num(log_rate)).sum(axis=1, keepdims=True) / deaths.sum(axis=1, keepdims=True)
    return np.broadcast_to(mean, log_rate.shape)
