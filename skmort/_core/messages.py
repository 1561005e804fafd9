"""How skmort words errors and raises warnings."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Notice = tuple[str, type[Warning]]

# Not `warnings.catch_warnings`: it swaps global state, so threaded workers would steal each other's warnings.
_collected: ContextVar[list[Notice] | None] = ContextVar("collected", default=None)


class MissingCellsError(ValueError):
    """The training rows lack an age, a label or enough years. Whatever chose those rows may be at fault."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside the package."""
    if (notices := _collected.get()) is not None:
        notices.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "skmort":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def collect_warnings(function: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, list[Notice]]:
    """Call `function`, and return skmort's warnings beside its result so that they survive a worker process."""
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        return function(*args, **kwargs), notices
    finally:
        _collected.reset(token)


def warn_once(function: Callable[..., T], *args: Any) -> T:
    """Call a function in which each population may raise the same warning, and raise each only once."""
    result, notices = collect_warnings(function, *args)
    for notice in dict.fromkeys(notices):
        warn(*notice)
    return result


def replay_warnings(notices_by_source: dict[str, list[Notice]]) -> None:
    """Raise each distinct collected warning once, saying where it arose."""
    sources: dict[Notice, list[str]] = {}
    for source, notices in notices_by_source.items():
        for notice in dict.fromkeys(notices):
            sources.setdefault(notice, []).append(source)
    for (message, category), names in sources.items():
        warn(f"In {listing(names, separator='; ')}: {message}", category)


def listing(values: Iterable[Any], limit: int = 5, separator: str = ", ") -> str:
    """Name the first few values and count the rest."""
    items = list(values)
    shown = separator.join(f"{v:g}" if isinstance(v, float) else str(v) for v in items[:limit])
    return shown + (f" and {len(items) - limit} more" if len(items) > limit else "")


def rows(mask: NDArray[np.bool_]) -> str:
    """Name the first marked rows, by position from 0."""
    found = np.flatnonzero(mask)
    return f"row{'s' * (len(found) > 1)} {listing(found)}"


def check_option(name: str, value: Any, options: Iterable[Any]) -> None:
    """Refuse a parameter that is none of `options`, and suggest the nearest."""
    choices = list(options)
    if isinstance(value, str | bool | np.bool_) and value in choices:
        return
    by_lower_case = {str(choice).lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(value).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    raise ValueError(f"{name}={value!r} is not known.{hint} Choose from {', '.join(map(repr, choices))}.")


def check_whole_number(name: str, value: Any, minimum: int) -> None:
    """Refuse a parameter that is not an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")


def check_level(level: Any) -> None:
    """Refuse a coverage level that is not a probability."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
