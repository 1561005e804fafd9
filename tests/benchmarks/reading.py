"""Input for timing ``skmort.io.read_table``."""

import numpy as np
import pandas as pd

N_AGES, N_YEARS = 100, 100


def write_clean_file(path, n_rows):
    """Write ``n_rows`` of country, sex, year, age, deaths and exposure as a plain CSV file."""
    rng = np.random.default_rng(0)
    row = np.arange(n_rows)
    age = row % N_AGES
    population = row // (N_AGES * N_YEARS)
    exposure = rng.uniform(1e3, 1e5, n_rows).round(2)
    frame = pd.DataFrame(
        {
            "country": np.char.add("C", (population // 2).astype(str)),
            "sex": np.where(population % 2, "male", "female"),
            "year": 1920 + row // N_AGES % N_YEARS,
            "age": age,
            "deaths": rng.poisson(exposure * 5e-5 * np.exp(0.09 * age)),
            "exposure": exposure,
        }
    )
    frame.to_csv(path, index=False)
