"""Results that are worked out on first use, and then kept."""

import threading
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
_MOST_REMEMBERED = 16


class Once:
    """Keeps costly results for a fitted model. Each is computed at most once, however many threads ask."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._results: dict[Hashable, Any] = {}

    def get(self, name: Hashable, compute: Callable[[], T]) -> T:
        with self._lock:
            if name not in self._results:
                self._results[name] = compute()
            return self._results[name]

    def latest(self, name: Hashable, question: Hashable, compute: Callable[[], T]) -> T:
        """Like `get`, but a new `question` replaces the result, so that memory does not grow."""
        with self._lock:
            if name not in self._results or self._results[name][0] != question:
                self._results[name] = question, compute()
            return self._results[name][1]


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Keep the latest results of a pure function of small arrays. Callers share them, so they must change none.

    The populations of a panel mostly have the same ages and years, and so need the same matrices.
    """

    @lru_cache(maxsize=_MOST_REMEMBERED)
    def of_keys(*keys: Any) -> T:
        return function(*(key.as_array() if isinstance(key, _ArrayKey) else key for key in keys))

    @wraps(function)
    def of_arrays(*arguments: Any) -> T:
        return of_keys(*(_ArrayKey.of(own) if isinstance(own, np.ndarray) else own for own in arguments))

    return of_arrays


class _ArrayKey(NamedTuple):
    content: bytes
    dtype: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: NDArray[Any]) -> "_ArrayKey":
        return cls(array.tobytes(), array.dtype.str, array.shape)

    def as_array(self) -> NDArray[Any]:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape)
