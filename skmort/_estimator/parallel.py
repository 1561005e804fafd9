"""Run many fits through joblib, with progress, so that one failure does not end the rest."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from skmort._core.messages import Notice, collect_warnings

K = TypeVar("K", bound=Hashable)


class Outcome(NamedTuple):
    result: Any
    error: str  # empty on success
    notices: list[Notice]


def run_with_progress(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    progress: str | None,
    delay: float = 1,
    n_fits: Sequence[int] | None = None,
) -> list[Any]:
    """Call `function` on each task's arguments. A bar shows after `delay` seconds, if it has a title.

    The bar counts fits. `n_fits` says how many each task holds, if that is more than one.
    """
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the backend hands back results only at the end
        parallel = Parallel(n_jobs=n_jobs)
    running = parallel(delayed(function)(*arguments) for arguments in tasks)
    results, n_fits = [], n_fits or [1] * len(tasks)
    with tqdm(desc=progress, total=sum(n_fits), unit="fit", disable=progress is None, delay=delay, leave=False) as bar:
        for result, count in zip(running, n_fits, strict=True):
            results.append(result)
            bar.update(count)
    return results


def run_tasks(
    function: Callable[..., Any], tasks: Mapping[K, tuple[Any, ...]], n_jobs: int | None, progress: str | None
) -> dict[K, Outcome]:
    """Call `function` on each task's arguments. If every one fails, the input is at fault, and that is raised."""
    outcomes = run_with_progress(partial(_attempt, function), list(tasks.values()), n_jobs, progress)
    if all(outcome.error for outcome in outcomes):
        raise ValueError(f"Every fit failed, the first with {outcomes[0].error}")
    return dict(zip(tasks, outcomes, strict=True))


def _attempt(function: Callable[..., Any], *arguments: Any) -> Outcome:
    try:
        result, notices = collect_warnings(function, *arguments)
    except Exception as error:  # a user's model or law may raise anything
        return Outcome(None, f"{type(error).__name__}: {error}", [])
    return Outcome(result, "", notices)
