"""Sorts items into groups by a key."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

Item = TypeVar("Item")


def bunch(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """The items that share a key, in the order in which they came."""
    bunches = defaultdict(list)
    for item in items:
        bunches[key(item)].append(item)
    return list(bunches.values())
