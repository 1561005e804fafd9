"""Laws as users meet them: the list of built-in ones, and their own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import check_option
from skmort._core.typing import Floats
from skmort.laws._catalogue import LAWS, Entry
from skmort.laws._parameters import level, linear, with_bounds
from skmort.laws._starts import Sketch, Starts

_EXTRA_STARTS = 15


def available_laws() -> pd.DataFrame:
    """The built-in laws.

    Returns
    -------
    DataFrame indexed by name
        `formula` (x is the age, mu the hazard, q the probability of dying), `parameters` in the order of `params_`,
        and the `ages` that the law suits.
    """
    rows = {name: (law.formula, tuple(law.parameters), law.ages) for name, law in LAWS.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["formula", "parameters", "ages"]).rename_axis("law")


@dataclass(frozen=True)
class Law:
    """A mortality law of your own, for `ParametricLawRegressor(law=...)`.

    Parameters
    ----------
    function : callable
        `function(x, **parameters)` gives the law at ages `x`. Write it with NumPy operations: the parameters arrive
        as columns, so that many trials are evaluated at once. To be pickled, it must be defined at module level.
    start : dict
        A rough value for each parameter. The search also tries points around it. A parameter that starts positive
        stays positive unless `bounds` says otherwise.
    bounds : dict of (lower, upper), optional
    rate : {"m", "q"}, default="m"
        Whether the function gives the hazard or the probability of dying.
    name : str, default="custom"

    Examples
    --------
    >>> def power_law(x, A, B):
    ...     return A * (x / 80) ** B
    >>> law = Law(power_law, start={"A": 0.05, "B": 7})
    """

    __module__ = "skmort.laws"

    function: Callable[..., Any]
    start: Mapping[str, float]
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    rate: str = "m"
    name: str = "custom"

    def __post_init__(self) -> None:
        check_option("rate", self.rate, ("m", "q"))
        if not callable(self.function) or not isinstance(self.start, Mapping) or not self.start:
            raise ValueError("A Law needs a function(x, **parameters) and a dict of start values for the parameters.")
        check_bounds(self.bounds, list(self.start))


def check_bounds(bounds: Any, names: list[str]) -> None:
    """Refuse bounds that are not a pair of ordered limits for known parameters."""
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must be a dict such as {{{names[0]!r}: (lower, upper)}}; got {bounds!r}.")
    for name, pair in (bounds or {}).items():
        check_option("a name in bounds", name, names)
        if np.shape(pair) != (2,) or (None not in pair and not pair[0] <= pair[1]):
            raise ValueError(f"The bounds of {name} must be (lower, upper), in that order; got {pair!r}.")


def as_entry(law: str | Law) -> Entry:
    """Look up a built-in law, or make a user's into an entry like theirs."""
    if not isinstance(law, Law):
        check_option("law", law, LAWS)
        return LAWS[law]

    def at(x: Floats, values: tuple[Floats, ...]) -> Floats:
        result = law.function(x, **dict(zip(law.start, values, strict=True)))
        return np.broadcast_to(result, np.broadcast_shapes(x.shape, values[0].shape))

    def function(x: Floats, *values: Floats) -> Floats:
        result = at(x, values)
        undefined = (x == 0) & ~(np.isfinite(result) & (result != 0))
        if law.rate == "q" or not undefined.any():
            return result
        nodes, weights = np.polynomial.legendre.leggauss(24)
        t = (nodes + 1) / 2  # integrate over the first year in x = t^12, which tames a pole at 0
        return np.where(undefined, (at(t**12, values) @ (6 * t**11 * weights))[..., None], result)

    def starts(sketch: Sketch) -> Starts:
        given = np.array(list(law.start.values()), dtype=float)
        spread = np.geomspace(0.1, 2, _EXTRA_STARTS)[:, None]
        noise = spread * np.random.RandomState(0).standard_normal((_EXTRA_STARTS, len(given)))
        return [given.tolist(), *(given * np.exp(noise)).tolist()]

    parameters = {
        name: with_bounds(
            level() if value > 0 else linear(abs(value) or 0.01), *(law.bounds or {}).get(name, (None, None)), 0.0
        )
        for name, value in law.start.items()
    }
    formula = f"{'q' if law.rate == 'q' else 'mu'} = {law.name}(x; {', '.join(law.start)})"
    return Entry(formula, "", parameters, function, starts)
