"""Results that are computed when they are first read."""

from collections import UserDict
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Deferred(UserDict[Key, Value]):
    """A dict that computes some of its entries only when they are needed.

    The entries in `known` are ready, and come first. Any use but looking one up calls `rest`, once, for the others.
    """

    def __init__(self, known: Mapping[Key, Value], rest: Callable[[], Mapping[Key, Value]] = dict) -> None:
        self._known = known
        self._rest = rest

    @cached_property
    def data(self) -> dict[Key, Value]:  # type: ignore[override]
        return {**self._known, **self._rest()}

    def __getitem__(self, key: Key) -> Value:
        return self._known[key] if key in self._known else self.data[key]

    def __reduce__(self) -> tuple:
        """Pickle or copy the mapping as a plain dict, with every entry computed."""
        return dict, (self.data,)

    def copy(self) -> dict[Key, Value]:  # type: ignore[override]
        return dict(self.data)
