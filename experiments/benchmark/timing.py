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

    def __str__(self) -> str:
        return f"{self.what:62}{self.value:7.3g}   {self.detail}"


def seconds(*calls: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The median time of each call. They take turns, so that a busy spell slows them alike; a first round compiles."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, own in zip(calls, times, strict=True):
            started = time.perf_counter()
            jax.block_until_ready(call())
            own.append(time.perf_counter() - started)
    return [statistics.median(own[1:]) for own in times]
