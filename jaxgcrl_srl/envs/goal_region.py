"""Measures the region that an environment's own goal test accepts: its width and period along each coordinate."""

from collections.abc import Callable

import jax
import numpy as np

from ..survival.hitting import GoalTest

_GOALS, _MOST_HALF_WIDTHS_IN_A_PERIOD, _BISECTIONS = 8, 10_000, 24
_DISTANCES = np.geomspace(1e-7, 1e7, 200)

Inside = Callable[[np.ndarray], np.ndarray]
"""Moves along one coordinate, [goals, n], to whether each goal still accepts the point that is moved so far from it."""


def goal_region(reached: GoalTest, goals: np.ndarray, radius: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """(half-widths, periods). It measures round the environment's own goals, since a test need not suit any other."""
    test, goals = jax.jit(reached), goals[:_GOALS, None].astype(np.float32)
    half_widths, periods = [], []
    for coordinate, axis in enumerate(np.eye(goals.shape[-1])):

        def inside(moves: np.ndarray, axis: np.ndarray = axis) -> np.ndarray:
            moved = (goals + moves[..., None] * axis).astype(np.float32)
            return np.asarray(test(moved, np.broadcast_to(goals, moved.shape)), dtype=bool)

        sides = _sides(inside, len(goals))
        # A coordinate that the test ignores has no edge. It must not swamp the others, in whatever unit it is.
        spread = max(float(np.ptp(goals[..., coordinate])), radius)
        half_widths.append(float(f"{np.median(sides[sides > 0]) if sides.any() else spread:.3g}"))
        periods.append(_period(inside, sides, half_widths[-1]) if sides.all() else 0.0)
    return tuple(half_widths), tuple(periods) if any(periods) else ()


def _sides(inside: Inside, goals: int) -> np.ndarray:
    """From each goal to the region's edge, below it and above it, or 0 where there is no edge: [2, goals]."""

    def side(sign: int) -> np.ndarray:
        accepted = inside(np.tile(sign * _DISTANCES, (goals, 1)))
        first_outside = accepted.argmin(axis=1)
        edge = _edge(inside, sign * _DISTANCES[first_outside - 1], sign * _DISTANCES[first_outside])
        return np.where(first_outside > 0, np.abs(edge), 0)

    return np.stack([side(-1), side(1)])


def _edge(inside: Inside, within: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    for _ in range(_BISECTIONS):
        middle = (within + beyond) / 2
        accepted = inside(middle[:, None])[:, 0]
        within, beyond = np.where(accepted, middle, within), np.where(accepted, beyond, middle)
    return within


def _period(inside: Inside, sides: np.ndarray, half_width: float) -> float:
    """The distance at which the region comes round again, in both directions and for every goal, or 0."""
    moves = 1.01 * sides[1, :, None] + half_width / 2 * np.arange(2 * _MOST_HALF_WIDTHS_IN_A_PERIOD)
    first, rows = inside(moves).argmax(axis=1), np.arange(len(moves))
    period = np.median(_edge(inside, moves[rows, first], moves[rows, first - 1]) + sides[0])
    repeats = first.all() and inside(np.tile([-period, period], (len(moves), 1))).all()
    return float(f"{period:.5g}") if repeats else 0.0
