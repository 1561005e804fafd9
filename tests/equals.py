"""Backtests of two models that are equally good, in worlds where errors are shared in different ways."""

import numpy as np

from skmort.model_selection._difference import Pairs

WORLDS = ["opposite drifts", "guessed drifts", "noisy levels", "noisy slopes", "shared ages"]
N_AGES, WINDOW = 12, 20


def equally_good(world, n_populations, cv, random):
    """Log rates walk at random: all together, by population and by age. Both models start from the truth."""
    origins = WINDOW + np.arange(cv.n_splits) * (cv.step or cv.horizon)
    shape, ahead = (n_populations, N_AGES, origins[-1] + cv.horizon), np.arange(1, cv.horizon + 1)
    steps = [size * random.normal(size=(*own, shape[2])) for size, own in ((0.02, (1, 1)), (0.01, (shape[0], 1)))]
    true = np.cumsum(sum(steps) + 0.005 * random.normal(size=shape), axis=-1)
    observed, own_noise = true + 0.03 * random.normal(size=shape), random.normal(size=(2, *shape))
    centred, differences = np.arange(WINDOW) - (WINDOW - 1) / 2, []
    for origin in origins:
        past = own_noise[..., origin - WINDOW : origin]  # which the next origins see again
        slopes = (past[:, :, :1] @ centred)[..., None] / (centred @ centred)
        departure = {
            "opposite drifts": np.reshape([0.005, -0.005], (2, 1, 1, 1)) * ahead,
            "guessed drifts": 0.01 * random.normal(size=(2, 1, 1, 1)) * ahead,
            "noisy levels": 0.2 * past.mean(axis=-1, keepdims=True),
            "shared ages": 0.2 * past[:, :1].mean(axis=-1, keepdims=True),
            "noisy slopes": 0.1 * slopes * (ahead + WINDOW / 2),
        }[world]
        first, second = (true[..., origin - 1, None] + departure - observed[..., origin : origin + cv.horizon]) ** 2
        differences.append(first - second)
    origin, population, age, horizon = np.indices(np.shape(differences)).reshape(4, -1)
    return Pairs(np.ravel(differences), np.ones(len(age)), 1.0 * origins[origin], horizon + 1.0, population, age)
