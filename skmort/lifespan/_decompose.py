"""The difference in a measure between two populations or years, by age and cause of death."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import whole_if_possible
from skmort._core.messages import listing, warn, warn_once
from skmort._core.typing import Bools, Floats
from skmort.lifespan._asking import check_settings, warn_of_no_deaths
from skmort.lifespan._catalogue import read_measures
from skmort.lifespan._rows import read_sides
from skmort.lifespan._sides import Sides
from skmort.lifespan._stepwise import Side, contributions


def decompose(
    model: Any,
    X_from: Any,
    X_to: Any,
    measure: Any = "ex",
    age: float | None = None,
    *,
    cause: str | None = None,
    until: float | None = None,
    by: Any = None,
    kind: str = "period",
    closing: str = "kannisto",
    level: float | None = None,
    n_paths: int = 1000,
    random_state: Any = None,
) -> pd.DataFrame:
    """Explain the difference in a measure between two populations or years, by age and by cause of death.

    One side's rates are replaced by the other's, one age group at a time from the youngest, and the two directions are
    averaged. For life expectancy that is the symmetric form of Arriaga's method. An age's effect is shared among the
    causes by the differences of their rates.

    Parameters
    ----------
    model : fitted estimator, Pipeline, search or ensemble
        It must know both sides. `TableRegressor` makes one of crude counts or rates.
    X_from, X_to : frame or array
        Each is one population in one year. One row will do, or with `cause`, one for each cause.
    measure : str or function, default="ex"
        Any of those of `life_measures`: "ex", "qx", "e_dagger", "entropy", "sd", "gini", "median", "mode", or a
        function of a life table.
    age : float, optional
        From which it is measured. By default the youngest age in the rows, or else the model's first.
    cause : str, optional
        The column of causes of death. Their rates add up to the total, so give them all, and no total.
    until : float, optional
        The age at which "ex" and "qx" stop.
    by : column or list of columns, optional
        Of "age" and `cause`, those to keep apart. By default both; `[]` gives the whole difference.
    kind : {"period", "cohort"}, default="period"
        Under each side's rates of that year, or under the rates that those of that age will go on to meet.
    closing : {"kannisto", "constant"}, default="kannisto"
        Above the model's last age, the rates follow a logistic curve to 110, or stay as they are.
    level : float, optional
        Adds intervals from paths that the two sides share.
    n_paths : int, default=1000
    random_state : int, RandomState or None

    Returns
    -------
    DataFrame with `age`, the cause, `contribution` and, given a level, `lower` and `upper`
        The contributions add up to the measure of `X_to` less that of `X_from`. The age groups are the finest that
        both sides have, and the last holds all older ages. `attrs` has the "measure", its values "from" and "to",
        their "difference", and that one's "lower" and "upper".

    References
    ----------
    Arriaga (1984), Demography 21. Andreev, Shkolnikov and Begun (2002), Demographic Research 7.

    Examples
    --------
    >>> import skmort
    >>> X, y = skmort.datasets.load_denmark(return_X_y=True, age_width=True)
    >>> crude, men = skmort.TableRegressor().fit(X, y), X[X.sex == "male"]
    >>> gain = skmort.decompose(crude, men[men.year == 1974], men[men.year == 2012])
    >>> round(gain.attrs["difference"], 2), gain.contribution[:2].round(2).tolist()
    (7.11, [0.69, 0.05])
    """
    check_settings(kind, closing, level)
    if not (isinstance(measure, str) or callable(measure)) or not all(
        own is None or np.isscalar(own) for own in (age, until)
    ):
        raise ValueError("A decomposition is of one measure, from one age, and until at most one.")
    ((name, entry),) = read_measures(measure, until).items()
    rows = read_sides(model, X_from, X_to, age, cause)
    sides = warn_once(Sides, rows, entry, until, kind, closing)

    keys = {"age": whole_if_possible(sides.ages)}
    if rows.cause_column is not None:
        keys[rows.cause_column] = rows.causes
    kept = _read_by(by, list(keys))
    summed = tuple(axis for axis, key in enumerate([*keys, None][:2], 1) if key not in kept)

    def evaluate(both: list[Side]) -> Floats:
        """By (path, row of the result)."""
        if not kept:
            return (entry.of(both[1].tables) - entry.of(both[0].tables))[:, None]
        values = contributions(entry, both[0], both[1], sides.ages).sum(axis=summed)
        return values.reshape(len(values), -1)

    predicted = warn_once(sides.predicted)
    start, end = (float(entry.of(side.tables)[0]) for side in predicted)
    facts = {"measure": name, "from": start, "to": end, "difference": end - start}
    facts |= {"cause": rows.cause_column, "ages": sides.ages.tolist(), "until": sides.until}
    positions = np.indices([len(keys[key]) for key in kept])
    columns = {key: keys[key][own.ravel()] for key, own in zip(kept, positions, strict=True)}
    columns["contribution"] = evaluate(predicted)[0]
    if entry.jumps and kept and np.abs(columns["contribution"]).max() > max(abs(end - start) / 2, 1):
        warn(
            f"The {name} leaps as single rates are replaced, so its contributions are erratic, though they add up. "
            "Decompose the median instead."
        )
    if level is not None:
        paths = np.concatenate(list(map(evaluate, sides.paths(n_paths, random_state))))
        tails = [(1 - level) / 2, (1 + level) / 2]
        columns["lower"], columns["upper"] = np.quantile(paths, tails, axis=0)
        facts["lower"], facts["upper"] = np.quantile(paths.sum(axis=1), tails).tolist()
        facts["level"] = level
        if rows.view.knows_exposure:
            _warn_of_false_certainty(predicted, sides.ages, summed, columns["lower"] * columns["upper"] > 0)
    result = pd.DataFrame(columns, copy=False)
    result.attrs = facts
    return result


def _warn_of_false_certainty(both: list[Side], ages: Floats, summed: tuple[int, ...], is_significant: Bools) -> None:
    """`summed` are the axes of (path, age, cause) that the rows of the result add up."""
    for side in both:
        rate, shares = side.by_step(ages)
        if (is_significant & (np.moveaxis(rate * shares, 0, -1).sum(axis=summed).ravel() == 0)).any():
            return warn_of_no_deaths()
    return None


def _read_by(by: Any, keys: list[str]) -> list[str]:
    if by is None:
        return keys
    named = [str(name).lower() for name in ([by] if isinstance(by, str) else by)]
    if set(named) - {key.lower() for key in keys}:
        raise ValueError(f"`by` may name only {listing(keys)}; got {by!r}.")
    return [key for key in keys if key.lower() in named]
