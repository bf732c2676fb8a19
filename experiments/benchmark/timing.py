"""Times things side by side."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax


@dataclass(frozen=True)
class Ratio:
    what: str
    value: float
    detail: str
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        met = (self.at_least or 0) <= self.value <= (self.at_most or self.value)
        target = f"≥ {self.at_least:g}" if self.at_least else f"≤ {self.at_most:.2g}"
        return f"{self.what:50}{self.value:7.3g}  target {target:7}{'met' if met else 'MISSED':8}{self.detail}"


def seconds(*calls: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The median time of each call. They take turns, so that a busy spell slows them alike; a first round compiles."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, own in zip(calls, times, strict=True):
            started = time.perf_counter()
            jax.block_until_ready(call())
            own.append(time.perf_counter() - started)
    return [statistics.median(own[1:]) for own in times]
